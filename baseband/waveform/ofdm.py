"""Between subcarriers and samples. Both transforms keep energy."""

import math
from functools import cache

import numpy as np
from scipy import fft

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.tiles import FUSED
from baseband.waveform.layout import FrameLayout


def phasor(radians: Real) -> Complex:
    """``exp(j · radians)`` in single precision, several times faster than ``numpy.exp``."""
    angle = radians.astype(np.float32)
    values = np.empty(angle.shape, dtype=np.complex64)
    values.real, values.imag = np.cos(angle), np.sin(angle)
    return values


def to_samples(bins: Complex) -> Complex:
    """``[fft_size, ...]`` subcarrier values as samples, without the prefix. ``bins`` is used up."""
    return fft.ifft(bins, axis=0, norm="ortho", overwrite_x=True)


def window_start(layout: FrameLayout) -> int:
    """Where a frame's first FFT window opens: mid-prefix, to allow for early and late paths."""
    return layout.first_symbol + layout.cyclic_prefix // 2


def to_bins(
    samples: Complex, start: int, symbols: int, layout: FrameLayout, dc: Complex, cfo: float
) -> Complex:
    """The first ``symbols`` of the frame at ``start``, as ``[antennas, fft_size, symbols]``.

    Args:
        dc: ``[antennas]``, taken off before the carrier offset can move it onto a subcarrier.
        cfo: The carrier offset to take off, in cycles a sample.
    """
    size, step = layout.fft_size, layout.symbol_length
    first = start + window_start(layout)
    if first < 0 or first + (symbols - 1) * step + size > samples.shape[1]:
        raise ValueError(f"the samples do not hold {symbols} symbols of a frame at {start}")
    samples = np.ascontiguousarray(samples, np.complex64)
    bins = np.empty((len(samples), size, symbols), np.complex64)
    _transform(samples, (first, step), dc, cfo, _fft_tables(size), bins)
    return bins


def early_samples(layout: FrameLayout) -> int:
    """By how many samples each FFT window opens before its symbol."""
    return layout.cyclic_prefix - layout.cyclic_prefix // 2


@cache
def _fft_tables(size: int) -> tuple[Complex, Integer]:
    """The twiddle factors of an FFT, and the bit-reversed order of its input."""
    twiddles = np.exp(-2j * np.pi * np.arange(size // 2) / size).astype(np.complex64)
    return twiddles, np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()


@kernel(inner=True)
def unit(radians: float) -> complex:
    """``exp(j · radians)``, for kernels."""
    return complex(math.cos(radians), math.sin(radians))


@kernel(inner=True)
def angle(value: complex) -> float:
    """The phase of ``value``, for kernels. ``cmath.phase`` is slower to compile."""
    return math.atan2(value.imag, value.real)


@kernel(fastmath=FUSED)
def _transform(
    samples: Complex, windows: tuple[int, int], dc: Complex, cfo: float,
    tables: tuple[Complex, Integer], bins: Complex,
) -> None:  # fmt: skip
    """A radix-2 FFT of all symbols at once, each in a SIMD lane."""
    antennas, size, symbols = bins.shape
    first, step = windows
    twiddles, reversal = tables
    ramp = np.empty(size, np.complex64)  # takes off the carrier offset, and keeps the energy
    factor = size**-0.5 + 0j
    rotation = unit(-2 * math.pi * cfo)
    for index in range(size):
        ramp[index] = factor
        factor *= rotation
    for antenna in range(antennas):
        rows, offset = bins[antenna], dc[antenna]
        for symbol in range(symbols):
            start = np.complex64(unit(-2 * math.pi * cfo * step * symbol))
            for index in range(size):
                value = samples[antenna, np.uint64(first + symbol * step + index)] - offset
                rows[np.uint64(reversal[index]), symbol] = value * (start * ramp[index])
        span, stride = 1, size >> 1
        while stride:
            for pair in range(size >> 1):
                within = pair & (span - 1)
                lower = 2 * pair - within
                _butterfly(rows[lower], rows[lower + span], twiddles[within * stride])
            span, stride = 2 * span, stride >> 1


@kernel(inner=True, fastmath=FUSED)
def _butterfly(lower: Complex, upper: Complex, twiddle: complex) -> None:
    for lane in range(len(lower)):
        even, odd = lower[lane], upper[lane] * twiddle
        lower[lane], upper[lane] = even + odd, even - odd
