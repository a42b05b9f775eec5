"""Thermal noise, and an oscillator with phase noise.

The loops use single precision, and series in place of the maths library, so that they run on SIMD.
The casts keep numba from widening a step to 64 bits.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hw.jit import FUSED, kernel
from hw.phasors import Floats, Samples

# The samples of noise that share a pair of seeds.
_RUN = 256
_SINE = tuple((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(6))
_f, _u = np.float32, np.uint32


def complex_noise(rng: np.random.Generator, count: int, variance: float) -> Samples:
    """Circular Gaussian noise by the Box–Muller transform, ``√(−variance · ln u) · exp(jθ)``.

    ``θ`` takes 16 random bits and ``u`` takes 48, so the tail is right to a probability of 1e-14.
    """
    runs = -(-count // _RUN)
    seeds = rng.bit_generator.random_raw(runs).view(np.uint32)
    noise = np.empty((runs, _RUN), np.complex64)
    _fill_noise(seeds, np.float32(variance), noise.view(np.float32))
    return noise.ravel()[:count]


def oscillator(rng: np.random.Generator, count: int, frequency: float, linewidth: float) -> Samples:
    """A unit tone with phase noise. ``frequency`` and ``linewidth`` are in cycles per sample."""
    start = rng.random()
    if linewidth:  # I and Q are two steps, each with a variance of linewidth / 2π in cycles².
        steps = complex_noise(rng, (count + 1) // 2, linewidth / np.pi).view(np.float32)
    else:
        steps = np.zeros(count, np.float32)
    tone = np.empty(count, np.complex64)
    _fill_tone(start, frequency, steps, tone.view(np.float32))
    return tone


@kernel(fastmath=FUSED)
def _fill_noise(seeds: NDArray[np.uint32], variance: np.float32, noise: Floats) -> None:
    """Each row has two seeds. Short loops are faster than one whose steps wait for each other."""
    radii, angles = np.empty(_RUN, np.float32), np.empty(_RUN, np.float32)
    for row in range(len(noise)):
        for n in range(_RUN):
            high, low = _random_bits(seeds[2 * row], n), _random_bits(seeds[2 * row + 1], n)
            radii[n] = _f(high) * _f(2.0**-32) + (_f(np.uint16(low >> 16)) + _f(0.5)) * _f(2.0**-48)
            angles[n] = (_f(np.int16(low)) + _f(0.5)) * _f(2.0**-16)
        for n in range(_RUN):
            radii[n] = np.sqrt(variance * abs(_log(radii[n])))
        for n in range(_RUN):
            cosine, sine = _unit(angles[n])
            noise[row, 2 * n], noise[row, 2 * n + 1] = radii[n] * cosine, radii[n] * sine


@kernel(fastmath=FUSED)
def _fill_tone(start: float, frequency: float, steps: Floats, tone: Floats) -> None:
    """``exp(2πj (start + frequency · n + Σ steps[:n + 1]))``. It overwrites ``steps``."""
    count = len(tone) // 2
    angles, walk = steps, start
    for n in range(count):
        walk += steps[n]
        cycles = walk + frequency * n
        angles[n] = cycles - np.rint(cycles)
    for n in range(count):
        tone[2 * n], tone[2 * n + 1] = _unit(angles[n])


@kernel(inner=True, fastmath=FUSED)
def _random_bits(seed: np.uint32, index: int) -> np.uint32:
    """MurmurHash3's final mix of a counter. It is one to one, so it is as uniform as the seed."""
    bits = _u(seed + _u(index) * _u(0x9E3779B9))
    bits = _u((bits ^ bits >> _u(16)) * _u(0x85EBCA6B))
    bits = _u((bits ^ bits >> _u(13)) * _u(0xC2B2AE35))
    return _u(bits ^ bits >> _u(16))


@kernel(inner=True, fastmath=FUSED)
def _log(value: np.float32) -> np.float32:
    """``ln(2ᵉ m) = e ln 2 + 2 atanh((m − 1) / (m + 1))``, with ``m`` from √½ to √2."""
    bits = _f(value).view(np.int32)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
    mantissa = np.int32(bits - np.int32(exponent << 23)).view(np.float32)
    x = (mantissa - _f(1)) / (mantissa + _f(1))
    square = x * x
    series = _f(2) + square * (_f(2 / 3) + square * (_f(2 / 5) + square * _f(2 / 7)))
    return _f(exponent) * _f(math.log(2)) + x * series


@kernel(inner=True, fastmath=FUSED)
def _unit(cycles: np.float32) -> tuple[np.float32, np.float32]:
    """The cosine and the sine of an angle from −½ to ½ cycle."""
    size = abs(cycles + cycles)
    sine = _sin_pi(np.copysign(min(size, _f(1) - size), cycles))
    return _sin_pi(_f(0.5) - size), sine


@kernel(inner=True, fastmath=FUSED)
def _sin_pi(x: np.float32) -> np.float32:
    """``sin(πx)`` for ``|x| ≤ ½``, by its Taylor series."""
    series = _f(0)
    for power in range(len(_SINE) - 1, -1, -1):
        series = series * (x * x) + _f(_SINE[power])
    return series * x
