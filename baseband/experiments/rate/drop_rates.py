"""What a policy achieves on each of a batch of channels."""

from dataclasses import dataclass

import numpy as np

from baseband.analysis.rates import delivered_rates, equivalent_gains, paper_rates
from baseband.arrays import Complex, Integer, Mask, Real
from baseband.precoding.beamformers import zf_beams
from baseband.precoding.pattern import selected_users
from baseband.precoding.policy import Policy
from baseband.precoding.steering import Steered, fixed_ratio_weights, steered_channels
from baseband.precoding.sum_rate import sum_rate_optimum
from baseband.precoding.transmitter import channels_of, choose_precoder, column_users


@dataclass(frozen=True)
class DropRates:
    """Rates in bit/s/Hz, averaged over the carriers. An infeasible drop sends nothing.

    Attributes:
        paper: ``[drops, users]``, each user's terms of equation (11).
        delivered: ``[drops, users]``.
        served: ``[drops, users]``, whether a user has any power.
        radiated: ``[drops]``, ``‖F M‖²``.
        feasible: ``[drops]``.
    """

    paper: Real
    delivered: Real
    served: Mask
    radiated: Real
    feasible: Mask


def joined(batches: list[DropRates]) -> DropRates:
    """The drops of all ``batches``, in order."""
    return DropRates(*map(np.concatenate, zip(*(vars(b).values() for b in batches), strict=True)))


def time_shared(turns: list[DropRates], slots: Integer) -> DropRates:
    """The means over equal time slots, where ``slots[i]`` lists the users of ``turns[i]``."""
    shape = (len(turns[0].feasible), slots.max() + 1)
    paper, delivered, served = np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=bool)
    for turn, users in zip(turns, slots, strict=True):
        paper[:, users] += turn.paper / len(turns)
        delivered[:, users] += turn.delivered / len(turns)
        served[:, users] |= turn.served
    radiated = np.mean([turn.radiated for turn in turns], axis=0)
    feasible = np.logical_and.reduce([turn.feasible for turn in turns])
    return DropRates(paper, delivered, served, radiated, feasible)


def steer(channels: Complex, policy: Policy, *, normalize: bool) -> tuple[Steered, Integer]:
    """Order the users and set the beams, for ``[drops, carriers, users, rx, tx]`` channels.

    Returns:
        The channels in column order, and the user in each column, ``[drops, columns]``.
    """
    users = column_users(channels, policy.order)
    ordered = channels_of(channels, users)
    selected = selected_users(policy.pattern)
    beams = zf_beams(ordered[:, :, selected], normalize=normalize)
    beam_channels = ordered @ beams[:, :, None]
    steered = steered_channels(beam_channels, beams, policy.pattern, selected, normalize=normalize)
    return steered, users


def steered_rates(
    steered: Steered, users: Integer, policy: Policy, total_power: float
) -> DropRates:
    """The rates of the ``fixed-ratio`` or ``sum-rate`` policy, from what ``steer`` returns."""
    if policy.power == "sum-rate":
        optimum = sum_rate_optimum(steered, policy, total_power)
        weights, columns = steered.scaled(optimum.weights, total_power), optimum.columns
        gains, feasible = optimum.gains, optimum.feasible
    else:
        weights, columns = fixed_ratio_weights(steered, policy, total_power)
        gains, feasible = steered.gains(weights), np.ones(len(users), dtype=bool)
    by_user = np.arange(len(users))[:, None], np.argsort(users, axis=1)
    paper, delivered, served = _user_rates(steered.beam_channels, weights, columns[None], gains)
    radiated = steered.radiated(weights).mean(axis=1)
    return DropRates(paper[by_user], delivered[by_user], served[by_user], radiated, feasible)


def precoded_rates(channels: Complex, policy: Policy, total_power: float) -> DropRates:
    """The rates of the precoder that a link would choose, for policies that also steer."""
    precoder = choose_precoder(channels * np.sqrt(total_power), policy)
    weights = precoder.carrier_weights * np.sqrt(total_power)
    beam_channels = channels @ precoder.beams[:, :, None]
    gains = equivalent_gains(beam_channels, weights)
    radiated = (np.abs(precoder.beams @ weights) ** 2).sum(axis=(2, 3)).mean(axis=1)
    rates = _user_rates(beam_channels, weights, precoder.owners, gains)
    return DropRates(*rates, radiated, np.ones(len(channels), dtype=bool))


def _user_rates(
    beam_channels: Complex, weights: Complex, owners: Integer, gains: Real
) -> tuple[Real, Real, Mask]:
    """Paper rates, delivered rates and who is served, each ``[drops, users]``."""
    ownership = owners[:, None, :, None] == np.arange(gains.shape[-1])
    powers = np.abs(weights) ** 2 @ ownership.astype(float)
    paper = paper_rates(gains, powers).sum(axis=2).mean(axis=1)
    delivered = delivered_rates(beam_channels, weights, owners[:, None]).mean(axis=1)
    return paper, delivered, np.broadcast_to(powers.any(axis=(1, 2)), paper.shape)
