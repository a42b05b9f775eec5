"""Polynomial fits whose degree the data choose."""

from functools import lru_cache

import numpy as np

from baseband.arrays import Real
from baseband.kernels.jit import kernel

# What one more basis function must explain, in noise variances. Stein's unbiased risk estimate
# gives 2; a little more keeps chance from adding terms.
TERM_PENALTY = 2.5


@lru_cache(maxsize=32)
def polynomial_basis(points: tuple[int, ...] | range, dtype: type) -> np.ndarray:
    """Orthonormal polynomials on ``points`` as columns, by rising degree: a complete basis."""
    position = np.interp(points, (points[0], points[-1]), (-1, 1))
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(position, len(points) - 1))
    return basis.astype(np.float32).astype(dtype, order="C")  # the same values in every type


@kernel
def terms_to_keep(energy: Real) -> tuple[int, float]:
    """How many leading terms give the least expected error, and the score of those terms.

    ``energy`` is each term's squared coefficient over its noise variance. The score is the energy
    of the kept terms, minus a penalty for each.
    """
    kept, best, score = 1, -np.inf, 0.0
    for term in range(len(energy)):
        score += energy[term] - TERM_PENALTY
        if score > best:
            kept, best = term + 1, score
    return kept, best


def smooth_phase(phase: Real, variance: float) -> tuple[Real, float]:
    """The smoothed ``[symbols]`` phase, and its mean slope. A straight line always passes."""
    return _fitted(phase, polynomial_basis(range(len(phase)), float), variance)


@kernel
def _fitted(values: Real, basis: Real, variance: float) -> tuple[Real, float]:
    count = len(values)
    terms, fit = np.zeros(count), np.zeros(count)
    for at in range(count):
        for term in range(count):
            terms[term] += basis[at, term] * values[at]
    kept, _ = terms_to_keep(terms[1:] ** 2 / variance)
    for at in range(count):
        for term in range(1 + kept):
            fit[at] += basis[at, term] * terms[term]
    return fit, terms[1] * (basis[-1, 1] - basis[0, 1]) / (count - 1)
