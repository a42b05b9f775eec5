"""The result of ``pdma rate``."""

from math import inf
from typing import Any, Literal

from pydantic import Field

from baseband.experiments.beam_pattern import BeamPattern
from baseband.experiments.results import Result, Row
from baseband.records import Record
from baseband.study.grid import grid_columns
from baseband.study.means import Means


class MeanRates(Record):
    """Means over drops, each with the ends of its 95% interval. Rates are in bit/s/Hz.

    An infeasible drop sends nothing: it counts with zero rates and no user served, and has no
    fairness or radiated power.

    Attributes:
        sum_rate: The paper's equation (11).
        delivered_rate: The sum of the achievable rates.
        gain_order_rate: With floors, the delivered rate if the weakest user is decoded first.
        fairness: Jain's index of the users' delivered rates within a drop.
        users_served: The number of users who get power.
        radiated_db: ``‖F M‖²`` over the noise, averaged in dB.
    """

    sum_rate: float | None
    sum_rate_low: float | None
    sum_rate_high: float | None
    delivered_rate: float | None
    delivered_rate_low: float | None
    delivered_rate_high: float | None
    gain_order_rate: float | None = None
    gain_order_rate_low: float | None = None
    gain_order_rate_high: float | None = None
    fairness: float | None
    fairness_low: float | None
    fairness_high: float | None
    users_served: float | None
    users_served_low: float | None
    users_served_high: float | None
    radiated_db: float | None
    radiated_db_low: float | None
    radiated_db_high: float | None
    infeasible_drops: int | None


def mean_rates(means: Means, users: int, *, exact: bool = False) -> dict[str, Any]:
    """The fields of ``MeanRates``. ``exact`` is as for ``Means.fields``."""
    return {
        **means.fields("sum_rate", exact=exact),
        **means.fields("delivered_rate", exact=exact),
        **means.fields("gain_order_rate", exact=exact),
        **means.fields("fairness", exact=exact, within=(0, 1)),
        **means.fields("users_served", exact=exact, within=(0, users)),
        **means.fields("radiated_db", exact=exact, within=(-inf, inf)),
        "infeasible_drops": round(means["infeasible"].total),
    }


class UserRate(Record):
    """One user, counted from 1, and its means over drops with their 95% intervals.

    Attributes:
        sum_rate: The user's terms of equation (11), summed over the beams.
        served: The share of drops in which the user gets power.
        outage: The share of drops in which the user cannot decode at its ``outage_rate``.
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
    """The result of ``rate_study``. Rates are in bit/s/Hz, and are means over the drops.

    Each mean has a 95% interval, from ``NAME_low`` to ``NAME_high``. If there are several
    ``points``, only the points have figures, and the result's own figures are ``None``.

    Attributes:
        sum_rate: The paper's equation (11).
        delivered_rate: The sum of the achievable rates.
        capacity: The sum capacity of the same drops, by dirty-paper coding.
        users: Each user's rates, and its outage probability at ``outage_rate``.
        points: The figures at each SNR and cell of the grid. Empty if neither was given.
    """

    kind: Literal["rate"] = "rate"
    outage_rate: float | list[float] | None = None
    beam_pattern: BeamPattern | None = None
    points: list[RateSweepPoint] = Field(default_factory=list)

    def rows(self) -> list[Row]:
        """One row for each point and user. The sums of a user's figures begin with ``total_``."""
        rows = []
        for point in all_points(self):
            place = grid_columns(point.settings) | {"snr_db": point.snr_db}
            totals = {
                f"total_{name}" if name in UserRate.model_fields else name: value
                for name, value in point
                if name not in ("settings", "snr_db", "users")
            }
            rows += [place | dict(user) | totals for user in point.users]
        return rows


def all_points(result: RateResult) -> list[RateSweepPoint]:
    """The result's points, or its own figures as one point."""
    own = {name: getattr(result, name) for name in RateFigures.model_fields}
    snr_db = result.scenario.channel.snr_db
    return result.points or [RateSweepPoint(settings={}, snr_db=snr_db, **own)]
