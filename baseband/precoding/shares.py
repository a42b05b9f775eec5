"""``power = "shares"``: powers that the user gives directly."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Integer, Mask, Real
from baseband.errors import InputError
from baseband.notices import Notice, notice
from baseband.precoding.eye import eye_is_closed, widest_open_mu
from baseband.precoding.pattern import fixed_ratio_power, own_cluster
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.policy import Policy, PowerPolicy, amplitude_plan
from baseband.precoding.steering import Steering, useful_entries

# So that thirds may be written as 0.33.
_SUM_TOLERANCE = 0.015


def checked_shares(shares: ArrayLike | None, pattern: Integer, clusters: int = 1) -> Real:
    """The whole array's ``[columns]`` or ``[beams, columns]`` shares, once they are checked.

    The shares of one cluster are repeated for each.
    """
    beams, users = (size // clusters for size in pattern.shape)
    whom = "user" if clusters == 1 else "user of a cluster"
    form = f"give {users} shares, one for each {whom}, or {beams} row(s) of as many"
    try:
        given = np.array(shares, dtype=float)
    except ValueError:
        raise InputError(f"the rows of pattern.shares differ in length; {form}") from None
    one_cluster = given.shape in ((users,), (beams, users))
    if not one_cluster and given.shape not in (pattern.shape[1:], pattern.shape):
        fault = "is missing" if shares is None else f"has the shape {list(given.shape)}"
        raise InputError(f"pattern.shares {fault}; {form}")
    if abs(given.sum() - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"pattern.shares add up to {given.sum():g}; give shares of the power that add up to 1"
        )
    if one_cluster:
        given = (
            np.kron(np.eye(clusters) if given.ndim == 2 else np.ones(clusters), given) / clusters
        )
    in_clusters = given * own_cluster(pattern.shape, clusters) if given.ndim == 2 else given[None]
    totals = in_clusters.sum(axis=0).reshape(clusters, -1).sum(axis=1)
    if not np.allclose(totals, given.sum() / clusters, rtol=2 * _SUM_TOLERANCE):
        raise InputError(
            f"each cluster has 1/{clusters} of the power, for its own users, and pattern.shares "
            f"gives them {', '.join(f'{total:g}' for total in totals)}; {form}"
        )
    if given.ndim == 2 and given[pattern == 0].any():
        beam, user = np.argwhere((given > 0) & (pattern == 0))[0] + 1
        raise InputError(
            f"pattern.shares gives user {user} power on beam {beam}, where the pattern has a 0; "
            f"move that share to one of the user's own beams, or set pattern.matrix = "
            f"{(pattern | (given > 0)).tolist()}"
        )
    return given


def shares_plan(steering: Steering, policy: Policy) -> TransmitPlan:
    """A user's share is split equally among its entries that are sent."""
    entries = policy.pattern > 0
    if policy.streams == "independent" and policy.literal_power is None:
        entries = useful_entries(entries, steering.reached)
    return amplitude_plan(steering, policy, np.sqrt(_split(policy, entries)))


def _split(policy: Policy, entries: Mask) -> Real:
    assert policy.shares is not None
    if policy.shares.ndim == 2:
        return policy.shares
    return policy.shares * entries / entries.sum(axis=-2, keepdims=True)


def _powers(policy: Policy) -> Real:
    entries = policy.pattern > 0
    if policy.streams == "independent":
        entries &= ~policy.expected_nulls
    return _split(policy, entries)


def _warnings(policy: Policy) -> list[Notice]:
    if not eye_is_closed(policy, _powers(policy)):
        return []
    mu = widest_open_mu(replace(policy, mu=1.0))
    rows = [[float(f"{p:.3g}") for p in row] for row in fixed_ratio_power(policy.pattern, mu)]
    return [
        notice(
            "shares-close-eye",
            "pattern.shares {fault} of the users who share a beam, so there is an error floor; "
            "give earlier users more than later ones, as in pattern.shares = {example}",
            fault="make points collide" if policy.detector.joint else "close the eye",
            example=rows if len(rows) > 1 else rows[0],
        )
    ]


SHARES = PowerPolicy("shares", shares_plan, ("shares",), _warnings, _powers)
