"""What the transmitter decides from the channels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Integer, Mask, Real, squared

_LEFT_OUT: Any = None


@dataclass(frozen=True, eq=False)
class TransmitPlan:
    """``x = F (scale · M) s`` on each carrier, equations (2) and (4), for a batch of channels.

    Users count from 0. A user who owns no stream that is sent gets nothing in the frame. Your own
    scheme gives the first three or four fields, and the link fills in the rest.

    Attributes:
        beams: ``F``, ``[batch, carriers, tx, beams]``.
        weights: ``M``, ``[batch, subbands, beams, streams]``. Streams are in the order of
            cancellation. A stream whose weights are all zero is not sent.
        owners: ``[batch, streams]``, the user whose data each stream carries.
        decoders: ``[batch, streams, users]``, who must decode each stream: its owner, and the
            users who cancel it. A receiver may cancel further streams if it can.
        bits_per_symbol: ``[batch, streams]``.
        code_rates: ``[batch, streams]``; 1 where there is no code.
        scale: ``[batch, carriers]``, the factor on ``M`` that sets each carrier's power.
        selected: ``[batch, beams]``, the user that each beam of a pattern is steered to.
        feasible: ``[batch]``, false where the policy's constraints cannot be satisfied. Nothing is
            sent there.
        held_weights: The scaled ``M``, ``[batch, 1 or carriers, beams, any]``, from which the
            policy computed the ``h`` of equation (8). ``None`` means that it is ``weights``.
    """

    beams: Complex
    weights: Complex
    owners: Integer
    decoders: Mask = _LEFT_OUT
    bits_per_symbol: Integer = _LEFT_OUT
    code_rates: Real = _LEFT_OUT
    _: KW_ONLY
    scale: Real = _LEFT_OUT
    selected: Integer = _LEFT_OUT
    feasible: Mask = _LEFT_OUT
    held_weights: Complex | None = None
    groups = cast("Integer | None", None)  # only a ClusteredPlan has them

    @property
    def carrier_weights(self) -> Complex:
        """``scale · M``, ``[batch, carriers, beams, streams]``."""
        scale = np.ones(self.beams.shape[:2]) if self.scale is None else self.scale
        return spread_weights(self.weights, scale)


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusteredPlan(TransmitPlan):
    """The plan of several clusters. A user never cancels the streams of another group.

    Attributes:
        groups: ``[batch, users]``, the cluster that serves each user.
    """

    groups: Integer | None = None


def silent_plan(shape: tuple[int, ...]) -> TransmitPlan:
    """For ``[carriers, users, rx, tx]`` channels, a plan with one stream, which has no power."""
    carriers, users, _, tx = shape
    return TransmitPlan(
        beams=np.zeros((1, carriers, tx, 1), complex),
        weights=np.zeros((1, 1, 1, 1), complex),
        owners=np.zeros((1, 1), int),
        decoders=np.eye(1, users, dtype=bool)[None],
        scale=np.zeros((1, carriers)),
    )


def joined_plans(plans: Sequence[TransmitPlan]) -> TransmitPlan:
    """The batches of all ``plans``, in order."""
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(plan, name) for plan in plans])
        for name, first in vars(plans[0]).items()
        if first is not None
    }
    return replace(plans[0], **joined)


def subband_of_carrier(carriers: int, subbands: int) -> Integer:
    """The subband of each carrier: runs of neighbours, as equal in size as they can be."""
    return np.arange(carriers) * subbands // carriers


def spread_weights(weights: Complex, scale: Real) -> Complex:
    """``[..., subbands, beams, streams]`` weights on each of the ``[..., carriers]``, scaled."""
    subbands = weights.shape[-3]
    if subbands > 1:
        weights = weights[..., subband_of_carrier(scale.shape[-1], subbands), :, :]
    return weights * scale[..., None, None]


def radiated_power(beams: Complex, weights: Complex) -> Real:
    """``‖F M‖²`` for ``[..., tx, beams]`` and ``[..., beams, streams]``."""
    parts = np.ascontiguousarray(beams @ weights, np.complex128).view(np.float64)
    return np.einsum("...ij,...ij->...", parts, parts)


def unit_scale(beams: Complex, weights: Complex, *, radiated: bool = True) -> Real:
    """The factor on ``M``, ``[batch, carriers]``, that makes ``‖F M‖²`` 1, or else ``‖M‖²``.

    It is 0 on a carrier that has no power.
    """
    spread = spread_weights(weights, np.ones(beams.shape[:-2]))
    power = radiated_power(beams, spread) if radiated else squared(spread).sum(axis=(-1, -2))
    return np.divide(1.0, np.sqrt(power), out=np.zeros_like(power), where=power > 0)


def at_unit_power(plan: TransmitPlan) -> TransmitPlan:
    """The plan with its ``unit_scale``. With several clusters, each gets an equal share."""
    if plan.groups is None:
        return replace(plan, scale=unit_scale(plan.beams, plan.weights))
    ones = np.ones(plan.beams.shape[:2])
    weights = spread_weights(plan.weights, ones)
    senders = np.take_along_axis(plan.groups, plan.owners, axis=1)
    # For each stream, the power of its whole cluster over that cluster's share.
    power = squared(plan.beams @ weights).sum(axis=2) @ (senders[:, None] == senders[..., None])
    power *= plan.groups.max() + 1
    factors = np.divide(1.0, np.sqrt(power), out=np.zeros_like(power), where=power > 0)
    return replace(plan, weights=in_fewest_subbands(weights * factors[:, :, None]), scale=ones)


def in_fewest_subbands(weights: Complex) -> Complex:
    """``[batch, carriers, beams, streams]`` weights as one subband, if all carriers' are equal."""
    return weights[:, :1] if np.allclose(weights, weights[:, :1], rtol=1e-12, atol=0) else weights


def other_groups_streams(groups: ArrayLike | None, owners: ArrayLike, user: int) -> Mask:
    """``[streams]``, true for those that ``user`` never cancels. The arrays are of one channel."""
    if groups is None:
        return np.zeros(np.shape(owners), bool)
    by_user = np.asarray(groups)
    return np.asarray(by_user[np.asarray(owners)] != by_user[user])


def precoder_of(plan: TransmitPlan) -> Complex:
    """``F (scale · M)``, ``[carriers, tx, streams]``, of a plan for one channel."""
    return plan.beams[0] @ plan.carrier_weights[0]


def cancelled_streams(plan: TransmitPlan) -> Mask:
    """``[streams]``, for a plan for one channel: true where several users decode a stream."""
    return np.asarray(plan.decoders[0].sum(axis=1) > 1)


def with_streams(plan: TransmitPlan, kept: Mask) -> TransmitPlan:
    """A plan for one channel with only the ``kept`` streams and their beams, at unit power."""
    weights = plan.weights[..., kept]
    used = np.asarray(weights.any(axis=(0, 1, 3)))
    owners = plan.owners[:, kept]
    # A user who is sent nothing does not listen, and so does not limit any stream's rate.
    decoders = plan.decoders[:, kept] & np.isin(np.arange(plan.decoders.shape[2]), owners)
    beams, weights = plan.beams[..., used], weights[:, :, used]
    fewer = replace(plan, beams=beams, weights=weights, owners=owners, decoders=decoders)
    if plan.bits_per_symbol is not None:
        bits_per_symbol, code_rates = plan.bits_per_symbol[:, kept], plan.code_rates[:, kept]
        fewer = replace(fewer, bits_per_symbol=bits_per_symbol, code_rates=code_rates)
    return at_unit_power(fewer)
