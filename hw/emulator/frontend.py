"""One receiver's analogue faults and its converter."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hw.emulator.impairments import Impairments
from hw.emulator.noise import complex_noise, oscillator
from hw.jit import FUSED, kernel
from hw.phasors import Floats, Samples


@dataclass(frozen=True)
class Frontend:
    """One receiver's values of ``Impairments``. Its ports share a clock and an oscillator."""

    clock_ppm: float
    cfo_hz: float
    delay_samples: float | None
    phase_noise_hz: float
    dc_offset: float
    iq_gain_db: float
    iq_phase_deg: float
    adc_bits: int
    adc_backoff_db: float

    @classmethod
    def of_user(cls, impairments: Impairments, user: int, *, loopback: bool = False) -> Self:
        """A user's values from the lists of ``impairments``. Loopback shares the TX crystal."""
        values: dict[str, Any] = {}
        for name in cls.__dataclass_fields__:
            listed = getattr(impairments, name)
            values[name] = listed[user % len(listed)] if listed else None
        if loopback:
            values["clock_ppm"] = 0.0
        return cls(**values)

    @property
    def full_scale(self) -> int:
        """The converter's full scale in counts."""
        return 1 << (self.adc_bits - 1)

    @property
    def clock_ratio(self) -> float:
        """The receiver's clock rate over the transmitter's."""
        return 1 + self.clock_ppm * 1e-6

    def carrier_offset_hz(self, carrier_hz: float) -> float:
        """Where the transmitter's carrier appears in this receiver's baseband."""
        return self.cfo_hz - carrier_hz * self.clock_ppm * 1e-6

    def downconvert(
        self,
        incoming: Samples,
        offset_hz: float,
        rate_hz: float,
        noise_variance: float,
        rng: np.random.Generator,
    ) -> Samples:
        """Add the carrier offset, phase noise, thermal noise and IQ imbalance to ``[ports, n]``."""
        ports, count = incoming.shape
        tone = oscillator(rng, count, offset_hz / rate_hz, self.phase_noise_hz / rate_hz)
        mixed = complex_noise(rng, ports * count, noise_variance).reshape(ports, count)
        gain, skew = 10 ** (self.iq_gain_db / 20), math.radians(self.iq_phase_deg)
        q_weights = np.float32(-gain * math.sin(skew)), np.float32(gain * math.cos(skew))
        _mix(_parts(incoming), _parts(tone), q_weights, mixed.view(np.float32))
        return mixed

    def digitise(self, mixed: Samples, gain: float) -> Samples:
        """Overwrite ``mixed`` with the ADC counts of ``gain · mixed``, where 1 is full scale."""
        counts, dc = _parts(mixed), self.dc_offset * self.full_scale
        scale = float(gain) * self.full_scale
        _quantise(counts.ravel(), scale, (0.8 * dc, 0.6 * dc), self.full_scale)
        return counts.view(np.complex64)


@kernel(fastmath=FUSED)
def _mix(incoming: Floats, tone: Floats, q_weights: tuple[np.float32, ...], mixed: Floats) -> None:
    """Add ``incoming · tone`` to ``mixed``. Then replace its Q with ``q_weights · (I, Q)``."""
    from_i, from_q = q_weights
    for port in range(len(mixed)):
        for n in range(len(tone) // 2):
            real, imag = incoming[port, 2 * n], incoming[port, 2 * n + 1]
            cosine, sine = tone[2 * n], tone[2 * n + 1]
            i = mixed[port, 2 * n] + real * cosine - imag * sine
            q = mixed[port, 2 * n + 1] + real * sine + imag * cosine
            mixed[port, 2 * n], mixed[port, 2 * n + 1] = i, from_i * i + from_q * q


def _parts(samples: Samples) -> Floats:
    return np.ascontiguousarray(samples, np.complex64).view(np.float32)


def whole_counts(samples: Samples, full_scale: int) -> Samples:
    """I and Q rounded, and clipped to what a two's-complement converter can hold."""
    counts = np.array(samples, np.complex64, order="C")
    _quantise(_parts(counts).ravel(), 1.0, (0.0, 0.0), full_scale)
    return counts


@kernel(fastmath=FUSED)
def _quantise(parts: Floats, gain: float, dc: tuple[float, float], full_scale: int) -> None:
    """Scale, add the DC of I and of Q, round and clip, in place."""
    dc_i, dc_q = np.float32(dc[0]), np.float32(dc[1])
    lowest, highest = np.float32(-full_scale), np.float32(full_scale - 1)
    for i in range(len(parts)):
        count = np.rint(np.float32(gain) * parts[i] + (dc_q if i & 1 else dc_i))
        parts[i] = min(max(count, lowest), highest)


def clipped_share(counts: Samples, full_scale: float) -> float:
    """The share of samples whose I or Q is at either end of the converter's range."""
    parts = _parts(counts)
    if not parts.size or -full_scale < parts.min() <= parts.max() < full_scale - 1:
        return 0.0
    railed = (parts >= full_scale - 1) | (parts <= -full_scale)
    return np.count_nonzero(railed.view(np.uint16)) / counts.size
