"""Antenna clusters: split the channels among them, and join their plans into one.

The antennas, the beams and the columns of the pattern are split into equal runs. Each cluster has
an equal share of the power, and knows only the channels from its antennas to its own user group.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from baseband.arrays import Complex, Integer, squared
from baseband.precoding.plan import ClusteredPlan, TransmitPlan, in_fewest_subbands
from baseband.precoding.steering import channels_of


def group_members(channels: Complex, clusters: int, grouping: str) -> Integer:
    """The users of each group, ``[clusters, batch, members]``, in rising order.

    ``"gain"`` takes the groups of equal size with the highest sum of the users' gains in dB. In
    dB, a path loss that is the same from all clusters does not affect the choice.

    Args:
        channels: ``[batch, carriers, users, rx, tx]``.
    """
    batch, _, users = channels.shape[:3]
    members = np.tile(np.arange(users), (batch, 1))
    if grouping == "gain":
        from scipy.optimize import linear_sum_assignment  # slow to import

        gains = squared(channels).sum(axis=(1, 3)).reshape(batch, users, clusters, -1).sum(axis=3)
        levels = np.log(np.maximum(gains, 1e-300, dtype=float))
        # A cluster has one place for each member of its group.
        for row, by_place in zip(members, levels.repeat(users // clusters, axis=2), strict=True):
            row[:] = linear_sum_assignment(by_place.T, maximize=True)[1]
    return np.sort(members.reshape(batch, clusters, -1), axis=2).swapaxes(0, 1)


def cluster_channels(channels: Complex, members: Integer) -> list[Complex]:
    """Each cluster's channels to its group, scaled so that its share of the power counts as 1."""
    clusters = len(members)
    own_antennas = zip(np.split(channels, clusters, axis=4), members, strict=True)
    return [channels_of(part, users) * clusters**-0.5 for part, users in own_antennas]


def block_diagonal_plan(plans: Sequence[TransmitPlan], members: Integer) -> TransmitPlan:
    """The plan of the whole array, from the plans that were made for ``cluster_channels``.

    The clusters have different scales on a carrier, so the scales become part of ``M``. Nothing is
    sent where any cluster's plan is infeasible.
    """
    clusters, batch, size = members.shape
    amplitude = clusters**-0.5
    by_place = np.concatenate(members, axis=1)
    places = by_place.argsort(axis=1)

    def all_have(name: str) -> bool:
        return all(getattr(plan, name) is not None for plan in plans)

    def users_in(name: str) -> Integer:
        each = zip(plans, members, strict=True)
        return np.hstack([np.take_along_axis(own, getattr(plan, name), 1) for plan, own in each])

    weights = block_diagonal([plan.carrier_weights * amplitude for plan in plans])
    optional: dict[str, Any] = {}
    if all_have("bits_per_symbol"):
        optional["bits_per_symbol"] = np.hstack([plan.bits_per_symbol for plan in plans])
        optional["code_rates"] = np.hstack([plan.code_rates for plan in plans])
    if all_have("selected"):
        optional["selected"] = users_in("selected")
    if all_have("feasible"):
        optional["feasible"] = np.all([plan.feasible for plan in plans], axis=0)
        weights[~optional["feasible"]] = 0
    if all_have("held_weights"):
        optional["held_weights"] = block_diagonal([plan.held_weights for plan in plans]) * amplitude
    decoders = block_diagonal([plan.decoders for plan in plans])
    return ClusteredPlan(
        beams=block_diagonal([plan.beams for plan in plans]),
        weights=in_fewest_subbands(weights),
        owners=users_in("owners"),
        decoders=np.take_along_axis(decoders, places[:, None], axis=2),
        scale=np.ones((batch, weights.shape[1])),
        groups=places // size,
        **optional,
    )


def block_diagonal(blocks: Sequence[Any]) -> np.ndarray:
    """The matrices in the last two axes of ``blocks``, along the diagonal of one."""
    rows, columns = np.cumsum([(0, 0), *(block.shape[-2:] for block in blocks)], axis=0).T
    whole = np.zeros((*blocks[0].shape[:-2], rows[-1], columns[-1]), np.result_type(*blocks))
    for n, block in enumerate(blocks):
        whole[..., rows[n] : rows[n + 1], columns[n] : columns[n + 1]] = block
    return whole
