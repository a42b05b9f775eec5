"""Where in a frame the noise is raised: on some symbols by bursts, on some subcarriers by tones."""

import math

import numpy as np

from baseband.arrays import Real

# A receiver's distortion is uneven too, so nothing this far below the signal is interference.
FAINTEST = 1e-3
_NEIGHBOURS = 5


def noise_quantile(freedom: float, deviations: float = 4.75) -> float:
    """A quantile of the mean power of ``freedom`` values of unit noise, after Wilson and Hilferty.

    The default is exceeded about once in a million times.
    """
    return (1 - 1 / (9 * freedom) + deviations / math.sqrt(9 * freedom)) ** 3


def raised_noise(power: Real, freedom: float, least: float, most: float = math.inf) -> Real | None:
    """``power`` over its usual level where it is clearly above that level, and 1 elsewhere.

    A weak rise counts if its neighbours share it. Up to three quarters of the values may be raised.
    If none is, the result is ``None``.

    Args:
        freedom: How many independent complex values each power is the mean of.
        least: With ``most``, the bounds of the usual level.
    """
    limit, ranked = noise_quantile(freedom), np.sort(power)
    usual = max(min(ranked.item(len(power) // 4) / noise_quantile(freedom, -0.67), most), least)
    if ranked.item(-1) < max(0.75 * limit, 2.5) * usual:
        return None
    quiet = power[power < limit * usual]
    usual = max(min(quiet.mean(), most), least) if len(quiet) else usual
    high = power > limit * usual
    spread = np.convolve(np.where(high, usual, power), np.ones(_NEIGHBOURS))[2:-2] / _NEIGHBOURS
    wide = spread > max(noise_quantile(_NEIGHBOURS * freedom / 2), 2.5) * usual
    rise = np.where(high, power, np.where(wide, spread, usual)) / usual
    return None if rise.max() == 1 else rise
