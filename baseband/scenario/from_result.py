"""The scenario of a saved result.

A result is data, and may be someone else's. It never chooses code to run or a radio to drive.
"""

import json
import shlex
from collections.abc import Collection
from pathlib import Path
from typing import Any

from baseband.errors import InputError
from baseband.scenario.contracts import CONTRACTS
from baseband.scenario.schema import Scenario, value_of
from hw.fields import Plugin

MAX_RESULT_BYTES = 2**30


def read_result(text: str, path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The tables of a result's scenario without their URIs, and the hash of each key's plug-in."""
    remedy = "give a TOML scenario, or a file that holds what a pdma command prints with --json"
    try:
        result = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not whole JSON ({error}); {remedy}") from None
    try:
        is_batch = result["kind"] == "decode-batch"
        first, *others = result["results"] if is_batch else [result]
        differ = any(other["scenario"] != first["scenario"] for other in others)
        tables = first["scenario"]
        for device in tables["radio"]["devices"].values():
            device.pop("uri", None)
        hashes = {
            plugin["key"]: str(plugin["sha256"])
            for plugin in first.get("plugins", [])
            if plugin["name"] == _look_up(tables, plugin["key"])
        }
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} is JSON, but not a result with a scenario; {remedy}") from None
    if differ:
        raise InputError(
            f"{path} holds recordings with different scenarios; decode one of them alone with "
            "--json, and give that result"
        )
    return tables, hashes


def _look_up(tables: dict[str, Any], key: str) -> Any:
    section, name = key.split(".")
    return tables[section][name]


def check_plugins_named(scenario: Scenario, overridden: Collection[str], path: Path) -> None:
    """Refuse a plug-in that came from the result at ``path``, and not from an override."""
    values = {key: value_of(scenario, key) for key in CONTRACTS if key not in overridden}
    plugins = {key: name for key, name in values.items() if isinstance(name, Plugin)}
    if not plugins:
        return
    steps, flags = [], []
    for key, name in plugins.items():
        if name.startswith("__main__:") or "#" in name.rpartition(":")[2]:
            steps.append(f"give the Python function {name} again as the override {key}")
        else:
            flags.append(f"--set {shlex.quote(f'{key}={name}')}")
    if flags:
        steps.append(f"add {' '.join(flags)}")
    raise InputError(
        f"{path} was made with a plug-in, and a result never runs code by itself; if you trust "
        f"that code, {', and '.join(steps)}"
    )
