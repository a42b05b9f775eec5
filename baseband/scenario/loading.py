"""Scenarios from presets, files, dictionaries and overrides."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from baseband.errors import InputError
from baseband.scenario.contracts import CONTRACTS
from baseband.scenario.key_errors import explain
from baseband.scenario.plugins import plugin_from
from baseband.scenario.schema import (
    KEYS,
    SCENARIO_FORMAT,
    ChosenKeys,
    PatternError,
    Scenario,
    chosen_keys,
)
from baseband.text import read_text
from hw.channels.channel_file import replay_snr_db

MAX_SCENARIO_BYTES = 2**20

ScenarioSource = Scenario | str | os.PathLike[str] | Mapping[str, Any]
Overrides = Iterable[str] | Mapping[str, Any]
Tables = dict[str, Any]

_PRESET_FOLDER = resources.files(__package__) / "presets"
PRESETS = tuple(
    sorted(
        entry.name.removesuffix(".toml")
        for entry in _PRESET_FOLDER.iterdir()
        if entry.name.endswith(".toml")
    )
)


def load_scenario(
    source: ScenarioSource = "paper-3x5", overrides: Overrides | None = None
) -> Scenario:
    """Read and check a scenario. A plug-in that it names is not run until an experiment is.

    Args:
        source: A preset's name, the path of a TOML file, a dictionary of tables, or a scenario.
        overrides: ``{"section.key": value}``, or texts of the form ``"section.key=value"``.

    Raises:
        InputError: With the key or file, the cause and the remedy.

    >>> load_scenario("pluto-2x3", {"channel.snr_db": 25}).channel.snr_db
    25.0
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    tables, origin = _tables_of(source)
    changes = _changes_of(overrides or ())
    asked = list(changes)
    own = _keys_with_path(source, tables, "channel.path" in changes)
    if "pattern.matrix" in changes and isinstance(tables.get("array"), dict):
        tables["array"] = {k: v for k, v in tables["array"].items() if k not in ("beams", "users")}
    if "pattern.scheme" in changes and "pattern.matrix" not in changes:
        changes["pattern.matrix"] = None
    for key, value in changes.items():
        _assign(tables, key, value)
    _size_array_from_matrix(tables)
    _anchor_paths(tables, Path.cwd())
    followed = _follow_channel_file(tables, own | set(asked))
    version = tables.get("format", SCENARIO_FORMAT)
    if isinstance(version, int) and version > SCENARIO_FORMAT:
        raise InputError(
            f"{origin}the scenario has format {version}, and this version reads up to "
            f"{SCENARIO_FORMAT}; upgrade lsa-pdma"
        )
    try:
        scenario = Scenario.model_validate(tables)
    except ValidationError as error:
        cause = error.errors()[0].get("ctx", {}).get("error")
        kind = PatternError if isinstance(cause, PatternError) else InputError
        raise kind(origin + explain(error, Scenario)) from None
    # A preset's values are not the user's, and nor is a default that a file merely repeats.
    before = source if isinstance(source, Scenario) else scenario
    chosen = set() if _is_preset(source) else set(chosen_keys(before))
    chosen -= followed
    chosen |= {key for key in KEYS if any(touches(given, key) for given in asked)}
    chosen |= {key for key in chosen_keys(scenario) if key.partition(".")[0] in asked}
    scenario._chosen = ChosenKeys(chosen)
    return scenario


def touches(dotted: str, key: str) -> bool:
    """Whether setting ``dotted``, which may be a part of a value, sets ``key``."""
    return f"{dotted}.".startswith(f"{key}.")


def _is_preset(source: ScenarioSource) -> bool:
    named = isinstance(source, str | os.PathLike) and str(source).lower() in PRESETS
    return named and not Path(str(source)).is_file()


def _tables_of(source: ScenarioSource) -> tuple[Tables, str]:
    """A private copy of the source's tables, and how to name the source in an error."""
    if isinstance(source, Scenario):
        return _plain(source.model_dump()), ""
    if isinstance(source, Mapping):
        return _plain(source), ""
    path = Path(source).expanduser()
    if _is_preset(source):
        preset = _PRESET_FOLDER / f"{str(source).lower()}.toml"
        return tomllib.loads(preset.read_text(encoding="utf-8")), ""
    if not path.exists():
        near = difflib.get_close_matches(str(source), PRESETS, n=1)
        raise InputError(
            f"{source} is neither a file nor a preset; "
            + (f"did you mean {near[0]}?" if near else f"the presets are {', '.join(PRESETS)}")
        )
    text = read_text(path, MAX_SCENARIO_BYTES)
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}{_line_of(error, text)}. Words and units need "
            'plain quotes, as in carrier_hz = "2.4 GHz", and a Windows path needs single ones'
        ) from None
    if not tables:
        raise InputError(f"{path} holds no keys; `pdma init` writes a scenario to start from")
    _anchor_paths(tables, path.parent)
    return tables, f"{path}: "


def _line_of(error: Exception, text: str) -> str:
    """The line that a TOML error names, escaped so that curly quotes and odd spaces show."""
    named = re.search(r"at line (\d+)", str(error))
    return f", which reads {text.split(chr(10))[int(named[1]) - 1][:60]!a}" if named else ""


def _plain(value: Any) -> Any:
    """A deep copy of ``value`` in built-in types."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if callable(value):
        return plugin_from(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _changes_of(overrides: Overrides) -> Tables:
    if isinstance(overrides, Mapping):
        return _plain(overrides)
    changes = {}
    for text in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(
                f"cannot set {text!r}; write section.key=value, as in link.detector=ml"
            )
        changes[key.strip()] = parse_value(value)
    return changes


def parse_value(text: str) -> Any:
    """A value typed in a shell: TOML, except that words need no quotes."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        if text.startswith("[") and text.endswith("]") and "[" not in text[1:]:
            return [parse_value(item) for item in text[1:-1].split(",")]
        return text


def _assign(tables: Tables, key: str, value: Any) -> None:
    """Set a dotted key. A number picks an entry of a list, counted from 1."""
    node: Any = tables
    *parents, last = key.split(".")
    for part in parents:
        slot = _slot(node, part, key)
        if isinstance(node, dict) and node.get(slot) is None:
            node[slot] = {}
        node = node[slot]
    node[_slot(node, last, key)] = value


def _slot(node: Any, part: str, key: str) -> str | int:
    if isinstance(node, dict):
        return part
    if isinstance(node, list) and part.isdecimal() and 1 <= int(part) <= len(node):
        return int(part) - 1
    raise InputError(f"cannot set {key}: there is no {part!r} there; set the whole value instead")


def _keys_with_path(source: ScenarioSource, tables: Tables, new_path: bool) -> set[str]:
    """The keys that the user gave along with the source's own ``channel.path``."""
    if new_path or isinstance(source, Scenario) or _is_preset(source):
        return set()
    sections = {name: table for name, table in tables.items() if isinstance(table, dict)}
    return {f"{name}.{key}" for name, table in sections.items() for key in table}


def _follow_channel_file(tables: Tables, own: set[str]) -> set[str]:
    """Replay a saved channel as it was measured, but for the keys that were given with its path.

    Returns:
        The keys that were set.
    """
    channel = tables.get("channel")
    if "channel.path" not in own or not isinstance(channel, dict):
        return set()
    snr_db = replay_snr_db(Path(channel["path"])) if isinstance(channel.get("path"), str) else None
    if snr_db is None or ("channel.model" in own and str(channel.get("model")).lower() != "file"):
        return set()
    # The file already holds the users' gains, and the errors between the TX ports.
    as_measured = {"channel.model": "file", "channel.snr_db": snr_db, "channel.user_gain_db": None}
    for error in ("gain_error_db", "phase_error_deg", "delay_error_samples"):
        as_measured[f"impairments.tx_{error}"] = 0
    for key in as_measured.keys() - own:
        _assign(tables, key, as_measured[key])
    return as_measured.keys() - own


def _size_array_from_matrix(tables: Tables) -> None:
    """A matrix says how many beams and users there are, unless ``[array]`` does."""
    pattern, array = tables.get("pattern"), tables.setdefault("array", {})
    matrix = pattern.get("matrix") if isinstance(pattern, dict) else None
    if isinstance(array, dict) and isinstance(matrix, list) and matrix and matrix[0]:
        array.setdefault("beams", len(matrix))
        if isinstance(matrix[0], list):
            array.setdefault("users", len(matrix[0]))


def _anchor_paths(tables: Tables, folder: Path) -> None:
    """Make the scenario's paths absolute, taking relative ones to start at ``folder``."""
    radio = tables.get("radio")
    devices = radio.get("devices") if isinstance(radio, dict) else None
    profiles = [(item, "profile") for item in devices.values()] if isinstance(devices, dict) else []
    for table, key in [(tables.get("channel"), "path"), *profiles]:
        if isinstance(table, dict) and isinstance(table.get(key), str) and table[key]:
            table[key] = _anchored(table[key], folder)
    for section, key in (dotted.split(".") for dotted in CONTRACTS):
        table = tables.get(section)
        if isinstance(table, dict) and type(table.get(key)) is str:
            path, _, name = table[key].strip().rpartition(":")
            if path.endswith(".py"):
                table[key] = f"{_anchored(path, folder)}:{name}"


def _anchored(path: str, folder: Path) -> str:
    return os.path.abspath(folder / os.path.expanduser(path))  # noqa: PTH100, PTH111
