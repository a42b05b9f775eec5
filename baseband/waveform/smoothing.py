"""Taking noise out of an estimate, as far as the estimate itself shows to be safe."""

from functools import lru_cache

import numpy as np

from baseband.arrays import Integer, Real

# What one more basis function must explain, in noise variances. Stein's unbiased risk estimate
# gives 2; a little more keeps chance from adding terms.
TERM_PENALTY = 2.5
# The sum of more terms than this would show an error in the noise level, and not the channel.
_MOST_FOLLOWING = 30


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
    scores = np.add.accumulate(energy - TERM_PENALTY, axis=-1, dtype=float)
    return scores.argmax(axis=-1) + 1, np.maximum.reduce(scores, axis=-1)


def error_of_fit(energy: Real, kept: Integer, antennas: int) -> Real:
    """The error of a fit with ``kept`` of its ``[ports, terms]``, in the noise of one term.

    Each term that is kept brings its noise. A fit that is more than a constant has two further
    errors. Its last term may have been kept because its noise was high. And the next terms still
    hold some of the channel, which shows as energy over that of the noise.
    """
    errors = kept.astype(float)
    for port, count in enumerate(kept.tolist()):
        if count > 1:
            following = energy[port, count : count + min(3 * (count - 1), _MOST_FOLLOWING)].tolist()
            dropped = max(sum(following) - len(following), 0)
            errors[port] = min(count + 1 + 1 / antennas + dropped, energy.shape[1])
    return errors


def smooth_phase(phase: Real, variance: float) -> Real:
    """Smooth a phase over the symbols of a frame. A straight line always passes."""
    basis = polynomial_basis(range(len(phase)), float)
    terms = phase.dot(basis)
    kept = 2 + int(np.add.accumulate(terms[1:] ** 2 - TERM_PENALTY * variance).argmax())
    return basis[:, :kept].dot(terms[:kept])
