"""The result of ``pdma compare``."""

from typing import Any, Literal

from baseband.experiments.results import Result, Row, user_row
from baseband.records import Record
from baseband.study.link_study import Level


class Goodput(Record):
    """Acknowledged data over the air time, with the ends of its 95% interval."""

    goodput_bps: float
    goodput_bps_low: float | None
    goodput_bps_high: float | None


class UserShare(Goodput):
    """One user, counted from 1. ``served`` is the share of soundings in which it was sent to."""

    user: int
    bler: float | None
    served: float
    margin_db: float


class SchemeGoodput(Goodput):
    """The users' sum, and what ``adaptive.goal`` asks for.

    Attributes:
        utility_bps: For ``fair``, the geometric mean of the users' goodputs; for ``sum``, their
            weighted sum.
    """

    scheme: str
    snr_db: float
    utility_bps: float
    utility_bps_low: float | None
    utility_bps_high: float | None


class ComparePoint(SchemeGoodput):
    """One scheme at one SNR. On radios, ``snr_db`` is what the soundings measured.

    Attributes:
        capacity_bps: The sum capacity of these channels, on the payload of a frame with one beam.
        fairness: Jain's index of the users' goodputs.
        superposed: The share of soundings in which some user had to cancel another's stream.
        loop_time_s: The real time that the frames took, with sounding, design and decoding.
    """

    capacity_bps: float
    capacity_share: float
    fairness: float | None
    superposed: float
    frames: int
    air_time_s: float
    loop_time_s: float
    target_snr_db: float | None = None
    tx_gain_db: float | None = None
    users: list[UserShare]


class Difference(SchemeGoodput):
    """``scheme``'s figures minus ``baseline``'s, with intervals paired on the same channels."""

    baseline: str


class RegionPoint(Record):
    """Two users' goodputs, when a scheme maximises ``Σ weights · log goodput``."""

    scheme: str
    snr_db: float
    weights: list[float]
    goodput_bps: list[float]


class CompareResult(Result):
    """The outcome of ``compare_schemes``.

    Attributes:
        backend: What carried the samples; ``None`` at symbol level.
        failure: Why the comparison ended early, or carried nothing; otherwise ``None``.
    """

    kind: Literal["compare"] = "compare"
    level: Level
    backend: dict[str, Any] | None
    failure: str | None = None
    points: list[ComparePoint]
    differences: list[Difference]
    region: list[RegionPoint]

    def rows(self) -> list[Row]:
        """One for each point and user, with the point's own figures repeated."""
        return [
            user_row(
                {"scheme": p.scheme, "snr_db": p.snr_db} | p.model_dump(exclude={"users"}), user
            )
            for p in self.points
            for user in p.users
        ]
