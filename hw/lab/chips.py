"""What the transceivers' drivers have in common, and the driver of the AD936x."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Literal

from hw.lab.tree import IioAttr, IioDevice, choice, derived, number, refusal, switch, whole, within
from hw.radios import boards
from hw.radios.boards import Board, Range

BOOT_TX_GAIN_DB = -10.0
_SLOWEST_WITHOUT_FIR_HZ = 25e6 / 12
_CRYSTAL_HZ = Range(39_992_000, 40_008_000)
_RX_INPUTS = "A_BALANCED B_BALANCED C_BALANCED A_N A_P B_N B_P C_N C_P TX_MONITOR1 TX_MONITOR2"
_RX_LO, _TX_LO = "OUTPUT altvoltage0", "OUTPUT altvoltage1"
# The first number of an AD936x's ``bist_tone`` and ``bist_prbs`` says where the signal is put in.
_INTO_TX, _INTO_RX = 1, 2

# What feeds the samples that a port receives. ``noise`` is an input with nothing connected.
RxSource = Literal["antenna", "noise", "nothing", "loopback", "test pattern"]


class Port:
    """The attributes of one TX port and one RX port. Making it adds them to the chip."""

    def __init__(self, chip: "Chip", index: int, tx_off: IioAttr, rx_off: IioAttr) -> None:
        self.chip, self.tx_off, self.rx_off = chip, tx_off, rx_off
        self.tx, self.rx = f"OUTPUT voltage{index}", f"INPUT voltage{index}"
        self.tx_gain = number(BOOT_TX_GAIN_DB, chip.board.family.tx_gain_db, chip.retune)
        self.tx_gain.show = decibels
        self.rx_gain = IioAttr(chip.rx_gain_range().high, self._manual_gain, decibels)
        self.rx_mode = choice("slow_attack manual fast_attack hybrid")
        chip.add(self.tx, hardwaregain=self.tx_gain, sampling_frequency=chip.tx_rate)
        chip.add(self.rx, hardwaregain=self.rx_gain, sampling_frequency=chip.rx_rate)
        chip.add(self.rx, gain_control_mode=self.rx_mode, rssi=IioAttr("100.00 dB"))
        chip.add(self.rx, quadrature_tracking_en=switch(1), bb_dc_offset_tracking_en=switch(1))

    def _manual_gain(self, text: str) -> float:
        if self.rx_mode.value != "manual":
            raise refusal(errno.EOPNOTSUPP)
        return within(self.chip.rx_gain_range(), text)


class Chip(IioDevice, ABC):
    """One transceiver.

    Attributes:
        firmware: The lasting faults that the board was booted with.
        retune: Called when the TX ports lose their phases.
        synchronised: Whether its phase is fixed against the phase of the other chips.
    """

    tx_lo: IioAttr
    rx_lo: IioAttr
    tx_rate: IioAttr
    rx_rate: IioAttr
    ports: list[Port]

    def __init__(
        self, board: Board, name: str, firmware: Collection[str], retune: Callable[[], None]
    ) -> None:
        super().__init__(name)
        self.board, self.firmware, self.retune = board, firmware, retune
        self.synchronised = True
        self.add("INPUT temp0", input=IioAttr(40_000))
        self._add_attributes()

    @abstractmethod
    def _add_attributes(self) -> None:
        """Make the ports, the LOs, the rates and the other attributes, as they are after a boot."""

    @abstractmethod
    def radiates(self, port: Port) -> bool:
        """Whether a port's TX path reaches its connector."""

    @abstractmethod
    def sends_test_signal(self) -> bool:
        """Whether the chip's test signal takes the place of the DAC's samples."""

    @abstractmethod
    def rx_source(self, port: Port) -> RxSource:
        """Where a port's received samples come from."""

    def rx_gain_range(self) -> Range:
        """The manual gains in the band that is tuned."""
        return self.board.family.rx_gain_db_at(self.rx_lo.value)

    def uncorrected(self, port: Port) -> set[str]:
        """The errors that its calibrations leave on a port.

        ``rx_qec`` and ``tx_qec`` are IQ imbalance, ``rx_dc`` is DC, and ``tx_lol`` is LO leakage.
        """
        loops = {"rx_qec": "quadrature_tracking_en", "rx_dc": "bb_dc_offset_tracking_en"}
        return {error for error, loop in loops.items() if not self.value(port.rx, loop)}


class Ad936x(Chip):
    """With one port it is a stock AD9363A, with that band and bandwidth; with two, an AD9361."""

    def _add_attributes(self) -> None:
        board = self.board
        assert board.sample_rate_hz is not None
        self._rates_hz = board.sample_rate_hz
        band = boards.STOCK_PLUTO_CARRIER_HZ if board.ports == 1 else board.family.carrier_hz
        self.rx_lo = number(2400e6, band._replace(step=2), self._tune_rx)
        self.tx_lo = number(2450e6, band._replace(step=2), self._tune_tx)
        self.tx_rate = self.rx_rate = IioAttr(30.72e6, self._parse_rate, whole, self.retune)
        rx_off, tx_off, fir_on = switch(0), switch(0, self.retune), switch(0)
        self.labels = {_RX_LO: "RX_LO", _TX_LO: "TX_LO"}
        self.add(_RX_LO, frequency=self.rx_lo, powerdown=rx_off)
        self.add(_TX_LO, frequency=self.tx_lo, powerdown=tx_off)
        for lo in (_RX_LO, _TX_LO):
            self.add(lo, frequency_available=_offer(band), external=switch(0))
        both = {"filter_fir_en": fir_on, "sampling_frequency_available": _offer(self._rates_hz)}
        rx_attrs = self._bandwidth(boards.PLUTO_BANDWIDTH_HZ["in"]) | {
            "hardwaregain_available": derived(lambda: _offer(self.rx_gain_range()).value),
            "quadrature_tracking_en": switch(1),
            "bb_dc_offset_tracking_en": switch(1),
            "rf_dc_offset_tracking_en": switch(1),
        }
        tx_attrs = self._bandwidth(boards.PLUTO_BANDWIDTH_HZ["out"]) | {
            "hardwaregain_available": _offer(board.family.tx_gain_db),
            "rssi": IioAttr("0.00 dB"),
        }
        self.ports = [Port(self, index, tx_off, rx_off) for index in range(board.ports)]
        for port in self.ports:  # The ports share these attributes.
            self.add(port.rx, **both, **rx_attrs)
            self.add(port.tx, **both, **tx_attrs)
        self.add("INPUT out", voltage_filter_fir_en=fir_on)
        self._rx_select = self._port_select(_RX_INPUTS, self._wired_input)
        self._tx_select = self._port_select("A B", self._wired_output)
        self.add("INPUT voltage0", rf_port_select=self._rx_select)
        self.add("OUTPUT voltage0", rf_port_select=self._tx_select)
        self.add("DEBUG", loopback=bist_mode(1), bist_prbs=bist_mode(1), bist_tone=bist_mode(4))
        self.add(
            "",
            ensm_mode=choice("fdd sleep wait alert pinctrl"),
            calib_mode=choice("auto manual manual_tx_quad"),
            trx_rate_governor=choice("nominal highest_osr"),
            filter_fir_config=IioAttr("", str, lambda _: "FIR Rx: 128,4 Tx: 128,4"),
            tx_path_rates=derived(lambda: self._path_rates("BBPLL DAC T2 T1 TF TXSAMP")),
            rx_path_rates=derived(lambda: self._path_rates("BBPLL ADC R2 R1 RF RXSAMP")),
            xo_correction=number(40e6, _CRYSTAL_HZ),
            xo_correction_available=_offer(_CRYSTAL_HZ),
        )

    def radiates(self, port: Port) -> bool:
        return self._tx_select.value == self._wired_output() and self._runs(_TX_LO)

    def sends_test_signal(self) -> bool:
        return _INTO_TX in (self.value("DEBUG", "bist_prbs"), self.value("DEBUG", "bist_tone"))

    def rx_source(self, port: Port) -> RxSource:
        if _INTO_RX in (self.value("DEBUG", "bist_prbs"), self.value("DEBUG", "bist_tone")):
            return "test pattern"
        if self.value("DEBUG", "loopback") == 1:
            return "loopback"
        if not self._runs(_RX_LO):
            return "nothing"
        return "antenna" if self._rx_select.value == self._wired_input() else "noise"

    def _runs(self, lo: str) -> bool:
        """Whether the direction that has this LO works."""
        has_lo = not (self.value(lo, "powerdown") or self.value(lo, "external"))
        return has_lo and self.value("", "ensm_mode") == "fdd"

    def _bandwidth(self, widest: Range) -> dict[str, IioAttr]:
        """A stock chip accepts a bandwidth that it lacks, and then uses its widest."""
        offered = widest._replace(low=200e3)
        most_hz = boards.STOCK_PLUTO_BANDWIDTH_HZ if self.board.ports == 1 else offered.high
        bandwidth = IioAttr(18e6, lambda text: min(within(offered, text), most_hz), whole)
        return {"rf_bandwidth": bandwidth, "rf_bandwidth_available": _offer(offered)}

    def _uses_b_port(self, lo: IioAttr) -> bool:
        """Whether the connector is on the chip's B port, as on an ANTSDR E310 below 3 GHz."""
        return "antsdr" in self.firmware and lo.value < 3e9

    def _wired_output(self) -> str:
        return "B" if self._uses_b_port(self.tx_lo) else "A"

    def _wired_input(self) -> str:
        return "B_BALANCED" if self._uses_b_port(self.rx_lo) else "A_BALANCED"

    def _port_select(self, choices: str, wired: Callable[[], str]) -> IioAttr:
        """An ANTSDR's firmware selects the port for the band, and refuses any other."""

        def parse(text: str) -> str:
            if text not in ([wired()] if "antsdr" in self.firmware else choices.split()):
                raise refusal()
            return text

        return IioAttr(wired(), parse, choices=choices)

    def _tune_tx(self) -> None:
        if "antsdr" in self.firmware:
            self._tx_select.value = self._wired_output()
        self.retune()

    def _tune_rx(self) -> None:
        if "antsdr" in self.firmware:
            self._rx_select.value = self._wired_input()
        for port in self.ports:
            port.rx_gain.value = self.rx_gain_range().nearest(port.rx_gain.value)

    def _parse_rate(self, text: str) -> float:
        rate_hz = within(self._rates_hz, text)
        if rate_hz < _SLOWEST_WITHOUT_FIR_HZ and not self.value("INPUT voltage0", "filter_fir_en"):
            raise refusal()
        return rate_hz

    def _path_rates(self, stages: str) -> str:
        factors = zip(stages.split(), (32, 8, 4, 2, 1, 1), strict=True)
        return " ".join(f"{name}:{whole(self.tx_rate.value * by)}" for name, by in factors)


def _offer(limits: Range) -> IioAttr:
    """An attribute that states a range."""
    return IioAttr(f"[{limits.low:.10g} {limits.step:.10g} {limits.high:.10g}]")


def bist_mode(count: int) -> IioAttr:
    """A debug attribute that takes ``count`` numbers, and reads back only the first."""

    def parse(text: str) -> int:
        values = [int(word, 0) for word in text.split()]
        if len(values) != count:
            raise refusal()
        return values[0]

    return IioAttr(0, parse)


def decibels(value: float) -> str:
    return f"{value:.6f} dB"
