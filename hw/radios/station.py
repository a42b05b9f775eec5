"""One board at work: silence, cyclic transmission and burst reception."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hw.emulator.chirp_z import Samples
from hw.errors import SettingError
from hw.radio_settings import TRANSMITTER, RadioSettings
from hw.radios.attributes import Attribute
from hw.radios.boards import (
    BYTES_PER_SAMPLE,
    RX_OVERFLOW,
    STATUS_REGISTER,
    TX_UNDERFLOW,
    USUAL_KERNEL_BUFFERS,
    Range,
)
from hw.radios.checks import check_range, rate_factors, rx_ports_in_use
from hw.radios.connection import Connection, Step, once_idle
from hw.radios.identity import LinkError
from hw.radios.profile import Rates
from hw.radios.samples import dac_words, resample_periodic
from hw.radios.shutdown import uninterrupted
from hw.radios.state import needs, tx_powerdowns

# The synthesisers land within a few hertz of what is asked.
CARRIER_TOLERANCE_HZ = 20
# Too short to overflow any DMA.
SHORT_CAPTURE = 1024
# Each costs a timeout, and a board's old settings are not worth many.
_LOST_LINKS_IN_PUTTING_BACK = 2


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
        bandwidth_hz: The narrowest of its analogue filters that the signal passes.
        warnings: State that makes the link worse, and that the board would not give up.
    """

    bandwidth_hz: float

    def __init__(self, radio: RadioSettings, name: str) -> None:
        super().__init__(radio, name)
        self.family = self.board.family
        self.transmits = name == TRANSMITTER
        self.rx_ports = rx_ports_in_use(radio, name)
        self.rx_gains_db: dict[int, float] = {}
        self.tx_gain_db: float | None = None
        self.warnings: list[str] = []
        self.ready = False
        self._set_kernel_buffers = False

    @abstractmethod
    def _tune(self) -> Rates:
        """Call ``_meet_needs``, and set the rates, the bandwidths and the carrier."""

    def _rx_gain_range(self) -> Range:
        return self.family.rx_gain_db

    def set_up(self) -> None:
        """Silence the board, whatever state it was left in, and then apply the scenario."""
        self.ready = False
        self.confirmed.clear()
        self.silence()
        with self.talking():
            if self.rx_ports:
                self._count_kernel_buffers(1)
            self.rates = self._tune()
            self.tx_factor, self.rx_factor = rate_factors(
                self.rates, self.radio.sample_rate_hz, self.name
            )
        if self.rx_ports:
            self._set_up_receiver()
        self.ready = True

    def _meet_needs(self) -> None:
        """Undo what other programs left."""
        self.warnings = self.meet(needs(self.board, self.rx_ports, transmits=self.transmits))

    def _count_kernel_buffers(self, count: int) -> None:
        once_idle(partial(self.device(self.family.rx_core).set_kernel_buffers_count, count))
        self._set_kernel_buffers = count != USUAL_KERNEL_BUFFERS

    def _set_up_receiver(self) -> None:
        with self.talking():
            self.rx_gain_range = limits = self._rx_gain_range()
            start_db = self.radio.rx_gain_db
            if start_db is None:
                start_db = (limits.low + limits.high) / 2
            check_range("radio.rx_gain_db", start_db, "dB", {f"{self.label} in this band": limits})
            for port in self.rx_ports:
                mode = port_setting("gain_control_mode", port)
                if self.read(mode) == "manual":
                    self.remember(port_setting("rx_hardwaregain", port))
                # In any other mode pyadi-iio drops the gain, and the chip moves it mid-frame.
                self.change(mode, "manual")
                self.set_rx_gain([port], self.rx_gains_db.get(port, start_db))
        # A core may also raise the flag for the samples that pass after a burst's end. Probe for
        # that; ``capture`` hides the flag unless ``reports_overflow`` is set first.
        self.reports_overflow = True
        self.reports_overflow = not all(self.capture(SHORT_CAPTURE)[1] for _ in range(2))

    def silence(self) -> None:
        """Lowest gain, no tones, no buffers, no power: each step, even if an earlier one fails."""
        self.tx_gain_db = None
        tones = (partial(self.write, scale, 0) for scale in self._tone_scales())
        self.run_all([*self._tx_gain_steps([]), *tones, self._close_buffers, *self._power_steps(0)])

    def put_back(self) -> None:
        """Leave the board as it was found, but with its transmitter silent."""
        steps = self.undo_steps()
        if self._set_kernel_buffers:
            steps.append(partial(self._count_kernel_buffers, USUAL_KERNEL_BUFFERS))
        if steps:
            # A driver powers the transmitter for a calibration, which tuning can start.
            steps = [self._close_buffers, *steps, *self._power_steps(0)]
            self.run_all(steps, _LOST_LINKS_IN_PUTTING_BACK)

    def _close_buffers(self) -> None:
        self.sdr.tx_destroy_buffer()
        self.sdr.rx_destroy_buffer()

    def _tone_scales(self) -> list[Attribute]:
        """A DAC without a buffer plays its DDS tones, also between two waveforms."""
        return [
            Attribute(self.family.tx_core, channel, True, "scale")
            for channel in self.identity.tone_channels
        ]

    def _tx_gain_steps(self, gains_db: Sequence[float]) -> Iterator[Step]:
        """Set the first ports' gains, and the lowest on the rest, even those pyadi-iio hides."""
        present = self.identity.board
        for port in range(present.ports):
            gain_db = gains_db[port] if port < len(gains_db) else self.family.tx_gain_db.low
            gain = Attribute(present.phys[port // 2], f"voltage{port % 2}", True, "hardwaregain")
            yield partial(self.write, gain, float(gain_db), self.family.tx_gain_db.step / 2)

    def _power_steps(self, ports: int) -> Iterator[Step]:
        """Power the first ``ports`` TX ports. An idle Pluto's TX LO leaks into its own receiver."""
        for port, powerdown in enumerate(tx_powerdowns(self.board)):
            yield partial(self.write, powerdown, int(port >= ports))

    def words_for(self, waveform: Samples) -> Samples:
        """A waveform as the DAC's words at the DAC's rate, ``[the board's ports, length]``."""
        length = waveform.shape[1] * self.tx_factor
        capacity = self.family.buffer_bytes // (BYTES_PER_SAMPLE * self.board.ports)
        fifo = self.board.tx_fifo_samples or capacity
        if fifo < capacity:
            longer = ", or if the carrier board's TX FIFO is longer, give radio.tx_fifo_samples"
            self._check_fits(length, fifo, self.rates.tx_hz, "send", longer)
        self._check_fits(length, capacity, self.rates.tx_hz, "send")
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
            once_idle(partial(self.sdr.tx, list(words) if len(words) > 1 else words[0]))
            if gain_db != self.tx_gain_db:
                for step in (*self._power_steps(ports), *self._tx_gain_steps([gain_db] * ports)):
                    step()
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
            self.sdr.rx_enabled_channels = self.rx_ports
            self.sdr.rx_buffer_size = length
            self._take_flag(self.family.rx_core, RX_OVERFLOW)
            counts = np.atleast_2d(np.asarray(once_idle(self.sdr.rx), np.complex64))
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

    def _check_fits(
        self, length: int, capacity: int, rate_hz: float, verb: str, more: str = ""
    ) -> None:
        if length > capacity:
            remedy = "lower waveform.symbols or waveform.fft_size"
            if min(self.tx_factor, self.rx_factor) > 1:
                remedy += ", or raise radio.sample_rate_hz"
            raise SettingError(
                f"{self.label} can {verb} {capacity:,} samples a port at once, and this takes "
                f"{length:,} at its {rate_hz / 1e6:g} MS/s; {remedy}{more}"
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
            "bandwidth_hz": self.bandwidth_hz,
        }
        if self.rx_ports:
            facts["rx_gain_db"] = {str(port + 1): self.rx_gains_db[port] for port in self.rx_ports}
            facts["reports_overflow"] = self.reports_overflow
        return facts

    def _narrowest(self, tx_hz: float, rx_hz: float) -> float:
        """Of the bandwidths of the directions that are in use."""
        return min(hz for hz, used in ((tx_hz, self.transmits), (rx_hz, self.rx_ports)) if used)

    def _tune_lo(self, setting: str) -> None:
        self.change(setting, round(self.radio.carrier_hz), CARRIER_TOLERANCE_HZ)
        self.carrier_hz = self.confirmed[setting]
