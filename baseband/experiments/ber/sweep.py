"""``pdma ber``: BER against SNR, for each cell of a grid over other keys."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import astuple, replace
from pathlib import Path
from typing import cast, get_args

from baseband.errors import InputError
from baseband.experiments.ber.checkpoint import (
    STALE_COUNTS,
    Checkpoint,
    counted_otherwise,
    load_checkpoint,
    sweep_digest,
    upgrade,
)
from baseband.experiments.ber.counts import PointCounts, stop_rule
from baseband.experiments.ber.importance import check_importance
from baseband.experiments.ber.radios import GainStepper
from baseband.experiments.ber.results import BerPoint, BerResult, Method, user_result
from baseband.experiments.ber.route import level_of, route_of
from baseband.experiments.ber.schedule import (
    Point,
    counter_of,
    fitted_to_file,
    run_task,
    tasks,
    timed_count,
)
from baseband.experiments.ber.symbol_level import check_symbol_level
from baseband.experiments.ber.theory import theory_bers
from baseband.experiments.ber.warnings import curve_warnings, for_curves
from baseband.experiments.ber.waveform_level import WaveformLevel
from baseband.experiments.resuming import CheckpointWriter, run_with_checkpoint
from baseband.link.checks import check_waveform_link
from baseband.scenario.backends import backend_kind, check_radios, open_backend
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.plugins import plugin_records
from baseband.scenario.schema import Scenario, with_values
from baseband.scenario.usage import Command, ready_for
from baseband.study.grid import (
    Curve,
    Grid,
    Snrs,
    check_grid,
    curves_of,
    describe_settings,
    snr_for_ebn0,
    snr_values,
)
from baseband.study.workers import worker_pool

DEFAULT_SNRS = "0:30:2"
_BUDGET, _SLOW_BUDGET = 10_000_000, 1_000_000


class BerSweep:
    """A sweep, checked and ready to run. ``result`` holds all that is done, however it ended.

    The arguments are those of ``ber_sweep``.

    Attributes:
        digest: A name for all that decides the counts.
    """

    def __init__(
        self,
        scenario: Scenario,
        snr_db: Snrs,
        *,
        ebn0_db: Snrs | None = None,
        grid: Grid | None = None,
        level: str | None = None,
        method: str = "counting",
        vectors: int | None = None,
        errors: int | None = None,
        precision: float | None = None,
        max_vectors: int | None = None,
        virtual: bool = False,
    ) -> None:
        self._by_ebn0 = ebn0_db is not None
        if self._by_ebn0 and not (isinstance(snr_db, str) and snr_db == DEFAULT_SNRS):
            raise InputError("--snr and --ebn0 both set the points of the sweep; give one")
        snrs = snr_values(snr_db) if ebn0_db is None else snr_values(ebn0_db, "--ebn0")
        curves = curves_of(scenario, grid, len(snrs))
        self.scenario = scenario
        self.level = level_of([curve.scenario for curve in curves], level, virtual)
        self.method = _method_of(method, errors)
        self._command: Command = "ber" if self.level == "symbol" else "ber-waveform"
        curves = [
            replace(curve, scenario=ready_for(curve.scenario, self._command, virtual=virtual))
            for curve in curves
        ]
        check_grid(curves, self._command, virtual)
        scenarios = [curve.scenario for curve in curves]
        own = [warning for curve in curves for warning in self._check_method(curve)]
        self._route = route = route_of(scenarios, self.level, virtual)
        self.on_radios, self._backend = route.steps_gain, route.backend
        if self.on_radios and self._by_ebn0:
            raise InputError("radios measure a received SNR, which gives no Eb/N0; use --snr")
        self._plugins = plugin_records(*scenarios)
        self._virtual = virtual
        slow = self.level == "waveform" or any(each.link.code != "none" for each in scenarios)
        budget = _SLOW_BUDGET if slow or self.method == "importance" else _BUDGET
        self._rule = stop_rule(vectors, errors, precision, max_vectors, budget)
        found = [warning for curve in curves for warning in self._check(curve)]
        self.warnings = for_curves(found + own, len(curves))
        self._curves = [self._points_of(curve, snrs) for curve in curves]
        self._points = [point for curve in self._curves for point in curve]
        self._writer = CheckpointWriter(self._checkpoint)
        self._first_format: int | None = None
        options = [snrs, self.level, virtual, astuple(self._rule), *["ebn0"] * self._by_ebn0]
        self.digest = sweep_digest(scenarios, *options, *{self.method} - {"counting"})

    @property
    def vectors_done(self) -> int:
        return sum(point.sums.vectors for point in self._points)

    def resume(self, checkpoint: Path) -> None:
        """Take over the counts in a checkpoint, if the file is there."""
        if checkpoint.exists():
            saved = load_checkpoint(checkpoint, self.digest, self._points)
            self._backend = saved.backend
            for point, sums in zip(self._points, saved.tallies, strict=True):
                point.sums = sums
            self._first_format = saved.begun_in_format or saved.format
            if saved.format == 1:
                for point in self._points:
                    upgrade(point)

    def run(
        self,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        checkpoint: Path | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        """Bring every point to its end."""
        workers = self._route.workers(workers, scheduler)
        counts = self._from_radios() if self.on_radios else self._from_workers(workers, scheduler)
        with self._writer.saving(checkpoint) as save, closing(counts):
            for point, part in counts:
                point.add(part)
                save()
                if progress is not None:
                    progress(*self.progress())

    def progress(self) -> tuple[int, int]:
        """The vectors of the budget that are sent or saved, and the whole budget."""
        budget = self._rule.vectors
        done = sum(budget if point.sums.stop else point.sums.vectors for point in self._points)
        return done, budget * len(self._points)

    def result(self, failure: str | None = None) -> BerResult:
        """The result so far. ``failure`` says why the sweep ended early, if it did."""
        users = [user for point in self._points for user in point.sums.users]
        if failure is None and self.level == "waveform" and not any(u.frames_found for u in users):
            failure = "no frame found by any user at any point; raise --snr"
        found = [warning for curve in self._curves for warning in curve_warnings(curve, self.level)]
        if self._first_format == 1 and any(counted_otherwise(p, self.level) for p in self._points):
            found += [
                (describe_settings(curve[0].settings), STALE_COUNTS) for curve in self._curves
            ]
        unsaved = self._writer.warnings()
        return BerResult(
            seed=self.scenario.seed,
            scenario=self.scenario,
            plugins=self._plugins,
            warnings=self.warnings + for_curves(found, len(self._curves)) + unsaved,
            level=self.level,
            method=self.method,
            backend=self._backend,
            max_vectors=self._rule.vectors,
            errors=self._rule.errors,
            precision=self._rule.precision,
            failure=failure,
            points=[self._point_result(point) for point in self._points],
        )

    def _check_method(self, curve: Curve) -> list[tuple[str, str]]:
        if self.method == "counting":
            return []
        name = describe_settings(curve.settings)
        with _naming(name):
            return [(name, warning) for warning in check_importance(curve.scenario, self.level)]

    def _check(self, curve: Curve) -> list[tuple[str, str]]:
        name = describe_settings(curve.settings)
        with _naming(name):
            if self.on_radios and backend_kind(curve.scenario.radio.backend, self._virtual).boards:
                check_radios(curve.scenario)
            if self.level == "symbol":
                warnings = check_symbol_level(curve.scenario)
            else:
                warnings = check_waveform_link(
                    curve.scenario, virtual=self._virtual, command=self._command
                )
        if not self.on_radios and not self._follows_model(curve.scenario):
            warnings.append(
                "the SNR of each point is the channel.snr_db that radio.backend was given; check "
                "it against the snr_db that each user measured"
            )
        return [(name, warning) for warning in warnings]

    def _follows_model(self, scenario: Scenario) -> bool:
        """Whether the channel and the noise are known to be the scenario's."""
        return (
            self.level == "symbol" or backend_kind(scenario.radio.backend, self._virtual).emulator
        )

    def _points_of(self, curve: Curve, values: list[float]) -> list[Point]:
        snrs = [snr_for_ebn0(curve.scenario, v) for v in values] if self._by_ebn0 else values
        scenario, rule = curve.scenario, self._rule
        if not self.on_radios:
            scenario, rule = fitted_to_file(scenario, self.level, rule)
        level = (
            WaveformLevel(scenario, on_radios=True)
            if self.on_radios
            else counter_of(scenario, self.level, self.method)
        )
        return [
            Point(
                curve.settings,
                snr_db,
                scenario if self.on_radios else _at_snr(scenario, snr_db),
                level.block_vectors,
                level.step,
                level.fading,
                level.snapshots,
                rule,
                PointCounts.empty(scenario.array.users),
                ebn0_db=value if self._by_ebn0 else None,
            )
            for value, snr_db in zip(values, snrs, strict=True)
        ]

    def _from_workers(
        self, workers: int | None, scheduler: str | None
    ) -> Generator[tuple[Point, PointCounts], None, None]:
        with worker_pool(workers, scheduler) as pool:
            for index, part in pool.share(run_task, tasks(self._points, self.level, self.method)):
                yield self._points[index], part
                if all(point.sums.stop for point in self._points):
                    return

    def _from_radios(self) -> Generator[tuple[Point, PointCounts], None, None]:
        """One point after another, from the highest SNR down, a block at a time."""
        for curve in self._curves:
            unfinished = [point for point in reversed(curve) if point.sums.stop is None]
            if not unfinished:
                continue
            scenario = curve[0].scenario
            with open_backend(scenario, self._virtual) as radios:
                stepper = GainStepper(scenario, radios)
                self._backend = radios.describe()
                for point in unfinished:
                    if point.sums.tx_gain_db is None:
                        point.sums.tx_gain_db = stepper.gain_for(point.snr_db)
                    stepper.set(point.sums.tx_gain_db)
                    level = WaveformLevel(_at_snr(scenario, point.snr_db), radios)
                    while vectors := point.next_vectors(point.sums.blocks):
                        yield point, timed_count(level, point.sums.blocks, vectors)

    def _checkpoint(self) -> Checkpoint | None:
        if not self.vectors_done:
            return None
        return Checkpoint(
            begun_in_format=self._first_format,
            plugins=self._plugins,
            sweep=self.digest,
            backend=self._backend,
            tallies=[point.sums for point in self._points],
        )

    def _point_result(self, point: Point) -> BerPoint:
        sums, waveform = point.sums, self.level == "waveform"
        users = [
            user_result(number, user, sums, point.scenario, fading=point.fading, waveform=waveform)
            for number, user in enumerate(sums.users, start=1)
        ]
        if self._follows_model(point.scenario) and not (waveform and _shares_ports(point.scenario)):
            for user, ber in zip(users, theory_bers(point.scenario, point.snr_db), strict=True):
                user.theory_ber = ber
        measured = sums.snr_db if self.on_radios else None
        return BerPoint(
            settings=point.settings,
            snr_db=point.snr_db if measured is None else measured,
            ebn0_db=point.ebn0_db,
            vectors=sums.vectors,
            blocks=sums.blocks,
            channels=min(sums.blocks, point.snapshots) if point.snapshots else None,
            seconds=round(sums.seconds, 4),
            stop=sums.stop,
            target_snr_db=point.snr_db if self.on_radios else None,
            tx_gain_db=sums.tx_gain_db,
            users=users,
        )


def _method_of(asked: str, errors: int | None) -> Method:
    name = str(asked).strip().lower()
    if name not in get_args(Method):
        raise InputError(f"--method is {asked!r}; use counting or importance")
    if name == "importance" and errors is not None:
        raise InputError(
            "--method importance makes errors on purpose, so --errors says nothing of its "
            "accuracy; give --precision in its place"
        )
    return cast(Method, name)


@contextmanager
def _naming(curve: str) -> Iterator[None]:
    """Have a refusal say which curve of a grid it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"--grid at {curve}: {error}" if curve else str(error)) from None


def _at_snr(scenario: Scenario, snr_db: float) -> Scenario:
    return with_values(scenario, {"channel.snr_db": snr_db})


def _shares_ports(scenario: Scenario) -> bool:
    """Whether users listen on one antenna, and so lose their own beams on the emulator."""
    ports = [(user.device, port) for user in scenario.radio.users for port in user.ports]
    return len(set(ports)) < len(ports) and scenario.array.tx_antennas > 1


def ber_sweep(
    scenario: ScenarioSource = "paper-3x5",
    snr_db: Snrs = DEFAULT_SNRS,
    *,
    ebn0_db: Snrs | None = None,
    grid: Grid | None = None,
    level: str | None = None,
    method: str = "counting",
    vectors: int | None = None,
    errors: int | None = None,
    precision: float | None = None,
    max_vectors: int | None = None,
    virtual: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> BerResult:
    """Measure every user's BER against SNR. The counts do not depend on who does the work.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        snr_db: Numbers, or a text such as ``"0:30:2"``, whose end is included.
        ebn0_db: The same for Eb/N0, in place of ``snr_db``.
        grid: ``{"section.key": values}``. Each combination of values is a curve.
        level: ``"symbol"`` or ``"waveform"``. By default ``"symbol"``, unless there are radios.
        method: ``"counting"``, or ``"importance"`` for a low uncoded BER at symbol level. Its
            vectors are the plain draws that it starts from, and each user gets a ``ber_status``.
        vectors: Send exactly so many symbol vectors at each point, in place of the next three.
        errors: End a point when every user has so many bit errors, in enough blocks.
        precision: End it when every interval's half-width is this share of its BER. With neither
            this nor ``errors``, 0.1.
        max_vectors: End it here at the latest; by default 1e7, or 1e6 for a waveform, a code or
            ``"importance"``.
        virtual: Run the radio backends against the virtual lab.
        workers: Local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, in place of ``workers``.
        checkpoint: A file to save the counts in each second, and to resume from.
        progress: Called with the vectors of the budget that are settled, and the whole budget.

    Raises:
        InputError: The sweep cannot work.
        RunError: It could not go on. Its ``result`` holds what was done.

    >>> result = ber_sweep("paper-3x7", "10:20:10", vectors=2000, workers=1)
    >>> [(point.snr_db, point.users[0].bits, point.stop) for point in result.points]
    [(10.0, 4000, 'vectors'), (20.0, 4000, 'vectors')]
    """
    sweep = BerSweep(
        load_scenario(scenario), snr_db, ebn0_db=ebn0_db, grid=grid, level=level, method=method,
        vectors=vectors, errors=errors, precision=precision, max_vectors=max_vectors,
        virtual=virtual,
    )  # fmt: skip
    run_with_checkpoint(sweep, checkpoint, workers=workers, scheduler=scheduler, progress=progress)
    return sweep.result()
