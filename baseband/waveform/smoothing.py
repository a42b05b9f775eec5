"""Taking noise out of an estimate, as far as the estimate itself shows to be safe."""

from functools import lru_cache

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power

# What one more basis function must explain, in noise variances. Stein's unbiased risk estimate
# gives 2; a little more keeps chance from adding terms.
TERM_PENALTY = 2.5
# The sum of more terms than this would show an error in the noise level, and not the channel.
_MOST_FOLLOWING = 30
# A delay is taken off only if that raises the score of the fit by this much.
_DELAY_PENALTY = 8.0


@lru_cache(maxsize=32)
def polynomial_basis(points: tuple[int, ...] | range, dtype: type) -> np.ndarray:
    """Orthonormal polynomials on ``points`` as columns, by rising degree: a complete basis."""
    position = np.interp(points, (points[0], points[-1]), (-1, 1))
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(position, len(points) - 1))
    return basis.astype(np.float32).astype(dtype)  # the same values in every type


@kernel
def terms_to_keep(energy: Real) -> tuple[int, float]:
    """How many leading terms give the least expected error.

    ``energy`` is each term's squared coefficient over its noise variance. With the count comes
    its score: the energy of those terms, less a penalty for each term.
    """
    kept, best, score = 1, -np.inf, 0.0
    for term in range(len(energy)):
        score += energy[term] - TERM_PENALTY
        if score > best:
            kept, best = term + 1, score
    return kept, best


@kernel
def keep_best_terms(tried: Complex, variance: float, delays: Integer, errors: Real) -> int:
    """For each port, choose a delay and how many of its terms to keep. Return the most kept.

    Args:
        tried: ``[delays, antennas, ports, terms]``, each with this ``variance``. The first is
            without a delay. It is overwritten with the terms that are kept, and zeros after them.
        delays: ``[ports]``, filled with the choices, and ``errors`` as by ``_error_of_fit``.
    """
    choices, antennas, ports, terms = tried.shape
    energy, most = np.zeros((choices, terms)), 1
    for port in range(ports):
        best, kept, to_beat = 0, 1, -np.inf
        for delay in range(choices):
            for term in range(terms):
                total = 0.0
                for antenna in range(antennas):
                    total += power(tried[delay, antenna, port, term])
                energy[delay, term] = total * (1 / (antennas * variance))
            count, score = terms_to_keep(energy[delay])
            if score > to_beat:
                best, kept, to_beat = delay, count, score + (0 if delay else _DELAY_PENALTY)
        for antenna in range(antennas):
            for term in range(terms):
                value = tried[best, antenna, port, term]
                tried[0, antenna, port, term] = value if term < kept else 0
        delays[port], errors[port] = best, _error_of_fit(energy[best], kept, antennas)
        most = max(most, kept)
    return most


@kernel(inner=True)
def _error_of_fit(energy: Real, kept: int, antennas: int) -> float:
    """The error of a fit with ``kept`` of its terms, in the noise of one term.

    Each term that is kept brings its noise. A fit that is more than a constant has two further
    errors. Its last term may have been kept because its noise was high. And the next terms still
    hold some of the channel, which shows as energy over that of the noise.
    """
    if kept == 1:
        return 1.0
    dropped = 0.0
    for term in range(kept, min(kept + min(3 * (kept - 1), _MOST_FOLLOWING), len(energy))):
        dropped += energy[term] - 1
    return min(kept + 1 + 1 / antennas + max(dropped, 0.0), len(energy))


def smooth_phase(phase: Real, variance: Real | float) -> Real:
    """Smooth ``[..., symbols]`` phases with ``[...]`` variances. A straight line always passes."""
    basis = polynomial_basis(range(phase.shape[-1]), float)
    # A product for each frame, so that the rounding does not depend on the batch.
    terms = phase[..., None, :] @ basis
    penalty = np.multiply(TERM_PENALTY, variance)[..., None, None]
    last = np.add.accumulate(terms[..., 1:] ** 2 - penalty, axis=-1).argmax(axis=-1, keepdims=True)
    terms[..., 1:] *= np.arange(len(basis) - 1) <= last
    return (terms @ basis.T)[..., 0, :]
