"""``power = "fixed-ratio"``: the paper's simple policy."""

import numpy as np

from baseband.precoding.eye import eye_opening, widest_open_mu
from baseband.precoding.pattern import fixed_ratio_power
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.policy import Policy, PowerPolicy, amplitude_plan
from baseband.precoding.steering import Steering


def fixed_ratio_plan(steering: Steering, policy: Policy) -> TransmitPlan:
    """Equal power for each beam, and μ^(j−1) of it for the j-th user on the beam."""
    return amplitude_plan(steering, policy, np.sqrt(fixed_ratio_power(policy.pattern, policy.mu)))


def _warnings(policy: Policy) -> list[str]:
    detector = policy.detector
    if not (detector.joint or detector.cancelling) or eye_opening(policy, policy.mu) > 0:
        return []
    mu = widest_open_mu(policy)
    fault = "makes points collide" if detector.joint else "closes the eye"
    return [
        f"pattern.mu = {policy.mu:g} {fault} of the users who share a beam, so there are errors "
        f"even without noise; set pattern.mu = {mu:g} or less, or use a smaller modulation"
    ]


FIXED_RATIO = PowerPolicy("fixed-ratio", fixed_ratio_plan, ("mu",), _warnings)
