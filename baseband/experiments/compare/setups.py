"""The schemes of a comparison, checked for each cell of the grid."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from baseband.errors import InputError
from baseband.link.bench import Bench
from baseband.link.symbol_level.keys import NEEDS_WAVEFORM, subband_key_uses, symbol_level_key_uses
from baseband.link.symbol_level.motion import fast_fading_warnings
from baseband.notices import Notice, notice
from baseband.precoding.adaptive.schemes import OFF, SCHEMES
from baseband.scenario.checks import check_link, check_normalized
from baseband.scenario.key_use import KeyUse, Usage, as_coded_link
from baseband.scenario.loading import ScenarioSource, load_scenario, touches
from baseband.scenario.schema import PatternError, Scenario, uses_pattern
from baseband.study.grid import Grid, GridCell, grid_cells, naming_cell
from baseband.study.link_study import SNR_IS_SWEPT, waveform_key_uses
from hw.fields import Plugin

SchemeNames = str | Callable[..., Any] | Iterable[str | Callable[..., Any]]


def comparison_scenario(source: ScenarioSource, overrides: Sequence[str] = ()) -> Scenario:
    """As ``load_scenario``, but the pattern need not fit the array."""
    try:
        return load_scenario(source, overrides)
    except PatternError:
        return load_scenario(source, ["adaptive.scheme=tdma", *overrides])


def comparison_cells(scenario: Scenario, grid: Grid | None, snrs: int) -> list[GridCell]:
    """As ``grid_cells``, but the pattern need not fit each cell."""
    if uses_pattern(scenario):
        scenario = load_scenario(scenario, {"adaptive.scheme": "tdma"})
    cells = grid_cells(scenario, grid, snrs)
    if any(touches("adaptive.scheme", key) for key in cells[0].settings):
        raise InputError("--grid cannot hold adaptive.scheme; list the schemes with --schemes")
    return cells


def scheme_list(names: SchemeNames | None) -> list[Any] | None:
    """The schemes that were asked for, however they were given."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    if callable(names):
        return [names]
    return None if names is None else list(names)


def contest_key_uses(scenario: Scenario, reason: str = NEEDS_WAVEFORM) -> Iterator[KeyUse]:
    """The keys that a contest uses at symbol level."""
    yield from symbol_level_key_uses(scenario, reason, coded=True)
    yield from subband_key_uses(scenario)
    yield SNR_IS_SWEPT


def left_out(name: str, cause: InputError) -> Notice:
    return notice("scheme-left-out", "{name} is left out: {cause}", name=name, cause=cause)


class Lineup:
    """The schemes that run in one cell of the grid.

    Attributes:
        variants: The cell's scenario with each scheme, and with its plug-ins loaded.
        unused: The keys that no scheme uses, each with the reason.
    """

    def __init__(self, cell: GridCell, names: list[Any] | None, bench: Bench | None) -> None:
        self.warnings: list[Notice] = []
        key_uses = contest_key_uses if bench is None else partial(waveform_key_uses, bench)
        usage = Usage(["adaptive"], key_uses)
        with naming_cell(cell.settings):
            check_normalized(cell.scenario)
            self.variants = [usage.ready(as_coded_link(s)) for s in self._scenarios(cell, names)]
            with_most_keys = min(self.variants, key=lambda each: len(usage.unused(each)))
            if bench is None:
                self.warnings += check_link(with_most_keys) + fast_fading_warnings(with_most_keys)
            else:
                self.warnings += bench.check(with_most_keys)
            self.warnings += usage.warnings(with_most_keys)
        self.unused = usage.unused(with_most_keys)
        self.cell = GridCell(cell.settings, self.variants[0])

    def _scenarios(self, cell: GridCell, names: list[Any] | None) -> list[Scenario]:
        """A scheme that was named must run, except for the pattern in a cell of a grid."""
        asked = list(SCHEMES) if names is None else names
        if names is None and isinstance(cell.scenario.adaptive.scheme, Plugin):
            asked.append(cell.scenario.adaptive.scheme)
        scenarios: dict[str, Scenario] = {}
        for name in asked:
            try:
                scenario = load_scenario(cell.scenario, {"adaptive.scheme": name})
                check_link(scenario)
                scenarios[scenario.adaptive.scheme] = scenario
            except InputError as error:
                optional = bool(cell.settings) and name == "pattern" and len(asked) > 1
                if names is not None and not optional:
                    raise InputError(f"--schemes: {error}") from None
                self.warnings.append(left_out(name, error))
        if not scenarios or OFF in scenarios:
            raise InputError(
                f"--schemes must list some of {', '.join(SCHEMES)}, or your own as lab.py:name"
            )
        return list(scenarios.values())
