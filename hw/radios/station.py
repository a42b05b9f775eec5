"""One board: its set-up, silence, cyclic transmission and burst reception."""

import errno
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from hw.backend import Burst
from hw.emulator.frontend import clipped_share, whole_counts
from hw.errors import RadioError, SettingError
from hw.phasors import Samples
from hw.radios import boards, samples
from hw.radios.boards import Range
from hw.radios.connection import (
    IF_IGNORED,
    Action,
    Connection,
    LinkError,
    ReadBackError,
    RefusedError,
    agree,
)
from hw.radios.library import load_libraries
from hw.radios.profile import Rates, rate_factors
from hw.radios.roles import Role
from hw.radios.shutdown import uninterrupted
from hw.radios.state import TX_ARMING, Need, Value, needs_of

# This many samples are too few to overflow any DMA.
SHORT_CAPTURE = 1024
_BUSY_PAUSES_S = (0.002, 0.01, 0.05, 0.15, 0.4)


class Station(Connection, ABC):
    """A board in its role. Stations share no state with each other. Ports count from 0 here.

    Attributes:
        thread: Runs the board's actions while other boards work too.
        needs: The state that the link needs on this board.
        tx_factor, rx_factor: The converters' samples for each sample of the waveform.
        reports_overflow: Whether the board's overflow flag can be trusted.
        restarts: Whether its JESD204 link must restart between ``prepare`` and ``finish_set_up``.
        warnings: State that makes the link worse, and that could not be changed.
    """

    def __init__(self, role: Role) -> None:
        super().__init__(role)
        self.radio, self.board, self.family = role.radio, role.board, role.board.family
        self.thread = ThreadPoolExecutor(1, "radio")
        self.rx_gains_db: dict[int, float] = {}
        self.warnings: list[str] = []
        self.ready = self.restarts = False
        self._tx_gain_db: float | None = None
        self._tx_fifo_samples = role.board.tx_fifo_samples
        self._kernel_buffers = boards.DEFAULT_KERNEL_BUFFERS

    @abstractmethod
    def _los(self) -> list[str]:
        """The attributes that hold the carrier."""

    @abstractmethod
    def _check_chips(self) -> Rates:
        """The family's part of ``check``. Return the rates that the board will have."""

    @abstractmethod
    def _tune(self) -> None:
        """Call ``_meet_needs``, and set the rates, the bandwidths and the carrier."""

    def _rx_gain_range(self) -> Range:
        return self.family.rx_gain_db

    @property
    def is_lost(self) -> bool:
        """Whether its link ended, or its chips went down, since it was set up."""
        return self.interrupted or not self.ready

    def connect(self) -> None:
        super().connect()
        self.needs = [need for need in needs_of(self.role) if self.has(need.attribute)]
        self.tone_scales = self.matching(rf"{self.family.tx_core}/out_altvoltage\d+_scale")
        # pyadi-iio would switch off each DDS generator before every buffer. That is not needed:
        # the buffer takes the DAC from the generators, and ``silence`` has zeroed their scales.
        self.sdr.disable_dds = lambda: None
        self.sdr.tx_cyclic_buffer = True
        # Bursts are read with libiio itself, because pyadi-iio's rx() needs twice the CPU time.
        streams = [
            each for each in self._devices[self.family.rx_core].channels if each.scan_element
        ]
        for number, stream in enumerate(sorted(streams, key=lambda each: each.index)):
            stream.enabled = number // 2 in (self.role.rx_ports or [0])
        self._adc_format = streams[0].data_format.bits, streams[0].data_format.shift

    def check(self) -> None:
        """Refuse whatever would stop a run, and that a run cannot set itself. This only reads.

        The doctor calls it too, so every refusal that needs no write belongs here.
        """
        for name in self._controls():
            self._attribute(name)
        self.rates = self._check_chips()
        rate_hz = self.radio.sample_rate_hz
        self.tx_factor, self.rx_factor = rate_factors(self.rates, rate_hz, self.role.key)

    def _controls(self) -> list[str]:
        """The attributes that every run needs."""
        names = [*self._los(), *self.board.tx_powerdowns, *self.board.tx_gains]
        for channel in (self.board.channel("in", 0), self.board.channel("out", 0)):
            names += [f"{channel}_sampling_frequency", f"{channel}_rf_bandwidth"]
        for channel in (self.board.channel("in", port) for port in self.role.rx_ports):
            names += [f"{channel}_gain_control_mode", f"{channel}_hardwaregain"]
        return names

    def differences(self) -> list[str]:
        """Where the board differs from the state that a run would set. This only reads."""
        differences = []
        for need in self._readable_needs():
            found, wanted = self._found_and_wanted(need)
            if not agree(need.attribute, found, wanted):
                note = ", unless the firmware locks it" if found in need.if_locked else ""
                differences.append(
                    f"{need.group} ({need.attribute} is {found}, not {wanted}{note})"
                )
        return differences

    def _readable_needs(self) -> list[Need]:
        return self.needs

    def _meet_needs(self) -> None:
        """Set ``needs``. Firmware locks some values, so a value that is right is not written."""
        self.warnings = []
        for need in self.needs:
            name = need.attribute
            found, wanted = self._found_and_wanted(need)
            if agree(name, found, wanted):
                self.confirmed[name] = found
                continue
            try:
                if need.restore:
                    self.remember(name)
                self.write(name, wanted, text=need.text)
            except (RefusedError, SettingError, ReadBackError):
                failure = f"{self.label} would not take {name} = {wanted}"
                if found in need.if_locked:
                    self.confirmed[name] = found
                elif need.vital:
                    raise RadioError(f"{failure}, which the link needs; {IF_IGNORED}") from None
                else:
                    self.warnings.append(f"{failure}, which may add errors; {IF_IGNORED}")

    def _found_and_wanted(self, need: Need) -> tuple[Value, Value]:
        wanted = self.read(need.same_as) if need.same_as else need.value
        try:
            return self.read(need.attribute), wanted
        except RefusedError:
            if not need.vital:
                return "unreadable", wanted
            raise RadioError(
                f"{self.label} will not give {need.attribute}, which the link depends on; "
                "restart the board"
            ) from None

    def prepare(self) -> None:
        """Begin the set-up: silence the board, whatever state it was left in."""
        self.ready = self.interrupted = False
        self.confirmed.clear()
        self.silence()
        if self.role.rx_ports:
            self._set_kernel_buffers(1)

    def finish_set_up(self) -> None:
        """Apply the scenario."""
        self._tune()
        self.carrier_hz = self.confirmed[self._los()[-1]]
        filters = [f"{self.board.channel(each, 0)}_rf_bandwidth" for each in self.role.directions]
        self.bandwidth_hz = min(float(self.read(name)) for name in filters)
        if self.role.rx_ports:
            self._set_up_receiver()
        self.ready = True

    def _set_kernel_buffers(self, count: int) -> None:
        with self.link_errors():
            retry_while_busy(self._devices[self.family.rx_core].set_kernel_buffers_count, count)
        self._kernel_buffers = count

    def _set_up_receiver(self) -> None:
        self.rx_gain_range = limits = self._rx_gain_range()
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
        """The safe stop: lowest gain, no tones, no buffers, no power. Every step is tried."""
        self._tx_gain_db = None
        steps = self._lowest_gain_steps()
        # A DAC without a buffer plays its DDS tones, also between two waveforms.
        steps += [partial(self.write, scale, 0) for scale in self.tone_scales]
        self.run_all([*steps, self._close_buffers, self._disarm, *self._power_down_steps()])

    def _lowest_gain_steps(self, first_port: int = 0) -> list[Action]:
        gains, lowest_db = self.found_board.tx_gains, float(self.family.tx_gain_db.low)
        return [partial(self._switch_off, gain, lowest_db) for gain in gains[first_port:]]

    def _power_down_steps(self, first_port: int = 0) -> list[Action]:
        """Receivers need these too, because an idle Pluto's TX LO leaks into its own receiver."""
        return [partial(self._switch_off, off, 1) for off in self.board.tx_powerdowns[first_port:]]

    def _switch_off(self, name: str, value: Value) -> None:
        """Write a TX port's lowest gain, or power the port down."""
        self.write(name, value)

    def _disarm(self) -> None:
        """Stop the DAC from waiting for a start pulse, on a board that can."""

    def restore(self) -> None:
        """Leave the board as it was found, but with its transmitter silent."""
        steps = self._undo_steps()
        if self._kernel_buffers != boards.DEFAULT_KERNEL_BUFFERS:
            steps.append(partial(self._set_kernel_buffers, boards.DEFAULT_KERNEL_BUFFERS))
        if steps:
            # Tuning can start a calibration, for which the driver powers the transmitter.
            steps = [self._close_buffers, *steps, *self._power_down_steps()]
            self.run_all(steps, most_lost_links=2)  # Each lost link costs a timeout.

    def _undo_steps(self) -> list[Action]:
        return [partial(self.undo, name) for name in reversed(self.originals)]

    def words_for(self, waveform: Samples) -> Samples:
        """This board's rows of the array's waveform as DAC words, ``[ports, length]``."""
        self.check_waveform(waveform.shape[1])
        length = waveform.shape[1] * self.tx_factor
        # pyadi-iio ignores the order of the enabled ports, and after one push it spreads the
        # samples of fewer ports over all. So all ports stay enabled, and the idle ones get zeros.
        rows = samples.resample_periodic(waveform[self.role.tx_antennas], length)
        words = np.zeros((self.board.ports, length), np.complex64)
        words[: len(rows)] = samples.dac_words(rows, self.family.dac_bits)
        return words

    def load(self, words: Samples) -> None:
        """Put ``words`` into a new cyclic buffer. A board of an array then waits for the pulse."""
        with self.link_errors():
            with uninterrupted():
                self.sdr.tx_destroy_buffer()
            if self.role.joined:
                # Arming pauses a waveform that is playing and does not rewind it, so it comes now.
                self.send(TX_ARMING, "arm")
            retry_while_busy(self.sdr.tx, list(words) if len(words) > 1 else words[0])

    def radiate(self, gain_db: float) -> None:
        """After ``load``, power the array's ports. A gain is set only once, to keep the phases."""
        if gain_db != self._tx_gain_db:
            ports = len(self.role.tx_antennas)
            for silence_idle_port in self._power_down_steps(ports) + self._lowest_gain_steps(ports):
                silence_idle_port()
            for name in self.board.tx_powerdowns[:ports]:
                self.write(name, 0)
            for name in self.board.tx_gains[:ports]:
                self.write(name, float(gain_db))
            self._tx_gain_db = gain_db
        # The flag may have been raised between two buffers.
        self._clear_flag(self.family.tx_core, boards.TX_UNDERFLOW)

    def underflowed(self) -> bool:
        """Whether the DAC has run out of samples since the last call."""
        return self._take_flag(self.family.tx_core, boards.TX_UNDERFLOW)

    def set_rx_gain(self, ports: Sequence[int], gain_db: float) -> None:
        """Give these ports the nearest gain that they have."""
        gain_db = self.rx_gain_range.nearest(gain_db)
        for port in ports:
            self.write(f"{self.board.channel('in', port)}_hardwaregain", float(gain_db))
            self.rx_gains_db[port] = gain_db

    def receive(self, count: int) -> dict[int, Burst]:
        """A burst of ``count`` samples at the waveform's rate, for each user on this board."""
        self.check_burst(count)
        by_port, overflow = self.capture(samples.length_to_read(count, self.rx_factor))
        full_scale = self.family.adc_full_scale
        bursts = {}
        for user, ports in self.role.user_ports.items():
            counts = np.array([by_port[port] for port in ports])
            bursts[user] = Burst(
                samples=whole_counts(samples.decimate(counts, self.rx_factor, count), full_scale),
                full_scale=full_scale,
                gain_db=self.rx_gains_db[ports[0]],
                clipped=clipped_share(counts, full_scale),
                overflow=overflow and self.reports_overflow,
            )
        return bursts

    def capture(self, length: int) -> tuple[dict[int, Samples], bool]:
        """``length`` fresh ADC counts from each port in use, and the overflow flag."""
        with self.link_errors():
            self._extend_timeout(length / self.rates.rx_hz)
            self._clear_flag(self.family.rx_core, boards.RX_OVERFLOW)
            data = self._fill_new_buffer(length)
            overflow = self._take_flag(self.family.rx_core, boards.RX_OVERFLOW)
            # A buffer that stayed open would fill with samples that go stale.
            with uninterrupted():
                self._rx_buffer = None
        ports = self.role.rx_ports
        if (given := len(data) // (boards.BYTES_PER_SAMPLE * len(ports))) != length:
            self.disconnect()
            raise LinkError(f"{self.label} gave {given} of {length} samples; check its cable")
        counts = samples.adc_counts(data, len(ports), *self._adc_format)
        return dict(zip(ports, counts, strict=True)), overflow

    def _fill_new_buffer(self, length: int) -> bytes:
        iio, _ = load_libraries()
        self._rx_buffer = None  # Ctrl-C may have left one open.
        self._rx_buffer = retry_while_busy(iio.Buffer, self._devices[self.family.rx_core], length)
        self._rx_buffer.refill()
        return self._rx_buffer.read()

    def _take_flag(self, core: str, flag: int) -> bool:
        """Read a bit of a core's status register, and clear it."""
        with self.link_errors():
            raised = bool(self._devices[core].reg_read(boards.STATUS_REGISTER) & flag)
        if raised:
            self._clear_flag(core, flag)
        return raised

    def _clear_flag(self, core: str, flag: int) -> None:
        with self.link_errors():
            self._devices[core].reg_write(boards.STATUS_REGISTER, flag)

    def buffer_samples(self, ports: int) -> int:
        """The most samples of each port that one buffer holds."""
        return self.family.buffer_bytes // (boards.BYTES_PER_SAMPLE * ports)

    def check_waveform(self, count: int) -> None:
        """Refuse a waveform that is too long for the TX buffer or the TX FIFO."""
        room, remedy = self.buffer_samples(self.board.ports), ""
        if self._tx_fifo_samples and self._tx_fifo_samples < room:
            room = self._tx_fifo_samples
            remedy = ", or if the carrier board's TX FIFO is longer, give radio.tx_fifo_samples"
        self._check_fits("send", count * self.tx_factor, room, self.rates.tx_hz, remedy)

    def check_burst(self, count: int) -> None:
        """Refuse a burst that is too long for the RX buffer."""
        length = samples.length_to_read(count, self.rx_factor)
        room = self.buffer_samples(len(self.role.rx_ports))
        self._check_fits("receive", length, room, self.rates.rx_hz)

    def _check_fits(
        self, verb: str, length: int, room: int, rate_hz: float, more: str = ""
    ) -> None:
        if length > room:
            remedy = "lower waveform.symbols or waveform.fft_size"
            if min(self.tx_factor, self.rx_factor) > 1:
                remedy += ", or raise radio.sample_rate_hz"
            raise SettingError(
                f"{self.label} can {verb} {room:,} samples per port at once, but this takes "
                f"{length:,} at its {rate_hz / 1e6:g} MS/s; {remedy}{more}"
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


def retry_while_busy(action: Callable[..., Any], *arguments: object) -> Any:
    """Retry on EBUSY for 0.6 s. iiod before 0.23 is busy for a moment after a buffer closes."""
    for pause_s in _BUSY_PAUSES_S:
        try:
            return action(*arguments)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
        time.sleep(pause_s)
    return action(*arguments)
