"""Placing the FFT window so that the whole cyclic prefix absorbs multipath.

Where no path reaches across from another symbol, the prefix equals the symbol's end, apart from
noise. That holds for any beams. The channel estimate is no guide: it shows the beams' delays too.
"""

import cmath
import math

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import window_start
from baseband.waveform.sync import Sync

_SMOOTHING = np.array([0.25, 0.5, 0.25])


def window_shift(samples: Complex, sync: Sync, layout: FrameLayout, dc: Complex) -> int:
    """By how many samples to open the windows later than mid-prefix: 0 unless that is better."""
    reach, step = layout.cyclic_prefix // 2, layout.symbol_length
    first = sync.start + window_start(layout)
    symbols = layout.ofdm_symbols(sounding=sync.header.sounding)
    latest = samples.shape[1] - first - (symbols - 1) * step - layout.fft_size
    phasor = cmath.rect(1, 2 * np.pi * sync.cfo * layout.fft_size)
    # The last symbol is left out, as the samples after it need not be there.
    starts = np.arange(first - reach - 1, first - reach - 1 + (symbols - 1) * step, step)
    sums = _mismatch(samples, dc, starts, 2 * reach + 2, layout.fft_size, phasor)
    chance = 1 + 4 / math.sqrt(symbols - 1)  # the ratio of two sums that noise alone can give
    # Multipath that fills the prefix leaves one clear sample, which smoothing alone would hide.
    mismatch = np.minimum(np.correlate(sums, _SMOOTHING), math.sqrt(chance) * sums[1:-1])
    least = mismatch.min()
    if not (mismatch[reach - 1] + mismatch[reach]) / 2 > chance * least:
        return 0
    clear = np.flatnonzero(mismatch <= math.sqrt(chance) * least)
    return min(int(np.median(clear) + 1) - reach, latest)


@kernel(fastmath={"contract"})
def _mismatch(
    samples: Complex, dc: Complex, starts: Integer, count: int, size: int, phasor: complex
) -> Real:
    """``|x[n + size] − phasor · x[n]|²`` for ``count`` samples, summed over the ``starts``.

    Each symbol's values are first scaled to a sum of 1, so that a burst cannot dominate.
    """
    row = np.zeros(count)
    sums = np.zeros(count)
    for start in starts:
        total = 1e-60
        for index in range(count):
            miss = 0.0
            for antenna in range(len(samples)):
                early = samples[antenna, np.uint64(start + index)] - dc[antenna]
                late = samples[antenna, np.uint64(start + index + size)] - dc[antenna]
                miss += power(late - early * phasor)
            row[index] = miss
            total += miss
        for index in range(count):
            sums[index] += row[index] * (1 / total)
    return sums
