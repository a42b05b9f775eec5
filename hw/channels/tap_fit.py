"""An MMSE fit of delayed paths to frequency responses. Frequencies are in cycles per sample."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hw.channels.in_time import Real
from hw.channels.models import MAX_TAPS

Complex = NDArray[np.complex128]

_ROUNDS = 40
_MOST_ROWS = 4096
# Paths this far below the whole, in power, are dropped. The noise is taken to be no lower.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class PathFit:
    """How to turn responses ``[..., frequencies]`` into the gains of paths.

    Attributes:
        delays: ``[paths]``, evenly spaced, in samples.
        weights: ``[frequencies, paths]``. The gains are ``responses @ weights``.
        error: The squared error when the median frequency is predicted from all the others, as
            a share of the mean power.
    """

    delays: Real
    weights: Complex
    error: float


def unit_rows(responses: np.ndarray) -> Complex:
    """Some of ``[rows, frequencies]``, each at unit power so that weak users count too."""
    rows = responses[responses.any(axis=1)]
    if len(rows) > _MOST_ROWS:  # An even stride could take the same antenna every time.
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    rows = rows.astype(np.complex128)
    return rows / np.sqrt(np.mean(np.abs(rows) ** 2, axis=1, keepdims=True))


def delay_phasors(cycles: Real, delays: Real) -> Complex:
    """``exp(−2πj f d)``, ``[frequencies, delays]``."""
    return np.exp(-2j * np.pi * np.outer(cycles, delays))


def common_delay(rows: Complex, cycles: Real) -> int:
    """The whole delay that best explains how the phase turns from each frequency to the next."""
    gaps = np.diff(cycles)
    farthest = int(0.5 / max(gaps.min(), np.median(gaps) / 8))
    delays = np.arange(-farthest, farthest + 1.0)
    turns = np.vecdot(rows.T[1:], rows.T[:-1])
    return int(delays[(turns @ delay_phasors(gaps, delays)).real.argmax()])


def fit_paths(rows: Complex, cycles: Real, step: float = 1.0) -> PathFit:
    """Fit paths ``step`` samples apart to ``unit_rows`` at rising frequencies.

    The frequencies leave the band's edges free, where plain least squares would put large values.
    So the fit uses a delay profile, which it learns from all rows together.
    """
    covariance = rows.T @ rows.conj() / len(rows)
    # As many delays as the frequencies can resolve, around the delay that all rows share.
    reach = int(np.clip(0.5 / np.median(np.diff(cycles * step)) - 0.499, 0, MAX_TAPS // 2 - 1))
    delays = step * (common_delay(rows, cycles * step) + np.arange(-reach, reach + 1.0))
    basis = delay_phasors(cycles, delays)
    profile, precision = _delay_profile(basis, covariance)
    used = np.flatnonzero(profile > _NEGLIGIBLE * profile.sum())
    kept = slice(used[0], used[-1] + 1)
    weights = (precision @ basis[:, kept]).conj() * profile[kept]
    # With P the inverse covariance, the leave-one-out error of y[i] is (P y)[i] / P[i, i].
    errors = _quadratic_forms(precision, covariance) / precision.diagonal().real ** 2
    return PathFit(delays[kept], weights, float(np.median(errors)))


def _delay_profile(basis: Complex, covariance: Complex) -> tuple[Real, Complex]:
    """The most likely power at each delay, by MacKay's fixed point.

    Also returns the inverse of the covariance that those paths and the noise give.
    """
    count, delays = basis.shape
    profile, noise = np.full(delays, 1 / delays), 1e-2
    for _ in range(_ROUNDS):
        precision = np.linalg.inv((basis * profile) @ basis.conj().T + noise * np.eye(count))
        whitened = precision @ basis
        expected = np.vecdot(basis.T, whitened.T).real
        profile = np.maximum(profile * _quadratic_forms(whitened, covariance) / expected, 1e-30)
        noise *= _quadratic_forms(precision, covariance).sum() / precision.trace().real
        noise = max(noise, _NEGLIGIBLE)
    return profile, np.linalg.inv((basis * profile) @ basis.conj().T + noise * np.eye(count))


def _quadratic_forms(columns: Complex, matrix: Complex) -> Real:
    """``vᴴ matrix v`` for each column ``v``."""
    return np.vecdot(columns.T, (matrix @ columns).T).real
