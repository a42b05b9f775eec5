"""Whether the users on a beam can be separated when there is no noise."""

from dataclasses import replace

import numpy as np

from baseband.arrays import Real
from baseband.detection.detect import DETECTORS
from baseband.detection.detector import Detector
from baseband.precoding.pattern import fixed_ratio_power
from baseband.precoding.policy import Policy

# Points closer than this share of the weakest user's own spacing count as colliding.
_COLLISION = 0.05
_MOST_LEVELS = 2**16
# Single-precision samples cannot hold a user this far below another, in amplitude.
_RESOLUTION = 1e-6
# What to suggest, from the largest down.
_MUS = [float(f"{step}e{power}") for power in range(-1, -7, -1) for step in (5, 2.5, 2, 1)]


def eye_opening(policy: Policy, powers: Real) -> float:
    """The worst margin on any beam, for ``[beams, columns]``. At or below 0 the eye is closed.

    A margin is the distance left to a decision boundary, as a share of what it would be for that
    user alone. With real weights, I and Q are separate and have the same margin.
    """
    amplitudes = np.sqrt(powers)
    bits_per_symbol = np.array(policy.bits_per_symbol)
    if policy.users_move:  # any user can then be in any column
        bits_per_symbol[:] = bits_per_symbol.max()
    levels = 2 ** (np.maximum(bits_per_symbol, 2) // 2)  # on each axis, BPSK is as QPSK
    half_steps = amplitudes / np.sqrt(2 * (levels**2 - 1) / 3)
    resolved = amplitudes > _RESOLUTION * amplitudes.max(axis=1, keepdims=True)
    return min(
        _margin(steps[on], levels[on], policy.detector)
        for steps, on in zip(half_steps, resolved, strict=True)
        if on.any()
    )


def widest_open_mu(policy: Policy) -> float:
    """The largest round μ below the policy's at which every beam has a margin of 0.1.

    ``ml`` can also work at some larger values, between those at which points collide.
    """
    sliced = replace(policy, detector=DETECTORS["sic"])
    for mu in _MUS:
        if mu < policy.mu and eye_opening(sliced, fixed_ratio_power(policy.pattern, mu)) >= 0.1:
            return mu
    return _MUS[-1]


def resolved_users(mu: float) -> float:
    """The most users on one beam that the samples resolve at this μ."""
    step_db, range_db = abs(10 * np.log10(mu)), -20 * np.log10(_RESOLUTION)
    return int((range_db + 1e-6) / step_db) + 1 if step_db else np.inf


def eye_is_closed(policy: Policy, powers: Real) -> bool:
    """Whether a built-in detector makes errors without noise. It is false for a plug-in."""
    detector = policy.detector
    return (detector.joint or detector.cancelling) and eye_opening(policy, powers) <= 0


def _margin(half_steps: Real, levels: Real, detector: Detector) -> float:
    if detector.joint and np.prod(levels, dtype=float) <= _MOST_LEVELS:
        sums = np.zeros(1)
        for step, count in zip(half_steps, levels, strict=True):
            sums = np.add.outer(sums, step * np.arange(count)).ravel()
        return float(np.diff(np.sort(sums)).min() / half_steps.min()) - _COLLISION
    if not detector.in_stream_order:  # the strongest user is cancelled first, whatever its column
        order = np.argsort(-half_steps * np.sqrt(levels**2 - 1), kind="stable")
        half_steps, levels = half_steps[order], levels[order]
    reach = half_steps * (levels - 1)
    later = np.cumsum(reach[::-1])[::-1] - reach
    return float((1 - later / half_steps).min()) - 1e-9
