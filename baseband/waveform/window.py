"""Placing the FFT window so that the whole cyclic prefix takes up echoes.

Where no echo reaches across from another symbol, the prefix equals the symbol's end but for noise.
That holds whatever the beams are, while the channel estimate shows their delays and not the air's.
"""

import cmath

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
    room = samples.shape[1] - first - (symbols - 1) * step - layout.fft_size
    mismatch, row = np.zeros(2 * reach + 2), np.empty(2 * reach + 2)
    turn = cmath.rect(1, 2 * np.pi * sync.cfo * layout.fft_size)
    # The last symbol is left out, as the samples after it need not be there.
    firsts = first - reach - 1 + step * np.arange(symbols - 1)
    _add_mismatch(samples, dc, firsts, layout.fft_size, turn, row, mismatch)
    chance = 1 + 4 / np.sqrt(symbols - 1)
    # An echo that fills the prefix leaves one clear sample, which smoothing would hide.
    mismatch = np.minimum(np.convolve(mismatch, _SMOOTHING, "valid"), chance**0.5 * mismatch[1:-1])
    if not mismatch[reach - 1 : reach + 1].mean() > chance * mismatch.min():
        return 0
    clear = np.flatnonzero(mismatch <= np.sqrt(chance) * mismatch.min())
    return min(int(np.median(clear) + 1) - reach, room)


@kernel(fastmath={"reassoc", "contract"})
def _add_mismatch(
    samples: Complex, dc: Complex, firsts: Integer, size: int, turn: complex, row: Real, sums: Real
) -> None:
    """Sum ``|x[n + size] − x[n]|²`` over the symbols. Each counts alike, so a burst cannot rule."""
    for at in firsts:
        total = 1e-60
        for place in range(len(row)):
            row[place] = 0.0
            for antenna in range(len(samples)):
                early, late = samples[antenna, at + place], samples[antenna, at + place + size]
                row[place] += power(late - dc[antenna] - (early - dc[antenna]) * turn)
            total += row[place]
        for place in range(len(row)):
            sums[place] += row[place] * (1 / total)
