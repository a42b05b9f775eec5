"""Where in a frame the noise is raised: on some symbols by bursts, on some subcarriers by tones."""

import math

import numpy as np

from baseband.arrays import Real
from baseband.kernels.jit import kernel

# A receiver's distortion is uneven too, so nothing this far below the signal is interference.
FAINTEST = 1e-3
# Noise alone lies this many deviations above its mean about once in a million times.
BY_CHANCE = 4.75


@kernel(inner=True)
def noise_quantile(freedom: float, deviations: float) -> float:
    """A quantile of the mean power of ``freedom`` unit noise values, after Wilson and Hilferty."""
    return (1 - 1 / (9 * freedom) + deviations / math.sqrt(9 * freedom)) ** 3


@kernel
def ranked(values: Real, rank: int) -> float:
    """``np.sort(values)[rank]`` by Hoare's selection, which numba compiles much faster."""
    work, low, high = values.copy(), 0, len(values) - 1
    while low < high:
        pivot, left, right = work[rank], low, high
        while left <= right:
            while work[left] < pivot:
                left += 1
            while pivot < work[right]:
                right -= 1
            if left <= right:
                work[left], work[right] = work[right], work[left]
                left, right = left + 1, right - 1
        low = left if right < rank else low
        high = right if rank < left else high
    return work[rank]


@kernel
def raised_noise(power: Real, freedom: float, least: float, most: float) -> Real:
    """``power`` over its usual level where it is clearly above that level, and 1 elsewhere.

    A weak rise counts if five neighbours share it. Up to three quarters may be raised.

    Args:
        freedom: How many independent complex values each power is the mean of.
        least: With ``most``, the bounds of the usual level.
    """
    count, limit = len(power), noise_quantile(freedom, BY_CHANCE)
    rise, total, quiet = np.ones(count), 0.0, 0
    harmless, peak = max(0.75 * limit, 2.5), power.max()
    if peak < harmless * least:  # The usual level is slow to find, and is not needed here.
        return rise
    usual = max(min(ranked(power, count // 4) / noise_quantile(freedom, -0.67), most), least)
    if peak < harmless * usual:
        return rise
    for value in power:
        if value < limit * usual:
            total, quiet = total + value, quiet + 1
    usual = max(min(total / quiet, most), least) if quiet else usual
    shared_limit = max(noise_quantile(2.5 * freedom, BY_CHANCE), 2.5)
    for at in range(count):
        shared = 0.0
        for value in power[max(at - 2, 0) : at + 3]:
            shared += (usual if value > limit * usual else value) / 5
        if power[at] > limit * usual:
            rise[at] = power[at] / usual
        elif shared > shared_limit * usual:
            rise[at] = shared / usual
    return rise
