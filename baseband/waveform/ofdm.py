"""Between subcarriers and samples. Both transforms keep energy."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from baseband.arrays import Complex, Real
from baseband.waveform.layout import FrameLayout


def phasor(radians: Real) -> Complex:
    """``exp(j · radians)`` in single precision, several times faster than ``numpy.exp``."""
    angle = radians.astype(np.float32)
    unit = np.empty(angle.shape, dtype=np.complex64)
    unit.real, unit.imag = np.cos(angle), np.sin(angle)
    return unit


def to_samples(values: Complex, layout: FrameLayout) -> Complex:
    """``[..., occupied]`` subcarrier values as ``[..., fft_size]`` samples, without the prefix."""
    bins = np.zeros((*values.shape[:-1], layout.fft_size), dtype=np.complex64)
    bins[..., layout.occupied] = values
    return fft.ifft(bins, norm="ortho", overwrite_x=True)


def window_start(layout: FrameLayout) -> int:
    """Where the first FFT window opens in a frame: mid-prefix, to allow for echoes either side."""
    return layout.first_symbol + layout.cyclic_prefix // 2


def to_bins(
    samples: Complex, start: int, symbols: int, layout: FrameLayout, dc: Complex, cfo: float
) -> Complex:
    """The first ``symbols`` of the frame at ``start``, as ``[antennas, symbols, fft_size]``.

    Args:
        dc: ``[antennas]``, taken off before the carrier offset can move it onto a subcarrier.
        cfo: The carrier offset to take off, in cycles a sample.
    """
    size, step = layout.fft_size, layout.symbol_length
    first = start + window_start(layout)
    span = samples[:, first : first + (symbols - 1) * step + size]
    windows = sliding_window_view(span, size, axis=-1)[:, ::step] - dc[:, None, None]
    windows *= phasor(-2 * np.pi * cfo * np.arange(size))
    bins = fft.fft(windows, norm="ortho", overwrite_x=True)
    bins *= phasor(-2 * np.pi * (cfo * step * np.arange(symbols) % 1))[:, None]
    return bins


def undo_delay(delay: float, layout: FrameLayout) -> Complex:
    """``[occupied]`` factors that take out the early window and ``delay`` samples more."""
    late = delay + layout.cyclic_prefix - layout.cyclic_prefix // 2
    return phasor(2 * np.pi * late / layout.fft_size * layout.occupied)
