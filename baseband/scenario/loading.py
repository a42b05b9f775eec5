"""Scenarios from presets, files, results, dictionaries and overrides."""

import difflib
import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from baseband.errors import InputError
from baseband.precoding.pattern import checked_pattern, own_cluster
from baseband.scenario.contracts import CONTRACTS
from baseband.scenario.from_result import MAX_RESULT_BYTES, check_plugins_named, read_result
from baseband.scenario.key_errors import explain
from baseband.scenario.plugins import plugin_from
from baseband.scenario.schema import (
    KEYS,
    SCENARIO_FORMAT,
    ArraySettings,
    Origin,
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

_PRESET_FOLDER = Path(__file__).with_name("presets")
PRESETS = tuple(sorted(path.stem for path in _PRESET_FOLDER.glob("*.toml")))

# A saved channel already holds the users' gains, and the errors between the TX ports.
_AS_MEASURED = {
    "channel.user_gain_db": None,
    "impairments.tx_gain_error_db": 0,
    "impairments.tx_phase_error_deg": 0,
    "impairments.tx_delay_error_samples": 0,
}


def load_scenario(
    source: ScenarioSource = "paper-3x5", overrides: Overrides | None = None
) -> Scenario:
    """Read a scenario, apply overrides, and check the result.

    A plug-in that the scenario names does not run until an experiment starts.

    Args:
        source: A preset's name, the path of a TOML file or of a result's JSON file, a dictionary
            of tables, or a scenario. A result's plug-ins and URIs must be named again in
            ``overrides``.
        overrides: ``{"section.key": value}``, or texts of the form ``"section.key=value"``.

    Returns:
        The scenario, with a default for every key that was not given.

    Raises:
        InputError: The message names the key or file, the cause and the remedy.

    Example:
        >>> load_scenario("pluto-2x3", {"channel.snr_db": 25}).channel.snr_db
        25.0
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    tables, origin, path = _open(source)
    written_by_user = origin.chosen is None
    changes = _changes_of(overrides or ())
    implied = _apply(changes, tables, written_by_user)
    scenario = _validated(tables, prefix=f"{path}: " if path else "")
    overridden = {key for key in KEYS if any(touches(given, key) for given in changes)}
    in_new_tables = {key for key in KEYS if key.partition(".")[0] in changes}
    if path is not None and not written_by_user:  # the file is a result
        check_plugins_named(scenario, overridden | in_new_tables, path)

    # The user did not choose a preset's values, or a default that a file only repeats.
    off_default = chosen_keys(scenario)
    inherited = off_default if origin.chosen is None else origin.chosen
    chosen = (inherited - implied) | overridden | (off_default & in_new_tables)
    scenario._origin = Origin(chosen, origin.plugin_hashes)
    return scenario


def touches(dotted: str, key: str) -> bool:
    """Whether ``dotted`` is ``key``, or a part of its value, as ``radio.users.2`` is."""
    return f"{dotted}.".startswith(f"{key}.")


def _open(source: ScenarioSource) -> tuple[Tables, Origin, Path | None]:
    """A copy of the source's tables, where their values came from, and the file if there is one."""
    if isinstance(source, Scenario):
        origin = Origin(chosen_keys(source), source._origin.plugin_hashes)
        return _plain(source.model_dump()), origin, None
    if isinstance(source, Mapping):
        return _plain(source), Origin(), None
    path, name = Path(source).expanduser(), str(source).lower()
    if name in PRESETS and not path.is_file():
        preset = _PRESET_FOLDER / f"{name}.toml"
        return tomllib.loads(preset.read_text(encoding="utf-8")), Origin(frozenset()), None
    if not path.exists():
        near = difflib.get_close_matches(str(source), PRESETS, n=1)
        remedy = f"did you mean {near[0]}?" if near else f"the presets are {', '.join(PRESETS)}"
        raise InputError(f"{source} is neither a file nor a preset; {remedy}")
    named_json = path.suffix.lower() == ".json"
    text = read_text(path, MAX_RESULT_BYTES if named_json else MAX_SCENARIO_BYTES)
    if named_json or text.lstrip().startswith("{"):
        tables, hashes = read_result(text, path)
        origin = Origin(frozenset(), hashes)
    else:
        tables, origin = _parse_toml(text, path), Origin()
    _anchor_paths(tables, path.parent)
    return tables, origin, path


def _parse_toml(text: str, path: Path) -> Tables:
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Use plain spaces and straight quotes, as in "
            'carrier_hz = "2.4 GHz". A Windows path needs single quotes'
        ) from None
    if not tables:
        raise InputError(f"{path} holds no keys; `pdma init` writes a scenario to start from")
    return tables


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


def _apply(changes: Tables, tables: Tables, written_by_user: bool) -> set[str]:
    """Apply the overrides to ``tables``. Return the keys that ``channel.path`` set indirectly."""
    beside_path = _keys_in(changes)
    if written_by_user and "channel.path" not in beside_path:
        beside_path |= _keys_in(tables)
    if "pattern.matrix" in changes:  # a new matrix sets the numbers of beams and users again
        _table(tables, "array").pop("beams", None)
        _table(tables, "array").pop("users", None)
    for key, value in changes.items():
        _assign(tables, key, value)
    if "pattern.scheme" in changes and "pattern.matrix" not in changes:
        _assign(tables, "pattern.matrix", None)
    _size_array_from_matrix(tables)
    _anchor_paths(tables, Path.cwd())
    implied = _implied_by_path(_table(tables, "channel"), beside_path)
    for key, value in implied.items():
        _assign(tables, key, value)
    return set(implied)


def _table(tables: Tables, name: str) -> Tables:
    """The table ``name``, or else an empty one. Validation reports a value that is no table."""
    table = tables.get(name)
    return table if isinstance(table, dict) else {}


def _keys_in(tables: Tables) -> set[str]:
    """The dotted keys that these tables or overrides set."""
    return set(tables) | {f"{name}.{key}" for name in tables for key in _table(tables, name)}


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


def _implied_by_path(channel: Tables, given: set[str]) -> Tables:
    """``channel.path`` means ``model = "file"``, and a saved channel replays as it was measured.

    Args:
        given: The keys that were given with the path or after it. They keep their values.
    """
    path = channel.get("path")
    if "channel.path" not in given or not isinstance(path, str):
        return {}
    if "channel.model" in given and str(channel.get("model")).strip().lower() != "file":
        return {}
    implied: Tables = {"channel.model": "file"}
    snr_db = replay_snr_db(Path(path))
    if snr_db is not None:
        implied |= {"channel.snr_db": snr_db, **_AS_MEASURED}
    return {key: value for key, value in implied.items() if key not in given}


def _size_array_from_matrix(tables: Tables) -> None:
    """A matrix says how many beams and users there are, unless ``[array]`` does."""
    array, matrix = tables.setdefault("array", {}), _table(tables, "pattern").get("matrix")
    if isinstance(array, dict) and isinstance(matrix, list) and matrix and matrix[0]:
        copies = _matrix_copies(matrix, array)
        array.setdefault("beams", copies * len(matrix))
        if isinstance(matrix[0], list):
            array.setdefault("users", copies * len(matrix[0]))


def _matrix_copies(matrix: list[Any], array: Tables) -> int:
    """1 for the whole array's matrix, and the number of clusters for one cluster's.

    A size in ``[array]`` decides. Without one, a block-diagonal matrix is for the whole array.
    """
    try:
        clusters = ArraySettings(clusters=array.get("clusters", 1)).clusters
        pattern = checked_pattern(matrix)
    except ValueError:  # validation says what is wrong
        return 1
    for name, size in zip(("beams", "users"), pattern.shape, strict=True):
        if name in array:
            return 1 if array[name] == size else clusters
    divides = not any(size % clusters for size in pattern.shape)
    return 1 if divides and not pattern[~own_cluster(pattern.shape, clusters)].any() else clusters


def _anchor_paths(tables: Tables, folder: Path) -> None:
    """Make the scenario's paths absolute, taking relative ones to start at ``folder``."""
    devices = _table(_table(tables, "radio"), "devices")
    places = [(_table(devices, name), "profile") for name in devices]
    for table, key in [(_table(tables, "channel"), "path"), *places]:
        if isinstance(table.get(key), str) and table[key]:
            table[key] = _anchored(table[key], folder)
    for dotted in CONTRACTS:
        section, key = dotted.split(".")
        table = _table(tables, section)
        if type(table.get(key)) is str:  # a Plugin is a kind of str, with an absolute path already
            path, _, name = table[key].strip().rpartition(":")
            if path.endswith(".py"):
                table[key] = f"{_anchored(path, folder)}:{name}"


def _anchored(path: str, folder: Path) -> str:
    return os.path.abspath(folder / os.path.expanduser(path))  # noqa: PTH100, PTH111


def _validated(tables: Tables, prefix: str) -> Scenario:
    version = tables.get("format", SCENARIO_FORMAT)
    if isinstance(version, int) and version > SCENARIO_FORMAT:
        raise InputError(
            f"{prefix}the scenario has format {version}, and this version reads up to "
            f"{SCENARIO_FORMAT}; upgrade lsa-pdma"
        )
    try:
        return Scenario.model_validate(tables)
    except ValidationError as error:
        cause = error.errors()[0].get("ctx", {}).get("error")
        kind = PatternError if isinstance(cause, PatternError) else InputError
        raise kind(prefix + explain(error, Scenario)) from None
