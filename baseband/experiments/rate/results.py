"""The result of ``pdma rate``."""

from typing import Any, Literal

from pydantic import Field

from baseband.experiments.beam_pattern import BeamPattern
from baseband.experiments.rate.drops import MeanRates
from baseband.experiments.results import Result, Row
from baseband.records import Record
from baseband.study.grid import grid_columns


class UserRate(Record):
    """One user's means over drops, with the ends of their 95% intervals.

    Attributes:
        user: Counted from 1.
        sum_rate: The user's terms of equation (11), summed over the beams.
        served: The share of drops in which the user gets power.
        outage: The share in which it cannot decode, when each user is sent at its ``outage_rate``.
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


class RateFigures(MeanRates):
    """The figures of one scenario at one SNR.

    Attributes:
        needed_snr_db: A ``channel.snr_db`` that makes the infeasible drops feasible. ``None`` if
            there are none, or if no power would do.
        capacity: The most that any scheme could deliver on these drops, by dirty-paper coding.
            With ``adaptive.weights`` it is the most that ``weighted_rate`` could be.
        weighted_rate: The delivered rates' sum with those weights.
    """

    drops: int | None
    needed_snr_db: float | None = None
    capacity: float | None = None
    capacity_low: float | None = None
    capacity_high: float | None = None
    weighted_rate: float | None = None
    weighted_rate_low: float | None = None
    weighted_rate_high: float | None = None
    users: list[UserRate]


class RateSweepPoint(RateFigures):
    """One point of a sweep. ``settings`` holds its value of each key of the grid."""

    settings: dict[str, Any]
    snr_db: float


class RateResult(RateFigures, Result):
    """The outcome of ``rate_study``.

    With one point, the result's own figures and its ``scenario`` are that point's. With several,
    its own figures are ``None``, ``users`` is empty, and ``scenario`` is what the points change.

    Attributes:
        outage_rate: One rate for all users, or a list with each user's rate.
        points: Empty unless SNRs or a grid were given.
    """

    kind: Literal["rate"] = "rate"
    outage_rate: float | list[float] | None = None
    beam_pattern: BeamPattern | None = None
    points: list[RateSweepPoint] = Field(default_factory=list)

    def rows(self) -> list[Row]:
        """One for each user. A sweep has one for each point and user, as ``point_rows`` gives."""
        if self.points:
            return point_rows(self)
        return [{"snr_db": self.scenario.channel.snr_db, **dict(user)} for user in self.users]


def point_rows(result: RateResult) -> list[Row]:
    """Each point's settings, one user's figures, and the point's figures.

    A name that both have is the user's, as in the rows of one study. The point's gets ``total_``.
    """
    figures = {name: getattr(result, name) for name in RateFigures.model_fields}
    only_point = RateSweepPoint(settings={}, snr_db=result.scenario.channel.snr_db, **figures)
    rows = []
    for point in result.points or [only_point]:
        place = grid_columns(point.settings)
        totals = {
            f"total_{name}" if name in UserRate.model_fields else name: value
            for name, value in point
            if name not in ("settings", "snr_db", "users")
        }
        rows += [place | {"snr_db": point.snr_db} | dict(user) | totals for user in point.users]
    return rows
