"""From samples to FFT bins, with the energy kept, and the phasors that the receiver needs."""

import math
from functools import cache

import numpy as np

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


def window_start(layout: FrameLayout) -> int:
    """Where a frame's first FFT window opens: mid-prefix, to allow for early and late paths."""
    return layout.first_symbol + layout.cyclic_prefix // 2


def to_bins(
    samples: Complex, start: int, symbols: int, layout: FrameLayout, dc: Complex, cfo: float
) -> Complex:
    """The first ``symbols`` of the frame at ``start``, as ``[antennas, fft_size, symbols]``.

    Args:
        dc: ``[antennas]``, removed before the carrier offset can move it onto a subcarrier.
        cfo: The carrier offset to remove, in cycles a sample.
    """
    size, first, step = layout.fft_size, start + window_start(layout), layout.symbol_length
    if first < 0 or first + (symbols - 1) * step + size > samples.shape[1]:
        raise ValueError(f"the samples do not hold {symbols} symbols of a frame at {start}")
    samples, dc = np.ascontiguousarray(samples, np.complex64), np.asarray(dc, np.complex64)
    return transform(samples, (first, step, symbols), dc, float(cfo), fft_tables(size))


def delay_slope(delay: float, layout: FrameLayout) -> float:
    """The fall in phase from one bin to the next, for a frame that is ``delay`` samples late."""
    early = layout.cyclic_prefix - layout.cyclic_prefix // 2  # the window opens in the prefix
    return 2 * math.pi * (delay + early) / layout.fft_size


def delay_of(slope: float, layout: FrameLayout) -> float:
    """The inverse of ``delay_slope``, within half a symbol."""
    cycles = (slope - delay_slope(0, layout)) / (2 * math.pi)
    return math.remainder(cycles, 1) * layout.fft_size


@cache
def fft_tables(size: int) -> tuple[Complex, Integer]:
    """The twiddle factors of an FFT, and the bit-reversed order of its output."""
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
def transform(
    samples: Complex, windows: tuple[int, int, int], dc: Complex, cfo: float,
    tables: tuple[Complex, Integer],
) -> Complex:  # fmt: skip
    """A radix-2 FFT of all symbols at once, each in a SIMD lane."""
    (first, step, symbols), (twiddles, reversal) = windows, tables
    antennas, size = len(samples), len(reversal)
    bins = np.empty((antennas, size, symbols), np.complex64)
    ramp = np.empty(size, np.complex64)  # removes the carrier offset, and keeps the energy
    factor = size**-0.5 + 0j
    rotation = unit(-2 * math.pi * cfo)
    for index in range(size):
        ramp[index] = factor
        factor *= rotation
    # Each row holds one sample of all symbols. I and Q lie apart, so a butterfly is plain SIMD.
    lanes = 1 if symbols == 1 else (symbols + 7) & -8
    real, imag = np.zeros(size * lanes, np.float32), np.zeros(size * lanes, np.float32)
    starts = np.empty(symbols, np.complex64)
    for symbol in range(symbols):
        starts[symbol] = unit(-2 * math.pi * cfo * step * symbol)
    for antenna in range(antennas):
        row, offset = samples[antenna], dc[antenna]
        for index in range(size):
            turn = ramp[index]
            for symbol in range(symbols):
                value = (row[np.uint64(first + symbol * step + index)] - offset) * turn
                at = np.uint64(index * lanes + symbol)
                real[at], imag[at] = value.real, value.imag
        blocks, half = 1, (size >> 1) * lanes
        while blocks < size:
            for block in range(blocks):
                low, high = 2 * block * half, (2 * block + 1) * half
                twiddle = twiddles[reversal[block] >> 1]
                _butterflies(real[low:high], imag[low:high], real[high:], imag[high:], twiddle)
            blocks, half = 2 * blocks, half >> 1
        for index in range(size):
            for symbol in range(symbols):
                at = np.uint64(reversal[index] * lanes + symbol)
                bins[antenna, index, symbol] = starts[symbol] * complex(real[at], imag[at])
    return bins


@kernel(inner=True, fastmath=FUSED)
def _butterflies(real: Real, imag: Real, far_real: Real, far_imag: Real, twiddle: complex) -> None:
    a, b = twiddle.real, twiddle.imag
    for at in range(len(real)):
        x, y = real[at], imag[at]
        u, v = a * far_real[at] - b * far_imag[at], a * far_imag[at] + b * far_real[at]
        real[at], imag[at], far_real[at], far_imag[at] = x + u, y + v, x - u, y - v
