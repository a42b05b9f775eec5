"""What one user receives and knows of a frame."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real, energy

# A stream this far below the noise is left out, so that `ml` does not search the nulled beams.
_NEGLIGIBLE_SNR = 1e-3


@dataclass(frozen=True, eq=False)
class Observation:
    """``y = H M s + w`` at one user, in blocks that each have one channel.

    Attributes:
        received: ``y``, ``[blocks, rx, symbols]``.
        channel: ``H = G_k F``, ``[blocks, rx, beams]``.
        weights: ``M``, ``[carriers, beams, streams]``. Block ``b`` is on carrier ``b % carriers``.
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

    def significant_model(self) -> tuple[Complex, Complex, Complex, float]:
        """``model()`` without the streams that are far below the noise."""
        received, channel, weights, noise_variance = self.model()
        significant = self.snrs() > _NEGLIGIBLE_SNR
        return received, channel, weights * significant[:, None, :], noise_variance

    @cached_property
    def responses(self) -> Complex:
        """``H M``, ``[blocks, rx, streams]``, from one matrix product for each carrier."""
        (blocks, rx, beams), (carriers, _, streams) = self.channel.shape, self.weights.shape
        by_carrier = self.channel.reshape(-1, carriers, rx, beams).swapaxes(0, 1)
        products = by_carrier.reshape(carriers, -1, beams) @ self.weights
        by_block = products.reshape(carriers, -1, rx, streams).swapaxes(0, 1)
        return by_block.astype(np.complex64, order="C").reshape(blocks, rx, streams)

    def snrs(self) -> Real:
        """``[blocks, streams]``, the SNR that each stream would have alone."""
        return energy(self.responses, axis=1) / self.noise_variance

    def without(self, cancelled: Mask, residual: Complex) -> "Observation":
        """The model of ``residual``, from which the ``cancelled`` streams were subtracted."""
        if not cancelled.any():
            return self
        return replace(self, received=residual, weights=self.weights * ~cancelled)

    def part(self, blocks: Integer, symbols: Integer) -> "Observation":
        """Only these blocks, and these symbols of each block."""
        return Observation(
            self.received.take(blocks, axis=0).take(symbols, axis=2),
            self.channel[blocks],
            self.weights[blocks % len(self.weights)],
            self.noise_variance,
            None if self.symbol_noise is None else self.symbol_noise[symbols],
        )
