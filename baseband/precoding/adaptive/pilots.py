"""The fewest beams that carry a plan. Each beam costs pilots, and a stream does not."""

from dataclasses import replace

import numpy as np

from baseband.arrays import Complex, Real
from baseband.precoding.plan import TransmitPlan, spread_weights

# A direction that is 120 dB below the strongest is rounding.
_ROUNDING = 1e-6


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
    if count == 1 or _rank(np.linalg.svdvals(spanned[0])) == count:
        return plan

    # With fixed mixtures of the columns as beams, M needs no more subbands than it has.
    left, sizes, right = np.linalg.svd(np.concatenate(spanned), full_matrices=False)
    fixed = _rank(sizes)
    directions, carrier_sizes, _ = np.linalg.svd(spanned, full_matrices=False)
    fewest = _rank(carrier_sizes.max(axis=0))
    if not 0 < fewest < count:
        return plan
    if fixed <= fewest:
        beams = left[:, :fixed].reshape(carriers, -1, fixed) * np.sqrt(carriers)
        weights = sizes[:fixed, None] * right[:fixed] @ rest / np.sqrt(carriers)
    else:
        beams = _smoothest(directions[..., :fewest])
        weights = beams.conj().mT @ spanned @ spread_weights(rest, np.ones(carriers))
    return replace(plan, beams=beams[None], weights=weights[None])


def _rank(singular_values: Real) -> int:
    return int((singular_values > _ROUNDING * singular_values[0]).sum())


def _smoothest(bases: Complex) -> Complex:
    """Orthonormal ``[carriers, tx, beams]``, each rotated in its span to be nearest the last."""
    left, _, right = np.linalg.svd(bases[1:].conj().mT @ bases[:-1])
    rotations = [np.eye(bases.shape[2])]
    for step in left @ right:
        rotations.append(step @ rotations[-1])
    return bases @ np.array(rotations)
