"""The links of a comparison, and what is known to be wrong before it starts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from baseband.errors import InputError
from baseband.experiments.compare.runner import LinkSetup
from baseband.link.checks import check_waveform_link
from baseband.precoding.adaptive.schemes import OFF, SCHEMES
from baseband.scenario.checks import check_link, check_normalized
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.schema import Scenario, with_values
from baseband.scenario.usage import Command, setting_warnings, unused_keys
from hw.fields import Plugin

SchemeNames = str | Callable[..., Any] | Iterable[str | Callable[..., Any]]


def comparison_scenario(source: ScenarioSource, overrides: Sequence[str] = ()) -> Scenario:
    """As ``load_scenario``, but a pattern that does not fit the array is no obstacle."""
    try:
        return load_scenario(source, overrides)
    except InputError as error:
        if "adaptive.scheme" in str(error):
            raise
        return load_scenario(source, ["adaptive.scheme=tdma", *overrides])


def scheme_scenarios(
    scenario: Scenario, names: SchemeNames | None
) -> tuple[list[Scenario], list[str]]:
    """The scenario with each scheme, and a warning for each of the usual ones that cannot run."""
    check_normalized(scenario)
    own = scenario.adaptive.scheme
    if isinstance(names, str):
        names = [name for name in names.split(",") if name.strip()]
    elif callable(names):
        names = [names]
    asked = [*SCHEMES, *[own] * isinstance(own, Plugin)] if names is None else list(names)
    scenarios: dict[str, Scenario] = {}
    warnings = []
    for name in asked:
        try:
            each = load_scenario(scenario, {"adaptive.scheme": name})
            check_link(each)
        except InputError as error:
            if names is not None:
                raise InputError(f"--schemes: {error}") from None
            warnings.append(f"{name} is left out: {error}")
            continue
        scenarios[each.adaptive.scheme] = each
    if not scenarios or OFF in scenarios:
        raise InputError(
            f"--schemes must list some of {', '.join(SCHEMES)}, or your own as lab.py:name"
        )
    return list(scenarios.values()), warnings


def comparison_warnings(scenarios: list[Scenario], command: Command, virtual: bool) -> list[str]:
    """Refuse what cannot run. A key is named as unused only if no scheme uses it."""
    fullest = min(scenarios, key=lambda each: len(unused_keys(each, command, virtual=virtual)))
    if command == "compare":
        return check_link(fullest) + setting_warnings(fullest, command)
    return check_waveform_link(fullest, virtual=virtual, command=command)


def setups_at(scenarios: list[Scenario], snr_db: float | None) -> list[LinkSetup]:
    """One for each scenario. ``None`` leaves the SNR as it is."""
    changes = {} if snr_db is None else {"channel.snr_db": snr_db}
    return [LinkSetup(str(each.adaptive.scheme), with_values(each, changes)) for each in scenarios]


def across_the_region(setups: list[LinkSetup]) -> list[LinkSetup]:
    """Each link of two users, for priorities from all on the first to all on the second.

    Weighted proportional fairness spreads its points along the boundary, whatever the users'
    gains. Fixed weights would jump over the stretch in which superposition pays.
    """
    fair = {"adaptive.goal": "fair"}
    return [
        replace(each, scenario=with_values(each.scenario, fair), priorities=(n / 10, (10 - n) / 10))
        for each in setups
        for n in (10, 9, 7, 5, 3, 1, 0)
    ]
