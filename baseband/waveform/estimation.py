"""Channel estimators: from the least-squares estimate to a better one."""

import cmath
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.modulation.qam import bits_to_labels, constellation
from baseband.waveform.layout import known_bits
from baseband.waveform.ofdm import phasor
from baseband.waveform.smoothing import polynomial_basis, terms_to_keep

# From ``[antennas, ports, carriers]`` estimates, their subcarrier numbers and their variance, to a
# better estimate and the variance that is left in it, ``[ports]``.
Estimator = Callable[[Complex, Integer, float], tuple[Complex, Real]]

_FEW_TERMS = 5
# The delays to try, as radians from one subcarrier to the next.
_SLOPES = np.linspace(-np.pi / 4, np.pi / 4, 9)
# A delay is removed only if that raises the score of the fit by this much.
_DELAY_PENALTY = 8.0
# The sum of more dropped terms than this would show an error in the noise level, not the channel.
_MOST_FOLLOWING = 30
# The noise that is added to try an estimator, over the deviation of the noise that is there.
_TRIAL_DEVIATION = 0.3


def polynomial_estimate(
    estimate: Complex, carriers: Integer, variance: float
) -> tuple[Complex, Real]:
    """Fit polynomials across the band. Each port's estimates choose the degree.

    A flat channel keeps one term and loses nearly all its noise. A precoded channel near a null can
    change on every subcarrier, and is left alone. Multipath needs the fewest terms about the middle
    of its delay spread, so each port also chooses a delay to remove first.
    """
    fits, errors = _polynomial_fits(estimate[None], carriers, variance)
    return fits[0], errors[0]


def estimate_frames(
    estimator: Estimator, raw: Complex, carriers: Integer, variance: float
) -> tuple[Complex, Real]:
    """Apply an estimator to each frame of ``[frames, antennas, ports, carriers]``."""
    if estimator is polynomial_estimate:
        return _polynomial_fits(raw, carriers, variance)
    fits, errors = zip(*(estimator(each, carriers, variance) for each in raw), strict=True)
    return np.array(fits), np.array(errors)


def _polynomial_fits(raw: Complex, carriers: Integer, variance: float) -> tuple[Complex, Real]:
    """``polynomial_estimate`` with a leading axis of frames."""
    frames, antennas, ports, count = raw.shape
    basis = polynomial_basis(tuple(carriers.tolist()), np.complex64)
    # Each port is fitted alone, so the frames can lie side by side as further ports.
    tried = np.ascontiguousarray((raw @ basis).swapaxes(0, 1)).reshape(1, antennas, -1, count)
    terms, errors, kept, _ = _best_terms(tried, variance)
    terms = terms.reshape(antennas, frames, ports, count).swapaxes(0, 1)
    fits = terms[..., :_FEW_TERMS] @ basis.T[:_FEW_TERMS]
    errors = errors.reshape(frames, ports)
    for frame, lengths in enumerate(kept.reshape(frames, ports).tolist()):
        if max(lengths) > _FEW_TERMS:
            slopes = _SLOPES if max(lengths) > 3 * _FEW_TERMS else np.zeros(1)
            fits[frame], errors[frame] = _delayed_fit(raw[frame], carriers, variance, slopes)
    return fits, errors


def _delayed_fit(
    raw: Complex, carriers: Integer, variance: float, slopes: Real
) -> tuple[Complex, Real]:
    """One frame's fit. Each port removes no delay, or the mean delay plus one of ``slopes``."""
    basis = polynomial_basis(tuple(carriers.tolist()), np.complex64)
    ramps = phasor(np.append(0, phase_slope(raw, carriers) + slopes)[:, None] * carriers)
    shifted = (raw * ramps.conj()[:, None, None]).reshape(-1, len(carriers))
    terms, errors, kept, delays = _best_terms((shifted @ basis).reshape(-1, *raw.shape), variance)
    most = kept.max()
    return terms[..., :most] @ basis.T[:most] * ramps[delays], errors


@kernel
def _best_terms(tried: Complex, variance: float) -> tuple[Complex, Real, Integer, Integer]:
    """For each port, choose a delay, and how many of its terms to keep.

    Args:
        tried: ``[delays, antennas, ports, terms]``, each with this ``variance``. The first delay
            is 0.

    Returns:
        ``[antennas, ports, terms]``, with 0 for a term that is not kept. Then for each port, its
        error variance, its number of kept terms, and its delay.
    """
    choices, antennas, ports, count = tried.shape
    terms, energy = np.zeros((antennas, ports, count), tried.dtype), np.zeros((choices, count))
    errors, lengths, delays = np.zeros(ports), np.zeros(ports, np.int64), np.zeros(ports, np.int64)
    for port in range(ports):
        best, kept, to_beat = 0, 1, -np.inf
        for delay in range(choices):
            for term in range(count):
                total = 0.0
                for antenna in range(antennas):
                    total += power(tried[delay, antenna, port, term])
                energy[delay, term] = total * (1 / (antennas * variance))
            length, score = terms_to_keep(energy[delay])
            if score > to_beat:
                best, kept, to_beat = delay, length, score + (0 if delay else _DELAY_PENALTY)
        for antenna in range(antennas):
            for term in range(kept):
                terms[antenna, port, term] = tried[best, antenna, port, term]
        errors[port] = _error_of_fit(energy[best], kept, antennas) * variance / count
        lengths[port], delays[port] = kept, best
    return terms, errors, lengths, delays


@kernel(inner=True)
def _error_of_fit(energy: Real, kept: int, antennas: int) -> float:
    """The error of a fit with ``kept`` of its terms, in units of the noise of one term.

    Each kept term brings its noise. A fit that is more than a constant has two further errors. Its
    last term may have been kept because its noise was high. And the next terms still hold some of
    the channel, which shows as energy above that of the noise.
    """
    if kept == 1:
        return 1.0
    dropped = 0.0
    for term in range(kept, min(kept + min(3 * (kept - 1), _MOST_FOLLOWING), len(energy))):
        dropped += energy[term] - 1
    return min(kept + 1 + 1 / antennas + max(dropped, 0.0), len(energy))


def least_squares_estimate(
    estimate: Complex, carriers: Integer, variance: float
) -> tuple[Complex, Real]:
    """The estimate as it is."""
    return estimate, np.full(estimate.shape[-2], variance)


def with_error(
    estimate: Callable[[Complex], Complex], raw: Complex, variance: float
) -> tuple[Complex, Real]:
    """The result of a plug-in estimator, and its error variance, ``[ports]``.

    A second call, with known noise added, shows how much noise the estimator passes and how much it
    removes. If it removed more than that from ``raw``, the excess was part of the channel. The two
    calls cannot be one, because an estimator may pool all the values that it is given.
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
