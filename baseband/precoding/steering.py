"""Channels seen through their beams: what the rate formulas and problem (13) start from."""

from dataclasses import dataclass, replace

import numpy as np

from baseband.analysis.rates import equivalent_gains
from baseband.arrays import Complex, Integer, Mask, Real
from baseband.precoding.pattern import fixed_ratio_power, nulled_entries, stream_weights
from baseband.precoding.policy import Policy

# A beam this far below a user's best one, in power, is a null that rounding has filled.
_NULL = 1e-12


@dataclass(frozen=True)
class Steered:
    """A batch of channels whose beams are set. Noise has unit variance.

    Attributes:
        beam_channels: ``G_k F``, ``[batch, carriers, columns, rx, beams]``.
        gram: ``Fᴴ F``, ``[batch, carriers, beams, beams]``.
        reached: ``[batch, 1, beams, columns]``, false where a beam has a null at a column's user.
        selected: ``[beams]``, the column that each beam is steered to.
        normalize: Whether ``M`` is scaled so that ``‖F M‖²`` is the total power.
    """

    beam_channels: Complex
    gram: Complex
    reached: Mask
    selected: Integer
    normalize: bool

    def part(self, drops: Mask) -> "Steered":
        """Some drops of the batch."""
        arrays = {name: getattr(self, name)[drops] for name in ("beam_channels", "gram", "reached")}
        return replace(self, **arrays)

    def radiated(self, weights: Complex) -> Real:
        """``‖F M‖²``, ``[batch, carriers]``, for ``M`` as ``[batch, 1 or carriers, ...]``."""
        return np.einsum("...ns,...ns->...", weights.conj(), self.gram @ weights).real

    def scaled(self, weights: Complex, total_power: float) -> Complex:
        """``M`` as it is sent: with ``normalize``, scaled on each carrier to radiate the total."""
        if not self.normalize:
            return weights
        power = self.radiated(weights)
        ratio = np.divide(total_power, power, out=np.zeros_like(power), where=power > 0)
        return weights * np.sqrt(ratio)[..., None, None]

    def gains(self, weights: Complex) -> Real:
        """``h²`` under ``weights``, ``[batch, carriers, beams, columns]``, with exact nulls."""
        return equivalent_gains(self.beam_channels, weights) * self.reached


def steered_channels(
    beam_channels: Complex,
    beams: Complex,
    pattern: Integer,
    selected: Integer,
    *,
    normalize: bool = True,
) -> Steered:
    """``Steered`` from ``G_k F`` and ``F``, ``[batch, carriers, tx, beams]``."""
    channels = np.ascontiguousarray(beam_channels, dtype=np.complex128)
    gram = beams.conj().swapaxes(-1, -2) @ beams
    norms = np.maximum(np.einsum("...nn->...n", gram).real, np.finfo(float).tiny)
    heard = ((np.abs(channels) ** 2).sum(axis=-2) / norms[..., None, :]).sum(axis=1, keepdims=True)
    reached = (heard > _NULL * heard.max(axis=-1, keepdims=True)).swapaxes(-1, -2)
    reached &= ~nulled_entries(pattern)
    return Steered(channels, gram, reached, selected, normalize)


def fixed_ratio_weights(
    steered: Steered, policy: Policy, total_power: float
) -> tuple[Complex, Integer]:
    """The fixed-ratio ``M`` as sent, ``[..., beams, streams]``, and the column of each stream."""
    amplitudes = np.sqrt(total_power * fixed_ratio_power(policy.pattern, policy.mu))
    weights, columns = stream_weights(amplitudes[None, None], policy.pattern, policy.streams)
    return steered.scaled(weights, total_power), columns
