"""``power = "fixed-ratio"``: the paper's simple policy."""

from dataclasses import replace

import numpy as np

from baseband.arrays import Real
from baseband.precoding.eye import RESOLUTION, eye_opening, widest_open_mu
from baseband.precoding.pattern import fixed_ratio_power
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.policy import Policy, PowerPolicy, amplitude_plan
from baseband.precoding.steering import Steering


def fixed_ratio_plan(steering: Steering, policy: Policy) -> TransmitPlan:
    """Equal power for each beam, and μ^(j−1) of it for the j-th user on the beam."""
    return amplitude_plan(steering, policy, np.sqrt(_powers(policy)))


def _powers(policy: Policy) -> Real:
    return fixed_ratio_power(policy.pattern, policy.mu)


def _warnings(policy: Policy) -> list[str]:
    detector, crowd = policy.detector, int(policy.pattern.sum(axis=1).max())
    if (detector.joint or detector.cancelling) and eye_opening(policy, _powers(policy)) <= 0:
        fault = "makes points collide" if detector.joint else "closes the eye"
        simplest = replace(policy, bits_per_symbol=(2,) * len(policy.bits_per_symbol))
        return [
            f"pattern.mu = {policy.mu:g} {fault} of the users who share a beam, so there are "
            f"errors even without noise; set pattern.mu = {widest_open_mu(policy):g} or less"
            + ', or link.modulation = "qpsk"'
            * (eye_opening(simplest, _powers(policy)) > 0)
        ]
    step_db, most_db = abs(10 * np.log10(policy.mu)), -20 * np.log10(RESOLUTION)
    if (crowd - 1) * step_db > most_db + 1e-6:
        return [
            f"the {crowd} users of one beam span {(crowd - 1) * step_db:.0f} dB, which is more "
            "than the samples resolve, so the weakest have an error floor; put at most "
            f"{int(most_db / step_db) + 1} users on a beam"
        ]
    return []


FIXED_RATIO = PowerPolicy("fixed-ratio", fixed_ratio_plan, ("mu",), _warnings, _powers)
