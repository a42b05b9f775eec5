"""The result of ``pdma compare``."""

from typing import Any, Literal

from pydantic import Field

from baseband.experiments.results import Result, Row, user_row
from baseband.records import Record
from baseband.study.grid import grid_columns
from baseband.study.link_study import Level


class Goodput(Record):
    """Acknowledged data bits over the air time, with the ends of the 95% interval."""

    goodput_bps: float
    goodput_bps_low: float | None
    goodput_bps_high: float | None


class UserShare(Goodput):
    """One user, counted from 1.

    Attributes:
        served: The share of soundings after which the user was sent data.
        min_rate_bps: The user's floor, or 0 if there is none.
        floor_missed: The whole interval of the user's goodput lies below the floor.
    """

    user: int
    bler: float | None
    served: float
    margin_db: float
    min_rate_bps: float = 0.0
    floor_missed: bool = False


class SchemeGoodput(Goodput):
    """The users' sum goodput, and the utility that ``adaptive.goal`` maximises.

    Attributes:
        settings: The value of each key of the grid.
        utility_bps: For ``fair``, the geometric mean of the users' goodputs; for ``sum``, their
            weighted sum; for ``max-min``, their minimum.
    """

    settings: dict[str, Any] = Field(default_factory=dict)
    scheme: str
    snr_db: float
    utility_bps: float
    utility_bps_low: float | None
    utility_bps_high: float | None


class ComparePoint(SchemeGoodput):
    """One scheme at one SNR. On radios, ``snr_db`` is what the soundings measured.

    Attributes:
        capacity_bps: The sum capacity of these channels, on the payload of a frame with one beam.
        goodput_bps_per_hz: The sum goodput over the occupied bandwidth, with all overhead.
        fairness: Jain's index of the users' goodputs.
        superposed: The share of soundings in which a user cancelled another user's stream.
        loop_time_s: The real time that the frames took, with sounding, design and decoding.
    """

    capacity_bps: float
    capacity_share: float
    goodput_bps_per_hz: float | None = None
    fairness: float | None
    superposed: float
    frames: int
    air_time_s: float
    loop_time_s: float
    target_snr_db: float | None = None
    tx_gain_db: float | None = None
    users: list[UserShare]

    def missed_floors(self) -> list[int]:
        """The users whose floors this scheme missed."""
        return [user.user for user in self.users if user.floor_missed]


class Difference(SchemeGoodput):
    """``scheme``'s figures minus ``baseline``'s, with intervals paired on the same channels."""

    baseline: str


class RegionPoint(Record):
    """Two users' goodputs, when a scheme maximises ``Σ weights · log goodput``."""

    settings: dict[str, Any] = Field(default_factory=dict)
    scheme: str
    snr_db: float
    weights: list[float]
    goodput_bps: list[float]


class CompareResult(Result):
    """The result of ``compare_schemes``.

    Attributes:
        backend: What carried the samples. ``None`` at symbol level.
        failure: Why the comparison ended early, or delivered no data. Otherwise ``None``.
        points: One for each scheme, SNR and cell of the grid: the sum ``goodput_bps``, the goal's
            ``utility_bps`` and each of the ``users``. ``_low`` and ``_high`` give 95% intervals.
        differences: For each pair of schemes, ``scheme`` minus ``baseline`` on the same channels.
        region: With two users, points on each scheme's rate region.
    """

    kind: Literal["compare"] = "compare"
    level: Level
    backend: dict[str, Any] | None
    failure: str | None = None
    points: list[ComparePoint]
    differences: list[Difference]
    region: list[RegionPoint]

    def rows(self) -> list[Row]:
        """One row for each point and user, with a column for each key of the grid."""
        rows = []
        for point in self.points:
            shared = grid_columns(point.settings) | {"scheme": point.scheme, "snr_db": point.snr_db}
            shared |= point.model_dump(exclude={"settings", "users", "goodput_bps_per_hz"})
            last = {"goodput_bps_per_hz": point.goodput_bps_per_hz}  # so columns keep places
            rows += [user_row(shared, user) | last for user in point.users]
        return rows
