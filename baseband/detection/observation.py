"""What one user receives and knows, and what is left of it after some streams are subtracted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real, squared
from baseband.detection.other_groups import rejection_filter

# A stream this far below the noise is left out, which spares `ml` the beams that are nulled.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Observation:
    """``y = H M s + w`` at one user, in blocks that each have their own channel.

    Attributes:
        received: ``y``, ``[blocks, rx, symbols]``.
        channel: ``H = G_k F``, ``[blocks, rx, beams]``.
        weights: ``M``, ``[carriers, beams, streams]``. Where there are more blocks than carriers,
            the blocks run through all the carriers again and again.
        symbol_noise: ``[symbols]``, factors on the noise variance, from bursts or from motion.
    """

    received: Complex
    channel: Complex
    weights: Complex
    noise_variance: float
    symbol_noise: Real | None = None

    def model(self) -> tuple[Complex, Complex, Complex, float]:
        """The first four arguments of a detector, with ``M`` for each block."""
        weights, repeats = self.weights, len(self.channel) // len(self.weights)
        if repeats > 1:
            weights = np.tile(weights, (repeats, 1, 1))
        return self.received, self.channel, weights, self.noise_variance

    def filtered_against(self, streams: Mask) -> "Observation":
        """The model without these ``[streams]``, which become part of the noise. It stays white."""
        if not streams.any():
            return self
        interference = _product(self.channel, self.weights[..., streams])
        filters = rejection_filter(interference, self.noise_variance)
        received, channel = filters.astype(np.complex64) @ self.received, filters @ self.channel
        return replace(self, received=received, channel=channel, weights=self.weights * ~streams)

    def responses(self) -> Complex:
        """``H M``, ``[blocks, rx, streams]``."""
        return self._responses

    @cached_property
    def _responses(self) -> Complex:
        return np.ascontiguousarray(_product(self.channel, self.weights), np.complex64)

    @cached_property
    def snrs(self) -> Real:
        """``[blocks, streams]``, each as if it were alone. A negligible stream has 0."""
        snrs = squared(self.responses()).sum(axis=1) / self.noise_variance
        return np.where(snrs > _NEGLIGIBLE, snrs, 0)


@dataclass(frozen=True, eq=False)
class Remainder:
    """Samples of an observation from which some streams have been subtracted.

    Attributes:
        received: ``[blocks, rx, vectors]``.
        streams: ``[streams]``, true for those that are still in ``received``.
        blocks: The observation's blocks that ``received`` holds.
        noise_rise: A factor on the observation's noise variance.
    """

    observed: Observation
    received: Complex
    streams: Mask
    blocks: Integer
    noise_rise: float = 1.0

    @property
    def noise_variance(self) -> float:
        return self.observed.noise_variance * self.noise_rise

    def responses(self) -> Complex:
        """``H M``, ``[blocks, rx, streams]``, with zeros for the subtracted streams."""
        responses = self.observed.responses().take(self.blocks, axis=0)
        responses[..., ~self.streams] = 0
        return responses

    def model(self) -> tuple[Complex, Complex, Complex, float]:
        """The first four arguments of a detector. Negligible streams are left out too."""
        observed, blocks = self.observed, self.blocks
        present = self.streams & (observed.snrs[blocks] > 0)
        weights = observed.weights[blocks % len(observed.weights)] * present[:, None, :]
        return self.received, observed.channel[blocks], weights, self.noise_variance


def _product(channel: Complex, weights: Complex) -> Complex:
    """``H M`` on each block, with one matrix product for all the blocks of a carrier."""
    (blocks, rx, beams), (carriers, _, streams) = channel.shape, weights.shape
    by_carrier = channel.reshape(-1, carriers, rx, beams).swapaxes(0, 1)
    products = by_carrier.reshape(carriers, -1, beams) @ weights
    return products.reshape(carriers, -1, rx, streams).swapaxes(0, 1).reshape(blocks, rx, streams)
