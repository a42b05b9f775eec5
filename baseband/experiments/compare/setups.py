"""The contestants of a comparison."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from baseband.errors import InputError
from baseband.experiments.compare.contest import Contestant
from baseband.notices import Notice, notice
from baseband.precoding.adaptive.schemes import OFF, SCHEMES
from baseband.scenario.checks import check_link, check_normalized
from baseband.scenario.loading import PatternError, ScenarioSource, load_scenario
from baseband.scenario.schema import Scenario, with_values
from hw.fields import Plugin

SchemeNames = str | Callable[..., Any] | Iterable[str | Callable[..., Any]]


def comparison_scenario(source: ScenarioSource, overrides: Sequence[str] = ()) -> Scenario:
    """As ``load_scenario``, but a pattern that does not fit the array is no obstacle."""
    try:
        return load_scenario(source, overrides)
    except PatternError:
        return load_scenario(source, ["adaptive.scheme=tdma", *overrides])


def scheme_scenarios(
    scenario: Scenario, names: SchemeNames | None
) -> tuple[list[Scenario], list[Notice]]:
    """The scenario with each scheme, and a warning for each of the usual ones that cannot run."""
    check_normalized(scenario)
    asked: list[Any]
    if names is None:
        asked = list(SCHEMES)
        if isinstance(scenario.adaptive.scheme, Plugin):
            asked.append(scenario.adaptive.scheme)
    elif isinstance(names, str):
        asked = [name for name in names.split(",") if name.strip()]
    else:
        asked = [names] if callable(names) else list(names)
    scenarios: dict[str, Scenario] = {}
    warnings = []
    for name in asked:
        try:
            each = load_scenario(scenario, {"adaptive.scheme": name})
            check_link(each)
        except InputError as error:
            if names is not None:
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


def across_the_region(contestants: list[Contestant]) -> list[Contestant]:
    """Each link of two users, for priorities from all on the first to all on the second.

    Weighted proportional fairness spreads its points along the boundary, whatever the users'
    gains. Fixed weights would jump over the stretch in which superposition pays.
    """
    fair = {"adaptive.goal": "fair"}
    return [
        replace(each, scenario=with_values(each.scenario, fair), priorities=(n / 10, (10 - n) / 10))
        for each in contestants
        for n in (10, 9, 7, 5, 3, 1, 0)
    ]
