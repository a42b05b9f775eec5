"""The ``sum-rate`` power policy: from channels to problem (13), and from its optimum to ``M``."""

from dataclasses import replace

import numpy as np

from baseband.analysis.rates import equivalent_gains
from baseband.arrays import Complex, Integer, Mask, Real
from baseband.notices import Notice, notice
from baseband.precoding.allocation import ROUNDING, PowerProblem, checked_problem
from baseband.precoding.fixed_ratio import fixed_ratio_plan
from baseband.precoding.pattern import stream_weights
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.policy import Policy, PowerPolicy
from baseband.precoding.steering import Steering

_BUDGET_STEPS = 36


def sum_rate_plan(steering: Steering, policy: Policy) -> TransmitPlan:
    """Solve problem (13), once for the whole band, with ``h`` from the fixed-ratio powers.

    ``A`` is always that of shared streams, as in the paper, so ``h`` is the same for both kinds.
    Equation (8) takes every other beam to have unit power. That unit is an equal share of what is
    radiated, or in the literal reading the noise.
    """
    total = policy.literal_power or float(len(policy.pattern))
    held = fixed_ratio_plan(steering, replace(policy, streams="shared")).carrier_weights
    gains = equivalent_gains(steering.effective / np.sqrt(total), held * np.sqrt(total))
    usable = steering.reached if policy.any_entry else steering.reached & (policy.pattern > 0)
    problem = checked_problem(
        _band_gains(gains, total / len(policy.pattern)) * usable,
        total,
        policy.min_rate * policy.pattern,
        policy.epsilon * total,
        steering.selected_columns,
    )
    powers, feasible = _optimum(problem, steering, policy, total)
    entries = np.asarray((usable | (powers > 0)).any(axis=0), np.int64)
    weights, columns = stream_weights(np.sqrt(powers)[:, None], entries, policy.streams)
    weights /= np.sqrt(total)
    owners = steering.users[:, columns]
    if policy.literal_power is None:
        weights, owners = strongest_first(weights, owners)
    plan = policy.plan(steering.beams, steering.selected, weights, owners)
    return replace(plan, feasible=feasible, held_weights=held)


def _optimum(
    problem: PowerProblem, steering: Steering, policy: Policy, total: float
) -> tuple[Real, Mask]:
    """The powers, and which drops are feasible. An infeasible drop gets no power.

    ``M`` will be scaled to radiate ``total``. Scaling up raises every SINR, but scaling down would
    break C1 and C3. So where floors exist and the optimum radiates too much, its budget is lowered.
    """
    limit = total * (1 + ROUNDING)
    feasible = problem.solve(0.0).sum(axis=(1, 2)) <= limit
    powers = np.where(feasible[:, None, None], problem.solve(total), 0.0)
    # Independent streams radiate the sum of their powers, which C2 already bounds.
    rescaled = policy.literal_power is None and policy.streams == "shared"
    if rescaled and (policy.min_rate or policy.epsilon):
        gram = steering.gram.real.mean(axis=1)
        over = _shared_radiation(gram, powers) > limit
        powers[over] = _within_radiation(problem, over, gram[over], total)
        feasible &= _shared_radiation(gram, powers) <= limit
        powers[~feasible] = 0.0
    return powers, feasible


def _band_gains(gains: Real, beam_power: float) -> Real:
    """The flat gain with the same mean rate over the carriers, for a user alone on its beam."""
    if gains.shape[1] == 1:
        return gains[:, 0]
    return np.expm1(np.log1p(gains * beam_power).mean(axis=1)) / beam_power


def _shared_radiation(gram: Real, powers: Real) -> Real:
    amplitudes = np.sqrt(powers)
    return np.einsum("bnk,bnk->b", amplitudes, gram @ amplitudes)


def _within_radiation(problem: PowerProblem, drops: Mask, gram: Real, total_power: float) -> Real:
    """The optimum at the budget that radiates ``total_power``; the floors if they radiate more."""
    part = PowerProblem(**{name: array[drops] for name, array in vars(problem).items()})
    low, high = np.zeros(len(gram)), np.full(len(gram), total_power)
    for _ in range(_BUDGET_STEPS):
        middle = (low + high) / 2
        fits = _shared_radiation(gram, part.solve(middle)) <= total_power
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return part.solve(low)


def strongest_first(weights: Complex, owners: Integer) -> tuple[Complex, Integer]:
    """Put the streams of an optimum in an order in which a receiver can slice and subtract them.

    Problem (13) orders the users of a beam by gain, not by column, so a late column can have most
    of the power. Each position goes to the first remaining stream that is the strongest on all of
    its beams. Shared streams may allow no such order; the stream that comes nearest is then taken.

    Args:
        weights: ``M``, ``[batch, 1, beams, streams]``.
        owners: ``[batch, streams]``.

    Returns:
        Both, with their streams in the new order.
    """
    left = np.abs(weights[:, 0]) ** 2
    order = np.empty(owners.shape, dtype=np.int64)
    for position in range(left.shape[2]):
        strongest = left.max(axis=2, keepdims=True)
        lead = np.divide(left, strongest, out=np.ones_like(left), where=left > 0).min(axis=1)
        np.put_along_axis(lead, order[:, :position], -1.0, axis=1)
        order[:, position] = lead.argmax(axis=1)
        left[np.arange(len(left)), :, order[:, position]] = 0
    ordered = np.take_along_axis(weights, order[:, None, None], axis=3)
    return ordered, np.take_along_axis(owners, order, axis=1)


def _warnings(policy: Policy) -> list[Notice]:
    if not (policy.min_rate or policy.epsilon):
        return []
    return [
        notice(
            "sum-rate-may-close-eye",
            "sum-rate powers are set for ideal codes, and can close the eye of users who share a "
            'beam, which gives an error floor; for a low BER set pattern.power = "fixed-ratio", '
            "or try min-ber",
        )
    ]


SUM_RATE = PowerPolicy("sum-rate", sum_rate_plan, ("mu", "min_rate", "epsilon"), _warnings)
