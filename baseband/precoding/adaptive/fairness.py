"""Each user's weight, from the data that the users have received so far."""

import numpy as np

from baseband.arrays import Real

# No fair weight is more than this many times another, so a user out of reach starves no one.
_MOST_RATIO = 200.0
# Max-min and the floors need larger ratios. There the limit is on each step from one user down to
# the next, so that the users below one who is out of reach still share fairly.
_MOST_STEP = 1000.0
_LEAST_WEIGHT = 1e-9
# A user who is exactly at its floor has this many times the goal's largest weight. That is more
# than most floors need, so a run ends a little above its floors and not below them.
_WEIGHT_AT_FLOOR = 30.0


def fair_weights(totals: Real, soundings: int) -> Real:
    """Proportional fairness: ``1 / total``, with the largest weight 1.

    >>> fair_weights(np.array([3e6, 1e6]), 10**6).round(3).tolist()
    [0.333, 1.0]
    """
    damped = _damped(totals, soundings)
    return np.maximum(damped.min() / damped, 1 / _MOST_RATIO)


def max_min_weights(totals: Real, soundings: int) -> Real:
    """``1 / totalᵅ``, with the largest weight 1. As ``α`` grows, this tends to max-min fairness.

    >>> max_min_weights(np.array([1.01e6, 1e6]), 999).round(2).tolist()
    [0.37, 1.0]
    """
    return _limited(-_exponent(soundings) * np.log(_damped(totals, soundings)))


def with_floors(weights: Real, totals: Real, floors: Real, soundings: int) -> Real:
    """A goal's ``weights``, raised for each user who is near its floor or below it.

    Args:
        floors: What each user must get for each sounding, in the unit of ``totals``; 0 for none.
    """
    logs = np.full(len(weights), -np.inf)
    logs[weights > 0] = np.log(weights[weights > 0] / weights.max())
    for user in np.flatnonzero(floors):
        # One more sounding, exactly at the floor, damps the effect of the first.
        share_of_floor = (totals[user] / floors[user] + 1) / (soundings + 1)
        needed = np.log(_WEIGHT_AT_FLOOR) - 2 * _exponent(soundings) * np.log(share_of_floor)
        logs[user] = max(logs[user], needed)
    raised = np.zeros(len(weights))
    raised[np.isfinite(logs)] = _limited(logs[np.isfinite(logs)])
    return raised


def _damped(totals: Real, soundings: int) -> Real:
    """Each total plus half of the mean for one sounding, to damp the effect of the first."""
    return totals + totals.mean() / (2 * max(soundings, 1)) + 1e-30


def _exponent(soundings: int) -> float:
    """The ``α`` after ``n`` soundings, which balances two losses.

    The users' means stay about ``1 / α`` apart. One sounding moves a weight by about ``α / n``, and
    weights that jump cost about ``(α / n)²``. With ``α = n^(2/3)`` both fall equally fast.
    """
    return float((soundings + 1) ** (2 / 3))


def _limited(logs: Real) -> Real:
    """Weights from their logarithms. The largest is 1, and no step exceeds ``_MOST_STEP``."""
    levels, level_of_user = np.unique(-logs, return_inverse=True)
    steps = np.minimum(np.diff(levels, prepend=levels[0]), np.log(_MOST_STEP))
    return np.maximum(np.exp(-steps.cumsum()), _LEAST_WEIGHT)[level_of_user]
