"""The fewest beams that carry a plan. Each beam costs pilots, and a stream does not."""

from dataclasses import replace

import numpy as np

from baseband.arrays import Complex, Real
from baseband.precoding.plan import TransmitPlan, precoder_of

# A direction that is 120 dB below the strongest is rounding error.
_ROUNDING = 1e-6
# The error that a receiver's estimate of G F causes grows with ‖M‖², which is usually 1.
_MOST_WEIGHT_POWER = 2.0


def with_fewest_beams(plan: TransmitPlan) -> TransmitPlan:
    """A plan for one channel, with the same ``F M`` on each carrier and no more beams than needed.

    New beams are orthonormal, so their pilots have unit power, and ``‖M‖² = ‖F M‖²`` keeps the
    error of a receiver's estimate as small as with a beam for each stream.
    """
    beams, weights = plan.beams[0], plan.weights[0]
    carriers, _, count = beams.shape
    # Receivers smooth G F across the band, so the steps between subbands must stay in M.
    if len(weights) == 1:
        spanned, rest = beams @ weights, np.eye(weights.shape[2])[None]
    else:
        spanned, rest = beams, weights
    usable = _suits_receivers(plan)
    if usable and (count == 1 or _rank(np.linalg.svdvals(spanned[0])) == count):
        return plan
    directions, sizes, _ = np.linalg.svd(spanned, full_matrices=False)
    fewest = _rank(sizes)
    if usable and fewest in (0, count):
        return plan

    # With fixed mixtures of the columns as beams, M needs no more subbands than it has.
    left, sizes, right = np.linalg.svd(np.concatenate(spanned), full_matrices=False)
    if _rank(sizes) <= fewest:
        beams = left[:, :fewest].reshape(carriers, -1, fewest) * np.sqrt(carriers)
        weights = sizes[:fewest, None] * right[:fewest] @ rest / np.sqrt(carriers)
        mixed = replace(plan, beams=beams[None], weights=weights[None])
        if _suits_receivers(mixed):
            return mixed

    beams = _smoothest(directions[..., :fewest])
    weights = beams.conj().mT @ precoder_of(plan)
    return replace(plan, beams=beams[None], weights=weights[None], scale=np.ones((1, carriers)))


def _suits_receivers(plan: TransmitPlan) -> bool:
    """False if the pilots are much weaker than the data, as a dropped stream may leave them."""
    weights = plan.carrier_weights[0]
    return bool(np.vdot(weights, weights).real <= _MOST_WEIGHT_POWER * len(weights))


def _rank(singular_values: Real) -> int:
    """The highest rank of the matrices with these ``[..., values]``, largest first."""
    return int((singular_values > _ROUNDING * singular_values[..., :1]).sum(axis=-1).max())


def _smoothest(bases: Complex) -> Complex:
    """Orthonormal ``[carriers, tx, beams]``, each rotated in its span to match the one before."""
    left, _, right = np.linalg.svd(bases[1:].conj().mT @ bases[:-1])
    rotations = [np.eye(bases.shape[2])]
    for step in left @ right:
        rotations.append(step @ rotations[-1])
    return bases @ np.array(rotations)
