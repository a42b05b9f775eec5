"""All that a receiver is told about a data frame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.precoding.policy import spread_weights
from baseband.waveform.layout import FrameLayout


@dataclass(frozen=True, eq=False)
class FrameDescription:
    """How the frames after one sounding are made. It holds no channel, noise level or payload.

    Attributes:
        weights: ``M``, ``[subbands, beams, streams]``, with streams in the order of cancellation.
        scale: ``[carriers]``, the factor on ``M`` that gives each data carrier unit power.
        owners: The user of each stream, counted from 0.
        bits_per_symbol: The bits per symbol of each stream.
    """

    layout: FrameLayout
    weights: Complex
    scale: Real
    owners: tuple[int, ...]
    bits_per_symbol: tuple[int, ...]

    @cached_property
    def carrier_weights(self) -> Complex:
        """``scale · M``, ``[carriers, beams, streams]``."""
        return spread_weights(self.weights, self.scale)

    def streams_of(self, user: int) -> Integer:
        """The streams that are sent to ``user``. There are none if it got no power."""
        return np.flatnonzero((np.array(self.owners) == user) & self.weights.any(axis=(0, 1)))
