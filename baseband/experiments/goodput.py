"""``pdma goodput``: the paper's three patterns with adaptive rates, for the sum and the worst."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from baseband.errors import InputError
from baseband.experiments.ber.route import Route
from baseband.experiments.compare.counts import LinkCounts
from baseband.experiments.compare.results import (
    goodput_fields,
    of_all,
    of_user,
    user_shares,
)
from baseband.experiments.compare.runner import LinkSetup, Runner, SnrPoint
from baseband.experiments.paper import Scheme
from baseband.experiments.rate.drops import check_count
from baseband.experiments.results import Result, Row, user_row
from baseband.modulation.qam import MODULATIONS
from baseband.precoding.adaptive.orthogonal import SCHEDULED_OMA
from baseband.records import Record
from baseband.scenario.checks import check_link
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.parts import model_of
from baseband.scenario.plugins import plugin_records
from baseband.scenario.schema import Scenario, with_values
from baseband.scenario.usage import ready_for, setting_warnings
from baseband.study.grid import Snrs, snr_values

Goal = Literal["sum", "worst"]
GOALS: tuple[Goal, ...] = ("sum", "worst")
MAX_DROPS = 100_000

# The exponent of ``fair_weights`` that stands for max-min fairness.
_MAX_MIN = 20.0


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
        scenario: Anything that ``load_scenario`` takes. Its ``pattern.matrix`` stands for PDMA.
        snr_db: Numbers, or a text such as ``"0:30:5"``, whose end is included.
        drops: The channels on which each point is decoded.
        workers: Processes to use; by default one for each core. The result is the same for any.
        progress: Called with the drops done and those in all, over all points.
    """
    check_count("drops", drops, MAX_DROPS)
    given = ready_for(load_scenario(scenario), "goodput")
    loaded = with_values(given, {"link.code": "ldpc", "link.csi": "perfect"})
    patterns, warnings = _patterns(loaded)
    warnings += setting_warnings(given, "goodput")
    if (model := model_of(loaded)).fading and (model.period or drops) < drops:
        warnings.append(f"the figures rest on the {model.period} snapshots of channel.path")
    frames = drops * loaded.waveform.sounding_interval
    snr_points = [SnrPoint(level, _setups(patterns, level), frames) for level in snr_values(snr_db)]
    runner = Runner(snr_points, Route("symbol"))
    runner.run(workers, None, lambda: progress(*runner.progress()) if progress else None)
    return GoodputResult(
        seed=loaded.seed,
        scenario=loaded,
        plugins=plugin_records(loaded),
        warnings=warnings,
        drops=drops,
        points=[
            _point(*each)
            for point in snr_points
            for each in zip(point.setups, point.link_counts, strict=True)
        ],
    )


def _patterns(scenario: Scenario) -> tuple[dict[Scheme, Scenario], list[str]]:
    """The link of each scheme that exists on this array, and a warning for each that does not."""
    adaptive = with_values(scenario, {"adaptive.scheme": "pattern", "adaptive.weights": None})
    check_link(adaptive)
    links: dict[Scheme, Scenario] = {"oma": adaptive}
    warnings = []
    superposed: tuple[Scheme, ...] = ("pnoma", "pdma")
    for scheme in superposed:
        own = scheme == "pdma" and scenario.pattern.matrix
        try:
            links[scheme] = adaptive if own else load_scenario(adaptive, {"pattern.scheme": scheme})
            check_link(links[scheme])
        except InputError as error:
            links.pop(scheme, None)
            warnings.append(f"{scheme} is left out: {str(error).partition(';')[0]}")
    return links, warnings


def _setups(patterns: dict[Scheme, Scenario], snr_db: float) -> list[LinkSetup]:
    return [
        LinkSetup(
            name,
            with_values(scenario, {"channel.snr_db": snr_db, "adaptive.goal": goal}),
            SCHEDULED_OMA if name == "oma" else None,
            _MAX_MIN,
        )
        for name, scenario in patterns.items()
        for goal in ("sum", "fair")
    ]


def _point(setup: LinkSetup, counts: LinkCounts) -> GoodputPoint:
    scenario, users = setup.scenario, []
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
    figure = of_all if for_sum else partial(of_user, int(np.argmin(counts.history.bits)))
    place = {"scheme": setup.name, "goal": GOALS[not for_sum], "snr_db": scenario.channel.snr_db}
    together = round(sum(counts.served) / counts.soundings)
    figures = goodput_fields("goodput_bps", figure, scenario, counts)
    return GoodputPoint.model_validate(
        {**place, **figures, "users": users, "users_per_slot": together}
    )


def _usual_mcs(used: dict[str, int]) -> tuple[str, float]:
    rates: dict[int, list[float]] = {}
    for key, count in used.items():
        bits, rate = key.split(", ")
        rates.setdefault(int(bits), []).extend([float(rate)] * count)
    if not rates:
        return "none", 0.0
    usual = max(rates, key=lambda bits: len(rates[bits]))
    return MODULATIONS[usual], round(float(np.mean(rates[usual])), 2)
