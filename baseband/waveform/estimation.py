"""Channel estimators: from the least-squares estimate to a better one."""

from collections.abc import Callable

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.waveform.ofdm import phasor
from baseband.waveform.smoothing import polynomial_basis, terms_to_keep

# From ``[antennas, ports, carriers]`` estimates, their subcarrier numbers and the variance of each,
# to a better estimate and the variance that is left in it, ``[ports]``.
Estimator = Callable[[Complex, Integer, float], tuple[Complex, Real]]

_FEW_TERMS = 5
# The delays to try, as radians from one subcarrier to the next, and what one must gain.
_SLOPES = np.linspace(-np.pi / 4, np.pi / 4, 9)
_DELAY_PRICE = 8.0


def polynomial_estimate(
    estimate: Complex, carriers: Integer, variance: float
) -> tuple[Complex, Real]:
    """Fit polynomials across the band, of a degree that each port's own estimates choose.

    A flat channel keeps one term and loses nearly all its noise. A precoded one near a null can
    change on every subcarrier, and is left alone. Echoes need the fewest terms about the middle of
    their span, so each port also chooses a delay to take off first.
    """
    basis = polynomial_basis(tuple(carriers.tolist()))
    terms = estimate @ basis
    kept, worth = terms_to_keep(squared(terms).mean(axis=0) / variance)
    ramp: Complex | float = 1.0
    if kept.max() > _FEW_TERMS:
        slopes = phase_slope(estimate, carriers) + _SLOPES * (kept.max() > 3 * _FEW_TERMS)
        ramps = phasor(np.outer(np.append(0, np.unique(slopes)), carriers))
        tried = (estimate * ramps.conj()[:, None, None]).reshape(-1, len(carriers))
        tried = (tried.real @ basis + 1j * (tried.imag @ basis)).reshape(-1, *estimate.shape)
        counts, worths = terms_to_keep(squared(tried).mean(axis=1) / variance)
        best = np.where(worths.max(axis=0) > worth + _DELAY_PRICE, worths.argmax(axis=0), 0)
        ports = np.arange(len(best))
        terms, kept, ramp = tried[best, :, ports].swapaxes(0, 1), counts[best, ports], ramps[best]
    terms *= np.arange(len(carriers)) < kept[:, None]
    return terms @ basis.T * ramp, variance * kept / len(carriers)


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


def phase_slope(values: Complex, carriers: Integer) -> float:
    """The mean rise in phase from one subcarrier to the next, of ``[..., carriers]`` values."""
    spread = np.zeros((*values.shape[:-1], carriers[-1] - carriers[0] + 1), dtype=np.complex64)
    spread[..., carriers - carriers[0]] = values
    slope = 0.0
    for lag in (1, 6):
        rise = np.vdot(spread[..., :-lag], spread[..., lag:])
        slope += float(np.angle(rise * np.exp(-1j * slope * lag))) / lag
    return slope
