"""``power = "fixed-ratio"``: the paper's simple policy."""

import math
from dataclasses import replace

import numpy as np

from baseband.arrays import Real
from baseband.notices import Notice, notice
from baseband.precoding.eye import eye_is_closed, resolved_users, widest_open_mu
from baseband.precoding.pattern import fixed_ratio_power
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.policy import Policy, PowerPolicy, amplitude_plan
from baseband.precoding.steering import Steering


def fixed_ratio_plan(steering: Steering, policy: Policy) -> TransmitPlan:
    """Equal power for each beam, and μ^(j−1) of it for the j-th user on the beam."""
    return amplitude_plan(steering, policy, np.sqrt(_powers(policy)))


def _powers(policy: Policy) -> Real:
    return fixed_ratio_power(policy.pattern, policy.mu)


def _warnings(policy: Policy) -> list[Notice]:
    if eye_is_closed(policy, _powers(policy)):
        return [_closed_eye_warning(policy)]
    users = policy.most_users_on_a_beam
    if users <= resolved_users(policy.mu):
        return []
    return [
        notice(
            "power-range-too-wide",
            "the {users} users of one beam span {span_db:.0f} dB, which is more than the samples "
            "resolve, so the weakest have an error floor; put at most {most} users on a beam",
            users=users,
            span_db=(users - 1) * abs(10 * math.log10(policy.mu)),
            most=resolved_users(policy.mu),
        )
    ]


def _closed_eye_warning(policy: Policy) -> Notice:
    remedy = f"pattern.mu = {widest_open_mu(policy):g}"
    qpsk = replace(policy, bits_per_symbol=(2,) * len(policy.bits_per_symbol))
    if not eye_is_closed(qpsk, _powers(policy)):
        remedy += ', or link.modulation = "qpsk"'
    return notice(
        "mu-closes-eye",
        "pattern.mu = {mu:g} {fault} of the users who share a beam, so there are errors even "
        "without noise; set {remedy}",
        mu=policy.mu,
        fault="makes points collide" if policy.detector.joint else "closes the eye",
        remedy=remedy,
    )


FIXED_RATIO = PowerPolicy("fixed-ratio", fixed_ratio_plan, ("mu",), _warnings, _powers)
