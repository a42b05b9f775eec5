"""The result of ``pdma rate``."""

from typing import Literal

from baseband.experiments.beam_pattern import BeamPattern
from baseband.experiments.rate.drops import MeanRates
from baseband.experiments.results import Result, Row
from baseband.records import Record


class UserRate(Record):
    """One user's means over drops, with the ends of their 95% intervals.

    Attributes:
        user: Counted from 1.
        sum_rate: The user's terms of equation (11), summed over the beams.
        served: The share of drops in which the user gets power.
        outage: The share in which it cannot be given the ``outage_rate`` that all are sent at.
    """

    user: int
    sum_rate: float
    sum_rate_low: float | None
    sum_rate_high: float | None
    delivered_rate: float
    delivered_rate_low: float | None
    delivered_rate_high: float | None
    served: float
    outage: float | None = None
    outage_low: float | None = None
    outage_high: float | None = None


class RateResult(MeanRates, Result):
    """The outcome of ``rate_study``.

    Attributes:
        needed_snr_db: A ``channel.snr_db`` that makes the infeasible drops feasible. ``None`` if
            there are none, or if no power would do.
        capacity: The most that any scheme could deliver on these drops, by dirty-paper coding.
            With ``adaptive.weights`` it is the most that ``weighted_rate`` could be.
        weighted_rate: The delivered rates' sum with those weights.
    """

    kind: Literal["rate"] = "rate"
    drops: int
    needed_snr_db: float | None = None
    capacity: float | None = None
    capacity_low: float | None = None
    capacity_high: float | None = None
    weighted_rate: float | None = None
    weighted_rate_low: float | None = None
    weighted_rate_high: float | None = None
    outage_rate: float | None = None
    beam_pattern: BeamPattern | None = None
    users: list[UserRate]

    def rows(self) -> list[Row]:
        """One for each user."""
        return [{"snr_db": self.scenario.channel.snr_db, **dict(user)} for user in self.users]
