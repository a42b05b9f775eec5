"""One virtual board: its drivers' state, what it emits and what its ADCs give."""

import errno
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from hw.emulator.chirp_z import Samples
from hw.emulator.frontend import Frontend
from hw.lab.chips import Ad936x, Adrv9009Chip, Port, RxSource
from hw.lab.cores import Core, TxCore, rx_core
from hw.lab.medium import Emission, Medium
from hw.lab.tree import IioAttr, IioDevice, context_xml, refusal
from hw.phasors import phasor
from hw.radios.boards import DAC_FULL_SCALE, PLUTO, TX_UNDERFLOW, VIRTUAL_MARK
from hw.radios.roles import Role

# The level of a signal at the scenario's SNR, with the RX gain in the middle of its range.
_NOMINAL_DBFS = -22.0
# Where a chip's own gain control holds the level.
_AUTOMATIC_DBFS = -12.0
# An idle Pluto's TX LO in its own receiver, against a signal at the scenario's SNR.
_LO_LEAK_DB = -10.0
# An interfering carrier, against the same signal, and its frequency in cycles per sample.
_INTERFERER_DB, _INTERFERER_CYCLES = -10.0, 0.2
# The IQ imbalance and DC of a receiver whose tracking loops are off.
_UNTRACKED_IQ_GAIN_DB, _UNTRACKED_DC = 1.0, 0.05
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
    filled: deque[Emission] = field(default_factory=deque)

    @property
    def size(self) -> int:
        """Its length in bytes."""
        return 2 * len(self.parts) * self.samples


class VirtualBoard:
    """One board of the virtual lab."""

    def __init__(
        self, role: Role, frontend: Frontend, medium: Medium, rng: np.random.Generator, serial: str
    ) -> None:
        self.board = role.board
        self.has_dds = True
        self._serial = serial
        self._frontend = replace(frontend, adc_bits=role.board.family.adc_bits)
        self._medium = medium
        # Each RX port in use has the channel of the first (user, antenna) that listens on it.
        self._antennas: dict[int, tuple[int, int]] = {}
        for user, ports in role.user_ports.items():
            for antenna, port in enumerate(ports):
                self._antennas.setdefault(port, (user, antenna))
        self._rng, self._phase_rng = rng.spawn(2)
        self._time_s = 0.0
        self.boot()

    def boot(self) -> None:
        """Take the state of a board that was just switched on."""
        board = self.board
        chip = Ad936x if board.family is PLUTO else Adrv9009Chip
        self.chips = [chip(board, name, self.retune) for name in board.phys]
        self.ports = [port for chip in self.chips for port in chip.ports]
        self.rx = rx_core(board, self.chips[0].rx_rate)
        self.tx = TxCore(board, self.chips[0].tx_rate, dds=self.has_dds)
        self.devices: list[IioDevice] = [*self.chips, self.tx, self.rx]
        if len(self.chips) > 1:
            for clock in (IioDevice("hmc7044"), IioDevice("hmc7044-car")):
                clock.add("DEBUG", direct_reg_access=IioAttr("", str, lambda _: "0x0"))
                self.devices.append(clock)
        facts = {
            "hw_model": f"Virtual {board.name}",
            "hw_serial": self._serial,
            "fw_version": "virtual" if self.has_dds else "virtual-no-dds",
            VIRTUAL_MARK: "1",
        }
        self.xml = context_xml(facts, self.devices)
        self.buffers: dict[Core, Buffer] = {}
        self._waveform: Samples | None = None
        self.retune()

    def retune(self) -> None:
        """Give the TX ports new phases."""
        self._phases = phasor(self._phase_rng.random(self.board.ports))

    def emission(self) -> Emission:
        """What the TX ports send now: the buffer if one is open, and else the DDS tones."""
        amplitudes = [
            10 ** (port.tx_gain.value / 20) if port.chip.radiates(port) else 0
            for port in self.ports
        ]
        testing = any(chip.sends_test_signal() for chip in self.chips)
        return Emission(
            np.tile(_TEST_SIGNAL, (self.board.ports, 1)) if testing else self._dac_samples(),
            self.tx.rate_hz,
            self._phases * np.array(amplitudes, np.float32),
            np.array([port.chip.tx_lo.value for port in self.ports]),
        )

    def _dac_samples(self) -> Samples:
        return self.tx.tones() if self._waveform is None else self._waveform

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
            self._waveform = np.zeros((self.board.ports, 1), np.complex64)
        self.buffers[core] = buffer
        return buffer

    def close(self, buffer: Buffer) -> None:
        """Close a buffer. The DAC goes back to its tones, whether or not they were on before."""
        if self.buffers.get(buffer.core) is buffer:
            del self.buffers[buffer.core]
            if buffer.core is self.tx:
                self._waveform = None
                self.tx.tones_on.value = 1

    def push(self, buffer: Buffer, data: bytes) -> None:
        """Play interleaved words. A buffer that is not cyclic runs out before anyone listens."""
        if not buffer.cyclic:
            self.tx.status |= TX_UNDERFLOW
            return
        unused_bits = 16 - self.board.family.dac_bits
        words = np.frombuffer(data, "<i2").reshape(-1, len(buffer.parts))
        words = words[: self.board.tx_fifo_samples]
        parts = np.zeros((len(words), 2 * self.board.ports), np.float32)
        parts[:, buffer.parts] = words >> unused_bits << unused_bits
        parts[:, buffer.parts] *= self.tx.scales(buffer.parts)
        self._waveform = (parts / DAC_FULL_SCALE).view(np.complex64).T
        for number, chip in enumerate(self.chips[1:], start=1):
            if not (chip.synchronised and self.chips[0].synchronised):
                self._phases[2 * number : 2 * number + 2] *= phasor(self._phase_rng.random(1))

    def refill(
        self, buffer: Buffer, stale: Emission | None = None, *, interference: bool = False
    ) -> bytes:
        """The oldest kernel buffer, or else ``stale``, as interleaved words."""
        buffer.filled.append(self._medium.on_air())
        emission = buffer.filled.popleft()
        ports = sorted({part // 2 for part in buffer.parts})
        counts = self._convert(stale or emission, ports, buffer.samples, interference)
        words = np.empty((buffer.samples, len(buffer.parts)), "<i2")
        scales = self.rx.scales(buffer.parts)
        for column, part in enumerate(buffer.parts):
            row = counts[ports.index(part // 2)]
            words[:, column] = (row.imag if part % 2 else row.real) * scales[column]
        return words.tobytes()

    def _convert(
        self, emission: Emission, ports: list[int], count: int, interference: bool
    ) -> list[Samples]:
        """ADC counts for each port. A burst starts anywhere in the waveform."""
        frontend = self._frontend
        rate_hz = self.rx.rate_hz * frontend.clock_ratio
        tuned_hz = np.array([self.ports[port].chip.rx_lo.value for port in ports])
        incoming = np.zeros((len(ports), count), np.complex64)
        connected = [port for port in self._antennas if self._rx_source(port) == "antenna"]
        rows = [row for row, port in enumerate(ports) if port in connected]
        start_s = self._time_s + self._rng.random() * emission.waveform.shape[1] / emission.rate_hz
        self._time_s += count / rate_hz
        if rows and not emission.is_silent:
            antennas = [self._antennas[ports[row]] for row in rows]
            incoming[rows] = self._medium.receive(
                emission, antennas, tuned_hz[rows], start_s, rate_hz, count
            )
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
        if not port.tracks("quadrature"):
            mixed.imag *= np.float32(10 ** (_UNTRACKED_IQ_GAIN_DB / 20))
        frontend = self._frontend
        if not port.tracks("bb_dc_offset"):
            frontend = replace(frontend, dc_offset=frontend.dc_offset + _UNTRACKED_DC)
        return frontend.digitise(mixed, amplitude)

    def _add_lo_leak(self, mixed: Samples, rate_hz: float) -> None:
        chip = self.chips[0]
        idle = self._waveform is None and chip.radiates(self.ports[0])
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
