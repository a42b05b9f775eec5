"""The points of a sweep: SNR ranges, and grids over other keys of the scenario."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from math import floor, isfinite, prod
from typing import Any

import numpy as np

from baseband.errors import InputError
from baseband.modulation.snr import ebn0_to_snr_db
from baseband.precoding.transmitter import POWER_POLICIES
from baseband.scenario.loading import load_scenario, parse_value, touches
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import Scenario
from baseband.scenario.usage import Command, unused_keys

MAX_POINTS = 2000

Snrs = str | float | Iterable[float]
Grid = Mapping[str, Iterable[Any]] | Iterable[str]


@dataclass(frozen=True)
class Curve:
    """One cell of the grid: its values of the grid's keys, and the scenario that they make."""

    settings: dict[str, Any]
    scenario: Scenario


def point_entropy(scenario: Scenario) -> list[int]:
    """What seeds a point. Other keys are left out, so that rival curves meet the same channels."""
    return [scenario.seed, round((scenario.channel.snr_db + 1000) * 1e6)]


def describe_settings(settings: Mapping[str, Any]) -> str:
    """``key=value`` for each key of a grid, as ``--set`` would take them."""
    return ", ".join(f"{key}={setting_text(value)}" for key, value in settings.items())


def setting_text(value: Any) -> str:
    """A key's value as people type it."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def snr_values(snr_db: Snrs, flag: str = "--snr") -> list[float]:
    """The SNRs of a sweep, rising and without repeats. A text holds numbers and ranges.

    >>> snr_values("-5:5:5, 12")
    [-5.0, 0.0, 5.0, 12.0]
    """
    remedy = "write START:END:STEP or a list, in dB, as in 0:30:2 or 10,20,25"
    try:
        if isinstance(snr_db, str):
            items = re.sub(r"(?i)\s*db\b", "", snr_db.replace("−", "-")).split(",")
            values = [value for item in items for value in _range(item, flag) or [float(item)]]
        else:
            values = [float(v) for v in (snr_db if isinstance(snr_db, Iterable) else [snr_db])]
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{flag} is {snr_db!r}; {remedy}") from None
    if not values or not all(-100 <= value <= 200 for value in values):
        raise InputError(f"{flag} must hold values from -100 to 200 dB, not {snr_db!r}; {remedy}")
    return sorted({value + 0.0 for value in values})


def curves_of(scenario: Scenario, grid: Grid | None, snrs: int) -> list[Curve]:
    """Every combination of the grid's values, each checked as a scenario."""
    axes = _axes(grid or {})
    points = snrs * prod(len(values) for values in axes.values())
    if points > MAX_POINTS:
        raise InputError(
            f"the sweep has {points} points, and the limit is {MAX_POINTS}; take larger steps in "
            "--snr, or fewer values in --grid"
        )
    curves: list[Curve] = []
    for values in product(*axes.values()):
        changes = dict(zip(axes, values, strict=True))
        try:
            cell = load_scenario(scenario, _with_oma_users(scenario, changes))
        except InputError as error:
            raise InputError(f"--grid at {describe_settings(changes)}: {error}") from None
        tables = cell.model_dump(mode="json")
        curve = Curve({key: _look_up(tables, key) for key in axes}, cell)
        if curve not in curves:
            curves.append(curve)
    return curves


def _with_oma_users(scenario: Scenario, changes: dict[str, Any]) -> dict[str, Any]:
    """OMA has one user on each beam, or no grid over schemes could hold it."""
    if str(changes.get("pattern.scheme")).strip().lower() != "oma":
        return changes
    return {"array.users": changes.get("array.beams", scenario.array.beams)} | changes


def _axes(grid: Grid) -> dict[str, list[Any]]:
    if isinstance(grid, Mapping):
        pairs = list(grid.items())
    else:
        texts = [grid] if isinstance(grid, str) else grid
        pairs = [text.partition("=")[::2] for text in texts]
    axes: dict[str, list[Any]] = {}
    for name, values in pairs:
        key = name.strip()
        if key in axes:
            raise InputError(f"--grid has {key} twice; list its values once, with commas between")
        if key == "channel.snr_db":
            raise InputError("--grid cannot hold channel.snr_db; give its values with --snr")
        if isinstance(values, str):
            values = _parse_values(key, values)
        axes[key] = [
            value.tolist() if hasattr(value, "tolist") else value
            for value in (values if isinstance(values, Iterable) else [values])
        ]
        if not key or not axes[key]:
            raise InputError(
                f"--grid has no values for {key!r}; write section.key=values, as in "
                "link.detector=sic,ml or pattern.mu=0.1:0.3:0.1"
            )
    return axes


def _parse_values(key: str, text: str) -> list[Any]:
    """Values and ranges between the commas that lie outside all brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return [
        value
        for item in filter(str.strip, items)
        for value in _range(item, f"--grid {key}") or [parse_value(item)]
    ]


def _range(text: str, name: str) -> list[float]:
    """The values of ``START:END[:STEP]``, its end included, or none if the text is no range."""
    try:
        numbers = [float(part) for part in text.split(":")]
    except ValueError:
        return []
    if len(numbers) not in (2, 3):
        return []
    start, end, step = (*numbers, 1.0)[:3]
    steps = (end - start) / step if step else -1
    if not (all(map(isfinite, numbers)) and steps >= 0):
        raise InputError(
            f"{name}: steps of {step:g} never lead from {start:g} to {end:g}; write START:END:STEP"
        )
    if steps >= MAX_POINTS:
        raise InputError(f"{name}: {text} has over {MAX_POINTS} values; take larger steps")
    scale = max(abs(start), abs(end))
    values = [start + index * step for index in range(floor(steps + 1e-9) + 1)]
    return [float(f"{value:.12g}") if abs(value) > 1e-12 * scale else 0.0 for value in values]


def _look_up(tables: Any, key: str) -> Any:
    """A dotted key's value as the scenario resolved it."""
    for part in key.split("."):
        tables = tables[int(part) - 1] if isinstance(tables, list) else tables[part]
    return tables


def check_grid(curves: list[Curve], command: Command, virtual: bool) -> None:
    """Refuse a grid over a key that no curve uses, for its curves would be one and the same."""
    unused = [unused_keys(curve.scenario, command, virtual=virtual) for curve in curves]
    for name in curves[0].settings:
        for key, reason in unused[0].items():
            if touches(name, key) and all(key in each for each in unused):
                raise InputError(
                    f"--grid {name} would draw one curve over again: it has no effect {reason}"
                )


def snr_for_ebn0(scenario: Scenario, ebn0_db: float) -> float:
    """The SNR that gives this Eb/N0, if the scenario always sends the same bits in a vector."""
    policy = policy_of(scenario)
    streams = np.ones(policy.pattern.shape[1], dtype=int)
    if policy.streams == "independent":
        streams = (policy.pattern * ~policy.expected_nulls).sum(axis=0)
    if policy.power.powers is not None:
        sent = (policy.power.powers(policy) > 0) & ~(
            policy.expected_nulls & (policy.streams == "independent")
        )
        streams = np.minimum(streams, sent.sum(axis=0))
    varies = policy.power.powers is None and not policy.power.searches
    mixed = len({*zip(policy.bits_per_symbol, policy.code_rates, strict=True)}) > 1
    if (varies and policy.power in POWER_POLICIES.values()) or (
        mixed and policy.order != "listed" and len(set(streams)) > 1
    ):
        raise InputError(
            "--ebn0 needs the same bits in every symbol vector, and here they depend on the "
            "channel; use --snr"
        )
    sent_streams = (
        np.repeat(each, streams) for each in (policy.bits_per_symbol, policy.code_rates)
    )
    snr_db = round(float(ebn0_to_snr_db(ebn0_db, *sent_streams)), 6)
    return snr_values(snr_db, "--ebn0, as an SNR,")[0]
