"""A channel that fades within a frame, as the tracking pilots show it.

``rows`` is ``[symbols, values]``, with one value for each antenna and pilot, at the OFDM symbols
``times``. A fade is smooth, so a few polynomials in time hold it, and the others hold only noise.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from baseband.arrays import Complex, Integer, Real, energy, squared
from baseband.waveform.interpolation import jakes_correlation
from baseband.waveform.smoothing import TERM_PENALTY, polynomial_basis, smooth_phase, terms_to_keep

# A jump must change this share of the pilots' power. Dropped samples change at least twice that.
_LEAST_JUMP = 0.03
# The Doppler frequencies to try run from a few hundredths of a cycle a frame to this, in cycles a
# symbol. The header is lost well before it.
_FASTEST = 0.2
_DOPPLERS = 48


@dataclass(frozen=True)
class Motion:
    """Jakes's model, as fitted to one frame's tracking pilots.

    Attributes:
        doppler: In cycles a symbol.
        power: The power that fades at that rate, over the noise.
    """

    doppler: float
    power: float

    def variation(self, times: Real | Integer) -> float:
        """The expected power of the channel about its mean over ``times``."""
        return self.power * (1 - float(jakes_correlation(times, times, self.doppler).mean()))


class Fade(NamedTuple):
    """``rows ≈ exp(j · phase) · channel``, with a ``channel`` of so many polynomial ``terms``.

    If it ``jumps``, as where samples were dropped, that fit is a poor one.
    """

    channel: Complex
    phase: Real
    terms: int
    motion: Motion
    jumps: bool


def mean_rotation(rows: Complex, subcarriers: Integer) -> tuple[float, float]:
    """``a`` and ``b``, where a value on subcarrier ``k`` turns by ``a + b k`` radians a symbol.

    A longer lag is more exact, and is used while the channel stays correlated over it. ``rows``
    has every symbol here, with zeros where one is not to be trusted.
    """
    line = np.zeros(2)
    slopes = np.stack([np.ones(len(subcarriers)), subcarriers], axis=1)
    least = 0.0
    for lag in (lag for lag in (1, 2, 4, 8, 16) if 2 * lag < len(rows)):
        products = rows[lag:] * rows[:-lag].conj()
        turns = products.sum(axis=0)
        correlation = np.abs(turns).sum() / (np.abs(products).sum() + 1e-300)
        if not correlation > least:
            break
        least = max(least, 0.8 * correlation)
        weights = np.abs(turns) ** 0.5
        left = np.angle(turns * np.exp(-1j * lag * (slopes @ line)))
        line += np.linalg.lstsq(slopes * weights[:, None], left * weights)[0] / lag
    return float(line[0]), float(line[1])


def fit_fade(rows: Complex, times: Integer) -> Fade | None:
    """The smooth channel in ``rows``, or ``None`` if it is still, with or without a jump."""
    basis = polynomial_basis(tuple(times.tolist()), float)
    most, score, noise = _terms_needed(basis.T @ rows)
    if most == 1:
        return None
    beside_jump = _terms_beside_jump(rows / noise**0.5, basis[:, :most], score)
    if beside_jump == 1:
        return None
    # Phase noise would look like a fast fade. So take the fewest terms that are enough after the
    # common phase of their misfit is removed.
    for count in range(2, most + 1):
        phase = _common_phase(rows, basis[:, :count], noise)
        terms = basis.T @ (rows * np.exp(-1j * phase)[:, None])
        needed, _, noise = _terms_needed(terms)
        if needed <= count:
            break
    motion = _fit_jakes(squared(terms).mean(axis=1) / noise, count, times)
    return Fade(basis[:, :count] @ terms[:count], phase, count, motion, beside_jump is not None)


def _common_phase(rows: Complex, basis: Real, noise: float) -> Real:
    """The phase on each symbol that lets ``basis`` fit best, by alternating least squares."""
    phase = np.zeros(len(rows))
    power = float(energy(rows, axis=1).mean())
    for _ in range(3):
        level = rows * np.exp(-1j * phase)[:, None]
        # The constant keeps the step small in a deep fade, where it is only noise.
        phase += np.angle(np.vecdot(basis @ (basis.T @ level), level) + power / 20)
    return smooth_phase(phase, noise / (2 * power))[0]


def _terms_needed(terms: Complex) -> tuple[int, float, float]:
    """How many terms stand above the noise, their score, and the noise, from the upper half."""
    power = squared(terms).mean(axis=1)
    half = (len(power) + 1) // 2
    noise = float(power[half:].mean())
    count, score = terms_to_keep(power[:half] / noise)
    return count, score, noise


def _terms_beside_jump(rows: Complex, basis: Real, smooth_score: float) -> int | None:
    """The fewest terms that, with one jump, score better than ``basis`` alone, if any do.

    A jump at symbol ``m`` is one more basis function, which is 1 from ``m`` on. The noise is 1.
    """
    symbols, values = rows.shape
    terms = basis.T @ rows
    overlaps = np.cumsum(basis[:0:-1], axis=0)[::-1]  # [jumps, terms]
    sums = np.cumsum(rows[:0:-1], axis=0)[::-1]  # [jumps, values]
    norms = np.arange(symbols - 1.0, 0, -1)
    score = 0.0
    for count, (term, overlap) in enumerate(zip(terms, overlaps.T, strict=True), start=1):
        score += squared(term).mean() - TERM_PENALTY
        sums -= np.outer(overlap, term)
        norms = np.maximum(norms - overlap**2, 1e-3)
        gains = squared(sums).mean(axis=1) / norms
        at = int(gains.argmax())
        lead = score + gains[at] - smooth_score
        if count == 1 and lead > TERM_PENALTY:  # in doubt, the channel counts as still
            return count
        if lead > 1 + (6 * values**0.5 + 12) / values:  # more than noise gives, as in has_break
            jump = sums[at] / norms[at]
            before = basis[at, :count] @ (terms[:count] - np.outer(overlaps[at, :count], jump))
            both = squared(before).sum() + squared(before + jump).sum()
            if both - 2 * abs(np.vdot(before, before + jump)) > _LEAST_JUMP * both / 2:
                return count
    return None


def _fit_jakes(power: Real, count: int, times: Integer) -> Motion:
    """The likeliest Doppler frequency, from each term's ``power`` over the noise."""
    dopplers, spectra = _jakes_spectra(tuple(times.tolist()))
    power = power[: spectra.shape[1]]
    fading = max(float(np.sum(power[1:count] - 1)), 0.1) / spectra[:, 1:count].sum(axis=1)
    expected = 1 + fading[:, None] * spectra
    expected[:, 0] = np.maximum(expected[:, 0], power[0])  # a line of sight adds to the mean
    best = np.argmin((np.log(expected) + power / expected).sum(axis=1))
    return Motion(float(dopplers[best]), float(fading[best]))


@lru_cache(maxsize=16)
def _jakes_spectra(times: tuple[int, ...]) -> tuple[Real, Real]:
    """Doppler frequencies, and the power that each puts in each of the lower half of the terms."""
    span = times[-1] + 1
    polynomials = np.zeros(((len(times) + 1) // 2, span))
    polynomials[:, list(times)] = polynomial_basis(times, float).T[: len(polynomials)]
    by_lag = np.fft.irfft(squared(np.fft.rfft(polynomials, 2 * span)))[:, :span]
    by_lag[:, 1:] *= 2  # for the negative lags
    dopplers = np.geomspace(0.02 / span, _FASTEST, _DOPPLERS)
    spectra = j0(2 * np.pi * np.outer(dopplers, np.arange(span))) @ by_lag.T
    return dopplers, np.maximum(spectra, 0)
