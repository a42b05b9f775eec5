"""Channel drops, and the rates on each: of a fixed pattern, an adaptive scheme, and capacity."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from baseband.analysis.capacity import capacities
from baseband.analysis.rates import delivered_rates, equivalent_gains, jain_fairness, paper_rates
from baseband.arrays import Complex, Mask, Real, squared
from baseband.detection.other_groups import rejection_filter
from baseband.link.goals import weights_without_floors
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import measured
from baseband.precoding.plan import TransmitPlan, radiated_power
from baseband.precoding.policy import Policy
from baseband.precoding.steering import reached_entries
from baseband.scenario.parts import error_variances, policy_of, scheme_of
from baseband.scenario.schema import Scenario, layout_of, sum_weights
from hw.channels.models import ChannelModel

# Channel entries in one batch: a few megabytes, so that memory does not grow with the array.
_BATCH_ENTRIES = 2**18
_MAX_BATCH = 500
_MAX_CARRIERS = 128
# The capacity takes seconds at the first count of multiplications, and minutes at the second.
_QUICK_WORK, _MOST_WORK = 4e7, 2e9


def channel_batches(scenario: Scenario, model: ChannelModel, drops: int) -> Iterator[Complex]:
    """``drops`` channels in batches of ``[batch, carriers, users, rx, tx]``.

    They depend only on the seed, the array and the channel, so all policies see the same drops.
    A channel with one tap has one carrier. Any other has the data carriers, thinned if need be.
    """
    taps, frequencies = len(model.tap_powers), np.zeros(1)
    if taps > 1:
        carriers = layout_of(scenario).carriers
        frequencies = carriers[:: ceil(len(carriers) / _MAX_CARRIERS)] / scenario.waveform.fft_size
    amplitude = 1.0 if scenario.pattern.normalize else np.sqrt(model.paper_gain)
    entries = int(np.prod(model.shape)) * max(taps, len(frequencies))
    size = min(max(_BATCH_ENTRIES // entries, 1), _MAX_BATCH)
    rng = np.random.default_rng(scenario.seed)
    for first in range(0, drops, size):
        drawn = model.draw(rng, min(size, drops - first), first)
        yield model.response(drawn, frequencies) * amplitude


@dataclass(frozen=True)
class DropRates:
    """Rates in bit/s/Hz, averaged over the carriers. An infeasible drop sends nothing.

    Attributes:
        paper: ``[drops, users]``, each user's terms of equation (11).
        delivered: ``[drops, users]``.
        gain_order: ``[drops]``, the delivered sum rate if codewords are decoded weakest user first.
            The order matters only for a policy with floors, so it is NaN for any other.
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

    def totals(self) -> dict[str, Real | Mask]:
        """Each drop's value of the figures of ``MeanRates``."""
        return {
            "sum_rate": self.paper.sum(axis=1),
            "delivered_rate": self.delivered.sum(axis=1),
            "gain_order_rate": self.gain_order,
            "fairness": jain_fairness(self.delivered),
            "users_served": self.served.sum(axis=1),
            "radiated_db": 10 * np.log10(np.where(self.radiated > 0, self.radiated, np.nan)),
            "infeasible": ~self.feasible,
        }


def effective_channels(channels: Complex, plan: TransmitPlan) -> Complex:
    """``G_k F``, ``[batch, carriers, users, rx, beams]``, for the plan of a fixed pattern.

    With several clusters this is the channel after the user's filter against the other groups. It
    has only the beams of the user's cluster, in white noise, so one cluster's formulas apply.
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
    """The rates of a fixed pattern's plan. ``total_power`` is ``P_sum`` over the noise."""
    effective, weights = effective_channels(channels, plan), plan.carrier_weights
    delivered = delivered_rates(effective, weights, plan.owners[:, None])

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


def adaptive_rates(
    scenario: Scenario, channels: Complex, known: Complex, totals: Real, first: int
) -> DropRates:
    """Plan on each of the ``known`` channels in turn, and measure on the true ``channels``.

    Args:
        totals: Each user's rate summed over the ``first`` drops before these, for fair weights.
    """
    rates = np.zeros((len(channels), scenario.array.users))
    scheme, policy = scheme_of(scenario), policy_of(scenario)
    everyone = np.ones(scenario.array.users, bool)
    for drop, true in enumerate(channels):
        weights = weights_without_floors(scenario, totals, first + drop, everyone)
        believed = Objective(known[drop], error_variances(scenario, known[drop]), weights)
        if plans := scheme.propose(believed, policy):
            best = np.argmax([weights @ _user_rates(plan, believed) for plan in plans])
            actual = replace(believed, channels=true, errors=np.zeros(len(weights)))
            rates[drop] = _user_rates(plans[best], actual)
        totals = totals + rates[drop]
    return DropRates(
        paper=rates,
        delivered=rates,
        gain_order=np.full(len(rates), np.nan),
        served=rates > 0,
        radiated=np.where(rates.any(axis=1), 10 ** (scenario.channel.snr_db / 10), 0.0),
        feasible=np.ones(len(rates), bool),
    )


def _user_rates(plan: TransmitPlan, objective: Objective) -> Real:
    stream_rates, _ = measured(plan, objective)
    return np.asarray(np.bincount(plan.owners[0], stream_rates, len(objective.weights)), float)


def drop_capacities(scenario: Scenario, channels: Complex, first: int, drops: int) -> Real:
    """The capacity of each drop of a batch, which starts at number ``first`` of ``drops``.

    If all carriers would take long, each drop uses a few, which change from drop to drop. The
    result is NaN if even one would take too long, and for the paper's unnormalised beams.
    """
    batch, carriers, users, rx, tx = channels.shape
    work = drops * users * rx * min(tx, users * rx) ** 2
    if work > _MOST_WORK or not scenario.pattern.normalize:
        return np.full(batch, np.nan)
    count = int(np.clip(_QUICK_WORK // work, 1, carriers))
    numbers = np.arange(batch)[:, None]
    some = (7 * (first + numbers) + np.arange(count) * carriers // count) % carriers
    return np.asarray(capacities(channels[numbers, some], sum_weights(scenario)).mean(axis=1))
