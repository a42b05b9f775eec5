"""A comparison from its arguments to its result, with a checkpoint in between."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np

from baseband.experiments.ber.checkpoint import sweep_digest
from baseband.experiments.ber.route import level_of, route_of
from baseband.experiments.compare.counts import BATCHES, LinkCounts
from baseband.experiments.compare.results import (
    CompareResult,
    RegionPoint,
    compare_points,
    differences,
    user_shares,
)
from baseband.experiments.compare.runner import Runner, SnrPoint
from baseband.experiments.compare.setups import (
    SchemeNames,
    across_the_region,
    comparison_scenario,
    comparison_warnings,
    scheme_scenarios,
    setups_at,
)
from baseband.experiments.rate.drops import check_count
from baseband.experiments.resuming import CheckpointWriter, read_checkpoint, run_with_checkpoint
from baseband.records import Record
from baseband.scenario.backends import backend_kind, check_radios
from baseband.scenario.loading import ScenarioSource
from baseband.scenario.parts import model_of
from baseband.scenario.plugins import plugin_records
from baseband.scenario.schema import Scenario
from baseband.scenario.usage import Command, ready_for
from baseband.study.grid import Snrs, snr_values

DEFAULT_SNRS = "0:30:5"
MAX_FRAMES = 10_000_000
# Missed soundings are part of a link at a low SNR. Past this share they are worth a warning.
_OFTEN = 0.2
# Each point of the rate region has an eighth of the frames, but so many if it can.
_REGION_FRAMES = 40


class CompareCheckpoint(Record):
    """Each link's counts at each point, under the digest of the comparison that they belong to."""

    format: Literal[1] = 1
    sweep: str
    backend: dict[str, Any] | None
    snr_points: list[list[LinkCounts]]


class Comparison:
    """A comparison, checked and ready to run. The arguments are those of ``compare_schemes``.

    Attributes:
        digest: A name for all that decides the counts.
    """

    def __init__(
        self,
        scenario: Scenario,
        snr_db: Snrs | None,
        schemes: SchemeNames | None,
        frames: int,
        level: str | None,
        virtual: bool,
    ) -> None:
        check_count("frames", frames, MAX_FRAMES)
        scenarios, self.warnings = scheme_scenarios(scenario, schemes)
        self.scenario, level = scenario, level_of(scenarios, level, virtual)
        command: Command = "compare" if level == "symbol" else "compare-waveform"
        scenarios = [ready_for(each, command, virtual=virtual) for each in scenarios]
        self._route, self._scenarios = route_of(scenarios, level, virtual), scenarios
        if self._route.steps_gain and backend_kind(scenario.radio.backend, virtual).boards:
            check_radios(scenario)
        self.warnings += comparison_warnings(scenarios, command, virtual)
        on_radios = self._route.steps_gain
        snrs: list[Any] = [None]
        if snr_db is not None or not on_radios:
            snrs = snr_values(DEFAULT_SNRS if snr_db is None else snr_db)

        self._snr_points = [
            SnrPoint(snr, setups_at(scenarios, None if on_radios else snr), frames) for snr in snrs
        ]
        self._region = []
        if scenario.array.users == 2:
            fewer = min(frames, max(frames // 8, _REGION_FRAMES))
            middle = self._snr_points[len(snrs) // 2]
            self._region = [SnrPoint(middle.snr_db, across_the_region(middle.setups), fewer)]
        self._runner = Runner(self._region + self._snr_points, self._route, virtual)
        self._writer = CheckpointWriter(self._checkpoint)
        self.digest = sweep_digest(scenarios, "compare", snrs, frames, level, virtual)

    def progress(self) -> tuple[int, int]:
        """The time slots that are done or saved, and those in all."""
        return self._runner.progress()

    def resume(self, checkpoint: Path) -> None:
        """Take over the counts in a checkpoint, if the file is there."""
        if checkpoint.exists():
            saved = read_checkpoint(checkpoint, CompareCheckpoint, self.digest)
            self._runner.backend = saved.backend
            for point, link_counts in zip(self._runner.snr_points, saved.snr_points, strict=True):
                point.link_counts = link_counts

    def run(
        self,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        checkpoint: Path | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        """Finish every point."""
        with self._writer.saving(checkpoint) as save:

            def after() -> None:
                save()
                if progress is not None:
                    progress(*self.progress())

            self._runner.run(workers, scheduler, after)

    def result(self, failure: str | None = None) -> CompareResult:
        """The result so far. ``failure`` says why the comparison ended early, if it did."""
        scenario, warnings = self._scenarios[0], self.warnings + self._sample_warnings()
        points, gaps = [], []
        for point in (point for point in self._snr_points if point.done):
            names = [setup.name for setup in point.setups]
            link_counts = dict(zip(names, point.link_counts, strict=True))
            snr_db = self._snr_of(point)
            target_db = point.snr_db if self._route.steps_gain else None
            points += compare_points(scenario, link_counts, snr_db, target_db)
            gaps += differences(scenario, link_counts, snr_db)
            warnings += _point_warnings(scenario, link_counts, snr_db, target_db)
        region = [
            RegionPoint(
                scheme=setup.name,
                snr_db=self._snr_of(point),
                weights=list(setup.priorities or ()),
                goodput_bps=[user.goodput_bps for user in user_shares(scenario, counts)],
            )
            for point in self._region
            for setup, counts in zip(point.setups, point.link_counts, strict=True)
            if point.done
        ]
        if failure is None and not any(each.goodput_bps for each in points):
            failure = "no scheme carried anything; raise --snr, or on radios run `pdma doctor`"
        return CompareResult(
            seed=self.scenario.seed,
            scenario=self.scenario,
            plugins=plugin_records(*self._scenarios),
            warnings=list(dict.fromkeys(warnings)) + self._writer.warnings(),
            level=self._route.level,
            backend=self._runner.backend,
            failure=failure,
            points=points,
            differences=gaps,
            region=region,
        )

    def _snr_of(self, point: SnrPoint) -> float:
        if point.snr_db is not None and not self._route.steps_gain:
            return point.snr_db
        measured = np.mean([counts.snr for counts in point.link_counts]) / point.done
        return round(float(10 * np.log10(measured)), 2)

    def _sample_warnings(self) -> list[str]:
        soundings, warnings = self._snr_points[0].soundings, []
        if soundings < BATCHES:
            warnings.append(
                f"{soundings} sounding(s) are too few for the margins and fair weights to settle, "
                "or for the intervals to hold; raise --frames"
            )
        model = None if self._route.steps_gain else model_of(self._scenarios[0])
        if model and model.fading and (model.period or soundings) < soundings:
            warnings.append(
                f"the {model.period} snapshots of channel.path come round again, so the figures "
                "hold for those alone"
            )
        return warnings

    def _checkpoint(self) -> CompareCheckpoint | None:
        snr_points = [point.link_counts for point in self._runner.snr_points]
        saved = CompareCheckpoint(
            sweep=self.digest, backend=self._runner.backend, snr_points=snr_points
        )
        return saved if self.progress()[0] else None


def _point_warnings(
    scenario: Scenario, link_counts: dict[str, LinkCounts], snr_db: float, target_db: float | None
) -> list[str]:
    place, warned = f"at {snr_db:g} dB", defaultdict(list)
    for name, counts in link_counts.items():
        for warning in counts.warnings + counts.history.margins.warnings():
            warned[warning].append(name)
    warnings = [f"with {', '.join(names)} {place}, {text}" for text, names in warned.items()]
    unsounded = np.mean([each.unsounded / each.soundings for each in link_counts.values()])
    if (missed := unsounded / scenario.array.users) > _OFTEN:
        warnings.append(
            f"{place}, users missed {missed:.0%} of soundings, and were then not served"
        )
    reached = np.any([each.history.bits for each in link_counts.values()], axis=0)
    if scenario.adaptive.goal == "fair" and np.any(reached) and not np.all(reached):
        users = ", ".join(map(str, np.flatnonzero(~reached) + 1))
        warnings.append(
            f"{place}, no scheme delivered anything to user(s) {users}, so every geometric mean "
            "is 0 and ranks nothing; go by the sum, or raise --snr or --frames"
        )
    if target_db is not None and abs(snr_db - target_db) > 2:
        warnings.append(
            f"the TX gain could bring the SNR no nearer to {target_db:g} than {snr_db:g} dB"
        )
    return warnings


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
    job = Comparison(comparison_scenario(scenario), snr_db, schemes, frames, level, virtual)
    run_with_checkpoint(job, checkpoint, workers=workers, scheduler=scheduler, progress=progress)
    return job.result()
