"""The search: measure many starts, optimise the better ones briefly, and the best to the end."""

from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.errors import InputError
from baseband.precoding.fixed_ratio import fixed_ratio_plan
from baseband.precoding.min_ber.assignments import shortlist
from baseband.precoding.min_ber.bands import is_flat, split_bands, thinned
from baseband.precoding.min_ber.limits import check_min_ber, union_terms
from baseband.precoding.min_ber.measure import Bands, minimise
from baseband.precoding.min_ber.starts import aligning_phasors, starting_weights
from baseband.precoding.plan import TransmitPlan, joined_plans
from baseband.precoding.policy import Policy, PowerPolicy
from baseband.precoding.steering import Steering

_ENTRIES_AT_ONCE = 1000  # of the patterns of the channels that are designed together
_CHEAP_TERMS = 5000
_LEAST_SHARE = 1e-8  # well above the share at which a receiver treats a stream as absent


class Round(NamedTuple):
    """Optimise each subband's best ``starts`` in the best ``assignments``.

    Each optimisation sees so many ``carriers`` of its subband, and takes so many ``evaluations``.
    The best weights of so many ``neighbours`` among the subbands are further starts.
    """

    assignments: int
    starts: int
    carriers: int
    evaluations: int
    neighbours: int = 0


def _rounds(policy: Policy, usual: Steering) -> list[Round]:
    """How much to search. The more an evaluation costs, the fewer there are."""
    carriers = usual.channels.shape[1]
    if policy.detector.joint and union_terms(policy) > _CHEAP_TERMS:
        if policy.order == "best":
            return [Round(6, 10, 1, 1), Round(3, 3, 2, 6), Round(1, 1, 4, 30)]
        return [Round(1, 40, 1, 1), Round(1, 6, 2, 6), Round(1, 1, 4, 30)]
    if policy.order == "best":
        if carriers == 1:
            return [Round(9, 30, 1, 1), Round(9, 5, 1, 7), Round(3, 2, 1, 14), Round(1, 1, 1, 30)]
        first = [Round(9, 10, 2, 1), Round(5, 3, 2, 6), Round(2, 2, 4, 1, neighbours=7)]
        return [*first, Round(2, 2, 4, 8), Round(1, 1, carriers, 12)]
    if carriers == 1:
        return [Round(1, 90, 1, 1), Round(1, 12, 1, 9), Round(1, 3, 1, 16), Round(1, 1, 1, 30)]
    if policy.subbands >= 8 and is_flat(usual, policy.subbands):
        # The subbands have almost the same problem, so each does a part of the search.
        first = [Round(1, 30, 1, 1), Round(1, 4, 1, 9), Round(1, 1, 1, 1, neighbours=7)]
        return [*first, Round(1, 2, 2, 8), Round(1, 1, 4, 10)]
    first = [Round(1, 70, 3, 1), Round(1, 10, 4, 8), Round(1, 3, 6, 1, neighbours=7)]
    return [*first, Round(1, 3, 6, 9), Round(1, 1, carriers, 18)]


def min_ber_plan(steering: Steering, policy: Policy) -> TransmitPlan:
    """The plan with the least bound on the mean BER."""
    check_min_ber(policy)
    channels = np.asarray(steering.channels, np.complex128)
    if not np.isfinite(channels).all():
        raise InputError("min-ber was given a channel with NaN or infinity; sound it again")
    # With several carriers the rounds depend on the channel, so each channel is designed alone.
    size = max(_ENTRIES_AT_ONCE // policy.pattern.size, 1) if channels.shape[1] == 1 else 1
    parts = np.split(channels, range(size, len(channels), size))
    return joined_plans([_design(policy.steer(part), policy) for part in parts])


def _design(usual: Steering, policy: Policy) -> TransmitPlan:
    """The plan for a few channels. By the measure, it is never worse than fixed-ratio."""
    batch, carriers = usual.channels.shape[:2]
    subbands = min(policy.subbands, carriers)
    rounds = _rounds(policy, usual)
    # One row for each channel and assignment. A channel's first row is the usual assignment.
    tried = shortlist(usual, policy, rounds[0].assignments) if policy.order == "best" else usual
    firsts = np.arange(batch) * (len(tried.users) // batch)
    bands = split_bands(tried, policy, subbands)
    phasors = aligning_phasors(bands, tried)
    starts = starting_weights(bands, tried, policy, phasors, rounds[0].starts)
    starts = starts.reshape(batch, -1, subbands, *starts.shape[1:])
    rows, weights = _search(bands, starts, phasors, rounds)
    weights = _with_every_stream(weights)

    fixed = np.broadcast_to(fixed_ratio_plan(tried, policy).weights[firsts], weights.shape)
    better = _whole_band(bands, rows, weights) < _whole_band(bands, firsts, fixed)
    rows = np.where(better, rows, firsts)
    weights = np.where(better[:, None, None, None], weights, fixed)
    owners = tried.users[rows][:, bands.columns]
    return policy.plan(tried.beams[rows], tried.selected[rows], weights, owners)


def _search(
    bands: Bands, weights: Complex, phasors: Complex, rounds: list[Round]
) -> tuple[Integer, Complex]:
    """The winning row and weights of ``[batch, assignments, subbands, starts, beams, streams]``."""
    batch, assignments, subbands = weights.shape[:3]
    rows = np.arange(batch * assignments).reshape(batch, assignments)
    values: Real = np.zeros(weights.shape[:4])
    distances = abs(np.arange(subbands) - np.arange(subbands)[:, None])
    nearest = distances.argsort(axis=1, kind="stable")[:, 1:]
    for step in rounds:
        ahead = values.min(axis=3).sum(axis=2).argsort(axis=1, kind="stable")[:, : step.assignments]
        kept = np.arange(batch)[:, None], ahead
        rows, values, weights = rows[kept], values[kept], weights[kept]
        ahead = values.argsort(axis=3, kind="stable")[..., : step.starts]
        weights = np.take_along_axis(weights, ahead[..., None, None], axis=3)
        which = _bands_of(rows, subbands)
        if step.neighbours:  # their weights are rotated to this subband's phases
            aligned = weights[:, :, :, 0] * phasors[which].conj()
            borrowed = aligned[:, :, nearest[:, : step.neighbours]] * phasors[which[..., None]]
            weights = np.concatenate([weights, borrowed], axis=3)
        few, starts = thinned(bands, step.carriers), weights.reshape(-1, *weights.shape[4:])
        found, values = minimise(few, which.repeat(weights.shape[3]), starts, step.evaluations)
        weights, values = found.reshape(weights.shape), values.reshape(weights.shape[:4])
    return rows[:, 0], weights[:, 0, :, 0]


def _with_every_stream(weights: Complex) -> Complex:
    """Weights of unit norm, in which each stream that is sent keeps some power."""
    powers = squared(weights).sum(axis=-2, keepdims=True)
    sent = powers > 0
    least = _LEAST_SHARE * powers.sum(axis=-1, keepdims=True)
    raised = np.where(sent, np.maximum(powers, least), 0)
    shares = raised / raised.sum(axis=-1, keepdims=True)
    return weights * np.sqrt(shares / np.where(sent, powers, 1))


def _bands_of(rows: Integer, subbands: int) -> Integer:
    return rows[..., None] * subbands + np.arange(subbands)


def _whole_band(bands: Bands, rows: Integer, weights: Complex) -> Real:
    """The measure of ``[batch, subbands, beams, streams]`` weights, summed over the subbands."""
    which = _bands_of(rows, weights.shape[1]).ravel()
    _, values = minimise(bands, which, weights.reshape(-1, *weights.shape[2:]), evaluations=1)
    return values.reshape(len(rows), -1).sum(axis=1)


MIN_BER = PowerPolicy("min-ber", min_ber_plan, ("mu", "subbands"), check_min_ber, searches=True)
