"""Plans for the whole band, from designs that are chosen on a few of its carriers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real, energy, evenly_spread, squared
from baseband.precoding.adaptive.optimiser import SHANNON
from baseband.precoding.adaptive.problem import (
    Design,
    Objective,
    PrecoderProblem,
    Stream,
    along_modes,
    best_of,
    decoders_of,
    layers_of,
)
from baseband.precoding.adaptive.starts import STARTS
from baseband.precoding.plan import TransmitPlan

# A band is searched on one carrier if this share of each user's power is common to all carriers.
_FLAT = 0.9
_SEARCH_CARRIERS = 4
# An error with this share of the noise's power may be left by interpolating, or to save a beam.
_NEGLIGIBLE = 0.02
# A design is extended to the whole band if its value is at least this share of the best.
_CONTENDER = 0.8


def optimised_plan(objective: Objective, owners: Integer, decoders: Mask) -> TransmitPlan | None:
    """The best plan found for one choice of who decodes what, or ``None`` if nobody can be served.

    Streams that carry too little are dropped, and a stream that is too fast may become layers.

    Args:
        owners: ``[streams]``, in the order of decoding.
        decoders: ``[streams, users]``.
    """

    def solve(problem: PrecoderProblem) -> list[Design]:
        schedule: list[Stream] = []
        for owner, row in zip(owners.tolist(), decoders, strict=True):
            earlier = sum(stream.owner == owner for stream in schedule)
            others = frozenset(np.flatnonzero(row).tolist()) - {owner}
            schedule.append(Stream(owner, earlier % problem.modes, others))
        best = problem.race([tuple(schedule)], len(STARTS))
        return [problem.solve_from(best.schedule, best.precoder)]

    plans = band_plans(objective, solve)
    return plans[0] if plans else None


def band_plans(
    objective: Objective, choose: Callable[[PrecoderProblem], Sequence[Design]]
) -> list[TransmitPlan]:
    """A plan for each good design that ``choose`` finds. There is none if nobody can be served."""
    channels = along_modes(objective.channels)
    carriers = len(channels)
    objective = replace(objective, channels=channels)
    unlimited = replace(objective, curve=replace(objective.curve, most=SHANNON.most))

    # Choose the designs on a few carriers, with no limit on a stream's rate.
    flat = carriers == 1 or _is_flat(channels)
    searched = evenly_spread(carriers, 1 if flat else _SEARCH_CARRIERS)
    few = PrecoderProblem(unlimited, searched)
    if not few.users:
        return []
    designs = list(dict.fromkeys(choose(few)))
    designs = [each for each in designs if each.value >= _CONTENDER * best_of(designs).value]

    # Optimise them on enough carriers to follow the channel, and apply the limit.
    anchors = _anchors(channels)
    if len(anchors) > 1 or not flat:
        many = PrecoderProblem(unlimited, anchors)
        spread = _interpolation(tuple(searched.tolist()), carriers)[anchors]
        designs = [_widened(design, few, many, spread) for design in designs]
    limited = PrecoderProblem(objective, anchors)
    spread = _interpolation(tuple(anchors.tolist()), carriers)
    finished = [limited.within_limit(design) for design in designs]
    for design in designs:
        # The optimiser limits only a stream's mean rate, so it gives each layer some carriers at an
        # SINR that no modulation can use. Layers with one ratio on all carriers may carry more.
        if len(anchors) > 1 and design.rates.max() > limited.curve.most:
            schedule, parent, powers = layers_of(design, limited.curve, limited.curve.most)
            amplitudes = np.sqrt(powers / np.bincount(parent, powers)[parent])[:, None]
            finished.append(limited.evaluate(schedule, design.precoder[:, parent] * amplitudes))
    plans = []
    for design in finished:
        decoders = np.array(decoders_of(design.schedule, channels.shape[1]))
        precoder = _across(spread, design.precoder)
        if objective.curve.pilot_cost and min(precoder.shape[1:]) > 1:
            precoder = _narrowed(precoder, channels[:, decoders.any(axis=0)], anchors)
        plans.append(_plan(design, precoder, decoders, flat=len(anchors) == 1))
    return plans


def _is_flat(channels: Complex) -> bool:
    common = squared(channels.mean(axis=0)).sum(axis=(1, 2))
    total = squared(channels).mean(axis=0).sum(axis=(1, 2))
    return bool((common >= _FLAT * total).all())


def _anchors(channels: Complex) -> Integer:
    """The fewest evenly spaced carriers from which the channels can be interpolated."""
    carriers = len(channels)
    count = 1
    while count < carriers / 2:
        anchors = np.unique(np.linspace(0, carriers - 1, count).round().astype(int))
        spread = _interpolation(tuple(anchors.tolist()), carriers)
        error = _across(spread, channels[anchors]) - channels
        if squared(error).mean(axis=(0, 3)).max() < _NEGLIGIBLE:
            return anchors
        count = 2 * count + 1
    return np.arange(carriers)


@lru_cache(maxsize=32)
def _interpolation(known: tuple[int, ...], carriers: int) -> Real:
    """The matrix ``[carriers, known]`` that interpolates linearly between the known carriers."""
    return np.array([np.interp(range(carriers), known, row) for row in np.eye(len(known))]).T


def _across(spread: Real, known: Complex) -> Complex:
    """``[known carriers, ...]`` on all carriers, by a matrix from ``_interpolation``."""
    return (spread @ known.reshape(len(known), -1)).reshape(-1, *known.shape[1:])


def _widened(design: Design, few: PrecoderProblem, many: PrecoderProblem, spread: Real) -> Design:
    """Optimise on many carriers a design that was made on a few.

    It starts from the usual start at the design's powers. The change that the optimiser made on
    the few carriers is interpolated and added, if that is better.
    """
    schedule = design.schedule
    lengths = np.sqrt(squared(design.precoder).sum(axis=2, keepdims=True).mean(axis=0))

    def usual_start(problem: PrecoderProblem) -> Complex:
        start = problem.start(schedule)
        return start * lengths / np.linalg.norm(start, axis=2, keepdims=True).clip(1e-150)

    usual = usual_start(many)
    changed = usual + _across(spread, design.precoder - usual_start(few))
    better = best_of(many.evaluate(schedule, start) for start in (changed, usual))
    return many.solve_from(schedule, better.precoder)


def _narrowed(precoder: Complex, channels: Complex, anchors: Integer) -> Complex:
    """The precoder without the directions that hardly reach its users, but would cost pilots.

    The optimiser leaves layers almost parallel, and streams almost in the span of the channels.
    This makes them exactly so, and ``with_fewest_beams`` can then find the beams that they share.
    """
    carriers, users, rx, tx = channels.shape
    # Keep the mixtures of streams that arrive, the same on all carriers.
    arriving = channels[anchors] @ precoder[anchors, None].mT
    mixtures = np.linalg.eigh((arriving.conj().mT @ arriving).sum(axis=(0, 1)))[1]
    powers = energy(arriving @ mixtures, 2).sum(axis=0) / len(anchors)  # [users, weakest first]
    kept = mixtures[:, powers.cumsum(axis=1).max(axis=0) > _NEGLIGIBLE]
    if 0 < kept.shape[1] < len(kept):
        precoder = kept.conj() @ kept.T @ precoder
    # In multipath, each carrier may need other mixtures.
    if len(anchors) > 1 and users * rx < min(kept.shape[1], tx):
        rows = channels.reshape(carriers, -1, tx)
        precoder = precoder @ (np.linalg.pinv(rows) @ rows).mT
    return precoder


def _plan(design: Design, precoder: Complex, decoders: Mask, *, flat: bool) -> TransmitPlan:
    """Give each stream a beam, whose pilots then show its channel. One antenna has one beam."""
    precoder /= np.sqrt(energy(precoder, axis=2).sum(axis=1) + 1e-300)[:, None, None]
    carriers, _, tx = precoder.shape
    if tx == 1:
        beams = np.ones((carriers, 1, 1))
        subbands = 1 if flat else carriers
        weights = abs(precoder[:subbands].mT)
    else:
        lengths = np.sqrt(energy(precoder, axis=2).sum(axis=0) / carriers)
        beams = precoder.mT / np.maximum(lengths, 1e-150)
        weights = np.diag(lengths)[None]
    return TransmitPlan(
        beams=beams[None] + 0j,
        weights=weights[None] + 0j,
        owners=np.array([[stream.owner for stream in design.schedule]]),
        decoders=decoders[None],
        scale=np.ones((1, carriers)),
    )
