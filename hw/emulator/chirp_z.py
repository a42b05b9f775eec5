"""Sums of evenly spaced tones at evenly spaced instants, by Bluestein's chirp-z transform.

scipy's own works in double precision only, and takes a second to import.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from hw.phasors import phasor

Samples = NDArray[np.complex64]

# scipy uses SIMD only across several FFTs, so a long one is taken as a matrix of short ones.
_COLUMNS = 128


def sum_tones(tones: Samples, first: float, step: float, count: int) -> Samples:
    """``Σ_k tones[:, k] exp(2πj (k − K // 2) (first + step · n))`` for ``n < count``."""
    rows, length = tones.shape
    if abs(step * length - 1) < 1e-14:  # the instants are those of an FFT
        shifted = fft.ifftshift(tones * _ramp(first, length), axes=-1)
        period = fft.ifft(shifted, norm="forward", overwrite_x=True)
        return np.tile(period, -(-count // length))[:, :count]
    before, twiddles, kernel, untwiddles, after = _chirps(length, step, count)
    padded = np.zeros((rows, kernel.size), np.complex64)
    np.multiply(tones, before * _ramp(first, length), out=padded[:, :length])
    spectrum = _forward(padded.reshape(rows, *kernel.shape), twiddles)
    spectrum *= kernel
    spectrum = fft.ifft(spectrum, axis=-1, norm="forward", overwrite_x=True)
    spectrum *= untwiddles
    convolved = fft.ifft(spectrum, axis=-2, norm="forward", overwrite_x=True)
    return convolved.reshape(rows, -1)[:, :count] * after


def _forward(matrix: Samples, twiddles: Samples) -> Samples:
    """The FFT of a matrix read by rows. Its bins come out by columns, as a convolution allows."""
    spectrum = fft.fft(matrix, axis=-2, overwrite_x=True)
    spectrum *= twiddles
    return fft.fft(spectrum, axis=-1, overwrite_x=True)


def _ramp(cycles: float, count: int) -> Samples:
    """``exp(2πj · cycles · (k − count // 2))`` for ``k < count``, from two short runs of it."""
    starts = np.arange(0.0, count, _COLUMNS) - count // 2
    runs = phasor(cycles * np.append(np.arange(_COLUMNS), starts))
    return np.dot(runs[_COLUMNS:, None], runs[None, :_COLUMNS]).ravel()[:count]


@lru_cache(maxsize=32)
def _chirps(tones: int, step: float, count: int) -> tuple[Samples, ...]:
    rows = fft.next_fast_len(-(-(tones + count - 1) // _COLUMNS), real=True)
    size = rows * _COLUMNS
    lags = np.arange(size, dtype=np.float64)
    lags[count:] -= size
    instants = lags[:count]
    twiddles = phasor(np.outer(np.arange(rows), np.arange(_COLUMNS)) / -size)
    return (
        phasor(step / 2 * np.arange(tones, dtype=np.float64) ** 2),
        twiddles,
        _forward(phasor(-step / 2 * lags**2).reshape(rows, _COLUMNS), twiddles) / size,
        twiddles.conj(),
        phasor(step / 2 * instants**2 - step * (tones // 2) * instants),
    )
