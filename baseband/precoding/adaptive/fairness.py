"""Each user's weight, from what the users have had so far."""

import numpy as np

from baseband.arrays import Real

# No weight is more than this many times another, so a user whom nothing reaches starves no one.
_MOST_RATIO = 200.0


def fair_weights(totals: Real, soundings: int, exponent: float = 1.0) -> Real:
    """``1 / totalᵅ``, with the largest 1. An ``α`` of 1 is proportional, and a large one max-min.

    Half of the mean total per sounding is added to each, to damp the effect of the first sounding.

    >>> fair_weights(np.array([3e6, 1e6]), 10**6).round(3).tolist()
    [0.333, 1.0]
    """
    damped = totals + totals.mean() / (2 * max(soundings, 1)) + 1e-30
    return np.maximum((damped.min() / damped) ** exponent, 1 / _MOST_RATIO)
