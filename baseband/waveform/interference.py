"""Where in a frame the noise is raised: on some symbols by bursts, on some subcarriers by tones."""

import math
from functools import cache

import numpy as np
from scipy import fft

from baseband.arrays import Complex, Mask, Real, energy, middle, squared
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync

# A receiver's own distortion is uneven too, so nothing this far below the signal is interference.
FAINTEST = 1e-3
# Noise alone lies this many deviations above its mean about once in a million times.
_DEVIATIONS = 4.75
_WIDE = np.ones(5) / 5
_DC_BLOCK = 32
# A bin of the gap this far above the median is no noise.
_STEADY = 30
_FINE_BINS = 8


def noise_limit(freedom: float) -> float:
    """The most that the mean power of so many values of unit noise reaches by chance."""
    return _quantile(freedom, _DEVIATIONS)


def raised_noise(power: Real, freedom: float, least: float, most: float = math.inf) -> Real | None:
    """Each of ``power`` over the usual level, where it is clearly above that; elsewhere 1.

    A weak rise counts if its neighbours share it. Up to three quarters may be raised. If
    nothing is raised, the result is ``None``.

    Args:
        freedom: How many independent complex values each one is the mean of.
        least: With ``most``, what is known of the usual level.
    """
    limit = noise_limit(freedom)
    ranked = np.sort(power)
    usual = max(min(ranked.item(len(power) // 4) / _quantile(freedom, -0.67), most), least)
    if ranked.item(-1) < max(0.75 * limit, 2.5) * usual:
        return None
    quiet = power[power < limit * usual]
    usual = max(min(quiet.mean(), most), least) if len(quiet) else usual
    high = power > limit * usual
    spread = np.convolve(np.where(high, usual, power), _WIDE)[2:-2]
    wide = spread > max(noise_limit(len(_WIDE) * freedom / 2), 2.5) * usual
    rise = np.ones(len(power))
    rise[wide] = spread[wide] / usual
    rise[high] = power[high] / usual
    return None if rise.max() == 1 else rise


def carrier_noise(scatter: Real, antennas: int, symbols: int, least: float) -> Real | None:
    """The rise on each subcarrier, if any, from the scatter of so many known symbols.

    That is the sum of their squared distances from their mean, with the noise scaled to 1.
    ``least`` is the variance that the signal itself can cause, by distortion and by fading.
    """
    if symbols < 3:
        return None
    least = max(1, least)
    rise = raised_noise(scatter / (antennas * (symbols - 1)), symbols - 1, least)
    return None if rise is None else np.where(rise > 1, rise * least, 1)


def steady_dc(frame: Complex, sync: Sync, layout: FrameLayout) -> Complex:
    """The DC offset of a frame whose gap was not silent: a mean of all quiet stretches."""
    rest = frame[:, layout.silence(sync.start).start :]
    blocks = rest[:, : rest.shape[1] // _DC_BLOCK * _DC_BLOCK].reshape(len(rest), -1, _DC_BLOCK)
    weights = 1 / np.maximum(blocks.var(axis=2), sync.noise_variance + 1e-30)
    return ((blocks.mean(axis=2) * weights).sum(axis=1) / weights.sum(axis=1)).astype(np.complex64)


def steady_bins(gaps: Complex) -> Mask:
    """Which bins of the ``[frames, antennas, count]`` silent gaps hold more than noise."""
    silence = energy(fft.fft(gaps * _taper(gaps.shape[2]), overwrite_x=True), axis=1)
    return silence > _STEADY * np.sort(silence)[:, silence.shape[1] // 2, None]


def without_tones(
    frame: Complex, sync: Sync, layout: FrameLayout, dc: Complex, steady: Mask
) -> tuple[Complex, Real] | None:
    """Cut out what is narrow and ``steady`` in the gap, where it outweighs the signal.

    A symbol's FFT would spread a tone or a neighbour over all subcarriers. That of the whole frame
    holds it in a few fine bins.

    Returns:
        If anything was cut, the samples without DC, and the share of each data subcarrier that
        went too.
    """
    first = max(sync.start, 0)
    size = fft.next_fast_len(math.ceil((frame.shape[1] - first) / _FINE_BINS)) * _FINE_BINS
    spectrum = fft.fft(frame[:, first:] - dc[:, None], size)
    levels = squared(spectrum).reshape(len(frame), -1, _FINE_BINS).sum(axis=(0, 2))
    near = np.any([np.roll(steady, step) for step in range(-3, 4)], axis=0)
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


@cache
def _quantile(freedom: float, deviations: float) -> float:
    """A quantile of the mean of ``freedom`` unit exponentials, after Wilson and Hilferty."""
    return (1 - 1 / (9 * freedom) + deviations / math.sqrt(9 * freedom)) ** 3
