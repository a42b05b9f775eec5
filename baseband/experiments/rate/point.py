"""The drops of one scenario in a rate study, and the figures that they give."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from math import ceil
from typing import Any

import numpy as np

from baseband.analysis.intervals import clopper_pearson
from baseband.analysis.rates import outages
from baseband.arrays import Complex, Real
from baseband.experiments.rate.adaptive import adaptive_rates, drop_capacities
from baseband.experiments.rate.drop_rates import effective_channels, plan_rates
from baseband.experiments.rate.drops import channel_batches, mean_rates, sum_figures, total_power_of
from baseband.experiments.rate.results import RateSweepPoint, UserRate
from baseband.precoding.transmitter import plan_transmission, sufficient_raise_db
from baseband.scenario.parts import model_of, policy_of, transmitter_knowledge
from baseband.scenario.schema import Scenario, is_adaptive, sum_weights, with_values
from baseband.study.engine import Point, Step
from baseband.study.grid import GridCell
from baseband.study.means import Means
from hw.channels.models import spread_out

# A search for each drop is slow, so it goes in small steps that a progress bar can follow.
_SEARCH_STEP = 20
# With more entries than this in a channel, a step is one drop.
_LARGE_ARRAY = 1024
# Fairness may need time sharing, so a few channels are repeated for about so many drops.
_FAIR_DROPS = 200


@dataclass(frozen=True)
class RateTally:
    """The figures of some drops.

    Attributes:
        users: Each user's own figures.
        raise_db: The rise in power that makes all infeasible drops feasible.
    """

    sums: Means = field(default_factory=Means)
    users: list[Means] = field(default_factory=list)
    raise_db: float = 0.0

    def plus(self, later: "RateTally") -> "RateTally":
        users = [mine.plus(theirs) for mine, theirs in zip(self.users, later.users, strict=True)]
        return RateTally(self.sums.plus(later.sums), users, max(self.raise_db, later.raise_db))


@dataclass(frozen=True)
class _Drops:
    """What all steps of a point share. ``gain`` is the channels' power over the model's."""

    scenario: Scenario
    count: int
    gain: float
    outage_rates: Real | None


class RatePoint(Point[RateTally]):
    """One cell of a grid at one SNR.

    Attributes:
        drops: As many as were asked for, or fewer if the channels would only repeat.
        exact: The channel is fixed, so the means have no sampling error.
        fair: Fair weights tie each drop to those before it.
    """

    def __init__(
        self, cell: GridCell, snr_db: float, drops: int, outage_rates: Real | None
    ) -> None:
        self.settings = cell.settings
        self.scenario = scenario = with_values(cell.scenario, {"channel.snr_db": snr_db})
        self.tally = RateTally(users=[Means()] * scenario.array.users)
        self.fair = is_adaptive(scenario) and scenario.adaptive.goal != "sum"
        model = model_of(scenario)
        # On a fixed channel, an error of CSI is still new in every drop.
        self.exact = not model.fading and scenario.link.csi_error_db is None
        if model.period and (model.fading or self.exact):
            passes = ceil(_FAIR_DROPS / model.period) if self.fair else 1
            drops = min(drops, model.period * passes)
        self.drops = drops
        self._model = spread_out(model) if drops < (model.period or 0) else model
        gain = total_power_of(scenario) * (1 if scenario.pattern.normalize else model.paper_gain)
        self._shared = _Drops(scenario, drops, gain, outage_rates)
        self._steps = self._remaining_steps()

    def progress(self) -> tuple[int, int]:
        return self.tally.sums.drops, self.drops

    def next_steps(self) -> Iterator[Step]:
        return islice(self._steps, 1 if self.fair else None)

    def add(self, outcome: RateTally) -> None:
        super().add(outcome)
        if self.finished:
            self._steps.close()  # frees the last batch of channels

    def user_rates(self) -> Real:
        """Each user's delivered rates, summed over the drops so far."""
        return np.array([user["delivered_rate"].total for user in self.tally.users])

    def result(self) -> RateSweepPoint:
        sums, users = self.tally.sums, self.scenario.array.users
        snr_db = self.scenario.channel.snr_db
        fields: dict[str, Any] = mean_rates(sums, users, exact=self.exact)
        fields |= sums.fields("capacity", exact=self.exact)
        fields |= sums.fields("weighted_rate", exact=self.exact)
        if sums["infeasible"].total and self.tally.raise_db < np.inf:
            fields["needed_snr_db"] = round(snr_db + self.tally.raise_db, 9)
        fields["users"] = [self._user_result(user) for user in range(users)]
        return RateSweepPoint(settings=self.settings, snr_db=snr_db, drops=self.drops, **fields)

    def _user_result(self, index: int) -> UserRate:
        means = self.tally.users[index]
        fields: dict[str, Any] = {"user": index + 1, "served": means["served"].mean}
        fields |= means.fields("sum_rate", exact=self.exact)
        fields |= means.fields("delivered_rate", exact=self.exact)
        user = UserRate(**fields)
        if self._shared.outage_rates is not None:
            user.outage = user.outage_low = user.outage_high = means["outage"].mean
            if not self.exact:
                interval = clopper_pearson(means["outage"].total, self.drops)
                user.outage_low, user.outage_high = interval
        return user

    def _remaining_steps(self) -> Generator[Step, None, None]:
        """All channels come from one generator, so they are drawn here and sent to the workers."""
        scenario = self.scenario
        slow = is_adaptive(scenario) or policy_of(scenario).power.searches
        first, resumed_at = 0, self.tally.sums.drops
        for batch in channel_batches(scenario, self._model, self.drops):
            size = len(batch)
            if slow:
                size = 1 if batch[0, 0].size > _LARGE_ARRAY else _SEARCH_STEP
            for start in range(0, len(batch), size):
                channels = batch[start : start + size]
                if first >= resumed_at:
                    yield partial(_measure, self._shared, channels, first, self.user_rates())
                first += len(channels)


def _measure(drops: _Drops, channels: Complex, first: int, totals: Real) -> RateTally:
    """One step: the figures of some channels, which are the drops from number ``first`` on."""
    scenario, raise_db = drops.scenario, 0.0
    power = total_power_of(scenario)
    channels = channels * np.sqrt(power)
    known = transmitter_knowledge(scenario, channels, [scenario.seed, first], drops.gain)
    by_user: dict[str, Any] = {}
    if is_adaptive(scenario):
        rates = adaptive_rates(scenario, channels, known, totals, first)
    else:
        policy = policy_of(scenario)
        plan = plan_transmission(known, policy)
        rates = plan_rates(channels, plan, policy, power)
        if not plan.feasible.all():
            raise_db = sufficient_raise_db(known[~plan.feasible], policy)
        if drops.outage_rates is not None:
            effective = effective_channels(channels, plan)
            by_user["outage"] = outages(
                effective, plan.carrier_weights, plan.owners, drops.outage_rates
            )

    sums = sum_figures(rates)
    sums["capacity"] = drop_capacities(scenario, channels, first, drops.count)
    below_floor = (rates.delivered < scenario.pattern.min_rate * (1 - 1e-6)).any(axis=1)
    sums["below_floor"] = below_floor & rates.feasible
    weights = sum_weights(scenario)
    if weights is not None:
        sums["weighted_rate"] = rates.delivered @ weights
    by_user |= {"sum_rate": rates.paper, "delivered_rate": rates.delivered, "served": rates.served}
    users = [
        Means.of(len(channels), {name: values[:, user] for name, values in by_user.items()})
        for user in range(scenario.array.users)
    ]
    return RateTally(Means.of(len(channels), sums), users, raise_db)
