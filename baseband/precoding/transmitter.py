"""From channels to a precoder: order the users, steer the beams, share out the power."""

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.precoding.beamformers import radiated_power, zf_beams
from baseband.precoding.pattern import (
    fixed_ratio_power,
    nulled_entries,
    selected_users,
    stream_weights,
)
from baseband.precoding.policy import Policy, Precoder, spread_weights


def choose_precoder(channels: Complex, policy: Policy) -> Precoder:
    """Decide what to transmit, for each of a batch of channels.

    Args:
        channels: ``[batch, carriers, users, rx, tx]``, each user's divided by the standard
            deviation of its noise at unit radiated power. A flat channel has one carrier.
    """
    if policy.power == "min-ber":
        from baseband.precoding.min_ber.design import min_ber_precoder

        return min_ber_precoder(channels, policy)
    users = column_users(channels, policy.order)
    selected_columns = selected_users(policy.pattern)
    selected = users[:, selected_columns]
    beams = zf_beams(channels_of(channels, selected))
    if policy.power == "sum-rate":
        from baseband.precoding.sum_rate import strongest_first, sum_rate_weights

        steered = channels_of(channels, users) @ beams[:, :, None]
        weights, columns = sum_rate_weights(steered, beams, policy, selected_columns)
        return at_unit_power(beams, *strongest_first(weights, users[:, columns]), selected)
    weights, columns = fixed_ratio(policy)
    weights = np.broadcast_to(weights, (len(channels), 1, *weights.shape))
    return at_unit_power(beams, weights, users[:, columns], selected)


def fixed_ratio(policy: Policy) -> tuple[Complex, Integer]:
    """The fixed-ratio ``M``, ``[beams, streams]``, and the column of each stream.

    An independent stream that zero forcing hides from its own user is not sent.
    """
    amplitudes = np.sqrt(fixed_ratio_power(policy.pattern, policy.mu))
    if policy.streams == "independent":
        amplitudes[nulled_entries(policy.pattern)] = 0
    return stream_weights(amplitudes, policy.pattern, policy.streams)


def channels_of(channels: Complex, users: Integer) -> Complex:
    """The channels of ``[batch, count]`` users, as ``[batch, carriers, count, rx, tx]``."""
    return channels[np.arange(len(channels))[:, None], :, users].swapaxes(1, 2)


def column_users(channels: Complex, order: str) -> Integer:
    """The user in each column of the pattern, ``[batch, users]``."""
    batch, _, users = channels.shape[:3]
    if order == "gain":
        return np.argsort((np.abs(channels) ** 2).sum(axis=(1, 3, 4)), axis=1, kind="stable")
    return np.broadcast_to(np.arange(users), (batch, users))


def at_unit_power(beams: Complex, weights: Complex, owners: Integer, selected: Integer) -> Precoder:
    """The precoder with these beams and weights, scaled to radiate unit power on each carrier."""
    power = radiated_power(beams, spread_weights(weights, np.ones(beams.shape[:-2])))
    scale = np.divide(1.0, np.sqrt(power), out=np.zeros_like(power), where=power > 0)
    return Precoder(beams, weights, scale, owners, selected)
