"""One virtual board: its drivers' state, what it emits and what its ADCs give."""

import errno
from collections import deque
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hw.emulator.frontend import Frontend
from hw.lab.adrv9009 import Adrv9009Chip
from hw.lab.chips import Ad936x, Chip, Port
from hw.lab.cores import Core, TddEngine, TxCore, rx_core
from hw.lab.faults import Faults
from hw.lab.jesd import Clock, StateMachine
from hw.lab.medium import Q_GAIN, Emission, Medium, OnAir
from hw.lab.tree import IioDevice, context_xml, refusal
from hw.phasors import Samples, phasor
from hw.radios.boards import DAC_FULL_SCALE, PLUTO, SHARED_CLOCK, TX_UNDERFLOW, VIRTUAL_MARK
from hw.radios.roles import Role, devices_in_use

# The level of a signal at the scenario's SNR, with the RX gain in the middle of its range.
_NOMINAL_DBFS = -22.0
# The level that a chip's automatic gain control holds.
_AUTOMATIC_DBFS = -12.0
# An idle Pluto's TX LO in its own receiver, and an interferer, are 10 dB below that signal.
_SPUR_AMPLITUDE = np.float32(10 ** (-10 / 20))
_INTERFERER_CYCLES_PER_SAMPLE = 0.2
# The DC of an uncalibrated receiver, as a share of full scale.
_RX_DC = 0.05
_PHASE_STEP_DEG = 20
_TEST_SIGNAL = phasor(np.arange(32) / 32) / 2


@dataclass
class Buffer:
    """An open buffer.

    Attributes:
        parts: The enabled channels. ``2 p`` and ``2 p + 1`` are I and Q of port ``p``.
        size: Its length in bytes.
        filled: For RX, what was on the air when each kernel buffer filled, oldest first.
    """

    core: Core
    samples: int
    parts: list[int]
    size: int
    cyclic: bool
    filled: deque[OnAir] = field(default_factory=deque)


def _random_sample(rng: np.random.Generator) -> int:
    return int(rng.integers(1 << 30))


class ClockBoard:
    """The clock board of an array. Its SYSREF reaches all of ``boards`` at one moment."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.boards: list[VirtualBoard] = []
        self.clock = Clock(SHARED_CLOCK, None, self._pulse)
        self._rng = rng

    def _pulse(self) -> None:
        moment = _random_sample(self._rng)
        for board in self.boards:
            if not board.faults.at("pulse"):
                board.pulse(moment)


class VirtualBoard:
    """One board of the virtual lab. It uses ``clock_board`` only if it is part of an array.

    Attributes:
        came_up_radiating: Whether it has ever sent a signal as its chips were restarted.
    """

    def __init__(
        self,
        role: Role,
        frontend: Frontend,
        antennas: dict[int, tuple[int, int]],
        medium: Medium,
        clock_board: ClockBoard,
        rng: np.random.Generator,
    ) -> None:
        self.board = role.board
        self.faults = Faults()
        self.came_up_radiating = False
        self._role, self._medium, self._clock_board = role, medium, clock_board
        self._serial = f"virtual-{devices_in_use(role.radio).index(role.name) + 1}"
        self._frontend = replace(frontend, adc_bits=role.board.family.adc_bits)
        self._antennas = {port - 1: pair for port, pair in antennas.items()}  # as in Wiring
        # Boards share no random stream, so the order in which they are asked changes nothing.
        self._rng, self._phase_rng, self._start_rng = rng.spawn(3)
        self.boot()

    def boot(self) -> None:
        """Take the state of a board that was just switched on."""
        board, firmware = self.board, self.faults.firmware
        chip = Ad936x if board.family is PLUTO else Adrv9009Chip
        self.chips: list[Chip] = [chip(board, name, firmware, self.retune) for name in board.phys]
        self.ports = [port for chip in self.chips for port in chip.ports]
        self.rx = rx_core(board, self.chips[0].rx_rate)
        any_moment = partial(_random_sample, self._start_rng) if self._role.joined else lambda: 0
        self.tx = TxCore(board, self.chips[0].tx_rate, any_moment, dds="no-dds" not in firmware)
        self.devices: list[IioDevice] = [*self.chips, self.tx, self.rx]
        self._tdd = TddEngine(firmware)
        if board.family is not PLUTO:
            self._add_jesd204()
        elif "no-tdd" not in firmware:
            self.devices.append(self._tdd)
        facts = {
            "hw_model": f"Virtual {board.name}",
            "hw_serial": "" if "no-serial" in firmware else self._serial,
            "fw_version": "-".join(["virtual", *sorted(firmware)]),
            VIRTUAL_MARK: "1",
        }
        self.xml = context_xml(facts, self.devices)
        self.buffers: dict[Core, Buffer] = {}
        self._slipped = 0
        self.retune()

    def _add_jesd204(self) -> None:
        """The clocks, the state machine and the cores' sync inputs of an ADRV9009 board."""
        role, shared, firmware = self._role, self._clock_board, self.faults.firmware
        clocks = []
        reference = shared.clock if role.joined else None
        for name in ("hmc7044-fmc",) if self.board.name == "fmcomms8" else self.board.clocks:
            clocks.append(Clock(name, reference, self.pulse))
            reference = clocks[0]  # The carrier board's clock is the reference of the others.
        self.devices += clocks
        chips = [chip for chip in self.chips if isinstance(chip, Adrv9009Chip)]
        self.machine = StateMachine(chips, clocks, self.faults, joined=role.joined)
        self.machine.came_up = self._came_up
        if role.primary:
            shared.clock.reset()
            self.devices.append(shared.clock)
            self.machine.followers = lambda: [board.machine for board in shared.boards]
        elif self.board.clocks:
            # Every carrier board lists the clock board, even if no cable leads to one.
            self.devices.append(Clock(SHARED_CLOCK, None, lambda: None))
        if "no-fsm" not in firmware:
            for chip in chips:  # Only the top chip can restart the state machine.
                chip.restart = self.machine.start if chip.name == self.board.top_phy else None
        for core in (self.tx, self.rx):
            core.add_sync_start(has_input="no-ext-sync" not in firmware)

    def _came_up(self) -> None:
        self._slipped = 0
        self.came_up_radiating |= not self.emission().is_silent

    def retune(self) -> None:
        """Give the TX ports new phases."""
        self._phases = phasor(self._phase_rng.random(self.board.ports))

    def pulse(self, moment: int | None = None) -> None:
        """Start the cores that are armed. Without a ``moment``, no other board gets this pulse."""
        # A board that is not synchronised takes the pulse at a random time.
        in_step = all(chip.synchronised for chip in self.chips)
        for core in (self.tx, self.rx):
            core.start(moment if in_step else None)

    def emission(self) -> Emission:
        """What the TX ports send now."""
        ports = self.ports
        amplitudes = [10 ** (port.tx_gain.value / 20) * port.chip.radiates(port) for port in ports]
        testing = any(chip.sends_test_signal() for chip in self.chips)
        return Emission(
            waveform=np.tile(_TEST_SIGNAL, (len(ports), 1)) if testing else self._dac_samples(),
            rate_hz=self.tx.rate_hz,
            gains=self._phases * np.array(amplitudes, np.float32),
            carriers_hz=[port.chip.tx_lo.value for port in ports],
            errors=[port.chip.uncorrected(port) for port in ports],
            antennas=self._role.tx_antennas,
        )

    def _dac_samples(self) -> Samples:
        """The buffer if one is open, and else the DDS tones."""
        tx = self.tx
        if tx.waveform is None and not tx.armed:
            return tx.tones()
        if tx.waveform is None or tx.armed or tx.starved or self._tdd.blocks(tx):
            return np.zeros((self.board.ports, 1), np.complex64)
        return tx.waveform

    def underflows(self) -> bool:
        """Whether the DAC finds no samples in its open buffer."""
        return self.tx.starved or (self.tx in self.buffers and self._tdd.starves(self.tx))

    def check_idle(self, core: Core) -> None:
        """Refuse a core whose buffer is open, or is still being closed."""
        if core.closing or core in self.buffers:
            core.closing = max(core.closing - 1, 0)
            raise refusal(errno.EBUSY)

    def open(self, core: Core, samples: int, mask: int, *, cyclic: bool) -> Buffer:
        """Open a buffer on the channels in ``mask``."""
        parts = [part for part in range(2 * self.board.ports) if mask >> part & 1]
        buffer = Buffer(core, samples, parts, 2 * len(parts) * samples, cyclic)
        self.check_idle(core)
        if not 0 < buffer.size <= self.board.family.buffer_bytes:
            raise refusal(errno.ENOMEM if buffer.size > 0 else errno.EINVAL)
        if core is self.rx:
            buffer.filled.extend([self._medium.on_air()] * core.kernel_buffers)
        else:
            self.tx.waveform = np.zeros((self.board.ports, 1), np.complex64)
        self.buffers[core] = buffer
        return buffer

    def close(self, buffer: Buffer) -> None:
        """Close a buffer. The DAC goes back to its tones, even if they were off before."""
        if self.buffers.get(buffer.core) is buffer:
            del self.buffers[buffer.core]
            if buffer.core is self.tx:
                self.tx.waveform, self.tx.starved = None, False
                self.tx.tones_on.value = 1

    def push(self, buffer: Buffer, data: bytes, faults: set[str]) -> None:
        """Play interleaved words. A buffer that is not cyclic ends before it can be received."""
        if not buffer.cyclic:
            self.tx.status |= TX_UNDERFLOW
            return
        unused_bits = 16 - self.board.family.dac_bits
        words = np.frombuffer(data, "<i2").reshape(-1, len(buffer.parts)).T
        words = words >> unused_bits << unused_bits
        waveform = np.zeros((self.board.ports, words.shape[1]), np.complex64)
        for part, row in zip(buffer.parts, words, strict=True):
            scale = np.float32(self.tx.scales[part].value / DAC_FULL_SCALE)
            (waveform.imag if part % 2 else waveform.real)[part // 2] = row * scale
        self._slipped += "slip" in faults
        self.tx.load(np.roll(waveform, self._slipped, axis=1), len(buffer.parts))
        if "stray-pulse" in faults:
            self.pulse()
        if "phase-jump" in faults:
            self.retune()
        if "phase-step" in faults:
            self._phases *= phasor(np.array([_PHASE_STEP_DEG / 360]))
        for number, chip in enumerate(self.chips):
            if not chip.synchronised:
                self._phases[2 * number : 2 * number + 2] *= phasor(self._phase_rng.random(1))

    def refill(self, buffer: Buffer, stale: OnAir | None = None, interfered: bool = False) -> bytes:
        """The oldest kernel buffer, or else ``stale``, as interleaved words."""
        link_is_up = self.board.family is PLUTO or self.machine.is_up()
        if self.rx.armed or self._tdd.blocks(self.rx) or not link_is_up:
            raise refusal(errno.ETIMEDOUT)  # No samples reach the DMA.
        buffer.filled.append(self._medium.on_air())
        on_air = buffer.filled.popleft()
        ports = sorted({part // 2 for part in buffer.parts})
        mixed = self._mix(stale or on_air, ports, buffer.samples, interfered)
        counts = {port: self._digitise(port, row) for port, row in zip(ports, mixed, strict=True)}
        words = np.empty((buffer.samples, len(buffer.parts)), "<i2")
        for column, part in enumerate(buffer.parts):
            row = counts[part // 2]
            words[:, column] = (row.imag if part % 2 else row.real) * self.rx.scales[part].value
        return words.tobytes()

    def _mix(self, on_air: OnAir, ports: list[int], count: int, interfered: bool) -> Samples:
        """The output of these ports' mixers. A burst starts anywhere in the waveform."""
        frontend, medium = self._frontend, self._medium
        rate_hz = self.rx.rate_hz * frontend.clock_ratio
        tuned_hz = np.array([self.ports[port].chip.rx_lo.value for port in ports])
        period_s = max(emission.waveform.shape[1] / emission.rate_hz for emission in on_air)
        start_s = medium.now_s() + self._rng.random() * period_s
        rows = [row for row, port in enumerate(ports) if self._has_signal(port)]
        antennas = [self._antennas[ports[row]] for row in rows]
        incoming = np.zeros((len(ports), count), np.complex64)
        incoming[rows] = medium.receive(on_air, antennas, tuned_hz[rows], start_s, rate_hz, count)
        if interfered:
            cycles = _INTERFERER_CYCLES_PER_SAMPLE * self._role.radio.sample_rate_hz / rate_hz
            incoming[rows] += _SPUR_AMPLITUDE * phasor(cycles * np.arange(count))
        offset_hz, noise = frontend.carrier_offset_hz(tuned_hz[0]), medium.noise_per_hz * rate_hz
        mixed = frontend.downconvert(incoming, offset_hz, rate_hz, noise, self._rng)
        chip = self.chips[0]
        is_idle = self.tx.waveform is None and chip.radiates(self.ports[0])
        lo_cycles = (chip.tx_lo.value - chip.rx_lo.value) / rate_hz
        if self.board.family is PLUTO and is_idle and abs(lo_cycles) < 0.5:
            mixed += _SPUR_AMPLITUDE * phasor(lo_cycles * np.arange(count))
        return mixed

    def _has_signal(self, number: int) -> bool:
        """Whether an RX port has a user's antenna, and its chip takes samples from there."""
        port = self.ports[number]
        return number in self._antennas and port.chip.rx_source(port) == "antenna"

    def _digitise(self, number: int, mixed: Samples) -> Samples:
        """One port's counts: of its mixer's output, or of what the chip puts in its place."""
        port, frontend = self.ports[number], self._frontend
        source, errors = port.chip.rx_source(port), port.chip.uncorrected(port)
        if source in ("loopback", "test pattern"):
            words = self._dac_samples()[number] if source == "loopback" else _TEST_SIGNAL
            return replace(frontend, dc_offset=0).digitise(np.resize(words, len(mixed)), 1)
        amplitude = 0.0 if source == "nothing" else self._rx_amplitude(port, mixed)
        if "rx_qec" in errors:
            mixed.imag *= Q_GAIN
        if "rx_dc" in errors:
            frontend = replace(frontend, dc_offset=frontend.dc_offset + _RX_DC)
        return frontend.digitise(mixed, amplitude)

    def _rx_amplitude(self, port: Port, mixed: Samples) -> float:
        """From the channel's amplitudes to shares of full scale. The chip's AGC acts here."""
        widest = self.board.family.rx_gain_db
        at_no_gain_db = _NOMINAL_DBFS - (widest.low + widest.high) / 2
        if port.rx_mode.value != "manual":
            level_db = 10 * np.log10(np.mean(np.abs(mixed) ** 2) + 1e-30) + at_no_gain_db
            wanted_db = float(_AUTOMATIC_DBFS - level_db)
            port.rx_gain.value = port.chip.rx_gain_range().nearest(wanted_db)
        return 10 ** ((at_no_gain_db + port.rx_gain.value) / 20)
