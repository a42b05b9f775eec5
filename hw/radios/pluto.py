"""The AD936x of a Pluto: its limits, its TDD engine, and tuning."""

import numpy as np

from hw.radios import boards
from hw.radios.boards import PLUTO, Range
from hw.radios.checks import check_range
from hw.radios.profile import Rates
from hw.radios.shutdown import uninterrupted
from hw.radios.state import TDD_AT_REST, TDD_ENABLE, TDD_ENGINE
from hw.radios.station import SHORT_CAPTURE, Station

_RATE = f"{PLUTO.phy}/in_voltage0_sampling_frequency"
_FIR_ENABLE = f"{PLUTO.phy}/in_out_voltage_filter_fir_en"
_RX_GAINS = f"{PLUTO.phy}/in_voltage0_hardwaregain_available"


class PlutoStation(Station):
    """A Pluto runs at the waveform's rate, and has an LO for each direction."""

    def connect(self) -> None:
        super().connect()
        # After a boot all of these read 0, but the engine's outputs leave both DMAs free.
        settings = self.matching(rf"{TDD_ENGINE}/(\w*enable|\w+_polarity|frame_length_raw)")
        self._tdd_was_used = any(self.read_if_possible(name) for name in settings)
        if self._tdd_was_used:
            self.needs += TDD_AT_REST

    def _los(self) -> list[str]:
        numbers = (0, 1) if self.role.transmits else (0,)
        return [f"{PLUTO.phy}/out_altvoltage{number}_frequency" for number in numbers]

    def _controls(self) -> list[str]:
        return [*super()._controls(), _FIR_ENABLE, _RX_GAINS]

    def _check_chips(self) -> Rates:
        radio, label = self.radio, self.label
        for offer in filter(self.has, [f"{lo}_available" for lo in self._los()]):
            check_range("radio.carrier_hz", radio.carrier_hz, "MHz", {label: self._range(offer)})
        # A Pluto in 2r2t mode has the lower rates, even if only one port is used.
        if rates_hz := self.found_board.sample_rate_hz:
            check_range("radio.sample_rate_hz", radio.sample_rate_hz, "MS/s", {label: rates_hz})
        return Rates(radio.sample_rate_hz, radio.sample_rate_hz)

    def _rx_gain_range(self) -> Range:
        limits = self._range(_RX_GAINS)  # A firmware's table may differ from the usual one.
        if self.radio.rx_gain_db is not None:
            check_range("radio.rx_gain_db", self.radio.rx_gain_db, "dB", {self.label: limits})
        return limits

    def _range(self, name: str) -> Range:
        low, step, high = map(float, str(self.read(name)).strip("[] \n").split())
        return Range(low, high, step)

    def _tune(self) -> None:
        self._meet_needs()
        if self._tdd_was_used or (self.has(TDD_ENABLE) and self._rx_dma_is_held()):
            self._free_dmas()
        self.remember(_FIR_ENABLE)
        self.change(_RATE, round(self.radio.sample_rate_hz))
        rate_hz = int(self.confirmed[_RATE])
        self.rates = Rates(rate_hz, rate_hz)
        for direction, limits_hz in boards.PLUTO_BANDWIDTH_HZ.items():
            # A stock chip takes any bandwidth without an error, but keeps 20 MHz at most.
            wanted_hz = round(limits_hz.nearest(rate_hz))
            clamp_hz = min(wanted_hz, boards.STOCK_PLUTO_BANDWIDTH_HZ)
            self.change(f"{PLUTO.phy}/{direction}_voltage0_rf_bandwidth", wanted_hz, clamp_hz)
        for lo in self._los():
            self.change(lo, round(self.radio.carrier_hz))
        self._meet_needs()  # Some firmware selects other ports for the new carrier.

    def send(self, name: str, text: str) -> None:
        if name == _RATE:
            with self._driver_errors(name):
                self.sdr.sample_rate = int(text)  # pyadi-iio also loads a filter for the rate.
        else:
            super().send(name, text)

    def _rx_dma_is_held(self) -> bool:
        """An engine that was only enabled and disabled reads as after a boot, but holds the DMA."""
        with self.link_errors():
            try:
                self._fill_new_buffer(SHORT_CAPTURE)
                is_held = False
            except TimeoutError:
                is_held = True
        with uninterrupted():
            self._close_buffers()
        return is_held

    def _free_dmas(self) -> None:
        """Stop the TDD engine from holding either DMA.

        In one FPGA design, channel 2 resets the TX path while it is high. In another, it holds the
        TX DMA while it is low. No attribute shows the design, but a held DMA makes a TX underflow.
        """
        self._rest_tdd_with(tx_polarity=0)
        self.load(np.zeros((self.board.ports, SHORT_CAPTURE), np.complex64))
        self.underflowed()  # This clears a flag that was raised before the buffer.
        is_held = self.underflowed()
        with uninterrupted():
            self._close_buffers()
        if is_held:
            self._rest_tdd_with(tx_polarity=1)

    def _rest_tdd_with(self, tx_polarity: int) -> None:
        self.change(f"{TDD_ENGINE}/out_channel1_polarity", 1)
        self.change(f"{TDD_ENGINE}/out_channel2_polarity", tx_polarity)
        # The engine applies its channels' polarities only while it is enabled.
        self.write(TDD_ENABLE, 1)
        self.write(TDD_ENABLE, 0)
