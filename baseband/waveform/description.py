"""What a receiver knows about a data frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real, squared
from baseband.precoding.plan import TransmitPlan, other_groups_streams, spread_weights
from baseband.waveform.layout import FrameLayout


@dataclass(frozen=True, eq=False)
class FrameDescription:
    """How the frames after one sounding are made. It holds no channel, noise level or payload.

    Attributes:
        weights: ``M``, ``[subbands, beams, streams]``, with streams in the order of cancellation.
        scale: ``[carriers]``, the factor on ``M`` that gives each data carrier unit power.
        owners: The user of each stream, counted from 0.
        bits_per_symbol: For each stream.
        code_rates: For each stream; 1 for all on a link without a code.
        decoders: ``[streams, users]``, who must decode each stream.
        nulled: ``[beams, users]``, true where a beam has a null at the user, if that is known.
        groups: The cluster that serves each user, if there are several.
    """

    layout: FrameLayout
    weights: Complex
    scale: Real
    owners: tuple[int, ...]
    bits_per_symbol: tuple[int, ...]
    code_rates: tuple[float, ...]
    decoders: Mask
    nulled: Mask | None = None
    groups: tuple[int, ...] | None = None

    @classmethod
    def of_plan(cls, plan: TransmitPlan, layout: FrameLayout, nulled: Mask | None = None) -> Self:
        """The description of a plan for one channel, in the layout that was chosen for it."""
        owners = tuple(plan.owners[0].tolist())
        bits = tuple(plan.bits_per_symbol[0].tolist())
        rates = tuple(plan.code_rates[0].tolist())
        groups = None if plan.groups is None else tuple(plan.groups[0].tolist())
        streams = owners, bits, rates, plan.decoders[0]
        return cls(layout, plan.weights[0], plan.scale[0], *streams, nulled, groups)

    @property
    def coded(self) -> bool:
        return min(self.code_rates) < 1

    @cached_property
    def carrier_weights(self) -> Complex:
        """``scale · M``, ``[carriers, beams, streams]``."""
        return spread_weights(self.weights, self.scale)

    @cached_property
    def beam_power(self) -> Real:
        """``[beams]``, the mean power of each beam."""
        return np.einsum("cbs->b", squared(self.carrier_weights)) / len(self.scale)

    @cached_property
    def ownership(self) -> Real:
        """``[streams, users]``, 1 where the user owns the stream."""
        return np.equal.outer(self.owners, range(self.decoders.shape[1])).astype(float)

    @cached_property
    def pattern_power(self) -> Real:
        """``[beams, users]``, each entry's share of ``‖M‖²``."""
        power = squared(self.weights).sum(axis=0)
        return power @ self.ownership / power.sum()

    @cached_property
    def _sent(self) -> list[int]:
        return np.flatnonzero(self.weights.any(axis=(0, 1))).tolist()

    @cached_property
    def stream_roles(self) -> tuple[object, ...]:
        """Equal for descriptions of one layout in which each user treats each stream alike."""
        sent, decoders = tuple(self._sent), self.decoders.tobytes()
        return sent, self.owners, self.bits_per_symbol, decoders, self.groups

    def streams_of(self, user: int) -> Integer:
        """The streams that are sent to ``user``. There are none if it got no power."""
        return np.array([each for each in self._sent if self.owners[each] == user], np.int64)

    def streams_decoded_by(self, user: int) -> Integer:
        """The user's own streams, and the streams of other users that it must decode."""
        return np.array([each for each in self._sent if self.decoders[each, user]], np.int64)

    def other_groups_streams(self, user: int) -> Mask:
        """``[streams]``, true for the streams of other clusters, which ``user`` treats as noise."""
        return other_groups_streams(self.groups, self.owners, user)
