"""The grid of a study: SNR ranges, and grids over other keys of the scenario."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from math import floor, isfinite, prod
from typing import Any

import numpy as np

from baseband.errors import InputError
from baseband.notices import Notice, distinct
from baseband.scenario.loading import load_scenario, parse_value, touches
from baseband.scenario.schema import Scenario

MAX_POINTS = 2000

Snrs = str | float | Iterable[float]
Grid = Mapping[str, Iterable[Any]] | Iterable[str]


@dataclass(frozen=True)
class GridCell:
    """One value of each of the grid's keys, and the scenario that those settings make."""

    settings: dict[str, Any]
    scenario: Scenario


def point_entropy(scenario: Scenario) -> list[int]:
    """A point's seed. It ignores the other keys, so that all curves draw the same channels."""
    return [scenario.seed, round((scenario.channel.snr_db + 1000) * 1e6)]


def describe_settings(settings: Mapping[str, Any]) -> str:
    """``key=value`` for each key of a grid, as ``--set`` would take them."""
    return ", ".join(f"{key}={setting_text(value)}" for key, value in settings.items())


def setting_text(value: Any) -> str:
    """A key's value as it is typed on the command line."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def grid_columns(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as columns of a row: a number, or else text."""
    return {
        key: value if isinstance(value, int | float) else setting_text(value)
        for key, value in settings.items()
    }


def snr_values(snr_db: Snrs, flag: str = "--snr") -> list[float]:
    """The SNRs of a sweep, rising and without repeats. A text holds numbers and ranges.

    >>> snr_values("-5:5:5, 12")
    [-5.0, 0.0, 5.0, 12.0]
    """
    remedy = "write START:END:STEP or a list, in dB, as in 0:30:2 or 10,20,25"
    try:
        if isinstance(snr_db, str):
            items = re.sub(r"(?i)\s*db\b", "", snr_db.replace("−", "-")).split(",")
            values = []
            for item in items:
                values += _range(item, flag) or [float(item)]
        elif isinstance(snr_db, Iterable):
            values = [float(value) for value in snr_db]
        else:
            values = [float(snr_db)]
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{flag} is {snr_db!r}; {remedy}") from None
    if not values or not all(-100 <= value <= 200 for value in values):
        raise InputError(f"{flag} must hold values from -100 to 200 dB, not {snr_db!r}; {remedy}")
    return sorted({value + 0.0 for value in values})  # adding 0.0 turns -0.0 into 0.0


def grid_cells(scenario: Scenario, grid: Grid | None, snrs: int) -> list[GridCell]:
    """Every combination of the grid's values, each checked as a scenario."""
    axes = _axes(grid or {})
    points = snrs * prod(len(values) for values in axes.values())
    if points > MAX_POINTS:
        raise InputError(
            f"the sweep has {points} points, and the limit is {MAX_POINTS}; take larger steps in "
            "--snr, or fewer values in --grid"
        )
    cells: list[GridCell] = []
    for values in product(*axes.values()):
        changes = dict(zip(axes, values, strict=True))
        with naming_cell(changes):
            changed = load_scenario(scenario, _with_oma_users(scenario, changes))
        tables = changed.model_dump(mode="json")
        cell = GridCell({key: _look_up(tables, key) for key in axes}, changed)
        if cell not in cells:
            cells.append(cell)
    return cells


@contextmanager
def naming_cell(settings: Mapping[str, Any]) -> Iterator[None]:
    """Add the grid cell's settings to any ``InputError``."""
    try:
        yield
    except InputError as error:
        if not settings:
            raise
        raise InputError(f"--grid at {describe_settings(settings)}: {error}") from None


def check_grid(cells: Sequence[GridCell], unused: Sequence[dict[str, str]]) -> None:
    """Refuse a grid over a key that no cell uses, because its curves would all be the same."""
    for name in cells[0].settings:
        for key, reason in unused[0].items():
            if touches(name, key) and all(key in each for each in unused):
                raise InputError(
                    f"--grid {name} would repeat the same curve: it has no effect {reason}"
                )


def merged_warnings(by_cell: Sequence[tuple[GridCell, Sequence[Notice]]]) -> list[Notice]:
    """Each warning once. A warning names its cells, unless all cells have it."""
    places: dict[Notice, list[str]] = defaultdict(list)
    for cell, warnings in by_cell:
        for warning in distinct(warnings):
            places[warning].append(describe_settings(cell.settings))
    merged = []
    for warning, names in places.items():
        if len(names) < len(by_cell):
            warning = warning.prefixed("with {cells}: ", cells=short_list(names, "; "))
        merged.append(warning)
    return merged


def short_list(names: Sequence[str], separator: str) -> str:
    """Some names joined, with the middle of a long list left out."""
    shown = names if len(names) <= 6 else [*names[:4], "…", names[-1]]
    return separator.join(shown)


def check_count(name: str, count: int, limit: int) -> None:
    """Refuse a count of drops or frames that is out of range."""
    whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
    if not whole or not 1 <= count <= limit:
        raise InputError(f"{name} is {count!r}; give a whole number from 1 to {limit:,}")


def _with_oma_users(scenario: Scenario, changes: dict[str, Any]) -> dict[str, Any]:
    """Give OMA one user on each beam, so that it can be part of a grid over schemes."""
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
    """Values and ranges, separated by the commas that lie outside all brackets."""
    values: list[Any] = []
    item = ""
    for piece in text.split(","):
        item += piece
        if item.count("[") + item.count("{") > item.count("]") + item.count("}"):
            item += ","
        elif item.strip():
            values += _range(item, f"--grid {key}") or [parse_value(item)]
            item = ""
    if item.strip():
        raise InputError(f"--grid {key}={text} has a bracket that is not closed")
    return values


def _range(text: str, name: str) -> list[float]:
    """The values of ``START:END[:STEP]``, its end included, or none if the text is no range."""
    try:
        numbers = [float(part) for part in text.split(":")]
    except ValueError:
        return []
    if len(numbers) not in (2, 3):
        return []
    start, end = numbers[:2]
    step = numbers[2] if len(numbers) == 3 else 1.0
    steps = (end - start) / step if step else -1
    if not (all(map(isfinite, numbers)) and steps >= 0):
        raise InputError(
            f"{name}: steps of {step:g} never lead from {start:g} to {end:g}; write START:END:STEP"
        )
    if steps >= MAX_POINTS:
        raise InputError(f"{name}: {text} has over {MAX_POINTS} values; take larger steps")
    # Rounded, so that 0.1 + 0.2 is 0.3 and -0.3 + 3 × 0.1 is 0.
    scale = max(abs(start), abs(end))
    values = [start + index * step for index in range(floor(steps + 1e-9) + 1)]
    return [float(f"{value:.12g}") if abs(value) > 1e-12 * scale else 0.0 for value in values]


def _look_up(tables: Any, key: str) -> Any:
    """A dotted key's value as the scenario resolved it."""
    for part in key.split("."):
        tables = tables[int(part) - 1] if isinstance(tables, list) else tables[part]
    return tables


def x_axis_key(settings: Sequence[Mapping[str, Any]], snrs_db: Iterable[float]) -> str | None:
    """The key that replaces the SNR in tables and figures, from each point's settings and SNR.

    With one SNR, it is the grid's first key that has several values, all of them numbers.

    >>> x_axis_key([{"link.detector": "ml", "pattern.mu": mu} for mu in (0.1, 0.2)], [20, 20])
    'pattern.mu'
    """
    if len(set(snrs_db)) != 1:
        return None
    for key in settings[0]:
        values = [each[key] for each in settings]
        numeric = all(type(value) in (int, float) for value in values)
        if numeric and len(set(values)) > 1:
            return key
    return None
