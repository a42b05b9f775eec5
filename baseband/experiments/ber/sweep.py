"""``pdma ber``: BER against SNR, for each cell of a grid over other keys."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path
from typing import cast, get_args

from baseband.errors import InputError
from baseband.experiments.ber.curve_point import CurvePoint
from baseband.experiments.ber.ebn0 import snr_for_ebn0
from baseband.experiments.ber.importance import importance_obstacle, importance_warnings
from baseband.experiments.ber.results import BerResult, Method
from baseband.experiments.ber.warnings import curve_warnings, setup_warnings
from baseband.link.symbol_level.keys import NEEDS_WAVEFORM, ONE_CARRIER, symbol_level_key_uses
from baseband.notices import Notice
from baseband.scenario.key_use import KeyUse, Usage
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.schema import Scenario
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
    bench_for,
    route_of,
    waveform_key_uses,
)
from baseband.study.stop_rule import StopRule, stop_rule

DEFAULT_SNRS = "0:30:2"

_BUDGET, _SLOW_BUDGET = 10_000_000, 1_000_000


class BerSweep(LinkStudy[CurvePoint, BerResult]):
    """A sweep, checked and ready to run. The arguments are as for ``ber_sweep``."""

    kind = "ber"

    def __init__(
        self,
        scenario: Scenario,
        snr_db: Snrs,
        rule: StopRule,
        *,
        ebn0_db: Snrs | None,
        grid: Grid | None,
        level: str | None,
        method: str,
        virtual: bool,
    ) -> None:
        self._by_ebn0 = ebn0_db is not None
        self._method = _checked_method(method, rule)
        values_db = _sweep_values(snr_db, ebn0_db)
        cells = grid_cells(scenario, grid, len(values_db))
        bench = bench_for([cell.scenario for cell in cells], level, virtual)
        usage = Usage(["channel.block"], self._symbol_key_uses)
        if bench is not None:
            usage = Usage([], partial(waveform_key_uses, bench))
        cells = [replace(cell, scenario=usage.ready(cell.scenario)) for cell in cells]
        check_grid(cells, [usage.unused(cell.scenario) for cell in cells])
        variants = [cell.scenario for cell in cells]

        self.route = route = route_of(variants, bench)
        if route.steps_gain and self._by_ebn0:
            raise InputError("radios measure a received SNR, which gives no Eb/N0; use --snr")
        coded = any(each.link.code != "none" for each in variants)
        slow = coded or route.level == "waveform" or self._method == "importance"
        self._rule = replace(rule, vectors=rule.vectors or (_SLOW_BUDGET if slow else _BUDGET))

        self._curves, by_cell = [], []
        for cell in cells:
            with naming_cell(cell.settings):
                by_cell.append((cell, self._check(cell.scenario) + usage.warnings(cell.scenario)))
                self._curves.append([self._point(cell, value_db) for value_db in values_db])

        # Stored digests depend on this list, so a new option joins it only when it is used.
        identity: list[object] = [values_db, route.level, virtual, astuple(self._rule)]
        if self._by_ebn0:
            identity.append("ebn0")
        if self._method != "counting":
            identity.append(self._method)
        points = [point for curve in self._curves for point in curve]
        super().__init__(scenario, points, variants, identity, merged_warnings(by_cell))
        self.backend = route.backend

    def restore(self, saved: Checkpoint) -> None:
        super().restore(saved)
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

    def _check(self, scenario: Scenario) -> list[Notice]:
        """Refuse a curve that cannot be measured, and return its warnings."""
        if self._method == "counting":
            return list(setup_warnings(scenario, self.route))
        if obstacle := importance_obstacle(scenario, self.route.level):
            raise InputError(f"--method importance {obstacle}, or use --method counting")
        return [*setup_warnings(scenario, self.route), *importance_warnings(scenario)]

    def _point(self, cell: GridCell, value_db: float) -> CurvePoint:
        snr_db, ebn0_db = value_db, None
        if self._by_ebn0:
            snr_db, ebn0_db = snr_for_ebn0(cell.scenario, value_db), value_db
        return CurvePoint(cell, snr_db, ebn0_db, self.route, self._method, self._rule)

    def _symbol_key_uses(self, scenario: Scenario) -> Iterator[KeyUse]:
        coded = scenario.link.code != "none"
        yield from symbol_level_key_uses(scenario, NEEDS_WAVEFORM, coded=coded)
        yield SNR_IS_SWEPT
        if not coded:
            yield ONE_CARRIER
        if self._method == "importance":
            yield KeyUse(["channel.block"], "with --method importance, where a block is one vector")


def _sweep_values(snr_db: Snrs, ebn0_db: Snrs | None) -> list[float]:
    """The SNRs, or the values of Eb/N0."""
    if ebn0_db is None:
        return snr_values(snr_db)
    if not (isinstance(snr_db, str) and snr_db == DEFAULT_SNRS):
        raise InputError("--snr and --ebn0 both set the points of the sweep; give one")
    return snr_values(ebn0_db, "--ebn0")


def _checked_method(method: str, rule: StopRule) -> Method:
    name = str(method).strip().lower()
    if name not in get_args(Method):
        raise InputError(f"--method is {method!r}; use counting or importance")
    if name == "importance" and rule.errors is not None:
        raise InputError(
            "--method importance makes errors on purpose, so --errors does not measure its "
            "accuracy; give --precision in its place"
        )
    return cast(Method, name)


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
    """Measure every user's bit error rate against SNR, with 95% intervals.

    A *vector* is one symbol of every stream. The counts do not depend on the number of workers.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        snr_db: Numbers, or a text such as ``"0:30:2"``, whose end is included.
        ebn0_db: The same for Eb/N0, in place of ``snr_db``.
        grid: ``{"section.key": values}``. Each combination of values is a curve.
        level: ``"symbol"`` or ``"waveform"``. The default is ``"symbol"``, except on radios.
        method: ``"counting"``, or ``"importance"`` for a low uncoded BER at symbol level.
        vectors: Send exactly this many vectors at each point, in place of the next three.
        errors: End a point when every user has this many bit errors, in enough blocks.
        precision: End a point when every interval's half-width is this fraction of its BER. The
            default is 0.1, unless ``errors`` is given.
        max_vectors: The most vectors at each point. The default is 1e7, or 1e6 for a waveform, a
            code or ``"importance"``.
        virtual: Run the radio backends against the virtual lab.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask scheduler, in place of ``workers``.
        checkpoint: A file to resume from. The counts are saved in it once a second.
        progress: Called with the vectors done and the total budget.

    Returns:
        A point for each curve and SNR, with each user's BER.

    Raises:
        InputError: The arguments or the scenario cannot work.
        RunError: The sweep failed midway. The error's ``result`` holds the counts so far.

    >>> result = ber_sweep("paper-3x7", "10:20:10", vectors=2000, workers=1)
    >>> [(point.snr_db, point.users[0].bits, point.stop) for point in result.points]
    [(10.0, 4000, 'vectors'), (20.0, 4000, 'vectors')]
    """
    sweep = BerSweep(
        load_scenario(scenario),
        snr_db,
        stop_rule(vectors, errors, precision, max_vectors),
        ebn0_db=ebn0_db,
        grid=grid,
        level=level,
        method=method,
        virtual=virtual,
    )
    return sweep.complete(Workers(workers, scheduler), checkpoint, progress)
