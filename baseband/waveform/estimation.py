"""Channel estimators: from the least-squares estimate to a better one."""

import cmath
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.modulation.qam import bits_to_labels, constellation
from baseband.waveform.layout import known_bits
from baseband.waveform.ofdm import phasor
from baseband.waveform.smoothing import keep_best_terms, polynomial_basis

# From ``[antennas, ports, carriers]`` estimates, their subcarrier numbers and the variance of each,
# to a better estimate and the variance that is left in it, ``[ports]``.
Estimator = Callable[[Complex, Integer, float], tuple[Complex, Real]]

_FEW_TERMS = 5
# The delays to try, as radians from one subcarrier to the next.
_SLOPES = np.linspace(-np.pi / 4, np.pi / 4, 9)
# The noise that is added to try an estimator, over the deviation of the noise that is there.
_TRIAL_DEVIATION = 0.3


def polynomial_estimate(
    estimate: Complex, carriers: Integer, variance: float
) -> tuple[Complex, Real]:
    """Fit polynomials across the band, of a degree that each port's own estimates choose.

    A flat channel keeps one term and loses nearly all its noise. A precoded one near a null can
    change on every subcarrier, and is left alone. Multipath needs the fewest terms about the middle
    of its delay spread, so each port also chooses a delay to take off first.
    """
    basis = polynomial_basis(tuple(carriers.tolist()), np.complex64)
    delays, errors = np.empty(estimate.shape[1], np.int64), np.empty(estimate.shape[1])
    terms = np.ascontiguousarray(estimate @ basis)[None]
    most = keep_best_terms(terms, variance, delays, errors)
    ramps = None
    if most > _FEW_TERMS:
        slope = phase_slope(estimate, carriers)
        slopes = slope + _SLOPES if most > 3 * _FEW_TERMS else [slope]
        ramps = phasor(np.array([0, *slopes])[:, None] * carriers)
        shifted = (estimate * ramps.conj()[:, None, None]).reshape(-1, len(carriers))
        terms = (shifted @ basis).reshape(-1, *estimate.shape)
        most = keep_best_terms(terms, variance, delays, errors)
    better = terms[0, ..., :most] @ basis.T[:most]
    if ramps is not None:
        better *= ramps[delays]
    return better, errors * (variance / len(carriers))


def least_squares_estimate(
    estimate: Complex, carriers: Integer, variance: float
) -> tuple[Complex, Real]:
    """The estimate as it is."""
    return estimate, np.full(estimate.shape[-2], variance)


def with_error(
    estimate: Callable[[Complex], Complex], raw: Complex, variance: float
) -> tuple[Complex, Real]:
    """The result of an estimator of which nothing is known, and its error variance, ``[ports]``.

    A second call, with known noise added, shows how much noise the estimator passes and how much
    it takes off. What it took off ``raw`` beyond that, and beyond chance, must have been channel.
    """
    better = estimate(raw.copy())
    if raw.shape[-1] == 1:  # the symbol level has no use for the error
        return better, np.full(raw.shape[-2], variance)
    added = _trial_noise(raw.shape) * np.float32(_TRIAL_DEVIATION * variance**0.5)
    passed = estimate(raw + added) - better

    def power(values: Complex) -> Real:
        return squared(values).mean(axis=(0, 2))

    noise_passed = variance * power(passed) / power(added)
    noise_removed = variance * power(added - passed) / power(added)
    chance = noise_removed / math.sqrt(raw.shape[0] * raw.shape[2])
    return better, noise_passed + np.maximum(power(raw - better) - noise_removed - chance, 0)


@lru_cache(maxsize=16)
def _trial_noise(shape: tuple[int, ...]) -> Complex:
    """Noise with exactly the same power in each polynomial, so that a little of it is enough."""
    signs = known_bits("lsa-pdma estimator trial", 2 * math.prod(shape))
    terms = constellation(2)[bits_to_labels(signs, 2)].reshape(shape)
    return terms @ polynomial_basis(range(shape[-1]), np.complex64).T


ESTIMATORS: dict[str, Estimator] = {"polynomial": polynomial_estimate, "ls": least_squares_estimate}


def phase_slope(values: Complex, carriers: Integer) -> float:
    """The mean rise in phase from one subcarrier to the next, of ``[..., carriers]`` values.

    Args:
        carriers: Their subcarrier numbers: one list for all, or ``[ports, carriers]``.
    """
    places = np.atleast_2d(carriers - carriers.min())
    rows = values.reshape(-1, *places.shape)
    spread = np.zeros((*rows.shape[:2], places.max() + 1), dtype=np.complex64)
    spread[:, np.arange(len(places))[:, None], places] = rows
    spacing, slope = int(np.diff(places[0]).min()), 0.0
    for lag in (spacing, spacing * math.ceil(6 / spacing)):
        rise = complex(np.vdot(spread[..., :-lag], spread[..., lag:]))
        slope += cmath.phase(rise * cmath.exp(-1j * slope * lag)) / lag
    return slope
