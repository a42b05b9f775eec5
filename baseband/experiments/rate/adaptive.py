"""Gaussian rates of an adaptive scheme, drop after drop, and the capacity that bounds all."""

from dataclasses import replace

import numpy as np

from baseband.analysis.capacity import capacities
from baseband.arrays import Complex, Real
from baseband.experiments.rate.drop_rates import DropRates
from baseband.experiments.rate.drops import total_power_of
from baseband.link.goals import weights_without_floors
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import measured
from baseband.precoding.plan import TransmitPlan
from baseband.scenario.parts import error_variances, policy_of, scheme_of
from baseband.scenario.schema import Scenario, sum_weights

# The capacity takes seconds at the first count of multiplications, and minutes at the second.
_QUICK_WORK, _MOST_WORK = 4e7, 2e9


def adaptive_rates(
    scenario: Scenario, channels: Complex, known: Complex, totals: Real, first: int
) -> DropRates:
    """Plan on each of the ``known`` channels in turn, and measure on the true ``channels``.

    Args:
        totals: Each user's rates summed over the ``first`` drops before these, for the weights.
    """
    rates = np.zeros((len(channels), scenario.array.users))
    scheme, policy = scheme_of(scenario), policy_of(scenario)
    everyone = np.ones(scenario.array.users, bool)
    for drop, true in enumerate(channels):
        weights = weights_without_floors(scenario, totals, first + drop, everyone)
        believed = Objective(known[drop], error_variances(scenario, known[drop]), weights)
        plans = scheme.propose(believed, policy)
        if plans:
            best = np.argmax([weights @ _user_rates(plan, believed) for plan in plans])
            actual = replace(believed, channels=true, errors=np.zeros(len(weights)))
            rates[drop] = _user_rates(plans[best], actual)
        totals = totals + rates[drop]
    sent = np.asarray(rates.any(axis=1))
    return DropRates(
        paper=rates,
        delivered=rates,
        gain_order=np.full(len(rates), np.nan),
        served=rates > 0,
        radiated=np.where(sent, total_power_of(scenario), 0.0),
        feasible=np.ones_like(sent),
    )


def _user_rates(plan: TransmitPlan, objective: Objective) -> Real:
    stream_rates, _ = measured(plan, objective)
    return np.asarray(np.bincount(plan.owners[0], stream_rates, len(objective.weights)), float)


def drop_capacities(scenario: Scenario, channels: Complex, first: int, drops: int) -> Real:
    """The capacity of each of a batch of drops, from number ``first`` of ``drops`` on.

    Where all carriers would take long, each drop has a few, which move on from drop to drop. It is
    NaN if even that would, and for the paper's literal reading, whose power has no limit.
    """
    batch, carriers, users, rx, tx = channels.shape
    work = drops * users * rx * min(tx, users * rx) ** 2
    if work > _MOST_WORK or not scenario.pattern.normalize:
        return np.full(batch, np.nan)
    count = int(np.clip(_QUICK_WORK // work, 1, carriers))
    numbers = np.arange(batch)[:, None]
    some = (7 * (first + numbers) + np.arange(count) * carriers // count) % carriers
    return np.asarray(capacities(channels[numbers, some], sum_weights(scenario)).mean(axis=1))
