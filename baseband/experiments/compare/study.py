"""``pdma compare``, from its arguments to its result."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from baseband.experiments.compare import setups
from baseband.experiments.compare.contest import Contest
from baseband.experiments.compare.counts import BATCHES
from baseband.experiments.compare.figures import compare_points, differences, region_points
from baseband.experiments.compare.results import ComparePoint, CompareResult
from baseband.experiments.compare.time_slots import Contestant
from baseband.notices import Notice, notice
from baseband.scenario.loading import ScenarioSource
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario, with_values
from baseband.study.checkpoint import study_digest
from baseband.study.engine import Workers
from baseband.study.grid import Grid, Snrs, check_count, check_grid, merged_warnings, snr_values
from baseband.study.link_study import LinkStudy, bench_for, route_of

MAX_FRAMES = 10_000_000

# A link at a low SNR misses some soundings. Above this share, the user is warned.
_OFTEN = 0.2
# Each point of the rate region has an eighth of the frames, but at least this many if possible.
_REGION_FRAMES = 40
_SNR_TOLERANCE_DB = 2.0
# A stored checkpoint of the default schemes may lack these.
_LATER_SCHEMES = ("mimo-noma", "hrs")


class Comparison(LinkStudy[Contest, CompareResult]):
    """A comparison, checked and ready to run. The arguments are those of ``compare_schemes``."""

    kind = "compare"

    def __init__(
        self,
        scenario: Scenario,
        snr_db: Snrs | None,
        grid: Grid | None,
        schemes: setups.SchemeNames | None,
        frames: int,
        level: str | None,
        virtual: bool,
    ) -> None:
        check_count("frames", frames, MAX_FRAMES)
        snrs: Sequence[float | None] = snr_values("0:30:5" if snr_db is None else snr_db)
        names = setups.scheme_list(schemes)
        cells = setups.comparison_cells(scenario, grid, len(snrs))
        bench = bench_for([cell.scenario for cell in cells], level, virtual)
        lineups = [setups.Lineup(cell, names, bench) for cell in cells]
        check_grid(cells, [lineup.unused for lineup in lineups])
        variants = [each for lineup in lineups for each in lineup.variants]
        self.route = route_of(variants, bench)
        if snr_db is None and self.route.steps_gain:
            snrs = [None]

        points: list[Contest] = []
        for lineup in lineups:
            contestants = [
                Contestant(str(each.adaptive.scheme), each, finds_capacity=index == 0)
                for index, each in enumerate(lineup.variants)
            ]
            contests = [Contest(lineup.cell, snr, contestants, frames, self.route) for snr in snrs]
            if lineup.cell.scenario.array.users == 2:
                points.append(_region_contest(contests[len(snrs) // 2]))
            points += contests
            lineup.warnings += sample_warnings(contests[0], "--frames")
        self._contests = [each for each in points if not each.contestants[0].priorities]

        warnings = merged_warnings([(lineup.cell, lineup.warnings) for lineup in lineups])
        identity = ["compare", snrs, frames, self.route.level, virtual]
        super().__init__(scenario, points, variants, identity, warnings)
        self.backend = self.route.backend
        earlier = [each for each in variants if names or each.adaptive.scheme not in _LATER_SCHEMES]
        self._earlier_digest = study_digest(earlier, identity)

    def resume(self, checkpoint: Path) -> None:
        """A comparison that was begun without the later default schemes goes on without them."""
        # In the cache, a checkpoint's name holds its digest.
        cached = checkpoint.with_name(checkpoint.name.replace(self.digest, self._earlier_digest))
        if cached.exists() and not checkpoint.exists():
            cached.rename(checkpoint)
        stored = checkpoint.read_bytes() if checkpoint.exists() else b""
        if self._earlier_digest != self.digest and self._earlier_digest.encode() in stored:
            self.digest = self._earlier_digest
            for each in self.points:
                each.contestants = [c for c in each.contestants if c.name not in _LATER_SCHEMES]
            text = "this comparison was begun without mimo-noma and hrs; --overwrite adds them"
            self.resume_warnings.append(notice("begun-with-fewer-schemes", text))
        super().resume(checkpoint)

    def failure(self) -> str | None:
        if any(link.column("bits").any() for each in self._contests for link in each.tally.links):
            return None
        return (
            "no scheme delivered any data; raise --snr. If the channel moves, set or lower "
            "waveform.pilot_interval. On radios, run `pdma doctor`"
        )

    def result(self, cut_short: str | None = None) -> CompareResult:
        points, gaps, by_cell = [], [], []
        for cell, contests in groupby(self._contests, lambda contest: contest.cell):
            warnings: list[Notice] = []
            for contest in (each for each in contests if each.done):
                new_points = compare_points(contest)
                points += new_points
                gaps += differences(contest)
                for warning in _contest_warnings(contest, new_points):
                    warnings.append(warning.prefixed("at {at:g} dB, ", at=contest.actual_snr_db))
            by_cell.append((cell, warnings))
        regions = [each for each in self.points if each.done and each.contestants[0].priorities]
        return CompareResult(
            **self.result_fields(merged_warnings(by_cell)),
            level=self.route.level,
            backend=self.backend,
            failure=cut_short or self.failure(),
            points=points,
            differences=gaps,
            region=[point for contest in regions for point in region_points(contest)],
        )

    def partial_result(self, cause: str) -> CompareResult:
        return self.result(cause)


def _region_contest(contest: Contest) -> Contest:
    """Each scheme on two users, with priorities from all on the first to all on the second.

    Weighted proportional fairness spreads its points along the boundary of the rate region.
    Fixed weights would jump over the part of the boundary where superposition gains.
    """
    fair = {"adaptive.goal": "fair", "adaptive.min_rate_bps": 0.0}
    contestants = [
        Contestant(each.name, with_values(each.scenario, fair), priorities=(n / 10, (10 - n) / 10))
        for each in contest.contestants
        for n in (10, 9, 7, 5, 3, 1, 0)
    ]
    frames = min(contest.frames, max(contest.frames // 8, _REGION_FRAMES))
    return Contest(contest.cell, contest.snr_db, contestants, frames, contest.route)


def sample_warnings(contest: Contest, option: str) -> Iterator[Notice]:
    """Warnings that a contest will see too few different channels. ``option`` makes it longer."""
    if contest.soundings < BATCHES:
        yield notice(
            "few-soundings",
            "this study has only {soundings} sounding(s), and the link adaptation and the "
            "intervals need {needed}; raise {option}",
            option=option,
            needed=BATCHES,
            soundings=contest.soundings,
        )
    model = None if contest.route.steps_gain else model_of(contest.cell.scenario)
    if model and model.fading and model.period and model.period < contest.soundings:
        yield notice(
            "snapshots-repeat",
            "the {snapshots} snapshots of channel.path repeat, so the figures hold only for them",
            snapshots=model.period,
        )


def _contest_warnings(contest: Contest, points: Sequence[ComparePoint]) -> Iterator[Notice]:
    scenario, links = contest.cell.scenario, contest.tally.links
    floor_missed = "user(s) {users} got less than adaptive.min_rate_bps; lower it, or raise --snr"
    schemes = defaultdict(list)
    for point, counts in zip(points, links, strict=True):
        for warning in counts.warnings + counts.history.margins.warnings():
            schemes[warning].append(point.scheme)
        if users := ", ".join(map(str, point.missed_floors())):
            schemes[notice("floor-missed", floor_missed, users=users)].append(point.scheme)
    for warning, names in schemes.items():
        yield warning.prefixed("with {schemes}, ", schemes=", ".join(names))

    missed = np.mean([counts.unsounded for counts in links]) / (contest.done * scenario.array.users)
    if missed > _OFTEN:
        text = "users missed {missed:.0%} of the soundings, and were not served after those"
        yield notice("soundings-often-missed", text, missed=missed)
    reached = np.any([counts.history.bits for counts in links], axis=0)
    if scenario.adaptive.goal != "sum" and np.any(reached) and not np.all(reached):
        yield notice(
            "users-out-of-reach",
            "no scheme delivered data to user(s) {users}, so every {utility} is 0; compare the "
            "sums, or raise --snr or --frames",
            utility="geometric mean" if scenario.adaptive.goal == "fair" else "minimum",
            users=", ".join(map(str, np.flatnonzero(~reached) + 1)),
        )
    target_db = contest.snr_db
    if target_db is not None and abs(contest.actual_snr_db - target_db) > _SNR_TOLERANCE_DB:
        text = "the TX gain could not bring the SNR closer to {target_db:g} dB"
        yield notice("snr-not-reached", text, target_db=target_db)


def compare_schemes(
    scenario: ScenarioSource = "paper-3x5",
    snr_db: Snrs | None = None,
    *,
    grid: Grid | None = None,
    schemes: setups.SchemeNames | None = None,
    frames: int = 100,
    level: str | None = None,
    virtual: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> CompareResult:
    """Run adaptive schemes on the same channels, and measure the goodput of each.

    ``level``, ``virtual``, ``workers``, ``scheduler`` and ``checkpoint`` are as for ``ber_sweep``.

    Args:
        scenario: Anything that ``load_scenario`` takes. All schemes have its ``adaptive.goal``.
        snr_db: Numbers, or a text such as ``"0:30:5"``, which is the default. On radios the
            default is one point, at ``radio.tx_gain_db``.
        grid: ``{"section.key": values}``. The schemes are compared at each combination of values.
        schemes: Names, plug-ins or functions. By default all eight, and the scenario's plug-in.
        frames: The number of data frames for each scheme and SNR.
        progress: Called with the soundings done and their total, over all schemes.

    Raises:
        InputError: A setting is not valid.
        RunError: The comparison could not go on. The error's ``result`` holds what was done.

    >>> result = compare_schemes("pluto-2x3", 25, schemes="tdma,sdma", frames=40, workers=1)
    >>> result.differences[0].goodput_bps_low > 0
    True
    """
    loaded = setups.comparison_scenario(scenario)
    comparison = Comparison(loaded, snr_db, grid, schemes, frames, level, virtual)
    return comparison.complete(Workers(workers, scheduler), checkpoint, progress)
