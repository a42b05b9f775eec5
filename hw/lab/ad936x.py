"""The driver of a Pluto's chip: its attributes, with the documented ranges and defaults."""

from collections.abc import Callable

from hw.lab.chips import Chip, Port, RxSource
from hw.lab.tree import IioAttr, Place, refusal, span, switch, whole, within
from hw.radios.boards import (
    PLUTO_RX_BANDWIDTH_HZ,
    PLUTO_TX_BANDWIDTH_HZ,
    STOCK_PLUTO_BANDWIDTH_HZ,
    STOCK_PLUTO_CARRIER_HZ,
    Board,
    Range,
)

_SLOWEST_WITHOUT_FIR_HZ = 25e6 / 12
_CRYSTAL_HZ = Range(39_992_000, 40_008_000)
_RX_INPUTS = "A_BALANCED B_BALANCED C_BALANCED A_N A_P B_N B_P C_N C_P TX_MONITOR1 TX_MONITOR2"
# The first number of ``bist_tone`` and ``bist_prbs`` says where the test signal is put in.
_INTO_TX, _INTO_RX = 1, 2


class Ad936x(Chip):
    """With one port it is a stock AD9363A, with that band and bandwidth; with two, an AD9361."""

    def __init__(self, board: Board, name: str, retune: Callable[[], None]) -> None:
        super().__init__(board, name, retune)
        assert board.sample_rate_hz is not None
        self._rates_hz = board.sample_rate_hz
        self._stock = board.ports == 1
        self.tx_rate = self.rx_rate = IioAttr(30.72e6, self._parse_rate, whole, retune)
        self._fir_on = self._add_switch(Place("INPUT", "out"), "voltage_filter_fir_en")
        rx_off = switch(0)
        tx_off = switch(0, retune)
        self.rx_lo, self._rx_external = self._add_synthesiser(0, "RX_LO", 2400e6, rx_off)
        self.tx_lo, self._tx_external = self._add_synthesiser(1, "TX_LO", 2450e6, tx_off)
        self.rx_lo.written = self._load_gain_table
        self.tx_lo.written = retune
        self._add_ports(tx_off, rx_off)
        self._rx_input = self._add_choice(Place("INPUT", "voltage0"), "rf_port_select", _RX_INPUTS)
        self._tx_output = self._add_choice(Place("OUTPUT", "voltage0"), "rf_port_select", "A B")
        self._state = self._add_choice(Place(), "ensm_mode", "fdd sleep wait alert pinctrl")
        self._add_choice(Place(), "calib_mode", "auto manual manual_tx_quad")
        self._add_choice(Place(), "trx_rate_governor", "nominal highest_osr")
        self.device.add(
            Place(),
            filter_fir_config=IioAttr("", str, lambda _: "FIR Rx: 128,4 Tx: 128,4"),
            tx_path_rates=self._path_rates("BBPLL", "DAC", "T2", "T1", "TF", "TXSAMP"),
            rx_path_rates=self._path_rates("BBPLL", "ADC", "R2", "R1", "RF", "RXSAMP"),
            xo_correction=IioAttr(40e6, within(_CRYSTAL_HZ), whole),
            xo_correction_available=IioAttr(_CRYSTAL_HZ, show=span),
        )
        self._loopback = self._add_test_mode("loopback")
        self._tests = self._add_test_mode("bist_prbs"), self._add_test_mode("bist_tone", 4)

    def radiates(self, port: Port) -> bool:
        has_lo = not (port.tx_off.value or self._tx_external.value)
        return has_lo and self._state.value == "fdd" and self._tx_output.value == "A"

    def sends_test_signal(self) -> bool:
        return any(test.value == _INTO_TX for test in self._tests)

    def rx_source(self, port: Port) -> RxSource:
        if any(test.value == _INTO_RX for test in self._tests):
            return "test pattern"
        if self._loopback.value == 1:
            return "loopback"
        if port.rx_off.value or self._rx_external.value or self._state.value != "fdd":
            return "nothing"
        return "antenna" if self._rx_input.value == "A_BALANCED" else "noise"

    def rx_gain_range(self) -> Range:
        if self.rx_lo.value <= 1300e6:
            return Range(-1, 73)
        return Range(-3, 71) if self.rx_lo.value <= 4000e6 else Range(-10, 62)

    def _add_synthesiser(
        self, number: int, label: str, boot_hz: float, powerdown: IioAttr
    ) -> tuple[IioAttr, IioAttr]:
        band = STOCK_PLUTO_CARRIER_HZ if self._stock else self.board.family.carrier_hz
        frequency = IioAttr(boot_hz, within(band._replace(step=2)), whole)
        place = self._add_lo(
            number,
            label,
            frequency=frequency,
            frequency_available=IioAttr(band, show=span),
            powerdown=powerdown,
        )
        return frequency, self._add_switch(place, "external")

    def _add_ports(self, tx_off: IioAttr, rx_off: IioAttr) -> None:
        both = {
            "filter_fir_en": self._fir_on,
            "sampling_frequency_available": IioAttr(self._rates_hz, show=span),
        }
        rx_attrs = self._bandwidth(PLUTO_RX_BANDWIDTH_HZ) | {
            "hardwaregain_available": IioAttr(None, show=lambda _: span(self.rx_gain_range())),
            "rf_dc_offset_tracking_en": switch(1),
        }
        tx_attrs = self._bandwidth(PLUTO_TX_BANDWIDTH_HZ) | {
            "hardwaregain_available": IioAttr(self.board.family.tx_gain_db, show=span),
            "rssi": IioAttr("0.00 dB"),
        }
        quadrature_tracking, dc_tracking = switch(1), switch(1)
        for _ in range(self.board.ports):
            rx, tx = self._add_port(tx_off, rx_off, quadrature_tracking, dc_tracking)
            self.device.add(rx, **both, **rx_attrs)
            self.device.add(tx, **both, **tx_attrs)

    def _bandwidth(self, widest: Range) -> dict[str, IioAttr]:
        """A stock chip takes a bandwidth that it lacks, and keeps its own widest."""
        offered = widest._replace(low=200e3)
        most_hz = STOCK_PLUTO_BANDWIDTH_HZ if self._stock else offered.high
        return {
            "rf_bandwidth": IioAttr(18e6, lambda text: min(within(offered)(text), most_hz), whole),
            "rf_bandwidth_available": IioAttr(offered, show=span),
        }

    def _load_gain_table(self) -> None:
        for port in self.ports:
            port.rx_gain.value = self.rx_gain_range().nearest(port.rx_gain.value)

    def _parse_rate(self, text: str) -> float:
        rate_hz = within(self._rates_hz)(text)
        if rate_hz < _SLOWEST_WITHOUT_FIR_HZ and not self._fir_on.value:
            raise refusal()
        return rate_hz

    def _path_rates(self, *stages: str) -> IioAttr:
        def show(_: None) -> str:
            factors = zip(stages, (32, 8, 4, 2, 1, 1), strict=True)
            return " ".join(f"{name}:{whole(self.tx_rate.value * by)}" for name, by in factors)

        return IioAttr(None, show=show)
