"""One virtual board: its drivers' state, what it emits and what its ADCs give."""

import errno
from collections import deque
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hw.emulator.frontend import Frontend
from hw.lab.adrv9009 import Adrv9009Chip
from hw.lab.chips import Ad936x, Chip, Port, RxSource
from hw.lab.cores import Core, TddEngine, TxCore, rx_core
from hw.lab.faults import Faults
from hw.lab.jesd import Clock, StateMachine
from hw.lab.medium import Emission, Medium, OnAir, Tuning
from hw.lab.tree import IioDevice, context_xml, refusal
from hw.phasors import Samples, phasor
from hw.radios.boards import DAC_FULL_SCALE, PLUTO, SHARED_CLOCK, TX_UNDERFLOW, VIRTUAL_MARK
from hw.radios.roles import Role, devices_in_use

# The level of a signal at the scenario's SNR, with the RX gain in the middle of its range.
_NOMINAL_DBFS = -22.0
# Where a chip's own gain control holds the level.
_AUTOMATIC_DBFS = -12.0
# An idle Pluto's TX LO in its own receiver, against a signal at the scenario's SNR.
_LO_LEAK_DB = -10.0
# An interfering carrier, against the same signal, and its frequency in cycles per sample.
_INTERFERER_DB, _INTERFERER_CYCLES = -10.0, 0.2
# What a chip has without its calibrations: 1 dB of IQ imbalance, and DC as a share of full scale.
_Q_GAIN = 10 ** (1 / 20)
_RX_DC, _TX_DC = 0.05, 0.03
# The carrier board's clock comes first, and is the reference of the others.
_CLOCKS = {
    "zu11eg": ("hmc7044-car", "hmc7044"),
    "zu11eg-fmcomms8": ("hmc7044-car", "hmc7044-fmc", "hmc7044"),
    "fmcomms8": ("hmc7044-fmc",),
}
_TEST_SIGNAL = phasor(np.arange(32) / 32) / 2


@dataclass
class Buffer:
    """An open buffer.

    Attributes:
        parts: The enabled channels. ``2 p`` and ``2 p + 1`` are I and Q of port ``p``.
        filled: For RX, what was on the air when each kernel buffer filled, oldest first.
    """

    core: Core
    samples: int
    parts: list[int]
    cyclic: bool
    filled: deque[OnAir] = field(default_factory=deque)

    @property
    def size(self) -> int:
        """Its length in bytes."""
        return 2 * len(self.parts) * self.samples


def _any_moment(rng: np.random.Generator) -> int:
    """A random time, in samples."""
    return int(rng.integers(1 << 30))


class ClockBoard:
    """The clock board of an array. Its SYSREF reaches all of ``boards`` at one moment."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.boards: list[VirtualBoard] = []
        self.clock = Clock(SHARED_CLOCK, None, self._pulse)
        self._rng = rng

    def _pulse(self) -> None:
        moment = _any_moment(self._rng)
        for board in self.boards:
            if not board.faults.at("pulse"):
                board.pulse(moment)


class VirtualBoard:
    """One board of the virtual lab. It uses ``clock_board`` only if it is joined with others.

    Attributes:
        came_up_radiating: Whether it has ever sent a signal as its chips were restarted.
    """

    def __init__(
        self,
        role: Role,
        frontend: Frontend,
        medium: Medium,
        clock_board: ClockBoard,
        rng: np.random.Generator,
    ) -> None:
        self.board = role.board
        self.faults = Faults()
        self.came_up_radiating = False
        self._role = role
        self._serial = f"virtual-{devices_in_use(role.radio).index(role.name) + 1}"
        self._frontend = replace(frontend, adc_bits=role.board.family.adc_bits)
        self._medium = medium
        self._clock_board = clock_board
        # Each RX port in use has the channel of the first (user, antenna) that listens on it.
        self._antennas: dict[int, tuple[int, int]] = {}
        for user, ports in role.user_ports.items():
            for antenna, port in enumerate(ports):
                self._antennas.setdefault(port, (user, antenna))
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
        any_moment = partial(_any_moment, self._start_rng) if self._role.joined else lambda: 0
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
        for name in _CLOCKS.get(self.board.name, ()):
            clocks.append(Clock(name, reference, self.pulse))
            reference = clocks[0]
        self.devices += clocks
        chips = [chip for chip in self.chips if isinstance(chip, Adrv9009Chip)]
        self.machine = StateMachine(chips, clocks, self.faults, joined=role.joined)
        self.machine.came_up = self._note_restart
        if role.primary:
            shared.clock.reset()
            self.devices.append(shared.clock)
            self.machine.followers = lambda: [board.machine for board in shared.boards]
        elif "zu11eg" in self.board.name:
            # Every carrier board lists the clock board, even if no cable leads to one.
            self.devices.append(Clock(SHARED_CLOCK, None, lambda: None))
        if "no-fsm" not in firmware:
            # Only the top device of the state machine can restart it.
            top = chips[-1] if self.board.name == "fmcomms8" else chips[0]
            for chip in chips:
                chip.restart = self.machine.start if chip is top else lambda: None
        for core in (self.tx, self.rx):
            core.add_sync_start(has_input="no-ext-sync" not in firmware)

    def _note_restart(self) -> None:
        self._slipped = 0
        self.came_up_radiating |= not self.emission().is_silent

    def retune(self) -> None:
        """Give the TX ports new phases."""
        self._phases = phasor(self._phase_rng.random(self.board.ports))

    def pulse(self, moment: int | None = None) -> None:
        """Start the cores that are armed. Without a ``moment``, no other board gets this pulse."""
        # The clocks of a board that is not synchronised take the pulse at a time of their own.
        in_step = all(chip.synchronised for chip in self.chips)
        for core in (self.tx, self.rx):
            core.start(moment if in_step else None)

    def emission(self) -> Emission:
        """What the TX ports send now: the buffer if one is open, and else the DDS tones."""
        ports = self.ports
        amplitudes = [
            10 ** (port.tx_gain.value / 20) if port.chip.radiates(port) else 0 for port in ports
        ]
        testing = any(chip.sends_test_signal() for chip in self.chips)
        return Emission(
            waveform=np.tile(_TEST_SIGNAL, (len(ports), 1)) if testing else self._dac_samples(),
            rate_hz=self.tx.rate_hz,
            gains=self._phases * np.array(amplitudes, np.float32),
            carriers_hz=np.array([port.chip.tx_lo.value for port in ports]),
            q_gains=[1.0 if port.chip.corrects(port, "tx_qec") else _Q_GAIN for port in ports],
            lo_leaks=[0.0 if port.chip.corrects(port, "tx_lol") else _TX_DC for port in ports],
            antennas=self._role.tx_antennas,
        )

    def _dac_samples(self) -> Samples:
        tx = self.tx
        if tx.waveform is None and not tx.armed:
            return tx.tones()
        if tx.waveform is None or tx.armed or tx.starved or self._tdd.blocks(tx):
            return np.zeros((self.board.ports, 1), np.complex64)
        return tx.waveform

    def underflows(self) -> bool:
        """Whether the DAC finds no samples in its open buffer."""
        return self.tx.starved or (self.tx in self.buffers and self._tdd.starves(self.tx))

    def check_receiving(self) -> None:
        """Refuse a read, as iiod does after its timeout, if no samples reach the RX DMA."""
        link_is_up = self.board.family is PLUTO or self.machine.is_up()
        if self.rx.armed or self._tdd.blocks(self.rx) or not link_is_up:
            raise refusal(errno.ETIMEDOUT)

    def check_idle(self, core: Core) -> None:
        """Refuse a core whose buffer is open, or is still being closed."""
        if core.closing:
            core.closing -= 1
            raise refusal(errno.EBUSY)
        if core in self.buffers:
            raise refusal(errno.EBUSY)

    def open(self, core: Core, samples: int, mask: int, *, cyclic: bool) -> Buffer:
        """Open a buffer on the channels in ``mask``."""
        parts = [part for part in range(2 * self.board.ports) if mask >> part & 1]
        buffer = Buffer(core, samples, parts, cyclic)
        self.check_idle(core)
        if buffer.size <= 0:
            raise refusal()
        if buffer.size > self.board.family.buffer_bytes:
            raise refusal(errno.ENOMEM)
        if core is self.rx:
            buffer.filled.extend([self._medium.on_air()] * core.kernel_buffers)
        else:
            self.tx.waveform = np.zeros((self.board.ports, 1), np.complex64)
        self.buffers[core] = buffer
        return buffer

    def close(self, buffer: Buffer) -> None:
        """Close a buffer. The DAC goes back to its tones, whether or not they were on before."""
        if self.buffers.get(buffer.core) is buffer:
            del self.buffers[buffer.core]
            if buffer.core is self.tx:
                self.tx.waveform, self.tx.starved = None, False
                self.tx.tones_on.value = 1

    def push(self, buffer: Buffer, data: bytes, faults: set[str]) -> None:
        """Play interleaved words. A buffer that is not cyclic runs out before anyone listens."""
        if not buffer.cyclic:
            self.tx.status |= TX_UNDERFLOW
            return
        unused_bits = 16 - self.board.family.dac_bits
        words = np.frombuffer(data, "<i2").reshape(-1, len(buffer.parts)).T
        words = words >> unused_bits << unused_bits
        waveform = np.zeros((self.board.ports, words.shape[1]), np.complex64)
        scales = self.tx.scales(buffer.parts) / DAC_FULL_SCALE
        for part, row, scale in zip(buffer.parts, words, scales, strict=True):
            (waveform.imag if part % 2 else waveform.real)[part // 2] = row * scale
        if "slip" in faults:
            self._slipped += self.faults.slip_samples
        self.tx.load(np.roll(waveform, self._slipped, axis=1), len(buffer.parts))
        if "stray-pulse" in faults:
            self.pulse()
        self._move_phases(faults)

    def _move_phases(self, faults: set[str]) -> None:
        """What a new buffer does to the phases of the TX ports."""
        if "phase-jump" in faults:
            self.retune()
        if "phase-step" in faults:
            self._phases *= phasor(np.array([self.faults.phase_step_deg / 360]))
        for number, chip in enumerate(self.chips):
            if not chip.synchronised:
                self._phases[2 * number : 2 * number + 2] *= phasor(self._phase_rng.random(1))

    def refill(
        self, buffer: Buffer, stale: OnAir | None = None, *, interference: bool = False
    ) -> bytes:
        """The oldest kernel buffer, or else ``stale``, as interleaved words."""
        buffer.filled.append(self._medium.on_air())
        on_air = buffer.filled.popleft()
        ports = sorted({part // 2 for part in buffer.parts})
        counts = self._convert(stale or on_air, ports, buffer.samples, interference)
        words = np.empty((buffer.samples, len(buffer.parts)), "<i2")
        scales = self.rx.scales(buffer.parts)
        for column, part in enumerate(buffer.parts):
            row = counts[ports.index(part // 2)]
            words[:, column] = (row.imag if part % 2 else row.real) * scales[column]
        return words.tobytes()

    def _convert(
        self, on_air: OnAir, ports: list[int], count: int, interference: bool
    ) -> list[Samples]:
        """ADC counts for each port. A burst starts anywhere in the waveform."""
        frontend = self._frontend
        rate_hz = self.rx.rate_hz * frontend.clock_ratio
        tuned_hz = np.array([self.ports[port].chip.rx_lo.value for port in ports])
        incoming = np.zeros((len(ports), count), np.complex64)
        connected = [port for port in self._antennas if self._rx_source(port) == "antenna"]
        rows = [row for row, port in enumerate(ports) if port in connected]
        period_s = max(emission.waveform.shape[1] / emission.rate_hz for emission in on_air)
        start_s = self._medium.now_s() + self._rng.random() * period_s
        if rows:
            tuning = Tuning([self._antennas[ports[row]] for row in rows], tuned_hz[rows], rate_hz)
            incoming[rows] = self._medium.receive(on_air, tuning, start_s, count)
        if interference:
            cycles = _INTERFERER_CYCLES * self._medium.sample_rate_hz / rate_hz
            incoming[rows] += phasor(cycles * np.arange(count)) * 10 ** (_INTERFERER_DB / 20)
        offset_hz = frontend.carrier_offset_hz(tuned_hz[0])
        noise_variance = self._medium.noise_per_hz * rate_hz
        mixed = frontend.downconvert(incoming, offset_hz, rate_hz, noise_variance, self._rng)
        self._add_lo_leak(mixed, rate_hz)
        return [self._digitise(port, row) for port, row in zip(ports, mixed, strict=True)]

    def _rx_source(self, number: int) -> RxSource:
        return self.ports[number].chip.rx_source(self.ports[number])

    def _digitise(self, number: int, mixed: Samples) -> Samples:
        """One port's counts: of its mixer's output, or of whatever the chip puts in its place."""
        port = self.ports[number]
        source = self._rx_source(number)
        if source in ("loopback", "test pattern"):
            words = self._dac_samples()[number] if source == "loopback" else _TEST_SIGNAL
            return replace(self._frontend, dc_offset=0).digitise(np.resize(words, len(mixed)), 1)
        amplitude = 0.0 if source == "nothing" else self._rx_amplitude(port, mixed)
        if not port.chip.corrects(port, "rx_qec"):
            mixed.imag *= np.float32(_Q_GAIN)
        frontend = self._frontend
        if not port.chip.corrects(port, "rx_dc"):
            frontend = replace(frontend, dc_offset=frontend.dc_offset + _RX_DC)
        return frontend.digitise(mixed, amplitude)

    def _add_lo_leak(self, mixed: Samples, rate_hz: float) -> None:
        chip = self.chips[0]
        idle = self.tx.waveform is None and chip.radiates(self.ports[0])
        offset_hz = chip.tx_lo.value - chip.rx_lo.value
        if self.board.family is PLUTO and idle and abs(offset_hz) < rate_hz / 2:
            leak = phasor(offset_hz / rate_hz * np.arange(mixed.shape[1]))
            mixed += leak * np.float32(10 ** (_LO_LEAK_DB / 20))

    def _rx_amplitude(self, port: Port, mixed: Samples) -> float:
        """From the channel's amplitudes to shares of full scale. The chip's AGC acts here."""
        widest = self.board.family.rx_gain_db
        at_no_gain_db = _NOMINAL_DBFS - (widest.low + widest.high) / 2
        if port.rx_mode.value != "manual":
            level_db = 10 * np.log10(np.mean(np.abs(mixed) ** 2) + 1e-30) + at_no_gain_db
            limits = port.chip.rx_gain_range()
            port.rx_gain.value = limits.nearest(float(_AUTOMATIC_DBFS - level_db))
        return 10 ** ((at_no_gain_db + port.rx_gain.value) / 20)
