"""The transceivers' drivers: their attributes, with the documented ranges and defaults."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal

from hw.lab.tree import IioAttr, IioDevice, choice, derived, number, refusal, switch, whole, within
from hw.radios import boards
from hw.radios.boards import Board, Range
from hw.radios.profile import profile_rates

_BOOT_TX_GAIN_DB = -10.0
_SLOWEST_WITHOUT_FIR_HZ = 25e6 / 12
_CRYSTAL_HZ = Range(39_992_000, 40_008_000)
_RX_INPUTS = "A_BALANCED B_BALANCED C_BALANCED A_N A_P B_N B_P C_N C_P TX_MONITOR1 TX_MONITOR2"
# The first number of an AD936x's ``bist_tone`` and ``bist_prbs`` says where the signal is put in.
_INTO_TX, _INTO_RX = 1, 2
# The RX rates that an ADRV9009's profile may have with each TX rate.
_PROFILE_RATES_HZ = {
    122.88e6: (122.88e6,),
    245.76e6: (122.88e6, 245.76e6),
    491.52e6: (122.88e6, 245.76e6),
}
_LAST_SYNC_STEP = 11

# What feeds the samples that a port receives. ``noise`` is an input with nothing connected.
RxSource = Literal["antenna", "noise", "nothing", "loopback", "test pattern"]


class Port:
    """The attributes of one TX port and one RX port. Making it adds them to the chip."""

    def __init__(self, chip: "Chip", index: int, tx_off: IioAttr, rx_off: IioAttr) -> None:
        self.chip = chip
        self.tx_off, self.rx_off = tx_off, rx_off
        self.tx, self.rx = f"OUTPUT voltage{index}", f"INPUT voltage{index}"
        self.tx_gain = number(_BOOT_TX_GAIN_DB, chip.board.family.tx_gain_db, _decibels)
        self.tx_gain.written = chip.retune
        self.rx_gain = IioAttr(chip.rx_gain_range().high, self._manual_gain, _decibels)
        self.rx_mode = choice("slow_attack manual fast_attack hybrid")
        chip.add(self.tx, hardwaregain=self.tx_gain, sampling_frequency=chip.tx_rate)
        chip.add(self.rx, hardwaregain=self.rx_gain, sampling_frequency=chip.rx_rate)
        chip.add(self.rx, gain_control_mode=self.rx_mode, rssi=IioAttr("100.00 dB"))
        chip.add(self.rx, quadrature_tracking_en=switch(1), bb_dc_offset_tracking_en=switch(1))

    def tracks(self, loop: Literal["quadrature", "bb_dc_offset"]) -> bool:
        """Whether one of the receiver's tracking loops is on."""
        return bool(self.chip.value(self.rx, f"{loop}_tracking_en"))

    def _manual_gain(self, text: str) -> float:
        if self.rx_mode.value != "manual":
            raise refusal(errno.EOPNOTSUPP)
        return within(self.chip.rx_gain_range(), text)


class Chip(IioDevice, ABC):
    """One transceiver. ``retune`` is called when the TX ports lose their phases."""

    tx_lo: IioAttr
    rx_lo: IioAttr
    tx_rate: IioAttr
    rx_rate: IioAttr
    ports: list[Port]

    def __init__(self, board: Board, name: str, retune: Callable[[], None]) -> None:
        super().__init__(name)
        self.board = board
        self.retune = retune
        self.synchronised = True
        self.add("INPUT temp0", input=IioAttr(40_000))
        self._add_attributes()

    @abstractmethod
    def _add_attributes(self) -> None:
        """Make the ports, the LOs, the rates and all else, as they are after a boot."""

    @abstractmethod
    def radiates(self, port: Port) -> bool:
        """Whether a port's TX path reaches its connector."""

    @abstractmethod
    def sends_test_signal(self) -> bool:
        """Whether the chip's own test signal takes the place of the DAC's samples."""

    @abstractmethod
    def rx_source(self, port: Port) -> RxSource:
        """Where a port's received samples come from."""

    def rx_gain_range(self) -> Range:
        """The manual gains in the band that is tuned."""
        return self.board.family.rx_gain_db


class Ad936x(Chip):
    """With one port it is a stock AD9363A, with that band and bandwidth; with two, an AD9361."""

    def _add_attributes(self) -> None:
        board = self.board
        assert board.sample_rate_hz is not None
        self._rates_hz = board.sample_rate_hz
        band = boards.STOCK_PLUTO_CARRIER_HZ if board.ports == 1 else board.family.carrier_hz
        self.rx_lo = number(2400e6, band._replace(step=2), written=self._load_gain_table)
        self.tx_lo = number(2450e6, band._replace(step=2), written=self.retune)
        self.tx_rate = self.rx_rate = IioAttr(30.72e6, self._parse_rate, whole, self.retune)
        rx_off, tx_off, fir_on = switch(0), switch(0, self.retune), switch(0)
        self.add("OUTPUT altvoltage0 RX_LO", frequency=self.rx_lo, powerdown=rx_off)
        self.add("OUTPUT altvoltage1 TX_LO", frequency=self.tx_lo, powerdown=tx_off)
        for lo in ("OUTPUT altvoltage0", "OUTPUT altvoltage1"):
            self.add(lo, frequency_available=_offer(band), external=switch(0))
        both = {"filter_fir_en": fir_on, "sampling_frequency_available": _offer(self._rates_hz)}
        rx_attrs = self._bandwidth(boards.PLUTO_RX_BANDWIDTH_HZ) | {
            "hardwaregain_available": derived(lambda: _offer(self.rx_gain_range()).value),
            "quadrature_tracking_en": switch(1),
            "bb_dc_offset_tracking_en": switch(1),
            "rf_dc_offset_tracking_en": switch(1),
        }
        tx_attrs = self._bandwidth(boards.PLUTO_TX_BANDWIDTH_HZ) | {
            "hardwaregain_available": _offer(board.family.tx_gain_db),
            "rssi": IioAttr("0.00 dB"),
        }
        self.ports = [Port(self, index, tx_off, rx_off) for index in range(board.ports)]
        for port in self.ports:  # They share these attributes.
            self.add(port.rx, **both, **rx_attrs)
            self.add(port.tx, **both, **tx_attrs)
        self.add("INPUT out", voltage_filter_fir_en=fir_on)
        self.add("INPUT voltage0", rf_port_select=choice(_RX_INPUTS))
        self.add("OUTPUT voltage0", rf_port_select=choice("A B"))
        self.add("DEBUG", loopback=_test_mode(1), bist_prbs=_test_mode(1), bist_tone=_test_mode(4))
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
        connected = self.value("OUTPUT voltage0", "rf_port_select") == "A"
        return connected and self._runs("OUTPUT altvoltage1")

    def sends_test_signal(self) -> bool:
        return _INTO_TX in (self.value("DEBUG", "bist_prbs"), self.value("DEBUG", "bist_tone"))

    def rx_source(self, port: Port) -> RxSource:
        if _INTO_RX in (self.value("DEBUG", "bist_prbs"), self.value("DEBUG", "bist_tone")):
            return "test pattern"
        if self.value("DEBUG", "loopback") == 1:
            return "loopback"
        if not self._runs("OUTPUT altvoltage0"):
            return "nothing"
        connected = self.value("INPUT voltage0", "rf_port_select") == "A_BALANCED"
        return "antenna" if connected else "noise"

    def rx_gain_range(self) -> Range:
        if self.rx_lo.value <= 1300e6:
            return Range(-1, 73)
        return Range(-3, 71) if self.rx_lo.value <= 4000e6 else Range(-10, 62)

    def _runs(self, lo: str) -> bool:
        """Whether the direction that has this LO works."""
        has_lo = not (self.value(lo, "powerdown") or self.value(lo, "external"))
        return has_lo and self.value("", "ensm_mode") == "fdd"

    def _bandwidth(self, widest: Range) -> dict[str, IioAttr]:
        """A stock chip takes a bandwidth that it lacks, and keeps its own widest."""
        offered = widest._replace(low=200e3)
        most_hz = boards.STOCK_PLUTO_BANDWIDTH_HZ if self.board.ports == 1 else offered.high
        bandwidth = IioAttr(18e6, lambda text: min(within(offered, text), most_hz), whole)
        return {"rf_bandwidth": bandwidth, "rf_bandwidth_available": _offer(offered)}

    def _load_gain_table(self) -> None:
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


class Adrv9009Chip(Chip):
    """One ADRV9009. Its rates change only with a profile, which also restarts it."""

    def _add_attributes(self) -> None:
        self.tx_lo = self.rx_lo = number(2400e6, self.board.family.carrier_hz, written=self._relock)
        self.tx_rate = IioAttr(245.76e6, show=whole)
        self.rx_rate = IioAttr(122.88e6, show=whole)
        self._hopping = switch(0)
        self.add("OUTPUT altvoltage0 TRX_LO", frequency=self.tx_lo)
        self.add("OUTPUT altvoltage0", frequency_hopping_mode_enable=self._hopping)
        # The receivers (inputs 0 and 1) and the observation receivers (2 and 3) share their ADCs.
        self.ports = [Port(self, n, switch(0), self._rx_powerdown(0, (2, 3))) for n in (0, 1)]
        for observer in ("INPUT voltage2", "INPUT voltage3"):
            self.add(observer, powerdown=self._rx_powerdown(1, (0, 1)))
        for port in self.ports:
            # The driver negates the fraction of any gain whose whole part is 0.
            port.rx_gain.show = lambda gain_db: _decibels(-gain_db if 0 < gain_db < 1 else gain_db)
            self.add(port.rx, rf_bandwidth=derived(lambda: whole(self.rx_rate.value / 1.2288)))
            self.add(port.tx, rf_bandwidth=derived(lambda: whole(self.tx_rate.value / 1.2288)))
            self.add(port.rx, powerdown=port.rx_off, gain_control_pin_mode_en=switch(0))
            self.add(port.tx, powerdown=port.tx_off, atten_control_pin_mode_en=switch(0))
            self.add(port.rx, hd2_tracking_en=switch(0))
            self.add(port.tx, quadrature_tracking_en=switch(1), lo_leakage_tracking_en=switch(0))
            self.add(port.tx, pa_protection_en=switch(0))
        self.add("", ensm_mode=choice("radio_on radio_off"), radio_pinctrl_en=switch(0))
        self.add("", profile_config=IioAttr("", self._load_profile))
        self.add("", multichip_sync=IioAttr(0, self._sync_step, whole))
        self.add("DEBUG", bist_framer_a_prbs=_test_mode(1), bist_serializer_a_prbs=_test_mode(1))
        self.add("DEBUG", bist_framer_a_loopback=_test_mode(1), bist_tone=_test_mode(3))

    def radiates(self, port: Port) -> bool:
        return self._is_on() and not port.tx_off.value

    def sends_test_signal(self) -> bool:
        return bool(self.value("DEBUG", "bist_tone"))

    def rx_source(self, port: Port) -> RxSource:
        if any(self.value("DEBUG", f"bist_{at}_a_prbs") for at in ("framer", "serializer")):
            return "test pattern"
        if self.value("DEBUG", "bist_framer_a_loopback"):
            return "loopback"
        if port.rx_off.value or not self._is_on():
            return "nothing"
        return "noise" if self._hopping.value else "antenna"

    def _is_on(self) -> bool:
        return self.value("", "ensm_mode") == "radio_on" and not self.value("", "radio_pinctrl_en")

    def _rx_powerdown(self, value: int, rivals: tuple[int, int]) -> IioAttr:
        """An input's switch, which refuses to power it while one of two other inputs has power."""

        def parse(text: str) -> float:
            off = within(Range(0, 1), text)
            if not off and not all(self.value(f"INPUT voltage{n}", "powerdown") for n in rivals):
                raise refusal()
            return off

        return IioAttr(value, parse, whole)

    def _relock(self) -> None:
        self.synchronised = False
        self.retune()

    def _sync_step(self, text: str) -> float:
        step = within(Range(0, _LAST_SYNC_STEP), text)
        self.synchronised = step == _LAST_SYNC_STEP
        return step

    def _load_profile(self, text: str) -> str:
        rates = profile_rates(text)
        if rates is None or rates.rx_hz not in _PROFILE_RATES_HZ.get(rates.tx_hz, ()):
            raise refusal()
        self.tx_rate.value, self.rx_rate.value = rates
        for port in self.ports:
            port.tx_gain.value = _BOOT_TX_GAIN_DB
            port.tx_off.value = 0
        self._relock()
        return text.partition("\n")[0][:200]


def _test_mode(count: int) -> IioAttr:
    """A debug attribute that takes ``count`` numbers, and reads back only the first."""

    def parse(text: str) -> int:
        values = [int(word, 0) for word in text.split()]
        if len(values) != count:
            raise refusal()
        return values[0]

    return IioAttr(0, parse)


def _offer(limits: Range) -> IioAttr:
    """An attribute that states a range."""
    return IioAttr(f"[{limits.low:.10g} {limits.step:.10g} {limits.high:.10g}]")


def _decibels(value: float) -> str:
    return f"{value:.6f} dB"
