"""The contestants of a comparison."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from baseband.errors import InputError
from baseband.experiments.compare.contest import Contestant
from baseband.notices import Notice, notice
from baseband.precoding.adaptive.schemes import OFF, SCHEMES
from baseband.scenario.checks import check_link, check_normalized
from baseband.scenario.loading import PatternError, ScenarioSource, load_scenario, touches
from baseband.scenario.schema import Scenario, uses_pattern, with_values
from baseband.study.grid import Grid, GridCell, grid_cells
from hw.fields import Plugin

SchemeNames = str | Callable[..., Any] | Iterable[str | Callable[..., Any]]


def comparison_scenario(source: ScenarioSource, overrides: Sequence[str] = ()) -> Scenario:
    """As ``load_scenario``, but a pattern that does not fit the array is no obstacle."""
    try:
        return load_scenario(source, overrides)
    except PatternError:
        return load_scenario(source, ["adaptive.scheme=tdma", *overrides])


def comparison_cells(scenario: Scenario, grid: Grid | None, snrs: int) -> list[GridCell]:
    """As ``grid_cells``, but a pattern that does not fit a cell is no obstacle."""
    if uses_pattern(scenario):
        scenario = load_scenario(scenario, {"adaptive.scheme": "tdma"})
    cells = grid_cells(scenario, grid, snrs)
    if any(touches("adaptive.scheme", key) for key in cells[0].settings):
        raise InputError("--grid cannot hold adaptive.scheme; list the schemes with --schemes")
    return cells


def scheme_list(names: SchemeNames | None) -> list[Any] | None:
    """The schemes that were asked for, however they were given."""
    if names is None:
        return None
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return [names] if callable(names) else list(names)


def scheme_scenarios(
    cell: GridCell, names: list[Any] | None
) -> tuple[list[Scenario], list[Notice]]:
    """The cell's scenario with each scheme, and a warning for each scheme that is left out.

    A scheme that was named must run, except for the pattern in a cell of a grid.
    """
    scenario = cell.scenario
    check_normalized(scenario)
    asked = names
    if asked is None:
        asked = list(SCHEMES)
        if isinstance(scenario.adaptive.scheme, Plugin):
            asked.append(scenario.adaptive.scheme)
    scenarios: dict[str, Scenario] = {}
    warnings = []
    for name in asked:
        try:
            each = load_scenario(scenario, {"adaptive.scheme": name})
            check_link(each)
        except InputError as error:
            optional = bool(cell.settings) and name == "pattern" and len(asked) > 1
            if names is not None and not optional:
                raise InputError(f"--schemes: {error}") from None
            warnings.append(
                notice("scheme-left-out", "{name} is left out: {cause}", name=name, cause=error)
            )
            continue
        scenarios[each.adaptive.scheme] = each
    if not scenarios or OFF in scenarios:
        raise InputError(
            f"--schemes must list some of {', '.join(SCHEMES)}, or your own as lab.py:name"
        )
    return list(scenarios.values()), warnings


def across_the_region(contestants: Sequence[Contestant]) -> list[Contestant]:
    """Each link of two users, for priorities from all on the first to all on the second.

    Weighted proportional fairness spreads its points along the boundary, whatever the users'
    gains. Fixed weights would jump over the stretch in which superposition pays.
    """
    fair = {"adaptive.goal": "fair", "adaptive.min_rate_bps": 0.0}
    return [
        Contestant(each.name, with_values(each.scenario, fair), priorities=(n / 10, (10 - n) / 10))
        for each in contestants
        for n in (10, 9, 7, 5, 3, 1, 0)
    ]
