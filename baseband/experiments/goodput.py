"""``pdma goodput``: a comparison of the paper's three patterns, for the sum and the worst user."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from baseband.errors import InputError
from baseband.experiments.compare.contest import Contest, Contestant
from baseband.experiments.compare.counts import LinkCounts
from baseband.experiments.compare.figures import Figure, goodput_fields, user_shares
from baseband.experiments.compare.study import contest_key_uses, repeat_warnings
from baseband.experiments.paper import Scheme
from baseband.experiments.results import Result, Row, user_row
from baseband.link.symbol_level.motion import fast_fading_warnings
from baseband.modulation.qam import MODULATIONS
from baseband.notices import notice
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

Goal = Literal["sum", "worst"]
GOALS: tuple[Goal, ...] = ("sum", "worst")
MAX_DROPS = 100_000


class UserGoodput(Record):
    """One user at one point.

    Attributes:
        modulation: The one that it had most often, and ``code_rate`` the mean rate with that.
        air_time: The share of the time in which it was on the air.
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
        goodput_bps: The users' sum, or for the goal ``worst`` the least user's mean.
        goodput_bps_low: With ``goodput_bps_high``, its 95% interval over channels.
        users_per_slot: How many users are on the air together, as a rounded mean.
    """

    scheme: Scheme
    goal: Goal
    snr_db: float
    goodput_bps: float
    goodput_bps_low: float | None
    goodput_bps_high: float | None
    users_per_slot: int | None = None
    users: list[UserGoodput]


class GoodputResult(Result):
    """The outcome of ``goodput_study``. Each point was decoded on the same ``drops`` channels."""

    kind: Literal["goodput"] = "goodput"
    drops: int
    points: list[GoodputPoint]

    def rows(self) -> list[Row]:
        """One for each point and user, with the point's own figures repeated."""
        return [
            user_row(point.model_dump(exclude={"users"}), user)
            for point in self.points
            for user in point.users
        ]


def _key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    yield KeyUse(["adaptive"], "here; use `pdma compare`", used=["adaptive.target_bler"])
    if scenario.link.csi != "perfect":
        yield KeyUse(["link.csi"], "on `pdma goodput`, which has perfect CSI")
    yield KeyUse(["link.estimator"], "on `pdma goodput`, which has perfect CSI")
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
        contestants = _for_both_goals(Contestant("oma", adaptive, SCHEDULED_OMA))
        warnings = fast_fading_warnings(scenario)
        for name in ("pnoma", "pdma"):
            try:
                contestants += _for_both_goals(Contestant(name, _with_pattern(adaptive, name)))
            except InputError as error:
                left_out = "{name} is left out: {cause}"
                warnings.append(notice("scheme-left-out", left_out, name=name, cause=error))

        frames, snrs = drops * scenario.waveform.sounding_interval, snr_values(snr_db)
        cell = GridCell({}, adaptive)
        points = [Contest(cell, each, contestants, frames, Route()) for each in snrs]
        warnings += [*USAGE.warnings(given), *repeat_warnings(points[0])]
        super().__init__(scenario, points, [scenario], [self.kind, snrs, frames], warnings)

    def result(self) -> GoodputResult:
        points = [
            _point(contest.snr_db, contestant, counts)
            for contest in self.points
            for contestant, counts in zip(contest.contestants, contest.tally.links, strict=True)
        ]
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
    worst user. OMA also chooses who is on the air. ``compare_schemes`` optimises the beams too.

    Args:
        scenario: Anything that ``load_scenario`` takes. Its ``pattern.matrix`` is PDMA's pattern.
        snr_db: Numbers, or a text such as ``"0:30:5"``, whose end is included.
        drops: The channels on which each point is decoded.
        workers: Processes to use; by default one for each core. The result is the same for any.
        progress: Called with the drops done and those in all, over all points.
    """
    study = GoodputStudy(load_scenario(scenario), snr_db, drops)
    return study.complete(Workers(workers), progress=progress)


def _with_pattern(scenario: Scenario, name: str) -> Scenario:
    if name != "pdma" or not scenario.pattern.matrix:
        scenario = load_scenario(scenario, {"pattern.scheme": name})
    check_link(scenario)
    return scenario


def _for_both_goals(link: Contestant) -> list[Contestant]:
    return [
        Contestant(link.name, with_values(link.scenario, {"adaptive.goal": goal}), link.scheme)
        for goal in ("sum", "max-min")
    ]


def _point(snr_db: float | None, contestant: Contestant, counts: LinkCounts) -> GoodputPoint:
    scenario, users = contestant.scenario, []
    for share, used in zip(user_shares(scenario, counts), counts.mcs, strict=True):
        modulation, code_rate = _usual_mcs(used)
        users.append(
            UserGoodput(
                user=share.user,
                modulation=modulation,
                code_rate=code_rate,
                air_time=round(share.served, 4),
                bler=share.bler,
                goodput_bps=share.goodput_bps,
            )
        )
    for_sum = scenario.adaptive.goal == "sum"
    figure: Figure = np.sum if for_sum else np.min
    fields: dict[str, Any] = {
        "scheme": contestant.name,
        "goal": "sum" if for_sum else "worst",
        "snr_db": snr_db,
        "users_per_slot": round(sum(counts.served) / counts.soundings),
        "users": users,
    }
    return GoodputPoint(**fields, **goodput_fields("goodput_bps", figure, scenario, counts))


def _usual_mcs(used: dict[str, int]) -> tuple[str, float]:
    rates: dict[int, list[float]] = {}
    for key, count in used.items():
        bits, rate = key.split(", ")
        rates.setdefault(int(bits), []).extend([float(rate)] * count)
    if not rates:
        return "none", 0.0
    usual = max(rates, key=lambda bits: len(rates[bits]))
    return MODULATIONS[usual], round(float(np.mean(rates[usual])), 2)
