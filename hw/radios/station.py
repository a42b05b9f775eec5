"""One board at work: silence, cyclic transmission and burst reception."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from hw.emulator.air import Samples
from hw.errors import RadioError, SettingError
from hw.radio_settings import TRANSMITTER, RadioSettings
from hw.radios.boards import BYTES_PER_SAMPLE, RX_OVERFLOW, STATUS_REGISTER, TX_UNDERFLOW, Range
from hw.radios.checks import check_range, rate_factors
from hw.radios.connection import Attribute, Connection, LinkError
from hw.radios.profile import Rates
from hw.radios.samples import dac_words, resample_periodic
from hw.radios.shutdown import uninterrupted

# The synthesisers land within a few hertz of what is asked.
CARRIER_TOLERANCE_HZ = 20
# Too short to overflow any DMA.
SHORT_CAPTURE = 1024


def chip_suffix(chip: int) -> str:
    """How pyadi-iio's properties name a chip, counted from 0."""
    return ("", "_chip_b", "_chip_c", "_chip_d")[chip]


def port_setting(stem: str, port: int) -> str:
    """pyadi-iio's property for one port, counted from 0."""
    return f"{stem}_chan{port % 2}{chip_suffix(port // 2)}"


class Station(Connection, ABC):
    """A board and its part in the experiment. Ports count from 0 here.

    Attributes:
        rx_ports: The ports on which users listen, in rising order.
        tx_factor, rx_factor: The converters' samples for each sample of the waveform.
        reports_overflow: Whether the board's overflow flag says anything about a burst.
    """

    def __init__(self, radio: RadioSettings, name: str) -> None:
        super().__init__(radio, name)
        self.family = self.board.family
        self.transmits = name == TRANSMITTER
        self.rx_ports = sorted(
            {port - 1 for user in radio.users if user.device == name for port in user.ports}
        )
        self.rx_gains_db: dict[int, float] = {}
        self.tx_gain_db: float | None = None
        self.ready = False

    @abstractmethod
    def _tune(self) -> Rates:
        """Set the rates, the carrier and whatever else the family needs."""

    @abstractmethod
    def _power_tx(self, ports: int) -> None:
        """Power the first ``ports`` TX ports, and as little else as the chip allows."""

    def _rx_gain_range(self) -> Range:
        return self.family.rx_gain_db

    def set_up(self) -> None:
        """Silence the board, whatever state it was left in, and then apply the scenario."""
        self.ready = False
        self.confirmed.clear()
        self.silence()
        with self.talking():
            self.rates = self._tune()
            self.tx_factor, self.rx_factor = rate_factors(
                self.rates, self.radio.sample_rate_hz, self.name
            )
        if self.rx_ports:
            self._set_up_receiver()
        self.ready = True

    def _set_up_receiver(self) -> None:
        with self.talking():
            self.rx_gain_range = limits = self._rx_gain_range()
            start_db = self.radio.rx_gain_db
            if start_db is None:
                start_db = (limits.low + limits.high) / 2
            check_range("radio.rx_gain_db", start_db, limits, "dB", f"{self.label} in this band")
            for port in self.rx_ports:
                # In any other mode pyadi-iio drops the gain, and the chip moves it mid-frame.
                self.write(port_setting("gain_control_mode", port), "manual")
                self.set_rx_gain([port], self.rx_gains_db.get(port, start_db))
        # A core may also raise the flag for the samples that pass after a burst's end.
        self.reports_overflow = True
        self.reports_overflow = not all(self.capture(SHORT_CAPTURE)[1] for _ in range(2))

    def silence(self) -> None:
        """Lowest gain, no tones, no buffers, no power: each step, even if an earlier one fails."""
        self.tx_gain_db = None
        steps = (
            lambda: self._set_tx_gains([]),
            self._zero_tones,
            self.sdr.tx_destroy_buffer,
            self.sdr.rx_destroy_buffer,
            lambda: self._power_tx(0),
        )
        refusals = []
        with uninterrupted(), self.talking():
            for step in steps:
                try:
                    step()
                except (RadioError, SettingError) as refusal:
                    refusals.append(str(refusal))
        if refusals:
            raise RadioError(refusals[0])

    def _zero_tones(self) -> None:
        """A DAC without a buffer plays its DDS tones, also between two waveforms."""
        self.sdr.dds_scales = [0] * len(self.sdr.dds_scales)
        if any(float(scale) for scale in self.sdr.dds_scales):
            raise RadioError(f"{self.label} keeps its DDS tones on; restart the board")

    def _set_tx_gains(self, gains_db: Sequence[float]) -> None:
        """Set the first ports' gains, and the lowest on the rest, even those pyadi-iio hides."""
        present = self.identity.board
        for port in range(present.ports):
            gain_db = gains_db[port] if port < len(gains_db) else self.family.tx_gain_db.low
            gain = Attribute(present.phys[port // 2], f"voltage{port % 2}", True, "hardwaregain")
            self.write(gain, float(gain_db), self.family.tx_gain_db.step / 2)

    def words_for(self, waveform: Samples) -> Samples:
        """A waveform as the DAC's words at the DAC's rate, ``[the board's ports, length]``."""
        length = waveform.shape[1] * self.tx_factor
        room = self.family.buffer_bytes // (BYTES_PER_SAMPLE * self.board.ports)
        self._check_fits(length, min(room, self.family.tx_fifo_samples), self.rates.tx_hz, "send")
        # pyadi-iio ignores the order of the enabled ports, and after one push it spreads the
        # samples of fewer ports over all. So all stay enabled, and the idle ones get zeros.
        words = np.zeros((self.board.ports, length), np.complex64)
        words[: len(waveform)] = dac_words(
            resample_periodic(waveform, length), self.family.dac_bits
        )
        return words

    def play(self, words: Samples, ports: int, gain_db: float) -> None:
        """Repeat ``words``. The gain rises only once they are loaded, and is then left alone."""
        with self.talking():
            with uninterrupted():
                self.sdr.tx_destroy_buffer()
            self.sdr.tx_cyclic_buffer = True
            self.sdr.tx(list(words) if len(words) > 1 else words[0])
            if gain_db != self.tx_gain_db:
                self._power_tx(ports)
                self._set_tx_gains([gain_db] * ports)
                self.tx_gain_db = gain_db
        self.underflowed()

    def underflowed(self) -> bool:
        """Whether the DAC has run out of samples since this was last asked."""
        with self.talking():
            return self._take_flag(self.family.tx_core, TX_UNDERFLOW)

    def set_rx_gain(self, ports: Sequence[int], gain_db: float) -> None:
        """Give these ports the nearest gain that they have."""
        gain_db = self.rx_gain_range.nearest(gain_db)
        with self.talking():
            for port in ports:
                self.write(port_setting("rx_hardwaregain", port), float(gain_db))
                self.rx_gains_db[port] = gain_db

    @property
    def longest_capture(self) -> int:
        """The most samples of each port that one buffer holds."""
        return self.family.buffer_bytes // (BYTES_PER_SAMPLE * len(self.rx_ports))

    def capture(self, length: int) -> tuple[dict[int, Samples], bool]:
        """``length`` fresh ADC counts from each port in use, and whether any were dropped."""
        self._check_fits(length, self.longest_capture, self.rates.rx_hz, "receive")
        with self.talking():
            self.allow_seconds(length / self.rates.rx_hz)
            self.device(self.family.rx_core).set_kernel_buffers_count(1)
            self.sdr.rx_enabled_channels = self.rx_ports
            self.sdr.rx_buffer_size = length
            self._take_flag(self.family.rx_core, RX_OVERFLOW)
            counts = np.atleast_2d(np.asarray(self.sdr.rx(), np.complex64))
            overflow = self._take_flag(self.family.rx_core, RX_OVERFLOW)
            # A buffer that stayed open would keep its size, and fill with samples that go stale.
            with uninterrupted():
                self.sdr.rx_destroy_buffer()
        if counts.shape[1] != length:
            self.drop()
            raise LinkError(
                f"{self.label} gave {counts.shape[1]} of {length} samples; check its cable"
            )
        return dict(zip(self.rx_ports, counts, strict=True)), overflow and self.reports_overflow

    def _take_flag(self, core: str, flag: int) -> bool:
        device = self.device(core)
        raised = bool(device.reg_read(STATUS_REGISTER) & flag)
        if raised:
            device.reg_write(STATUS_REGISTER, flag)
        return raised

    def _check_fits(self, length: int, room: int, rate_hz: float, verb: str) -> None:
        if length > room:
            raise SettingError(
                f"{self.label} can {verb} {room:,} samples a port at once, and this takes "
                f"{length:,} at its {rate_hz / 1e6:g} MS/s; raise radio.sample_rate_hz, or "
                "lower waveform.symbols or waveform.fft_size"
            )

    def describe(self) -> dict[str, object]:
        """The board, and its settings as it last read them back."""
        facts: dict[str, object] = {
            "board": self.board.name,
            "uri": self.radio.devices[self.name].uri,
            "model": self.identity.model,
            "firmware": self.identity.firmware,
            "serial": self.identity.serial,
            "carrier_hz": self.carrier_hz,
            "tx_rate_hz": self.rates.tx_hz,
            "rx_rate_hz": self.rates.rx_hz,
        }
        if self.rx_ports:
            facts["rx_gain_db"] = {str(port + 1): self.rx_gains_db[port] for port in self.rx_ports}
            facts["reports_overflow"] = self.reports_overflow
        return facts

    def _tune_lo(self, setting: str) -> None:
        self.write(setting, round(self.radio.carrier_hz), CARRIER_TOLERANCE_HZ)
        self.carrier_hz = self.confirmed[setting]
