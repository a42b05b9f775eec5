"""What a plan achieves on each of a batch of channels."""

from dataclasses import dataclass

import numpy as np

from baseband.analysis.rates import decoded_rates, delivered_rates, equivalent_gains, paper_rates
from baseband.arrays import Complex, Integer, Mask, Real, squared
from baseband.detection.other_groups import rejection_filter
from baseband.precoding.plan import TransmitPlan, radiated_power
from baseband.precoding.policy import Policy
from baseband.precoding.steering import reached_entries


@dataclass(frozen=True)
class DropRates:
    """Rates in bit/s/Hz, averaged over the carriers. An infeasible drop sends nothing.

    Attributes:
        paper: ``[drops, users]``, each user's terms of equation (11).
        delivered: ``[drops, users]``.
        gain_order: ``[drops]``, the sum of the rates that are delivered if codewords are decoded
            weakest user first. NaN unless the policy has floors, which is where the order matters.
        served: ``[drops, users]``, whether a user has any power.
        radiated: ``[drops]``, ``‖F M‖²``.
        feasible: ``[drops]``.
    """

    paper: Real
    delivered: Real
    gain_order: Real
    served: Mask
    radiated: Real
    feasible: Mask


def time_shared(parts: list[DropRates], slots: Integer) -> DropRates:
    """The means over equal time slots, where ``slots[i]`` lists the users of ``parts[i]``."""
    shape = (len(parts[0].feasible), slots.max() + 1)
    paper, delivered = np.zeros(shape), np.zeros(shape)
    served = np.zeros(shape, dtype=bool)
    for part, users in zip(parts, slots, strict=True):
        paper[:, users] += part.paper / len(parts)
        delivered[:, users] += part.delivered / len(parts)
        served[:, users] |= part.served
    radiated = np.mean([part.radiated for part in parts], axis=0)
    feasible = np.logical_and.reduce([part.feasible for part in parts])
    gain_order = np.mean([part.gain_order for part in parts], axis=0)
    return DropRates(paper, delivered, gain_order, served, radiated, feasible)


def effective_channels(channels: Complex, plan: TransmitPlan) -> Complex:
    """``G_k F``, ``[batch, carriers, users, rx, beams]``, for the plan of a fixed pattern.

    With several clusters it is what a user has after its filter against the other groups: its own
    cluster's beams, in white noise. The rates of one cluster then hold as they are.
    """
    effective = channels @ plan.beams[:, :, None]
    if plan.groups is None:
        return effective
    beams = effective.shape[4]
    senders = np.arange(beams) * (plan.groups.max() + 1) // beams
    own = (plan.groups[:, :, None] == senders)[:, None, :, None]
    interference = (effective * ~own) @ plan.carrier_weights[:, :, None]
    return rejection_filter(interference) @ (effective * own)


def plan_rates(
    channels: Complex, plan: TransmitPlan, policy: Policy, total_power: float
) -> DropRates:
    """The rates of a plan on the channels that it was made for, with ``P_sum`` over the noise."""
    effective, weights = effective_channels(channels, plan), plan.carrier_weights
    delivered = decoded_rates(effective, weights, plan.owners[:, None], plan.decoders[:, None])

    gain_order = np.full(len(channels), np.nan)
    if (policy.min_rate or policy.epsilon) and "min_rate" in policy.power.keys:
        gain_order = _rates_in_gain_order(effective, plan).sum(axis=2).mean(axis=1)

    # Equation (8) counts power in units of the noise.
    held = weights if plan.held_weights is None else plan.held_weights
    gains = equivalent_gains(effective / np.sqrt(total_power), held * np.sqrt(total_power))
    gains *= reached_entries(effective, plan.beams)[:, None]
    ownership = plan.owners[:, None, :, None] == np.arange(channels.shape[2])
    powers = total_power * squared(weights) @ ownership.astype(float)
    return DropRates(
        paper=paper_rates(gains, powers).sum(axis=2).mean(axis=1),
        delivered=delivered.mean(axis=1),
        gain_order=gain_order,
        served=powers.any(axis=(1, 2)),
        radiated=total_power * radiated_power(plan.beams, weights).mean(axis=1),
        feasible=plan.feasible,
    )


def _rates_in_gain_order(effective: Complex, plan: TransmitPlan) -> Real:
    """The delivered rates with the streams in the order of equation (10), by their owners' gain."""
    weights = plan.carrier_weights
    arriving = squared(effective @ weights[:, :, None]).sum(axis=(1, 3))
    own = np.take_along_axis(arriving, plan.owners[:, None], axis=1)[:, 0]
    order = np.argsort(own / (squared(weights).sum(axis=(1, 2)) + 1e-300), axis=1, kind="stable")
    weights = np.take_along_axis(weights, order[:, None, None], axis=3)
    return delivered_rates(effective, weights, np.take_along_axis(plan.owners, order, 1)[:, None])
