"""The ``sum-rate`` power policy: from channels to problem (13), and from its optimum to ``M``."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real
from baseband.precoding.allocation import ROUNDING, InfeasibleError, Problem, checked_problem
from baseband.precoding.pattern import nulled_entries, stream_weights
from baseband.precoding.policy import Policy
from baseband.precoding.steering import Steered, fixed_ratio_weights, steered_channels

_MAX_RAISE_DB = 100
_BUDGET_STEPS = 36


@dataclass(frozen=True)
class Optimum:
    """The solution of problem (13) for a batch.

    Attributes:
        weights: ``M``, ``[batch, 1, beams, streams]``, unscaled; zero in an infeasible drop.
        columns: ``[streams]``, the column of each stream.
        gains: The ``h²`` that were held fixed, ``[batch, carriers, beams, columns]``.
        feasible: ``[batch]``.
    """

    weights: Complex
    columns: Integer
    gains: Real
    feasible: Mask


def sum_rate_optimum(steered: Steered, policy: Policy, total_power: float) -> Optimum:
    """Solve problem (13), once for the whole band, with ``h`` from the fixed-ratio powers.

    ``A`` is the paper's, that of shared streams, so the kind of stream does not move ``h``. C3
    applies to the pattern's entries that have gain. With ``normalize``, ``M`` will be scaled
    to radiate ``total_power``. Scaling up raises every SINR, but scaling down would break C1 and
    C3. So where floors exist and the optimum radiates too much, its budget is lowered instead.
    """
    start, _ = fixed_ratio_weights(steered, replace(policy, streams="shared"), total_power)
    gains = steered.gains(start)
    allowed = ~nulled_entries(policy.pattern)
    if not policy.any_entry:
        allowed &= policy.pattern > 0
    problem = checked_problem(
        _band_gains(gains, total_power / len(allowed)) * allowed,
        total_power,
        policy.min_rate * policy.pattern,
        policy.epsilon * total_power,
        steered.selected,
    )
    limit = total_power * (1 + ROUNDING)
    feasible = problem.solve(0.0).sum(axis=(1, 2)) <= limit
    powers = np.where(feasible[:, None, None], problem.solve(total_power), 0.0)
    # Independent streams radiate the sum of their powers, which C2 already bounds.
    if steered.normalize and policy.streams == "shared" and (policy.min_rate or policy.epsilon):
        gram = steered.gram.real.mean(axis=1)
        over = _shared_radiation(gram, powers) > limit
        powers[over] = _within_radiation(problem, over, gram[over], total_power)
        feasible &= _shared_radiation(gram, powers) <= limit
        powers[~feasible] = 0.0
    weights, columns = stream_weights(np.sqrt(powers)[:, None], allowed * 1, policy.streams)
    return Optimum(weights, columns, gains, feasible)


def _band_gains(gains: Real, beam_power: float) -> Real:
    """The flat gain with the same mean rate over the carriers, for a user alone on its beam."""
    if gains.shape[1] == 1:
        return gains[:, 0]
    return np.expm1(np.log1p(gains * beam_power).mean(axis=1)) / beam_power


def _shared_radiation(gram: Real, powers: Real) -> Real:
    amplitudes = np.sqrt(powers)
    return np.einsum("bnk,bnk->b", amplitudes, gram @ amplitudes)


def _within_radiation(problem: Problem, drops: Mask, gram: Real, total_power: float) -> Real:
    """The optimum at the budget that radiates ``total_power``; the floors if they radiate more."""
    part = Problem(*(array[drops] for array in vars(problem).values()))
    low, high = np.zeros(len(gram)), np.full(len(gram), total_power)
    for _ in range(_BUDGET_STEPS):
        middle = (low + high) / 2
        fits = _shared_radiation(gram, part.solve(middle)) <= total_power
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return part.solve(low)


def sufficient_raise_db(
    failed: Steered, feasible_at: Callable[[Steered, float], Mask], at_least_db: float = 0.0
) -> float:
    """A rise in power, in steps of 0.1 dB, that makes all ``failed`` drops feasible, or infinity.

    It has to be searched for, because ``h`` and ε both move with the power.

    Args:
        feasible_at: Which of some drops are feasible when the power is multiplied by a factor.
    """
    if at_least_db == np.inf:
        return np.inf
    low, high = round(10 * at_least_db) - 1, 10 * _MAX_RAISE_DB + 1
    tenths = low + 1
    while high - low > 1:
        feasible = feasible_at(failed, 10 ** (tenths / 100))
        if feasible.all():
            high = tenths
        else:
            low, failed = tenths, failed.part(~feasible)
        tenths = (low + high) // 2
    return high / 10 if high <= 10 * _MAX_RAISE_DB else np.inf


def infeasible_error(policy: Policy, where: str, raise_db: float, power: float) -> InfeasibleError:
    """The error for drops, named by ``where``, that need ``raise_db`` more than ``power``."""
    beams = len(policy.pattern)
    if policy.epsilon * beams > 1 + ROUNDING:
        return InfeasibleError(
            f"problem (13) is infeasible {where}: C1 gives each of {beams} selected users "
            f"pattern.epsilon = {policy.epsilon:g} of the power, which is more than C2 allows. No "
            f"power would do, since ε is a share of it; lower pattern.epsilon to 1/{beams} or less",
            "C1",
        )
    remedy = (
        f"{raise_db:.1f} dB more power (channel.snr_db, or a radio's TX gain) would do; or lower"
        if raise_db < np.inf
        else f"Not even {_MAX_RAISE_DB} dB more power would do; lower"
    )
    return InfeasibleError(
        f"problem (13) is infeasible {where}: C3 (pattern.min_rate = {policy.min_rate:g}) needs "
        f"more power than C2 allows. {remedy} pattern.min_rate"
        + (" or pattern.epsilon" if policy.epsilon else ""),
        "C3",
        power * 10 ** (raise_db / 10),
    )


def sum_rate_weights(
    beam_channels: Complex, beams: Complex, policy: Policy, selected_columns: Integer
) -> tuple[Complex, Integer]:
    """The ``sum-rate`` policy for a link: one allocation for the whole band.

    Equation (8) takes every other beam to have unit power. A link has no unit of power of its
    own, so here that unit is an equal share of what is radiated.

    Args:
        beam_channels: ``G_k F``, ``[batch, carriers, columns, rx, beams]``, with unit noise at
            unit radiated power.
        beams: ``F``, ``[batch, carriers, tx, beams]``, with columns of unit norm.
        selected_columns: ``[beams]``, the column that each beam is steered to.

    Returns:
        ``M`` as ``[batch, 1, beams, streams]``, with zeros for a stream that gets no power, and
        the column of each stream. C1 and C3 still hold once ``M`` is scaled to radiate unit power.

    Raises:
        InfeasibleError: If any channel of the batch cannot meet C1 and C3.
    """
    total = float(len(policy.pattern))
    steered = steered_channels(
        beam_channels / np.sqrt(total), beams, policy.pattern, selected_columns
    )
    optimum = sum_rate_optimum(steered, policy, total)
    failed = ~optimum.feasible
    if not failed.any():
        return optimum.weights / np.sqrt(total), optimum.columns

    def feasible_at(drops: Steered, factor: float) -> Mask:
        louder = replace(drops, beam_channels=drops.beam_channels * np.sqrt(factor))
        return sum_rate_optimum(louder, policy, total).feasible

    where = f"on {failed.sum()} of {len(failed)} channels" if len(failed) > 1 else "on this channel"
    raise infeasible_error(policy, where, sufficient_raise_db(steered.part(failed), feasible_at), 1)


def strongest_first(weights: Complex, owners: Integer) -> tuple[Complex, Integer]:
    """Put the streams of an optimum in an order in which a receiver can slice and subtract them.

    Problem (13) orders the users of a beam by gain, not by column, so a late column can have most
    of the power. Each turn goes to the first stream that no other one left outweighs on any of
    its beams, or, where shared streams allow no such order, to the one that comes nearest.

    Args:
        weights: ``M``, ``[batch, 1, beams, streams]``.
        owners: ``[batch, streams]``.

    Returns:
        Both, with their streams in the new order.
    """
    left = np.abs(weights[:, 0]) ** 2
    batch, order = np.arange(len(left)), np.empty(owners.shape, dtype=np.int64)
    for turn in range(left.shape[2]):
        strongest = left.max(axis=2, keepdims=True)
        lead = np.divide(left, strongest, out=np.ones_like(left), where=left > 0).min(axis=1)
        np.put_along_axis(lead, order[:, :turn], -1.0, axis=1)
        order[:, turn] = lead.argmax(axis=1)
        left[batch, :, order[:, turn]] = 0
    ordered = np.take_along_axis(weights, order[:, None, None], axis=3)
    return ordered, np.take_along_axis(owners, order, axis=1)
