"""The search: many starts, a short descent from the better ones, and a long one from the best."""

from dataclasses import dataclass

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.errors import InputError
from baseband.notices import Notice, notice
from baseband.precoding.fixed_ratio import fixed_ratio_plan
from baseband.precoding.min_ber.assignments import shortlist
from baseband.precoding.min_ber.descent import descend
from baseband.precoding.min_ber.limits import check_min_ber, fixed_ratio_keys, union_terms
from baseband.precoding.min_ber.measure import Bands, band_measure, split_bands
from baseband.precoding.min_ber.starts import starting_weights
from baseband.precoding.pattern import DEFAULT_MU
from baseband.precoding.plan import TransmitPlan, joined_plans
from baseband.precoding.policy import Policy, PowerPolicy
from baseband.precoding.steering import Steering

_ENTRIES_AT_ONCE = 2**17  # of M, over all carriers and starts; this bounds the memory
_CHEAP_TERMS = 5000
_LEAST_SHARE = 1e-8  # well above the share at which a receiver takes a stream for absent


@dataclass(frozen=True)
class Round:
    """Descend from each subband's best ``starts`` in the best ``assignments``.

    Each descent sees so many ``carriers`` of its subband, and takes so many ``evaluations``.
    """

    assignments: int
    starts: int
    carriers: int
    evaluations: int


def _rounds(policy: Policy, carriers: int) -> tuple[Round, ...]:
    """How much to search. The more an evaluation costs, the fewer there are."""
    if policy.detector.joint and union_terms(policy) > _CHEAP_TERMS:
        if policy.order == "best":
            return Round(6, 10, 1, 1), Round(3, 3, 2, 5), Round(1, 1, 4, 25)
        return Round(1, 40, 1, 1), Round(1, 6, 2, 5), Round(1, 1, 4, 25)
    if policy.order != "best":
        return Round(1, 90, 2, 1), Round(1, 12, 2, 6), Round(1, 3, 4, 10), Round(1, 1, carriers, 20)
    if carriers == 1:
        return Round(9, 30, 1, 1), Round(9, 5, 1, 6), Round(3, 2, 1, 10), Round(1, 1, 1, 20)
    return Round(9, 10, 2, 1), Round(5, 3, 2, 6), Round(2, 2, 4, 8), Round(1, 1, carriers, 12)


def min_ber_plan(steering: Steering, policy: Policy) -> TransmitPlan:
    """The plan with the least bound on the mean BER."""
    check_min_ber(policy)
    channels = steering.channels
    if not np.isfinite(channels).all():
        raise InputError("min-ber was given a channel with NaN or infinity; sound it again")
    rounds = _rounds(policy, channels.shape[1])
    tried = rounds[0].starts * rounds[0].assignments
    size = max(1, _ENTRIES_AT_ONCE // (tried * channels.shape[1] * policy.pattern.size))
    parts = (channels[first : first + size] for first in range(0, len(channels), size))
    return joined_plans(
        [_design(policy.steer(np.asarray(part, np.complex128)), policy, rounds) for part in parts]
    )


def _design(usual: Steering, policy: Policy, rounds: tuple[Round, ...]) -> TransmitPlan:
    """The plan for a few channels."""
    batch, carriers = usual.channels.shape[:2]
    subbands = min(policy.subbands, carriers)
    # One row for each channel and assignment. The first of a channel is the usual one.
    tried = shortlist(usual, policy, rounds[0].assignments) if policy.order == "best" else usual
    firsts = np.arange(batch) * (len(tried.users) // batch)
    bands = split_bands(tried, policy, subbands)
    starts = starting_weights(bands, tried, policy, rounds[0].starts)
    rows, weights = _search(bands, starts.reshape(batch, -1, subbands, *starts.shape[1:]), rounds)
    weights = _with_every_stream(weights)

    fixed = np.broadcast_to(fixed_ratio_plan(tried, policy).weights[firsts], weights.shape)
    better = _whole_band(bands, rows, weights) < _whole_band(bands, firsts, fixed)
    rows = np.where(better, rows, firsts)
    weights = np.where(better[:, None, None, None], weights, fixed)
    owners = tried.users[rows][:, bands.columns]
    return policy.plan(tried.beams[rows], tried.selected[rows], weights, owners)


def _search(bands: Bands, weights: Complex, rounds: tuple[Round, ...]) -> tuple[Integer, Complex]:
    """The winning row and weights of ``[batch, assignments, subbands, starts, beams, streams]``."""
    batch, assignments, subbands = weights.shape[:3]
    rows = np.arange(batch * assignments).reshape(batch, assignments)
    values: Real = np.zeros(weights.shape[:4])
    for step in rounds:
        ahead = values.min(axis=3).sum(axis=2).argsort(axis=1, kind="stable")[:, : step.assignments]
        kept = np.arange(batch)[:, None], ahead
        rows, values, weights = rows[kept], values[kept], weights[kept]
        ahead = values.argsort(axis=3, kind="stable")[..., : step.starts]
        weights = np.take_along_axis(weights, ahead[..., None, None], axis=3)
        which = np.repeat(_bands_of(rows, subbands), ahead.shape[3])
        starts = weights.reshape(-1, *weights.shape[4:])
        found, values = _improve(bands.thinned(step.carriers), which, starts, step)
        weights, values = found.reshape(weights.shape), values.reshape(ahead.shape)
    return rows[:, 0], weights[:, 0, :, 0]


def _improve(bands: Bands, which: Integer, start: Complex, step: Round) -> tuple[Complex, Real]:
    """Descend in the logarithms of the measure and of the entries: their levels and phases."""
    beam, stream = bands.entries

    def moved(problems: Integer, logarithms: Real) -> Complex:
        weights = start[problems]
        weights[:, beam, stream] *= np.exp(logarithms.view(np.complex128))
        return weights

    def objective(problems: Integer, logarithms: Real) -> tuple[Real, Real]:
        weights = moved(problems, logarithms)
        value, gradient = band_measure(bands, which[problems], weights)
        slopes = np.ascontiguousarray((weights.conj() * gradient)[:, beam, stream])
        return np.log(value), slopes.view(np.float64) / value[:, None]

    found, values = descend(objective, np.zeros((len(start), 2 * len(beam))), step.evaluations)
    return moved(np.arange(len(start)), found), np.exp(values)


def _with_every_stream(weights: Complex) -> Complex:
    """Weights of unit norm, in which each stream that is sent keeps some power."""
    powers = squared(weights).sum(axis=-2, keepdims=True)
    sent = powers > 0
    least = _LEAST_SHARE * powers.sum(axis=-1, keepdims=True)
    raised = np.where(sent, np.maximum(powers, least), 0)
    shares = raised / raised.sum(axis=-1, keepdims=True)
    return weights * np.sqrt(shares / np.where(sent, powers, 1))


def _bands_of(rows: Integer, subbands: int) -> Integer:
    return (rows[..., None] * subbands + np.arange(subbands)).ravel()


def _whole_band(bands: Bands, rows: Integer, weights: Complex) -> Real:
    """The measure of ``[batch, subbands, beams, streams]`` weights, summed over the subbands."""
    flat = np.ascontiguousarray(weights.reshape(-1, *weights.shape[2:]))
    values = band_measure(bands, _bands_of(rows, weights.shape[1]), flat)[0]
    return values.reshape(len(rows), -1).sum(axis=1)


def _check(policy: Policy) -> list[Notice]:
    check_min_ber(policy)
    if policy.mu == DEFAULT_MU:
        return []
    return [
        notice(
            "mu-only-starts-search",
            "min-ber chooses its own powers, and pattern.mu is only where its search starts; to "
            "study μ, set {remedy}",
            remedy=fixed_ratio_keys(policy),
        )
    ]


MIN_BER = PowerPolicy("min-ber", min_ber_plan, ("mu", "subbands"), _check, searches=True)
