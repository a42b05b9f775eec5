"""Channel estimators: from the least-squares estimate to a better one."""

from collections.abc import Callable

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.waveform.smoothing import polynomial_basis, terms_to_keep

# From ``[antennas, ports, carriers]`` estimates, their subcarrier numbers and the variance of each,
# to a better estimate and the variance that is left in it, ``[ports]``.
Estimator = Callable[[Complex, Integer, float], tuple[Complex, Real]]


def polynomial_estimate(
    estimate: Complex, carriers: Integer, variance: float
) -> tuple[Complex, Real]:
    """Fit polynomials across the band, of a degree that each port's own estimates choose.

    A flat channel keeps one term and loses nearly all its noise. A precoded one near a null can
    change on every subcarrier, and is left alone.
    """
    basis = polynomial_basis(tuple(carriers.tolist()))
    terms = estimate @ basis
    kept = terms_to_keep((np.abs(terms) ** 2).mean(axis=0) / variance)
    terms *= np.arange(len(carriers)) < kept[:, None]
    return terms @ basis.T, variance * kept / len(carriers)


def least_squares_estimate(
    estimate: Complex, carriers: Integer, variance: float
) -> tuple[Complex, Real]:
    """The estimate as it is."""
    return estimate, np.full(estimate.shape[-2], variance)


def variance_left(raw: Complex, better: Complex, variance: float) -> Real:
    """The error of ``better``, ``[ports]``, judged by how much was taken off ``raw``.

    An MMSE estimator takes off only noise, and the rest of the variance is left. Whatever is taken
    off beyond the variance must have been channel.
    """
    return np.abs(variance - squared(raw - better).mean(axis=(0, 2)))


ESTIMATORS: dict[str, Estimator] = {"polynomial": polynomial_estimate, "ls": least_squares_estimate}
