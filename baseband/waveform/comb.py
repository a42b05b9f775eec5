"""From the pilots on one tooth of a comb to all data subcarriers, and the error that this adds."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.waveform.layout import FrameLayout
from baseband.waveform.smoothing import polynomial_basis

# The delay profile that the Wiener filter assumes is a sum of rectangles about delay 0. Each has a
# power, and a width as a share of fft_size / comb samples. The widest is near the Nyquist limit.
_PROFILE = ((1.0, 0.2), (0.03, 0.5), (0.001, 0.8))
# The noise that it assumes. Less would follow long delays better, and raise noise at the edges.
_NOISE = 1e-5


@dataclass(frozen=True, eq=False)
class Tooth:
    """One tooth of a comb: the ``pilots`` among all ``carriers``, as subcarrier numbers."""

    carriers: Integer
    pilots: Integer

    def interpolated(self, values: Complex) -> Complex:
        """``[..., pilots]`` as ``[..., carriers]``."""
        if len(self.pilots) == len(self.carriers):
            return values
        return values @ self._wiener

    def noise_after(self, share: Real) -> Real:
        """The share of the pilots' noise in the result, if an estimator had left ``share``."""
        return np.interp(share, *self._noise_by_terms)

    @cached_property
    def _noise_by_terms(self) -> tuple[Real, Real]:
        """The share of the noise before and after interpolation, for 0, 1, 2, ... polynomials."""
        after = squared(self.interpolated(self._polynomials.T)).mean(axis=1).cumsum()
        return np.linspace(0, 1, len(after) + 1), np.append(0, after)

    def left_out(self, channels: Complex) -> Real:
        """The error without noise, ``[..., pilots]``, after a fit of 1, 2, ... polynomials.

        It is the power of the terms that are dropped, and the aliasing of ``[..., carriers]``.
        """
        sampled = channels[..., np.searchsorted(self.carriers, self.pilots)]
        aliasing = squared(self.interpolated(sampled) - channels).mean(axis=-1, keepdims=True)
        powers = squared(sampled @ self._polynomials) / len(self.pilots)
        from_here = powers[..., ::-1].cumsum(axis=-1)[..., ::-1]
        return aliasing + from_here - powers

    @cached_property
    def _polynomials(self) -> Complex:
        return polynomial_basis(tuple(self.pilots.tolist()), np.complex64)

    @cached_property
    def _wiener(self) -> Complex:
        comb = len(self.carriers) // len(self.pilots)

        def correlation(others: Integer) -> Real:
            apart = np.subtract.outer(self.pilots, others) / comb
            return np.sum([power * np.sinc(width * apart) for power, width in _PROFILE], axis=0)

        noisy = correlation(self.pilots) + _NOISE * np.eye(len(self.pilots))
        weights = np.linalg.solve(noisy, correlation(self.carriers))
        # The weights are made to sum to 1, so that a flat channel passes unchanged.
        return (weights + (1 - weights.sum(axis=0)) / len(weights)).astype(np.complex64)


@lru_cache(maxsize=32)
def tooth_of(fft_size: int, comb: int, first: int) -> Tooth:
    """The tooth whose first pilot is on data subcarrier ``first``, counted from 0."""
    carriers = FrameLayout(fft_size).carriers
    return Tooth(carriers, carriers[first::comb])
