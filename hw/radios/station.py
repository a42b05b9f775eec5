"""One board at work: silence, cyclic transmission and burst reception."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Literal

import numpy as np

from hw.backend import Burst
from hw.emulator.frontend import clipped_share, whole_counts
from hw.errors import RadioError, SettingError
from hw.phasors import Samples
from hw.radios.boards import (
    BYTES_PER_SAMPLE,
    DEFAULT_KERNEL_BUFFERS,
    DMA_BYTES_PER_S,
    RX_OVERFLOW,
    STATUS_REGISTER,
    TX_UNDERFLOW,
    Range,
)
from hw.radios.checks import check_range
from hw.radios.connection import Action, Connection, LinkError, retry_while_busy
from hw.radios.profile import Rates, rate_factors
from hw.radios.roles import Role
from hw.radios.samples import dac_words, decimate, length_to_read, resample_periodic
from hw.radios.shutdown import uninterrupted
from hw.radios.state import TX_ARMING, Value

# Too short to overflow any DMA.
SHORT_CAPTURE = 1024
# Restoring the old settings gives up after this many lost links, since each costs a timeout.
_LOST_LINKS_IN_RESTORING = 2


class Station(Connection, ABC):
    """A board in its role. Stations share no state with each other. Ports count from 0 here.

    Attributes:
        tx_factor, rx_factor: The converters' samples for each sample of the waveform.
        reports_overflow: Whether the board's overflow flag says anything about a burst.
        tx_fifo_samples: The longest waveform that its FIFO repeats, if one limits it.
        restarts: Whether its JESD204 link must restart between ``prepare`` and ``finish_set_up``.
        bandwidth_hz: The narrowest of its analogue filters that the signal passes.
        warnings: State that makes the link worse, and that could not be changed.
    """

    def __init__(self, role: Role) -> None:
        super().__init__(role)
        self.radio = role.radio
        self.board = role.board
        self.family = role.board.family
        self.rx_gains_db: dict[int, float] = {}
        self.warnings: list[str] = []
        self.ready = False
        self.restarts = False
        self._tx_gain_db: float | None = None
        self._kernel_buffers = DEFAULT_KERNEL_BUFFERS

    @abstractmethod
    def _los(self) -> list[str]:
        """The attributes that hold the carrier."""

    @abstractmethod
    def _check_chips(self) -> Rates:
        """The family's part of ``check``. Return the rates that the board will have."""

    @abstractmethod
    def _tune(self) -> Rates:
        """Call ``_set_required_state``, and set the rates, the bandwidths and the carrier."""

    def _rx_gain_range(self) -> Range:
        return self.family.rx_gain_db

    @property
    def is_lost(self) -> bool:
        """Whether its link ended, or its chips went down, since it was set up."""
        return self.interrupted or not self.ready

    def link_fault(self) -> str | None:
        """After ``check``: why the board's chips are down, if they should not be. It only reads."""
        return None

    def check(self) -> None:
        """Refuse whatever would stop a run, and that a run cannot set itself. It only reads.

        The doctor calls this too. So a refusal belongs here if it can be known without writing.
        """
        self.tx_fifo_samples = self.board.tx_fifo_samples
        with self.link_errors():
            for name in self._controls():
                self._attribute(name)
            self.rates = self._check_chips()
            self._check_arming()
        self.tx_factor, self.rx_factor = rate_factors(
            self.rates, self.radio.sample_rate_hz, self.role.key
        )
        self._check_rx_dma()

    def _controls(self) -> list[str]:
        """The attributes that no run can do without."""
        names = [*self._los(), *self.board.tx_powerdowns]
        for channel in (self.board.channel("in", 0), self.board.channel("out", 0)):
            names += [f"{channel}_sampling_frequency", f"{channel}_rf_bandwidth"]
        names += [f"{self.board.channel('out', n)}_hardwaregain" for n in range(self.board.ports)]
        for channel in (self.board.channel("in", port) for port in self.role.rx_ports):
            names += [f"{channel}_gain_control_mode", f"{channel}_hardwaregain"]
        return names

    def _can_disarm(self, arming: str) -> bool:
        return "disarm" in str(self.read_if_possible(f"{arming}_available"))

    def _check_arming(self) -> None:
        for arming in (each.attribute for each in self.required if each.value == "disarm"):
            if self.read_if_possible(arming) == "arm" and not self._can_disarm(arming):
                raise RadioError(
                    f"{self.label} waits for a start pulse ({arming} is arm), and its FPGA design "
                    "cannot be disarmed; restart the board"
                )

    def _check_rx_dma(self) -> None:
        ports, rate_hz = len(self.role.rx_ports), self.rates.rx_hz
        most = int(DMA_BYTES_PER_S / (BYTES_PER_SAMPLE * rate_hz))
        if ports > most:
            raise SettingError(
                f"radio.users listens on {ports} ports of {self.label}, but at {rate_hz / 1e6:g} "
                f"MS/s its DMA carries only {most}; use fewer ports on this board, or give "
                f"{self.role.key}.profile a profile with an RX rate of 122.88 MS/s"
            )

    def _check_rx_gain(self, limits: Range) -> None:
        if self.radio.rx_gain_db is not None:
            board = f"{self.label} in this band"
            check_range("radio.rx_gain_db", self.radio.rx_gain_db, "dB", {board: limits})

    def check_lengths(self, waveform: int, burst: int) -> None:
        """After ``check``, refuse lengths that ``words_for`` or ``receive`` would refuse."""
        if self.role.transmits:
            self._check_waveform(waveform * self.tx_factor)
        if self.role.rx_ports:
            self._check_capture(length_to_read(burst, self.rx_factor))

    def prepare(self) -> None:
        """Begin the set-up: silence the board, whatever state it was left in."""
        self.ready = self.interrupted = False
        self.confirmed.clear()
        self.silence()
        if self.role.rx_ports:
            with self.link_errors():
                self._set_kernel_buffers(1)

    def finish_set_up(self) -> None:
        """Apply the scenario."""
        role = self.role
        with self.link_errors():
            self.rates = self._tune()
            self.carrier_hz = self.confirmed[self._los()[-1]]
            directions: list[Literal["in", "out"]] = []
            if role.transmits:
                directions.append("out")
            if role.rx_ports:
                directions.append("in")
                self._set_up_receiver()
            filters = [f"{self.board.channel(each, 0)}_rf_bandwidth" for each in directions]
            self.bandwidth_hz = min(float(self.read(name)) for name in filters)
        self.ready = True

    def _set_required_state(self) -> None:
        """Undo what other programs left."""
        self.warnings = self.require()

    def _set_kernel_buffers(self, count: int) -> None:
        core = self._devices[self.family.rx_core]
        retry_while_busy(partial(core.set_kernel_buffers_count, count))
        self._kernel_buffers = count

    def _set_up_receiver(self) -> None:
        self.rx_gain_range = limits = self._rx_gain_range()
        self._check_rx_gain(limits)
        start_db = self.radio.rx_gain_db
        if start_db is None:
            start_db = (limits.low + limits.high) / 2
        for port in self.role.rx_ports:
            channel = self.board.channel("in", port)
            if self.holds(f"{channel}_gain_control_mode", "manual"):
                self.remember(f"{channel}_hardwaregain")
            # In any other mode the chip moves the gain in the middle of a frame.
            self.change(f"{channel}_gain_control_mode", "manual")
            self.set_rx_gain([port], self.rx_gains_db.get(port, start_db))
        # Some cores may also raise the flag for the samples that pass after a burst's end.
        self.reports_overflow = not all(self.capture(SHORT_CAPTURE)[1] for _ in range(2))

    def silence(self) -> None:
        """Lowest gain, no tones, no buffers, not armed, no power: each step, whatever fails."""
        self._tx_gain_db = None
        # A DAC without a buffer plays its DDS tones, also between two waveforms.
        no_tones = [partial(self.write, scale, 0) for scale in self.tone_scales]
        lowest_gain, no_power = self._tx_gain_actions(0, 0), self._tx_power_actions(0)
        self.run_all([*lowest_gain, *no_tones, self._close_buffers, self._disarm, *no_power])

    def _disarm(self) -> None:
        if self.read_if_possible(TX_ARMING) == "arm" and self._can_disarm(TX_ARMING):
            self.write(TX_ARMING, "disarm")

    def _switch_off(self, name: str, value: Value) -> None:
        """Write a TX port's lowest gain, or power it down."""
        self.write(name, value)

    def restore(self) -> None:
        """Leave the board as it was found, but with its transmitter silent."""
        actions = self.undo_actions()
        if self._kernel_buffers != DEFAULT_KERNEL_BUFFERS:
            actions.append(partial(self._set_kernel_buffers, DEFAULT_KERNEL_BUFFERS))
        if actions:
            # A driver powers the transmitter for a calibration, which tuning can start.
            actions = [self._close_buffers, *actions, *self._tx_power_actions(0)]
            self.run_all(actions, _LOST_LINKS_IN_RESTORING)

    def _close_buffers(self) -> None:
        self.sdr.tx_destroy_buffer()
        self.sdr.rx_destroy_buffer()

    def _tx_gain_actions(self, ports: int, gain_db: float) -> Iterator[Action]:
        """Set the first ``ports`` gains, and the lowest on the rest, even if pyadi hides them."""
        for port in range(self.found_board.ports):
            gain = f"{self.found_board.channel('out', port)}_hardwaregain"
            if port < ports:
                yield partial(self.write, gain, float(gain_db))
            else:
                yield partial(self._switch_off, gain, float(self.family.tx_gain_db.low))

    def _tx_power_actions(self, ports: int) -> Iterator[Action]:
        """Power the first ``ports`` TX ports. An idle Pluto's TX LO leaks into its own receiver."""
        for port, powerdown in enumerate(self.board.tx_powerdowns):
            if port < ports:
                yield partial(self.write, powerdown, 0)
            else:
                yield partial(self._switch_off, powerdown, 1)

    def words_for(self, waveform: Samples) -> Samples:
        """This board's rows of the array's waveform as DAC words, ``[ports, length]``."""
        length = waveform.shape[1] * self.tx_factor
        self._check_waveform(length)
        # pyadi-iio ignores the order of the enabled ports, and after one push it spreads the
        # samples of fewer ports over all. So all stay enabled, and the idle ones get zeros.
        rows = resample_periodic(waveform[self.role.tx_antennas], length)
        words = np.zeros((self.board.ports, length), np.complex64)
        words[: len(rows)] = dac_words(rows, self.family.dac_bits)
        return words

    def load(self, words: Samples) -> None:
        """Put ``words`` into a new cyclic buffer. A board of an array waits for the pulse."""
        with self.link_errors():
            with uninterrupted():
                self.sdr.tx_destroy_buffer()
            if self.role.joined:
                # Only now: arming pauses a waveform that is playing, and does not rewind it.
                self.send(TX_ARMING, "arm")
            self.sdr.tx_cyclic_buffer = True
            retry_while_busy(partial(self.sdr.tx, list(words) if len(words) > 1 else words[0]))

    def is_armed(self) -> bool:
        """Whether the DAC waits for a start pulse."""
        with self.link_errors():
            return self.holds(TX_ARMING, "arm")

    def radiate(self, gain_db: float) -> None:
        """After ``load``, power the array's ports. A gain is set only once, to keep the phases."""
        ports = len(self.role.tx_antennas)
        with self.link_errors():
            if gain_db != self._tx_gain_db:
                actions = [*self._tx_power_actions(ports), *self._tx_gain_actions(ports, gain_db)]
                for action in actions:
                    action()
                self._tx_gain_db = gain_db
            # The flag may have been raised between two buffers.
            self._clear_flag(self.family.tx_core, TX_UNDERFLOW)

    def underflowed(self) -> bool:
        """Whether the DAC has run out of samples since this was last asked."""
        with self.link_errors():
            return self._take_flag(self.family.tx_core, TX_UNDERFLOW)

    def set_rx_gain(self, ports: Sequence[int], gain_db: float) -> None:
        """Give these ports the nearest gain that they have."""
        gain_db = self.rx_gain_range.nearest(gain_db)
        with self.link_errors():
            for port in ports:
                self.write(f"{self.board.channel('in', port)}_hardwaregain", float(gain_db))
                self.rx_gains_db[port] = gain_db

    @property
    def longest_capture(self) -> int:
        """The most samples of each port that one buffer holds."""
        return self.family.buffer_bytes // (BYTES_PER_SAMPLE * len(self.role.rx_ports))

    def receive(self, count: int) -> dict[int, Burst]:
        """A burst of ``count`` samples at the waveform's rate, for each user on this board."""
        by_port, overflow = self.capture(length_to_read(count, self.rx_factor))
        full_scale = self.family.adc_full_scale
        bursts = {}
        for user, ports in self.role.user_ports.items():
            counts = np.array([by_port[port] for port in ports])
            bursts[user] = Burst(
                samples=whole_counts(decimate(counts, self.rx_factor, count), full_scale),
                full_scale=full_scale,
                gain_db=self.rx_gains_db[ports[0]],
                clipped=clipped_share(counts, full_scale),
                overflow=overflow and self.reports_overflow,
            )
        return bursts

    def capture(self, length: int) -> tuple[dict[int, Samples], bool]:
        """``length`` fresh ADC counts from each port in use, and the overflow flag."""
        self._check_capture(length)
        with self.link_errors():
            self.extend_timeout(length / self.rates.rx_hz)
            self.sdr.rx_enabled_channels = self.role.rx_ports
            self.sdr.rx_buffer_size = length
            self._clear_flag(self.family.rx_core, RX_OVERFLOW)
            counts = np.atleast_2d(np.asarray(retry_while_busy(self.sdr.rx), np.complex64))
            overflow = self._take_flag(self.family.rx_core, RX_OVERFLOW)
            # A buffer that stayed open would keep its size, and fill with samples that go stale.
            with uninterrupted():
                self.sdr.rx_destroy_buffer()
        if counts.shape[1] != length:
            self.disconnect()
            raise LinkError(
                f"{self.label} gave {counts.shape[1]} of {length} samples; check its cable"
            )
        return dict(zip(self.role.rx_ports, counts, strict=True)), overflow

    def _take_flag(self, core: str, flag: int) -> bool:
        """Read a bit of a core's status register, and clear it."""
        raised = bool(self._devices[core].reg_read(STATUS_REGISTER) & flag)
        if raised:
            self._clear_flag(core, flag)
        return raised

    def _clear_flag(self, core: str, flag: int) -> None:
        """This takes one round trip, and reading the flag takes two."""
        self._devices[core].reg_write(STATUS_REGISTER, flag)

    def _check_waveform(self, length: int) -> None:
        capacity = self.family.buffer_bytes // (BYTES_PER_SAMPLE * self.board.ports)
        fifo = self.tx_fifo_samples or capacity
        if fifo < capacity:
            longer = ", or if the carrier board's TX FIFO is longer, give radio.tx_fifo_samples"
            self._check_fits(length, fifo, self.tx_factor, "send", longer)
        self._check_fits(length, capacity, self.tx_factor, "send")

    def _check_capture(self, length: int) -> None:
        self._check_fits(length, self.longest_capture, self.rx_factor, "receive")

    def _check_fits(self, length: int, room: int, factor: int, verb: str, more: str = "") -> None:
        if length > room:
            remedy = "lower waveform.symbols or waveform.fft_size"
            if min(self.tx_factor, self.rx_factor) > 1:
                remedy += ", or raise radio.sample_rate_hz"
            raise SettingError(
                f"{self.label} can {verb} {room:,} samples a port at once, and this takes "
                f"{length:,} at its {factor * self.radio.sample_rate_hz / 1e6:g} MS/s; "
                f"{remedy}{more}"
            )

    def describe(self) -> dict[str, object]:
        """The board, and its settings as it last read them back."""
        facts: dict[str, object] = {
            "board": self.board.name,
            "uri": self.role.device.uri,
            "model": self.facts.get("hw_model"),
            "firmware": self.facts.get("fw_version"),
            "serial": self.facts.get("hw_serial"),
            "carrier_hz": self.carrier_hz,
            "tx_rate_hz": self.rates.tx_hz,
            "rx_rate_hz": self.rates.rx_hz,
            "bandwidth_hz": self.bandwidth_hz,
        }
        if self.role.rx_ports:
            facts["rx_gain_db"] = {str(port + 1): gain for port, gain in self.rx_gains_db.items()}
            facts["reports_overflow"] = self.reports_overflow
        return facts
