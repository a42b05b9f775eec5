"""``pdma compare``, from its arguments to its result."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from baseband.experiments.compare.contest import Contest, Contestant
from baseband.experiments.compare.counts import BATCHES
from baseband.experiments.compare.figures import compare_points, differences, user_shares
from baseband.experiments.compare.results import ComparePoint, CompareResult, RegionPoint
from baseband.experiments.compare.setups import (
    SchemeNames,
    across_the_region,
    comparison_cells,
    comparison_scenario,
    scheme_list,
    scheme_scenarios,
)
from baseband.link.bench import Bench
from baseband.link.symbol_level.keys import NEEDS_WAVEFORM, subband_key_uses, symbol_level_key_uses
from baseband.link.symbol_level.motion import fast_fading_warnings
from baseband.notices import Notice, notice
from baseband.scenario.checks import check_link
from baseband.scenario.key_use import KeyUse, Usage, as_coded_link, channel_moves
from baseband.scenario.loading import ScenarioSource
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario
from baseband.study.checkpoint import study_digest
from baseband.study.engine import Workers
from baseband.study.grid import (
    Grid,
    GridCell,
    Snrs,
    check_count,
    check_grid,
    merged_warnings,
    naming_cell,
    snr_values,
)
from baseband.study.link_study import (
    SNR_IS_SWEPT,
    LinkStudy,
    Route,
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
# Stored checkpoints of the default schemes may lack these.
_LATER_SCHEMES = ("mimo-noma", "hrs")


@dataclass(frozen=True, kw_only=True)
class CompareOptions:
    """What a comparison measures. The fields are as for ``compare_schemes``."""

    snr_db: Snrs | None
    grid: Grid | None
    schemes: SchemeNames | None
    frames: int
    level: str | None
    virtual: bool


class _Lineup:
    """The schemes that run in one cell of the grid, as a scenario for each."""

    def __init__(self, cell: GridCell, names: list[Any] | None) -> None:
        self.cell = cell
        with naming_cell(cell.settings):
            self.variants, self.warnings = scheme_scenarios(cell, names)

    def make_ready(self, bench: Bench | None) -> dict[str, str]:
        """Load the plug-ins and check the link. Returns the keys that no scheme uses."""
        key_uses = contest_key_uses if bench is None else partial(waveform_key_uses, bench)
        usage = Usage(["adaptive"], key_uses)
        with naming_cell(self.cell.settings):
            self.variants = [usage.ready(as_coded_link(each)) for each in self.variants]
            fullest = min(self.variants, key=lambda each: len(usage.unused(each)))
            if bench is None:
                self.warnings += check_link(fullest) + fast_fading_warnings(fullest)
            else:
                self.warnings += bench.check(fullest)
            self.warnings += usage.warnings(fullest)
        return usage.unused(fullest)

    def contests(self, snrs: Sequence[float | None], frames: int, route: Route) -> list[Contest]:
        """One for each SNR."""
        cell = GridCell(self.cell.settings, self.variants[0])
        # All schemes have the same channels, so only the first finds the capacity.
        contestants = [
            Contestant(str(each.adaptive.scheme), each, with_capacity=each is cell.scenario)
            for each in self.variants
        ]
        return [Contest(cell, snr_db, contestants, frames, route) for snr_db in snrs]


def _region_contests(contest: Contest, frames: int, route: Route) -> list[Contest]:
    """The contest for the rate region at this contest's SNR, if there are two users."""
    if contest.cell.scenario.array.users != 2:
        return []
    fewer = min(frames, max(frames // 8, _REGION_FRAMES))
    contestants = across_the_region(contest.contestants)
    return [Contest(contest.cell, contest.snr_db, contestants, fewer, route)]


class Comparison(LinkStudy[Contest, CompareResult]):
    """A comparison, checked and ready to run."""

    kind = "compare"

    def __init__(self, scenario: Scenario, options: CompareOptions) -> None:
        check_count("frames", options.frames, MAX_FRAMES)
        snrs: Sequence[float | None] = snr_values(
            DEFAULT_SNRS if options.snr_db is None else options.snr_db
        )
        names = scheme_list(options.schemes)
        cells = comparison_cells(scenario, options.grid, len(snrs))
        lineups = [_Lineup(cell, names) for cell in cells]
        asked = [each for lineup in lineups for each in lineup.variants]
        bench = bench_for(asked, options.level, options.virtual)
        unused = [lineup.make_ready(bench) for lineup in lineups]
        check_grid(cells, unused)
        variants = [each for lineup in lineups for each in lineup.variants]
        self.route = route = route_of(variants, bench)
        if options.snr_db is None and route.steps_gain:
            snrs = [None]

        self._by_cell: list[list[Contest]] = []
        self._regions: list[Contest] = []
        points = []
        for lineup in lineups:
            contests = lineup.contests(snrs, options.frames, route)
            regions = _region_contests(contests[len(contests) // 2], options.frames, route)
            self._by_cell.append(contests)
            self._regions += regions
            points += regions + contests

        warnings = merged_warnings([(lineup.cell, lineup.warnings) for lineup in lineups])
        identity = ["compare", snrs, options.frames, route.level, options.virtual]
        super().__init__(scenario, points, variants, identity, warnings)
        self.backend = route.backend
        self._earlier_digest = self.digest
        if names is None:
            earlier = [each for each in variants if each.adaptive.scheme not in _LATER_SCHEMES]
            self._earlier_digest = study_digest(earlier, identity)
        self._resume_warnings: list[Notice] = []

    def resume(self, checkpoint: Path) -> None:
        """A comparison that was begun without the later default schemes goes on without them."""
        # In the cache, a checkpoint's name holds its digest.
        cached = checkpoint.with_name(checkpoint.name.replace(self.digest, self._earlier_digest))
        if cached.exists() and not checkpoint.exists():
            cached.rename(checkpoint)
        stored = checkpoint.read_bytes() if checkpoint.exists() else b""
        if self._earlier_digest != self.digest and self._earlier_digest.encode() in stored:
            self.digest = self._earlier_digest
            for contest in self.points:
                contest.leave_out(_LATER_SCHEMES)
            template = "this comparison was begun without {schemes}; give --overwrite to have them"
            schemes = " and ".join(_LATER_SCHEMES)
            self._resume_warnings = [notice("begun-with-fewer-schemes", template, schemes=schemes)]
        super().resume(checkpoint)

    def failure(self) -> str | None:
        contests = [contest for contests in self._by_cell for contest in contests]
        links = [counts for contest in contests for counts in contest.tally.links]
        if any(counts.column("bits").any() for counts in links):
            return None
        # Codewords are sent only where the sounding shows enough SNR for them.
        sent = any(counts.column("codewords").any() for counts in links)
        emulated = not self.route.steps_gain
        if sent and emulated and any(channel_moves(each.cell.scenario) for each in contests):
            return (
                "no scheme carried anything, since the channel changes within a frame or after "
                "its sounding; set or lower waveform.pilot_interval, or lower the speed"
            )
        return "no scheme carried anything; raise --snr, or on radios run `pdma doctor`"

    def result(self, cut_short: str | None = None) -> CompareResult:
        points, gaps, by_cell = [], [], []
        for contests in self._by_cell:
            warnings = list(self._sample_warnings(contests[0]))
            for contest in contests:
                if contest.done:
                    snr_db = self._snr_of(contest)
                    target_db = contest.snr_db if self.route.steps_gain else None
                    own = compare_points(contest, snr_db, target_db)
                    points += own
                    gaps += differences(contest, snr_db)
                    warnings += _contest_warnings(contest, snr_db, target_db)
                    warnings += _floor_warnings(own)
            by_cell.append((contests[0].cell, warnings))
        return CompareResult(
            **self.result_fields(self._resume_warnings + merged_warnings(by_cell)),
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
                settings=contest.cell.settings,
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

    def _sample_warnings(self, contest: Contest) -> Iterator[Notice]:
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
    if scenario.adaptive.goal != "sum" and np.any(reached) and not np.all(reached):
        yield notice(
            "users-out-of-reach",
            "at {snr_db:g} dB, no scheme delivered anything to user(s) {users}, so every {figure} "
            "is 0 and ranks nothing; go by the sum, or raise --snr or --frames",
            figure="geometric mean" if scenario.adaptive.goal == "fair" else "minimum",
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


def _floor_warnings(points: Sequence[ComparePoint]) -> Iterator[Notice]:
    """A warning for each set of users whose floors some schemes missed at one SNR."""
    schemes = defaultdict(list)
    for point in points:
        if point.missed_floors():
            schemes[", ".join(map(str, point.missed_floors()))].append(point.scheme)
    for users, names in schemes.items():
        yield notice(
            "floor-missed",
            "at {snr_db:g} dB, {schemes} missed the adaptive.min_rate_bps of user(s) {users}, and "
            "cannot be the best; lower the floors, or raise --snr",
            snr_db=points[0].snr_db,
            schemes=", ".join(names),
            users=users,
        )


def compare_schemes(
    scenario: ScenarioSource = "paper-3x5",
    snr_db: Snrs | None = None,
    *,
    grid: Grid | None = None,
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
        grid: ``{"section.key": values}``. The schemes are compared at each combination of values.
        schemes: Names, plug-ins or functions; by default all eight, and the scenario's own.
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
        snr_db=snr_db, grid=grid, schemes=schemes, frames=frames, level=level, virtual=virtual
    )
    comparison = Comparison(comparison_scenario(scenario), options)
    return comparison.complete(Workers(workers, scheduler), checkpoint, progress)
