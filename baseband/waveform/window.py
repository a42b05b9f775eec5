"""Placing the FFT window so that the whole cyclic prefix absorbs multipath.

Where no path reaches across from another symbol, the prefix equals the symbol's end but for noise.
That holds whatever the beams are, while the channel estimate shows their delays too.
"""

import cmath
import math

import numpy as np

from baseband.arrays import Complex, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import window_start
from baseband.waveform.sync import Sync


def window_shift(samples: Complex, sync: Sync, layout: FrameLayout, dc: Complex) -> int:
    """By how many samples to open the windows later than mid-prefix: 0 unless that is better."""
    reach, step = layout.cyclic_prefix // 2, layout.symbol_length
    first = sync.start + window_start(layout)
    symbols = layout.ofdm_symbols(sounding=sync.header.sounding)
    latest = samples.shape[1] - first - (symbols - 1) * step - layout.fft_size
    phasor = cmath.rect(1, 2 * np.pi * sync.cfo * layout.fft_size)
    # The last symbol is left out, as the samples after it need not be there.
    spans = first - reach - 1, step, symbols - 1, layout.fft_size
    chance, work = 1 + 4 / math.sqrt(symbols - 1), np.zeros((2, 2 * reach + 2))
    least = _mismatch(samples, dc, *spans, phasor, chance, work)
    mismatch = work[0, : 2 * reach]
    if not (mismatch[reach - 1] + mismatch[reach]) / 2 > chance * least:
        return 0
    clear = np.flatnonzero(mismatch <= math.sqrt(chance) * least)
    return min(int(np.median(clear) + 1) - reach, latest)


@kernel(fastmath={"contract"})
def _mismatch(
    samples: Complex, dc: Complex, first: int, step: int, symbols: int, size: int, phasor: complex,
    chance: float, work: Real,
) -> float:  # fmt: skip
    """Sum ``|x[n + size] − x[n]|²`` over the symbols. Each counts alike, so a burst cannot rule.

    The smoothed sums, less the first and last, go to the start of the zeroed ``work``. The least
    is returned.
    """
    row, sums = work[0], work[1]
    for symbol in range(symbols):
        total = 1e-60
        for index in range(len(row)):
            at, miss = first + symbol * step + index, 0.0
            for antenna in range(len(samples)):
                early = samples[antenna, np.uint64(at)] - dc[antenna]
                miss += power(samples[antenna, np.uint64(at + size)] - dc[antenna] - early * phasor)
            row[index] = miss
            total += miss
        for index in range(len(row)):
            sums[index] += row[index] * (1 / total)
    least = math.inf
    for index in range(len(row) - 2):
        smoothed = (sums[index] + 2 * sums[index + 1] + sums[index + 2]) / 4
        # Multipath that fills the prefix leaves one clear sample, which smoothing would hide.
        alone = math.sqrt(chance) * sums[index + 1]
        row[index] = smoothed if smoothed < alone else alone
        least = row[index] if row[index] < least else least
    return least
