"""``pdma ber``: BER against SNR, for each cell of a grid over other keys."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import partial
from math import ceil
from pathlib import Path

from baseband.errors import InputError
from baseband.experiments.ber.counters import UncodedCounter
from baseband.experiments.ber.curve_point import CurvePoint, counter_of
from baseband.experiments.ber.ebn0 import snr_for_ebn0
from baseband.experiments.ber.importance import check_importance
from baseband.experiments.ber.results import BerResult, Method
from baseband.experiments.ber.warnings import curve_warnings
from baseband.link.symbol_level.keys import NEEDS_WAVEFORM, ONE_CARRIER, symbol_level_key_uses
from baseband.link.symbol_level.motion import fast_fading_warnings
from baseband.notices import Notice, notice
from baseband.scenario.checks import check_link
from baseband.scenario.key_use import KeyUse, Usage
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.schema import Scenario, codeword_data_bits, with_values
from baseband.study.checkpoint import Checkpoint
from baseband.study.engine import Workers
from baseband.study.grid import (
    Grid,
    GridCell,
    Snrs,
    check_grid,
    grid_cells,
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
from baseband.study.stop_rule import StopRule, stop_rule
from hw.fields import Plugin

DEFAULT_SNRS = "0:30:2"

_BUDGET, _SLOW_BUDGET = 10_000_000, 1_000_000


@dataclass(frozen=True, kw_only=True)
class SweepOptions:
    """What a sweep measures, and when each point ends. The fields are as for ``ber_sweep``."""

    snr_db: Snrs
    ebn0_db: Snrs | None
    grid: Grid | None
    level: str | None
    method: str
    vectors: int | None
    errors: int | None
    precision: float | None
    max_vectors: int | None
    virtual: bool


class BerSweep(LinkStudy[CurvePoint, BerResult]):
    """A sweep, checked and ready to run."""

    kind = "ber"

    def __init__(self, scenario: Scenario, options: SweepOptions) -> None:
        self._by_ebn0 = options.ebn0_db is not None
        values_db = _sweep_values(options)
        cells = grid_cells(scenario, options.grid, len(values_db))
        bench = bench_for([cell.scenario for cell in cells], options.level, options.virtual)
        self._method = _method_of(options)
        self._usage = Usage(["channel.block"], _symbol_key_uses)
        if bench is not None:
            self._usage = Usage([], partial(waveform_key_uses, bench))
        cells = [replace(cell, scenario=self._usage.ready(cell.scenario)) for cell in cells]
        check_grid(cells, [self._usage.unused(cell.scenario) for cell in cells])
        variants = [cell.scenario for cell in cells]

        self.route = route = route_of(variants, bench)
        if route.steps_gain and self._by_ebn0:
            raise InputError("radios measure a received SNR, which gives no Eb/N0; use --snr")
        coded = any(each.link.code != "none" for each in variants)
        slow = coded or route.level == "waveform" or self._method == "importance"
        self._rule = stop_rule(
            options.vectors,
            options.errors,
            options.precision,
            options.max_vectors,
            default_budget=_SLOW_BUDGET if slow else _BUDGET,
        )
        warnings = merged_warnings([(cell, self._check(cell)) for cell in cells])
        self._curves = [self._curve(cell, values_db) for cell in cells]

        identity: list[object] = [values_db, route.level, options.virtual, astuple(self._rule)]
        if self._by_ebn0:
            identity.append("ebn0")
        if self._method != "counting":
            identity.append(self._method)
        points = [point for curve in self._curves for point in curve]
        super().__init__(scenario, points, variants, identity, warnings)
        self.backend = route.backend

    def resumed(self, saved: Checkpoint) -> None:
        if saved.format == 1:
            for point in self.points:
                point.upgrade_from_format_1()

    def failure(self) -> str | None:
        found = any(user.frames_found for point in self.points for user in point.tally.users)
        if self.route.level == "waveform" and not found:
            return "no frame found by any user at any point; raise --snr"
        return None

    def result(self, cut_short: str | None = None) -> BerResult:
        by_cell = [(curve[0].cell, curve_warnings(curve)) for curve in self._curves]
        return BerResult(
            **self.result_fields(merged_warnings(by_cell)),
            level=self.route.level,
            method=self._method,
            backend=self.backend,
            max_vectors=self._rule.vectors,
            errors=self._rule.errors,
            precision=self._rule.precision,
            failure=cut_short or self.failure(),
            points=[point.result() for point in self.points],
        )

    def partial_result(self, cause: str) -> BerResult:
        return self.result(cause)

    def _check(self, cell: GridCell) -> list[Notice]:
        """Refuse a curve that cannot be measured, and return its warnings."""
        scenario, bench = cell.scenario, self.route.bench
        with naming_cell(cell.settings):
            own = []
            if self._method == "importance":
                own = check_importance(scenario, self.route.level)
            warnings = _check_symbol_level(scenario) if bench is None else bench.check(scenario)
            warnings += self._usage.warnings(scenario) + own
        if not (self.route.steps_gain or self.route.follows_model):
            warnings.append(
                notice(
                    "snr-unverified",
                    "the SNR of each point is the channel.snr_db that radio.backend was given; "
                    "check it against the snr_db that each user measured",
                )
            )
        return warnings

    def _curve(self, cell: GridCell, values_db: list[float]) -> list[CurvePoint]:
        scenario, rule = _fitted_to_file(cell.scenario, self.route, self._rule)
        counter = counter_of(scenario, self.route, self._method)
        points = []
        for value_db in values_db:
            snr_db = snr_for_ebn0(scenario, value_db) if self._by_ebn0 else value_db
            points.append(
                CurvePoint(
                    cell=cell,
                    snr_db=snr_db,
                    ebn0_db=value_db if self._by_ebn0 else None,
                    scenario=with_values(scenario, {"channel.snr_db": snr_db}),
                    route=self.route,
                    method=self._method,
                    counter=counter,
                    rule=rule,
                )
            )
        return points


def _sweep_values(options: SweepOptions) -> list[float]:
    """The SNRs, or the values of Eb/N0."""
    if options.ebn0_db is None:
        return snr_values(options.snr_db)
    if not (isinstance(options.snr_db, str) and options.snr_db == DEFAULT_SNRS):
        raise InputError("--snr and --ebn0 both set the points of the sweep; give one")
    return snr_values(options.ebn0_db, "--ebn0")


def _method_of(options: SweepOptions) -> Method:
    name = str(options.method).strip().lower()
    if name == "counting":
        return "counting"
    if name != "importance":
        raise InputError(f"--method is {options.method!r}; use counting or importance")
    if options.errors is not None:
        raise InputError(
            "--method importance makes errors on purpose, so --errors says nothing of its "
            "accuracy; give --precision in its place"
        )
    return "importance"


def _symbol_key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    coded = scenario.link.code != "none"
    yield from symbol_level_key_uses(scenario, NEEDS_WAVEFORM, coded=coded)
    yield SNR_IS_SWEPT
    if not coded:
        yield ONE_CARRIER


def _check_symbol_level(scenario: Scenario) -> list[Notice]:
    if scenario.link.code != "none":
        codeword_data_bits(scenario)
    warnings = check_link(scenario) + fast_fading_warnings(scenario)
    if isinstance(scenario.link.estimator, Plugin) and scenario.link.csi == "estimated":
        warnings.append(
            notice(
                "estimator-on-one-carrier",
                "at symbol level the channel is flat, so link.estimator is given one subcarrier; "
                "to have it smooth across the band, use --level waveform",
            )
        )
    return warnings


def _fitted_to_file(scenario: Scenario, route: Route, rule: StopRule) -> tuple[Scenario, StopRule]:
    """The block length and the budget with which every snapshot of a file weighs the same.

    Blocks are shortened where the vectors would not last for whole passes. A codeword cannot be.
    """
    counter = counter_of(scenario, route)
    if not counter.snapshots:
        return scenario, rule
    one_pass = counter.snapshots * counter.block_vectors
    if isinstance(counter, UncodedCounter) and (rule.fixed or rule.vectors < one_pass):
        blocks = counter.snapshots * ceil(rule.vectors / one_pass)
        scenario = with_values(scenario, {"channel.block": max(rule.vectors // blocks, 1)})
        one_pass = counter.snapshots * scenario.channel.block
    if rule.fixed or rule.vectors < one_pass:
        return scenario, rule
    return scenario, replace(rule, vectors=rule.vectors // one_pass * one_pass)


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
    options = SweepOptions(
        snr_db=snr_db,
        ebn0_db=ebn0_db,
        grid=grid,
        level=level,
        method=method,
        vectors=vectors,
        errors=errors,
        precision=precision,
        max_vectors=max_vectors,
        virtual=virtual,
    )
    sweep = BerSweep(load_scenario(scenario), options)
    return sweep.complete(Workers(workers, scheduler), checkpoint, progress)
