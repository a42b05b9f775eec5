"""``pdma compare``, from its arguments to its result."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from baseband.experiments.compare.contest import Contest, Contestant
from baseband.experiments.compare.counts import BATCHES
from baseband.experiments.compare.figures import compare_points, differences, user_shares
from baseband.experiments.compare.results import CompareResult, RegionPoint
from baseband.experiments.compare.setups import (
    SchemeNames,
    across_the_region,
    comparison_scenario,
    scheme_scenarios,
)
from baseband.link.symbol_level.keys import NEEDS_WAVEFORM, subband_key_uses, symbol_level_key_uses
from baseband.notices import Notice, notice
from baseband.scenario.checks import check_link
from baseband.scenario.key_use import KeyUse, Usage, as_coded_link
from baseband.scenario.loading import ScenarioSource
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario
from baseband.study.engine import Workers
from baseband.study.grid import GridCell, Snrs, check_count, snr_values
from baseband.study.link_study import (
    SNR_IS_SWEPT,
    LinkStudy,
    bench_for,
    route_of,
    waveform_key_uses,
)

DEFAULT_SNRS = "0:30:5"
MAX_FRAMES = 10_000_000

# Missed soundings are part of a link at a low SNR. Past this share they earn a warning.
_OFTEN = 0.2
# Each point of the rate region has an eighth of the frames, but at least this many if it can.
_REGION_FRAMES = 40
_SNR_TOLERANCE_DB = 2.0


@dataclass(frozen=True, kw_only=True)
class CompareOptions:
    """What a comparison measures. The fields are as for ``compare_schemes``."""

    snr_db: Snrs | None
    schemes: SchemeNames | None
    frames: int
    level: str | None
    virtual: bool


class Comparison(LinkStudy[Contest, CompareResult]):
    """A comparison, checked and ready to run."""

    kind = "compare"

    def __init__(self, scenario: Scenario, options: CompareOptions) -> None:
        frames, virtual = options.frames, options.virtual
        check_count("frames", frames, MAX_FRAMES)
        variants, warnings = scheme_scenarios(scenario, options.schemes)
        bench = bench_for(variants, options.level, virtual)
        key_uses = contest_key_uses if bench is None else partial(waveform_key_uses, bench)
        usage = Usage(["adaptive"], key_uses)
        variants = [usage.ready(as_coded_link(each)) for each in variants]
        self.route = route = route_of(variants, bench)
        # A key is named as unused only if no scheme uses it.
        fullest = min(variants, key=lambda each: len(usage.unused(each)))
        warnings += check_link(fullest) if bench is None else bench.check(fullest)
        warnings += usage.warnings(fullest)

        snrs: Sequence[float | None] = [None]
        if options.snr_db is not None or not route.steps_gain:
            snrs = snr_values(DEFAULT_SNRS if options.snr_db is None else options.snr_db)
        cell = GridCell({}, variants[0])
        contestants = [Contestant(str(each.adaptive.scheme), each) for each in variants]
        self._contests = [Contest(cell, snr_db, contestants, frames, route) for snr_db in snrs]
        self._regions = []
        if scenario.array.users == 2:
            fewer = min(frames, max(frames // 8, _REGION_FRAMES))
            middle_db = snrs[len(snrs) // 2]
            self._regions = [Contest(cell, middle_db, across_the_region(contestants), fewer, route)]

        identity = ["compare", snrs, frames, route.level, virtual]
        super().__init__(scenario, self._regions + self._contests, variants, identity, warnings)
        self.backend = route.backend

    def failure(self) -> str | None:
        links = [counts for contest in self._contests for counts in contest.tally.links]
        if any(counts.column("bits").any() for counts in links):
            return None
        return "no scheme carried anything; raise --snr, or on radios run `pdma doctor`"

    def result(self, cut_short: str | None = None) -> CompareResult:
        warnings = list(self._sample_warnings())
        points, gaps = [], []
        for contest in self._contests:
            if contest.done:
                snr_db = self._snr_of(contest)
                target_db = contest.snr_db if self.route.steps_gain else None
                points += compare_points(contest, snr_db, target_db)
                gaps += differences(contest, snr_db)
                warnings += _contest_warnings(contest, snr_db, target_db)
        return CompareResult(
            **self.result_fields(warnings),
            level=self.route.level,
            backend=self.backend,
            failure=cut_short or self.failure(),
            points=points,
            differences=gaps,
            region=[point for each in self._regions if each.done for point in self._region(each)],
        )

    def partial_result(self, cause: str) -> CompareResult:
        return self.result(cause)

    def _region(self, contest: Contest) -> Iterator[RegionPoint]:
        for contestant, counts in zip(contest.contestants, contest.tally.links, strict=True):
            yield RegionPoint(
                scheme=contestant.name,
                snr_db=self._snr_of(contest),
                weights=list(contestant.priorities or ()),
                goodput_bps=[user.goodput_bps for user in user_shares(contestant.scenario, counts)],
            )

    def _snr_of(self, contest: Contest) -> float:
        """The SNR that was set, or on radios the one that the soundings measured."""
        if contest.snr_db is not None and not self.route.steps_gain:
            return contest.snr_db
        measured = np.mean([counts.snr for counts in contest.tally.links]) / contest.done
        return round(float(10 * np.log10(measured)), 2)

    def _sample_warnings(self) -> Iterator[Notice]:
        contest = self._contests[0]
        if contest.soundings < BATCHES:
            yield notice(
                "few-soundings",
                "{soundings} sounding(s) are too few for the margins and fair weights to settle, "
                "or for the intervals to hold; raise --frames",
                soundings=contest.soundings,
            )
        if not self.route.steps_gain:
            yield from repeat_warnings(contest)


def contest_key_uses(scenario: Scenario, reason: str = NEEDS_WAVEFORM) -> Iterator[KeyUse]:
    """The keys that a contest uses at symbol level."""
    yield from symbol_level_key_uses(scenario, reason, coded=True)
    yield from subband_key_uses(scenario)
    yield SNR_IS_SWEPT


def repeat_warnings(contest: Contest) -> Iterator[Notice]:
    """A warning if the contest has more soundings than its channel file has snapshots."""
    model = model_of(contest.cell.scenario)
    if model.fading and model.period and model.period < contest.soundings:
        yield notice(
            "snapshots-repeat",
            "the {snapshots} snapshots of channel.path repeat, so the figures hold for those alone",
            snapshots=model.period,
        )


def _contest_warnings(contest: Contest, snr_db: float, target_db: float | None) -> Iterator[Notice]:
    scenario, links = contest.cell.scenario, contest.tally.links
    warned = defaultdict(list)
    for contestant, counts in zip(contest.contestants, links, strict=True):
        for warning in counts.warnings + counts.history.margins.warnings():
            warned[warning].append(contestant.name)
    for warning, names in warned.items():
        yield warning.prefixed(
            "with {schemes} at {at_db:g} dB, ", schemes=", ".join(names), at_db=snr_db
        )
    missed = np.mean([counts.unsounded for counts in links]) / (contest.done * scenario.array.users)
    if missed > _OFTEN:
        yield notice(
            "soundings-often-missed",
            "at {snr_db:g} dB, users missed {missed:.0%} of soundings, and were then not served",
            snr_db=snr_db,
            missed=missed,
        )
    reached = np.any([counts.history.bits for counts in links], axis=0)
    if scenario.adaptive.goal == "fair" and np.any(reached) and not np.all(reached):
        yield notice(
            "users-out-of-reach",
            "at {snr_db:g} dB, no scheme delivered anything to user(s) {users}, so every geometric "
            "mean is 0 and ranks nothing; go by the sum, or raise --snr or --frames",
            snr_db=snr_db,
            users=", ".join(map(str, np.flatnonzero(~reached) + 1)),
        )
    if target_db is not None and abs(snr_db - target_db) > _SNR_TOLERANCE_DB:
        yield notice(
            "snr-not-reached",
            "the TX gain could bring the SNR no nearer to {target_db:g} than {snr_db:g} dB",
            target_db=target_db,
            snr_db=snr_db,
        )


def compare_schemes(
    scenario: ScenarioSource = "paper-3x5",
    snr_db: Snrs | None = None,
    *,
    schemes: SchemeNames | None = None,
    frames: int = 100,
    level: str | None = None,
    virtual: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> CompareResult:
    """Run adaptive schemes on the same channels, and measure what each carries.

    Args:
        scenario: Anything that ``load_scenario`` takes. Its ``adaptive.goal`` holds for all.
        snr_db: Numbers, or a text such as ``"0:30:5"``, which is the default. On radios the
            default is one point, at ``radio.tx_gain_db``.
        schemes: Names, plug-ins or functions; by default all six, and the scenario's own.
        frames: The data frames of each scheme at each SNR.
        level: With the rest, as for ``ber_sweep``.
        progress: Called with the soundings done and those in all, over all schemes.

    Raises:
        InputError: The comparison cannot work.
        RunError: It could not go on. Its ``result`` holds what was done.

    >>> result = compare_schemes("pluto-2x3", 25, schemes="tdma,sdma", frames=40, workers=1)
    >>> result.differences[0].goodput_bps_low > 0
    True
    """
    options = CompareOptions(
        snr_db=snr_db, schemes=schemes, frames=frames, level=level, virtual=virtual
    )
    comparison = Comparison(comparison_scenario(scenario), options)
    return comparison.complete(Workers(workers, scheduler), checkpoint, progress)
