"""What the transmitter is asked to do, and what it decides from the channels."""

from dataclasses import dataclass

import numpy as np

from baseband.arrays import Complex, Integer, Real


@dataclass(frozen=True)
class Policy:
    """The ``[pattern]`` choices of a scenario, with what they need to know of the receivers.

    Attributes:
        pattern: ``B``, ``[beams, columns]``.
        bits_per_symbol: Bits per symbol for each user.
        any_entry: Whether ``sum-rate`` may give power to entries outside the pattern.
        subbands: How many designs ``min-ber`` makes across the band.
    """

    pattern: Integer
    bits_per_symbol: tuple[int, ...]
    order: str = "listed"
    power: str = "fixed-ratio"
    mu: float = 0.25
    streams: str = "shared"
    detector: str = "sic"
    min_rate: float = 0.0
    epsilon: float = 0.0
    any_entry: bool = False
    subbands: int = 1


@dataclass(frozen=True)
class Precoder:
    """``x = F (scale · M) s`` on each carrier, at unit radiated power. Batch axes lead.

    Attributes:
        beams: ``F``, ``[..., carriers, tx, beams]``, with columns of unit norm.
        weights: ``M``, ``[..., subbands, beams, streams]``. Streams are in the order of
            cancellation. A stream whose weights are all zero is not sent.
        scale: ``[..., carriers]``, the factor that makes ``‖F M‖² = 1`` on each carrier.
        owners: ``[..., streams]``, the user of each stream, counted from 0.
        selected: ``[..., beams]``, the user that each beam is steered to, counted from 0.
    """

    beams: Complex
    weights: Complex
    scale: Real
    owners: Integer
    selected: Integer

    @property
    def carrier_weights(self) -> Complex:
        """``scale · M``, ``[..., carriers, beams, streams]``."""
        return spread_weights(self.weights, self.scale)


def subband_of_carrier(carriers: int, subbands: int) -> Integer:
    """The subband of each carrier: runs of neighbours, as equal in size as they can be."""
    return np.arange(carriers) * subbands // carriers


def spread_weights(weights: Complex, scale: Real) -> Complex:
    """``[..., subbands, beams, streams]`` weights on each of the ``[..., carriers]``, scaled."""
    subband = subband_of_carrier(scale.shape[-1], weights.shape[-3])
    return weights[..., subband, :, :] * scale[..., None, None]
