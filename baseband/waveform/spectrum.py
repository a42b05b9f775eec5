"""From the samples of a frame to its FFT bins, without DC, tones or carrier offset."""

import cmath
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from baseband.arrays import Complex, Integer, Mask, Real, energy, middle, squared
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.kernels.tiles import FUSED
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import delay_slope, to_bins, window_start
from baseband.waveform.sync import Sync

_DC_BLOCK = 32
# A bin of the silent gap that is this far above the median holds a tone.
_TONE = 30
# Tones are cut out in units of so many bins of the whole frame's FFT.
_FINE_BINS = 8
_SMOOTHING = np.array([0.25, 0.5, 0.25])


class Spectrum(NamedTuple):
    """The subcarriers of one frame.

    Attributes:
        bins: ``[antennas, fft_size, symbols]``.
        late: The delay that is left in ``bins``, in radians from one subcarrier to the next.
        power: The signal and noise on one data subcarrier, without bursts and tones.
        gap_power: The mean power in the silent gap.
        cut: If tones were cut out, the share of each data subcarrier that was cut with them.
    """

    bins: Complex
    late: float
    power: float
    gap_power: float
    cut: Real | None


def spectrum_of(samples: Complex, sync: Sync, layout: FrameLayout) -> Spectrum:
    """The frame at ``sync`` in ``[antennas, count]`` samples."""
    sounding, silence = sync.header.sounding, layout.silence(sync.start)
    end = sync.start + min(layout.length(sounding=sounding), sync.available)
    frame, dc, cut = np.ascontiguousarray(samples[:, :end], np.complex64), sync.dc, None
    gap = frame[:, silence] - dc[:, None]
    if _mean_power(gap) > 2 * sync.noise_variance:
        dc = _steady_dc(frame[:, silence.start :], sync.noise_variance)
        gap = frame[:, silence] - dc[:, None]

    in_gap = energy(np.fft.fft(gap * _taper(gap.shape[1])), axis=0)
    tones = in_gap > _TONE * middle(in_gap)
    if tones.any() and (notched := _without_tones(frame - dc[:, None], sync, layout, tones)):
        frame, cut = notched
        gap, dc = frame[:, silence], np.zeros_like(dc)

    shift, symbols = _window_shift(frame, sync, layout, dc), layout.ofdm_symbols(sounding=sounding)
    bins = to_bins(frame, sync.start + shift, symbols, layout, dc, sync.cfo)
    # The median over eight of the symbols, so that bursts and tones do not count.
    some = bins[..., :: math.ceil(symbols / 8)].take(layout.carriers, axis=1)
    level = middle(np.abs(some)) ** 2 / math.log(2)
    return Spectrum(bins, delay_slope(sync.delay - shift, layout), level, _mean_power(gap), cut)


def _mean_power(samples: Complex) -> float:
    return float(np.vdot(samples, samples).real) / samples.size


def _steady_dc(frame: Complex, noise_variance: float) -> Complex:
    """The DC offset of a frame whose gap was not silent: a mean that favours quiet stretches."""
    blocks = frame[:, : frame.shape[1] // _DC_BLOCK * _DC_BLOCK].reshape(len(frame), -1, _DC_BLOCK)
    weights = 1 / np.maximum(blocks.var(axis=2), noise_variance + 1e-30)
    return np.average(blocks.mean(axis=2), axis=1, weights=weights).astype(np.complex64)


def _without_tones(
    frame: Complex, sync: Sync, layout: FrameLayout, tones: Mask
) -> tuple[Complex, Real] | None:
    """Cut out the ``tones`` of the gap where they are stronger than the signal.

    A symbol's FFT would spread a tone, or a signal in the adjacent band, over all subcarriers. An
    FFT of the whole frame holds it in a few fine bins.

    Returns:
        If anything was cut, the samples and ``Spectrum.cut``.
    """
    first = max(sync.start, 0)
    size = fft.next_fast_len(math.ceil((frame.shape[1] - first) / _FINE_BINS)) * _FINE_BINS
    spectrum = fft.fft(frame[:, first:], size)
    levels = squared(spectrum).reshape(len(frame), -1, _FINE_BINS).sum(axis=(0, 2))
    near = np.any([np.roll(tones, step) for step in range(-3, 4)], axis=0)
    loud = near[np.arange(len(levels)) * len(near) // len(levels)] & (levels > 4 * middle(levels))
    if not loud.any():
        return None
    loud |= np.roll(loud, 1) | np.roll(loud, -1)
    calm = np.zeros_like(frame)
    calm[:, first:] = fft.ifft(spectrum * np.repeat(~loud, _FINE_BINS))[:, : frame.shape[1] - first]
    cut_at = (np.flatnonzero(loud) + 0.5) / len(levels) - sync.cfo
    cycles_apart = (cut_at[:, None] - layout.carriers / layout.fft_size + 0.5) % 1 - 0.5
    apart = cycles_apart * layout.fft_size  # in subcarriers
    shares = (np.sinc(apart) ** 2 * (abs(apart) < 2)).sum(axis=0) * layout.fft_size / len(levels)
    return calm, shares


@cache
def _taper(count: int) -> Complex:
    return np.hanning(count).astype(np.complex64)


def _window_shift(samples: Complex, sync: Sync, layout: FrameLayout, dc: Complex) -> int:
    """By how many samples to open the windows later than mid-prefix: 0 unless that is better.

    Where no path reaches across from another symbol, the prefix equals the symbol's end, apart from
    noise. That holds for any beams. The channel estimate is no guide: it has the beams' delays too.
    """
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


@kernel(fastmath=FUSED)
def _mismatch(
    samples: Complex, dc: Complex, starts: Integer, count: int, size: int, phasor: complex
) -> Real:
    """``|x[n + size] − phasor · x[n]|²`` for ``count`` samples, summed over the ``starts``.

    Each symbol's values are first scaled to a sum of 1, so that a burst cannot dominate.
    """
    row, sums = np.zeros(count), np.zeros(count)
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
