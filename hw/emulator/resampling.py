"""Sums of evenly spaced tones at evenly spaced instants, as a non-uniform FFT.

An inverse FFT gives the sum on a grid of two points for each tone, and a Kaiser–Bessel pulse
interpolates between those. The tones are first divided by the pulse's spectrum, so only the pulse's
aliases cause an error. The error is 120 dB below each tone, up to the edge of the band.
"""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import NDArray
from scipy import fft

from hw.jit import FUSED, kernel
from hw.phasors import Floats, Samples, phasor

_TAPS = 8
# The main lobe of the pulse's spectrum then ends at the first alias, 3/4 cycle a point.
_BETA = 2.33 * _TAPS
# Between two points of the grid, the pulse is a polynomial of this degree.
_DEGREE = 8
# This many samples and their weights fit in the L1 cache.
_RUN = 256
_OVERHANG = _RUN + _TAPS // 2


def sum_tones(tones: Samples, first: float, step: float, count: int) -> Samples:
    """``Σ_k tones[:, k] exp(2πj harmonics[k] (first + step · n))`` for ``n < count``."""
    rows, length = tones.shape
    if abs(step * length - 1) < 1e-14:  # the instants are those of an FFT
        delay = phasor(first * harmonics(length))
        return _periodic_sum(tones, delay, max(count, length))[:, :count]
    grid = _periodic_sum(tones[:, None], _equalisers(length), length + _OVERHANG)
    points = 2 * length
    first_tap = first * points - (_TAPS // 2 - 1)
    samples = np.empty((rows, 2 * count), np.float32)
    _interpolate(grid.view(np.float32), first_tap, step * points, _tap_polynomials(), samples)
    return samples.view(np.complex64)


def harmonics(count: int) -> NDArray[np.int64]:
    """The frequencies of ``count`` tones in FFT order, in cycles per period."""
    return fft.ifftshift(np.arange(count) - count // 2)


def _periodic_sum(tones: Samples, factors: Samples, count: int) -> Samples:
    """The inverse FFT of ``tones · factors``, repeated to fill ``count`` samples."""
    *batch, length = np.broadcast_shapes(tones.shape, factors.shape)
    samples = np.empty((*batch, count), np.complex64)
    period = samples[..., :length]
    np.multiply(tones, factors, out=period)
    period[:] = fft.ifft(period, norm="forward", overwrite_x=True)
    while length < count:
        more = min(length, count - length)
        samples[..., length : length + more] = samples[..., :more]
        length += more
    return samples


@lru_cache(maxsize=8)
def _equalisers(length: int) -> Samples:
    """``[2, tones]``: the inverse of the pulse's spectrum, for the grid's even and odd points."""
    cycles = harmonics(length) / (2 * length)
    root = np.sqrt(_BETA**2 - (np.pi * _TAPS * cycles) ** 2)
    spectrum = _TAPS * np.sinh(root) / root / np.i0(_BETA)
    return (np.exp(2j * np.pi * np.outer([0, 1], cycles)) / spectrum).astype(np.complex64)


@cache
def _tap_polynomials() -> Floats:
    """The pulse at each tap, as ``_interpolate`` takes it."""
    nodes = chebpts1(_DEGREE + 1)
    distances = np.add.outer((nodes + 1) / 2, _TAPS // 2 - 1 - np.arange(_TAPS))
    pulse = np.i0(_BETA * np.sqrt(1 - (2 * distances / _TAPS) ** 2)) / np.i0(_BETA)
    return np.ascontiguousarray(np.polyfit(nodes, pulse, _DEGREE).T, np.float32)


@kernel(fastmath=FUSED)
def _interpolate(
    grid: Floats, first: float, step: float, polynomials: Floats, samples: Floats
) -> None:
    """Read periodic signals at the positions ``first + step · n`` of a grid, through an FIR filter.

    While each position is two points after the last, each tap reads a run of neighbouring values.

    Args:
        grid: ``[rows, 2, I and Q]``, the grid's even points and its odd points. After one period,
            each goes on for ``_OVERHANG`` samples.
        polynomials: ``[_TAPS, _DEGREE + 1]``, each tap's weight in falling powers of
            ``2 · fraction − 1``. Tap ``t`` is on the point ``floor(position) + t``.
        samples: ``[rows, I and Q]``, for the result.
    """
    period, count = grid.shape[2] // 2 - _OVERHANG, samples.shape[1] // 2
    weights = np.empty((_TAPS, 2 * _RUN), np.float32)
    drift = step - 2
    done = 0
    while done < count:
        position = first + step * done
        fraction = position - math.floor(position)
        point = math.floor(position) % (2 * period)
        run = min(_RUN, count - done)
        room = 1 - fraction if drift > 0 else fraction
        if abs(drift) * run > room:
            run = int(room / abs(drift)) + 1
        for tap in range(_TAPS):
            for n in range(run):
                x = np.float32(2 * fraction - 1) + np.float32(2 * drift) * np.float32(np.int32(n))
                weight = polynomials[tap, 0]
                for power in range(1, _DEGREE + 1):
                    weight = weight * x + polynomials[tap, power]
                weights[tap, 2 * n] = weights[tap, 2 * n + 1] = weight
        for row in range(len(samples)):
            at_even_taps = grid[row, point % 2, point // 2 * 2 :]
            at_odd_taps = grid[row, 1 - point % 2, (point + 1) // 2 * 2 :]
            for i in range(2 * run):
                total = np.float32(0)
                for tap in range(0, _TAPS, 2):
                    total += weights[tap, i] * at_even_taps[i + tap]
                    total += weights[tap + 1, i] * at_odd_taps[i + tap]
                samples[row, np.uint64(2 * done + i)] = total
        done += run
