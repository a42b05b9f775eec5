"""``pdma goodput``: a comparison of the paper's three patterns, for the sum and the worst user."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from baseband.errors import InputError
from baseband.experiments.compare.contest import Contest
from baseband.experiments.compare.counts import LinkCounts
from baseband.experiments.compare.figures import goodput_fields, user_shares
from baseband.experiments.compare.setups import contest_key_uses, left_out
from baseband.experiments.compare.study import sample_warnings
from baseband.experiments.compare.time_slots import Contestant
from baseband.experiments.paper import Scheme
from baseband.experiments.results import Result, Row, user_row
from baseband.link.symbol_level.motion import fast_fading_warnings
from baseband.modulation.qam import MODULATIONS
from baseband.precoding.adaptive.orthogonal import SCHEDULED_OMA
from baseband.precoding.adaptive.schemes import OFF
from baseband.records import Record
from baseband.scenario.checks import check_link
from baseband.scenario.key_use import KeyUse, Usage, as_fixed_link
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.schema import Scenario, with_values
from baseband.study.engine import Study, Workers
from baseband.study.grid import GridCell, Snrs, check_count, snr_values
from baseband.study.link_study import Route

MAX_DROPS = 100_000


class UserGoodput(Record):
    """One user at one point.

    Attributes:
        modulation: The user's most frequent modulation. ``code_rate`` is the mean rate with it.
        air_time: The share of the time in which the user was served.
    """

    user: int
    modulation: str
    code_rate: float
    air_time: float
    bler: float | None
    goodput_bps: float


class GoodputPoint(Record):
    """One scheme at one SNR, set up for one ``goal``.

    Attributes:
        goodput_bps: The users' sum, or for the goal ``worst`` the worst user's goodput.
        users_per_slot: The number of users who are served together, as a rounded mean.
    """

    scheme: Scheme
    goal: Literal["sum", "worst"]
    snr_db: float
    goodput_bps: float
    goodput_bps_low: float | None
    goodput_bps_high: float | None
    users_per_slot: int | None = None
    users: list[UserGoodput]


class GoodputResult(Result):
    """The result of ``goodput_study``.

    Attributes:
        drops: The number of channels, which are the same for all points.
        points: The ``goodput_bps`` of each ``scheme``, ``goal`` and SNR, with its 95% interval.
    """

    kind: Literal["goodput"] = "goodput"
    drops: int
    points: list[GoodputPoint]

    def rows(self) -> list[Row]:
        """One row for each point and user."""
        return [
            user_row(point.model_dump(exclude={"users"}), user)
            for point in self.points
            for user in point.users
        ]


def _key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    yield KeyUse(["adaptive"], "here; use `pdma compare`", used=["adaptive.target_bler"])
    perfect = ["link.csi"] if scenario.link.csi == "perfect" else []
    yield KeyUse(["link.csi", "link.estimator"], "on `pdma goodput`, with its perfect CSI", perfect)
    if scenario.link.code == "none":
        yield KeyUse(["link.code"], "on `pdma goodput`, which always has a code")
    yield KeyUse(["pattern.scheme"], "on `pdma goodput`, which tries each scheme")
    yield from contest_key_uses(scenario, "on `pdma goodput`, which sends no waveform")


USAGE = Usage(["adaptive"], _key_uses)


class GoodputStudy(Study[Contest, GoodputResult]):
    """A contest at symbol level in which each pattern takes part once for each goal."""

    kind = "goodput"

    def __init__(self, scenario: Scenario, snr_db: Snrs, drops: int) -> None:
        check_count("drops", drops, MAX_DROPS)
        given = USAGE.ready(with_values(as_fixed_link(scenario), {"adaptive.scheme": "pattern"}))
        ideal = {"link.code": "ldpc", "link.csi": "perfect", "adaptive.scheme": OFF}
        scenario = with_values(given, ideal)
        alike = {"adaptive.weights": None, "adaptive.min_rate_bps": 0.0}
        adaptive = with_values(scenario, {"adaptive.scheme": "pattern"} | alike)
        check_link(adaptive)
        links = [Contestant("oma", adaptive, SCHEDULED_OMA)]
        warnings = fast_fading_warnings(scenario)
        for name in ("pnoma", "pdma"):
            keys = {} if name == "pdma" and scenario.pattern.matrix else {"pattern.scheme": name}
            try:
                with_pattern = load_scenario(adaptive, keys)
                check_link(with_pattern)
                links.append(Contestant(name, with_pattern))
            except InputError as error:
                warnings.append(left_out(name, error))
        contestants = [
            Contestant(link.name, with_values(link.scenario, {"adaptive.goal": goal}), link.scheme)
            for link in links
            for goal in ("sum", "max-min")
        ]

        frames, snrs = drops * scenario.waveform.sounding_interval, snr_values(snr_db)
        cell = GridCell({}, adaptive)
        points = [Contest(cell, snr, contestants, frames, Route()) for snr in snrs]
        warnings += [*USAGE.warnings(given), *sample_warnings(points[0], "--drops")]
        super().__init__(scenario, points, [scenario], [self.kind, snrs, frames], warnings)

    def result(self) -> GoodputResult:
        points = [_point(*entry) for contest in self.points for entry in contest.entries]
        return GoodputResult(**self.result_fields(), drops=self.points[0].soundings, points=points)


def goodput_study(
    scenario: ScenarioSource = "paper-3x5",
    snr_db: Snrs = "0:30:5",
    *,
    drops: int = 200,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> GoodputResult:
    """Compare OMA, power NOMA and PDMA with the scenario's own beams and power policy.

    Each is an adaptive link at symbol level with perfect CSI, once for the sum and once for the
    worst user. OMA also has a scheduler. ``compare_schemes`` optimises the beams too.

    Args:
        scenario: Anything that ``load_scenario`` takes. Its ``pattern.matrix`` is PDMA's pattern.
        snr_db: Numbers, or a text such as ``"0:30:5"``, whose end is included.
        drops: The number of channels for each point.
        workers: Processes to use; by default one for each core. The result is the same for any.
        progress: Called with the drops done and those in all, over all points.
    """
    study = GoodputStudy(load_scenario(scenario), snr_db, drops)
    return study.complete(Workers(workers), progress=progress)


def _point(contestant: Contestant, counts: LinkCounts) -> GoodputPoint:
    scenario, users = contestant.scenario, []
    for share, used in zip(user_shares(scenario, counts), counts.mcs, strict=True):
        modulation, code_rate = _usual_mcs(used)
        user = UserGoodput(
            user=share.user,
            modulation=modulation,
            code_rate=code_rate,
            air_time=round(share.served, 4),
            bler=share.bler,
            goodput_bps=share.goodput_bps,
        )
        users.append(user)
    for_sum = scenario.adaptive.goal == "sum"
    fields = goodput_fields("goodput_bps", np.sum if for_sum else np.min, scenario, counts)
    fields |= {"scheme": contestant.name, "goal": "sum" if for_sum else "worst", "users": users}
    users_per_slot = round(sum(counts.served) / counts.soundings)
    return GoodputPoint(**fields, snr_db=scenario.channel.snr_db, users_per_slot=users_per_slot)


def _usual_mcs(used: dict[str, int]) -> tuple[str, float]:
    rates: dict[int, list[float]] = {}
    for key, count in used.items():
        bits, rate = key.split(", ")
        rates.setdefault(int(bits), []).extend([float(rate)] * count)
    if not rates:
        return "none", 0.0
    usual = max(rates, key=lambda bits: len(rates[bits]))
    return MODULATIONS[usual], round(float(np.mean(rates[usual])), 2)
