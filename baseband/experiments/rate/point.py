"""The drops of one scenario in a rate study, and the figures that they give."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import ceil
from typing import Any

import numpy as np

from baseband.analysis.intervals import clopper_pearson
from baseband.analysis.rates import outages
from baseband.arrays import Complex, Real
from baseband.experiments.rate import drop_rates
from baseband.experiments.rate.results import RateSweepPoint, UserRate, mean_rates
from baseband.precoding.transmitter import plan_transmission, sufficient_raise_db
from baseband.scenario.parts import model_of, policy_of, transmitter_knowledge
from baseband.scenario.schema import Scenario, is_adaptive, sum_weights, with_values
from baseband.study.engine import Point, Step
from baseband.study.grid import GridCell
from baseband.study.means import Means
from hw.channels.models import spread_out

# A search for each drop is slow, so it goes in small steps that a progress bar can follow.
_SEARCH_STEP = 20
# With more entries than this in a channel, a step of a search is one drop.
_LARGE_CHANNEL = 1024
# Fairness may need time sharing, so a few channels are repeated for about this many drops.
_FAIR_DROPS = 200


@dataclass(frozen=True)
class RateTally:
    """The figures of some drops. ``raise_db`` more power makes all the drops feasible."""

    sums: Means
    users: list[Means]
    raise_db: float = 0.0

    def plus(self, later: "RateTally") -> "RateTally":
        users = [mine.plus(theirs) for mine, theirs in zip(self.users, later.users, strict=True)]
        return RateTally(self.sums.plus(later.sums), users, max(self.raise_db, later.raise_db))


class RatePoint(Point[RateTally]):
    """One cell of a grid at one SNR.

    Attributes:
        drops: As many as were asked for, or fewer if the channels would only repeat.
        shares_time: Fair weights depend on the drops before, so the steps must run in turn.
    """

    def __init__(
        self, cell: GridCell, snr_db: float, drops: int, outage_rates: Real | None
    ) -> None:
        self.settings, self._outage_rates = cell.settings, outage_rates
        self.scenario = scenario = with_values(cell.scenario, {"channel.snr_db": snr_db})
        self.tally = RateTally(Means(), [Means()] * scenario.array.users)
        model = model_of(scenario)
        self.shares_time = is_adaptive(scenario) and scenario.adaptive.goal != "sum"
        # A fixed channel has no sampling error, unless each drop draws a new CSI error.
        self._exact = not model.fading and scenario.link.csi_error_db is None
        if model.period and (model.fading or self._exact):
            passes = ceil(_FAIR_DROPS / model.period) if self.shares_time else 1
            drops = min(drops, model.period * passes)
        self.drops = drops
        self._model = spread_out(model) if drops < (model.period or 0) else model
        self._steps = self._remaining_steps()

    def progress(self) -> tuple[int, int]:
        return self.tally.sums.drops, self.drops

    def next_steps(self) -> Iterator[Step]:
        return islice(self._steps, 1 if self.shares_time else None)

    def add(self, outcome: RateTally) -> None:
        super().add(outcome)
        if self.finished:
            self._steps.close()  # frees the last batch of channels

    def user_rates(self) -> Real:
        """Each user's delivered rate, summed over the drops so far."""
        return np.array([user["delivered_rate"].total for user in self.tally.users])

    def result(self) -> RateSweepPoint:
        sums, snr_db = self.tally.sums, self.scenario.channel.snr_db
        fields = mean_rates(sums, len(self.tally.users), exact=self._exact)
        fields |= sums.fields("capacity", exact=self._exact)
        fields |= sums.fields("weighted_rate", exact=self._exact)
        if sums["infeasible"].total and self.tally.raise_db < np.inf:
            fields["needed_snr_db"] = round(snr_db + self.tally.raise_db, 9)
        fields["users"] = [self._user_result(*each) for each in enumerate(self.tally.users, 1)]
        return RateSweepPoint(settings=self.settings, snr_db=snr_db, drops=self.drops, **fields)

    def _user_result(self, user: int, means: Means) -> UserRate:
        fields: dict[str, Any] = {"user": user, "served": means["served"].mean}
        for name in ("sum_rate", "delivered_rate", "outage"):
            fields |= means.fields(name, exact=self._exact)
        if self._outage_rates is not None and not self._exact:
            interval = clopper_pearson(means["outage"].total, self.drops)
            fields["outage_low"], fields["outage_high"] = interval
        return UserRate(**fields)

    def _remaining_steps(self) -> Generator[Step, None, None]:
        """All channels come from one generator, so they are drawn here and sent to the workers."""
        scenario, first, resumed_at = self.scenario, 0, self.tally.sums.drops
        mean_gain = 1 if scenario.pattern.normalize else self._model.paper_gain
        measure = partial(_measure, scenario, self.drops, mean_gain, self._outage_rates)
        for batch in drop_rates.channel_batches(scenario, self._model, self.drops):
            size = len(batch)
            if is_adaptive(scenario) or policy_of(scenario).power.searches:
                size = 1 if batch[0, 0].size > _LARGE_CHANNEL else _SEARCH_STEP
            for channels in np.split(batch, range(size, len(batch), size)):
                if first >= resumed_at:
                    yield partial(measure, channels, first, self.user_rates())
                first += len(channels)


def _measure(
    scenario: Scenario,
    drops: int,
    mean_gain: float,
    outage_rates: Real | None,
    channels: Complex,
    first: int,
    totals: Real,
) -> RateTally:
    """One step: the figures of some channels, which start at number ``first`` of ``drops``."""
    power, raise_db = 10 ** (scenario.channel.snr_db / 10), 0.0
    channels = channels * np.sqrt(power)
    known = transmitter_knowledge(scenario, channels, [scenario.seed, first], power * mean_gain)
    by_user: dict[str, Any] = {}
    if is_adaptive(scenario):
        rates = drop_rates.adaptive_rates(scenario, channels, known, totals, first)
    else:
        policy = policy_of(scenario)
        plan = plan_transmission(known, policy)
        rates = drop_rates.plan_rates(channels, plan, policy, power)
        if not plan.feasible.all():
            raise_db = sufficient_raise_db(known[~plan.feasible], policy)
        if outage_rates is not None:
            effective = drop_rates.effective_channels(channels, plan)
            by_user["outage"] = outages(effective, plan.carrier_weights, plan.owners, outage_rates)

    sums = rates.totals()
    sums["capacity"] = drop_rates.drop_capacities(scenario, channels, first, drops)
    below_floor = (rates.delivered < scenario.pattern.min_rate * (1 - 1e-6)).any(axis=1)
    sums["below_floor"] = below_floor & rates.feasible
    if (weights := sum_weights(scenario)) is not None:
        sums["weighted_rate"] = rates.delivered @ weights
    by_user |= {"sum_rate": rates.paper, "delivered_rate": rates.delivered, "served": rates.served}
    users = [
        Means.of(len(channels), {name: values[:, user] for name, values in by_user.items()})
        for user in range(scenario.array.users)
    ]
    return RateTally(Means.of(len(channels), sums), users, raise_db)
