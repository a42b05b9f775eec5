"""Taking noise out of an estimate, as far as the estimate itself shows to be safe."""

from functools import lru_cache

import numpy as np

from baseband.arrays import Integer, Real

# What one more basis function must explain, in noise variances. Stein's unbiased risk estimate
# gives 2; a little more keeps chance from adding terms.
_TERM_PENALTY = 2.5


@lru_cache(maxsize=32)
def polynomial_basis(points: tuple[int, ...] | range, dtype: type) -> np.ndarray:
    """Orthonormal polynomials on ``points`` as columns, by rising degree: a complete basis."""
    position = np.interp(points, (points[0], points[-1]), (-1, 1))
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(position, len(points) - 1))
    return basis.astype(np.float32).astype(dtype)  # the same values in every type


def terms_to_keep(energy: Real) -> tuple[Integer, Real]:
    """How many leading terms give the least expected error, from ``[..., terms]`` energies.

    ``energy`` is each term's squared coefficient over its noise variance. With the count comes
    its score: the energy of those terms, less a penalty for each term.
    """
    scores = np.add.accumulate(energy - _TERM_PENALTY, axis=-1, dtype=float)
    return scores.argmax(axis=-1) + 1, np.maximum.reduce(scores, axis=-1)


def smooth_phase(phase: Real, variance: float) -> Real:
    """Smooth a phase over the symbols of a frame. A straight line always passes."""
    basis = polynomial_basis(range(len(phase)), float)
    terms = phase.dot(basis)
    kept = 2 + int(np.add.accumulate(terms[1:] ** 2 - _TERM_PENALTY * variance).argmax())
    return basis[:, :kept].dot(terms[:kept])
