"""From the samples of a frame to its FFT bins, without DC, tones or carrier offset."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from baseband.arrays import Complex, Integer, Real, middle, squared
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.kernels.tiles import FUSED
from baseband.waveform.interference import ranked
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import delay_slope, fft_tables, to_bins, transform, unit, window_start
from baseband.waveform.sync import Sync

_DC_BLOCK = 32
# A bin of the silent gap that is this far above the median holds a tone.
_TONE = 30
# Tones are cut out in units of so many bins of the whole frame's FFT.
_FINE_BINS = 8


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
    gap_power, tones = _measure_gap(frame[:, silence], dc)
    if gap_power > 2 * sync.noise_variance:
        dc = _steady_dc(frame[:, silence.start :], sync.noise_variance)
        gap_power, tones = _measure_gap(frame[:, silence], dc)
    if len(tones) and (notched := _without_tones(frame - dc[:, None], sync, layout, tones)):
        (frame, cut), dc = notched, np.zeros_like(dc)
        gap_power, _ = _measure_gap(frame[:, silence], dc)

    symbols = layout.ofdm_symbols(sounding=sounding)
    windows = sync.start + window_start(layout), layout.symbol_length, symbols
    shift = _window_shift(frame, dc, windows, layout.fft_size, sync.cfo)
    bins = to_bins(frame, sync.start + shift, symbols, layout, dc, sync.cfo)
    late = delay_slope(sync.delay - shift, layout)
    return Spectrum(bins, late, _usual_power(bins, layout.carriers), gap_power, cut)


def _measure_gap(gap: Complex, dc: Complex) -> tuple[float, Integer]:
    """The mean power of the silent gap without ``dc``, and the bins of its FFT that hold tones."""
    whole = 0, 0, 1  # one window, from the first sample
    return _tones(transform(np.ascontiguousarray(gap), whole, dc, 0.0, fft_tables(gap.shape[1])))


@kernel
def _tones(bins: Complex) -> tuple[float, Integer]:
    antennas, size, _ = bins.shape
    total, tapered = 0.0, np.zeros(size)
    for row in bins[:, :, 0]:
        for at in range(size):
            total += power(row[at])
            tapered[at] += power(2 * row[at] - row[at - 1] - row[at + 1 - size])  # a Hann window
    return total / (antennas * size), np.flatnonzero(tapered > _TONE * ranked(tapered, size // 2))


@kernel
def _usual_power(bins: Complex, carriers: Integer) -> float:
    """The mean power of Gaussian bins, from a median, so that bursts and tones do not count."""
    some = bins[:, :, :: math.ceil(bins.shape[2] / 8)]
    powers, count = np.zeros(some.size), 0
    for antenna in range(len(some)):
        for carrier in carriers:
            for value in some[antenna, carrier]:
                powers[count], count = power(value), count + 1
    return ranked(powers[:count], count // 2) / math.log(2)


def _steady_dc(frame: Complex, noise_variance: float) -> Complex:
    """The DC offset of a frame whose gap was not silent: a mean that favours quiet stretches."""
    blocks = frame[:, : frame.shape[1] // _DC_BLOCK * _DC_BLOCK].reshape(len(frame), -1, _DC_BLOCK)
    weights = 1 / np.maximum(blocks.var(axis=2), noise_variance + 1e-30)
    return np.average(blocks.mean(axis=2), axis=1, weights=weights).astype(np.complex64)


def _without_tones(
    frame: Complex, sync: Sync, layout: FrameLayout, tones: Integer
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
    near = np.zeros(2 * layout.fft_size, bool)  # the bins of the gap
    near[np.add.outer(tones, range(-3, 4)) % len(near)] = True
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


@kernel
def _window_shift(
    frame: Complex, dc: Complex, windows: tuple[int, int, int], size: int, cfo: float
) -> int:
    """By how many samples to open the windows later than mid-prefix: 0 unless that is better.

    Where no path reaches across from another symbol, the prefix equals the symbol's end, apart from
    noise. That holds for any beams. The channel estimate is no guide: it has the beams' delays too.
    """
    first, step, symbols = windows
    reach = (step - size) // 2
    # The last symbol is left out, as the samples after it need not be there.
    starts = np.arange(first - reach - 1, first - reach - 1 + (symbols - 1) * step, step)
    sums = _mismatch(frame, dc, starts, 2 * reach + 2, size, unit(2 * math.pi * cfo * size))
    chance = 1 + 4 / math.sqrt(symbols - 1)  # the ratio of two sums that noise alone can give
    mismatch = np.zeros(2 * reach)
    for at in range(2 * reach):
        # Multipath that fills the prefix leaves one clear sample, which smoothing alone would hide.
        smoothed = (sums[at] + 2 * sums[at + 1] + sums[at + 2]) / 4
        mismatch[at] = min(smoothed, math.sqrt(chance) * sums[at + 1])
    if not (mismatch[reach - 1] + mismatch[reach]) / 2 > chance * mismatch.min():
        return 0
    clear = np.flatnonzero(mismatch <= math.sqrt(chance) * mismatch.min())
    median = (clear[(len(clear) - 1) // 2] + clear[len(clear) // 2]) // 2
    return min(median + 1 - reach, frame.shape[1] - first - (symbols - 1) * step - size)


@kernel(fastmath=FUSED)
def _mismatch(
    samples: Complex, dc: Complex, starts: Integer, count: int, size: int, phasor: complex
) -> Real:
    """``|x[n + size] − phasor · x[n]|²`` for ``count`` samples, summed over the ``starts``.

    Each symbol's values are first scaled to a sum of 1, so that a burst cannot dominate.
    """
    row, sums = np.zeros(count), np.zeros(count)
    for start in starts:
        row[:] = 0
        for antenna in range(len(samples)):
            offset = dc[antenna]
            for index in range(count):
                early = samples[antenna, np.uint64(start + index)] - offset
                late = samples[antenna, np.uint64(start + index + size)] - offset
                row[index] += power(late - early * phasor)
        total = row.sum() + 1e-60
        for index in range(count):
            sums[index] += row[index] * (1 / total)
    return sums
