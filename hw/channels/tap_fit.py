"""From a measured frequency response to taps, one sample apart."""

import numpy as np
from numpy.typing import NDArray

from hw.channels.models import Taps

_MOST_DELAY = 48
_ROUNDS = 200
# Taps this far below the whole, in power, are dropped. The noise is taken to be no lower.
_NEGLIGIBLE = 1e-7


def fitted_taps(
    response: NDArray[np.complex64], cycles_per_sample: NDArray[np.float64]
) -> tuple[Taps, float]:
    """``[..., taps]`` for ``[..., frequencies]``, and the share of the power that they miss.

    The frequencies leave the band's edges free, where plain least squares would put large values.
    So this is an MMSE fit, with a delay profile that is learnt from all entries together. The taps
    start at the first delay in use, which delays every entry alike.
    """
    reach = min(_MOST_DELAY, int(0.5 / np.median(np.diff(np.sort(cycles_per_sample))) - 0.5))
    delays = np.arange(-max(reach, 0), max(reach, 0) + 1)
    basis = np.exp(-2j * np.pi * np.outer(cycles_per_sample, delays))
    rows = response.reshape(-1, len(cycles_per_sample))
    # Each entry counts alike, or the profile would be that of the strongest user alone.
    sample = rows[:: -(-len(rows) // 4096)].astype(np.complex128)
    sample /= np.sqrt(np.mean(np.abs(sample) ** 2, axis=1, keepdims=True)) + 1e-300
    profile, noise = _delay_profile(basis, sample.T @ sample.conj() / len(sample))

    used = np.flatnonzero(profile > _NEGLIGIBLE * profile.sum())
    kept = slice(used[0], used[-1] + 1)
    taps = rows @ _mmse_filter(basis[:, kept], profile[kept], noise).T.astype(np.complex64)
    fitted = taps @ basis[:, kept].T.astype(np.complex64)
    missed = np.linalg.norm(fitted - rows) / np.linalg.norm(rows)
    return taps.reshape(*response.shape[:-1], -1), float(missed**2)


def _delay_profile(
    basis: NDArray[np.complex128], covariance: NDArray[np.complex128]
) -> tuple[NDArray[np.float64], float]:
    """The most likely powers of the taps and of the noise, by MacKay's fixed point."""
    count, delays = basis.shape
    profile, noise = np.full(delays, 1 / delays), 1e-2
    for _ in range(_ROUNDS):
        taps = _mmse_filter(basis, profile, noise)
        settled = np.maximum(np.einsum("df,fd->d", taps, basis).real, 1e-30)
        left = np.eye(count) - basis @ taps
        profile = np.maximum(((taps @ covariance) * taps.conj()).sum(axis=1).real / settled, 1e-30)
        unexplained = ((left @ covariance) * left.conj()).sum().real
        noise = max(unexplained / max(count - settled.sum(), 1e-3), _NEGLIGIBLE)
    return profile, noise


def _mmse_filter(
    basis: NDArray[np.complex128], profile: NDArray[np.float64], noise: float
) -> NDArray[np.complex128]:
    scaled = basis * np.sqrt(profile)
    gram = scaled.conj().T @ scaled + noise * np.eye(len(profile))
    return np.sqrt(profile)[:, None] * np.linalg.solve(gram, scaled.conj().T)
