"""The scenario of a saved result.

A result is data, and may be someone else's. It never chooses code to run or a radio to drive.
"""

import json
import shlex
from collections.abc import Collection
from pathlib import Path
from typing import Any

from baseband.errors import InputError
from baseband.scenario.plugins import named_plugins
from baseband.scenario.schema import Scenario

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
        hashes = {}
        for plugin in first.get("plugins", []):
            section, name = plugin["key"].split(".")
            if plugin["name"] == tables[section][name]:  # and not only a value of a grid
                hashes[plugin["key"]] = str(plugin["sha256"])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} is JSON, but not a result with a scenario; {remedy}") from None
    if differ:
        raise InputError(
            f"{path} holds recordings with different scenarios; decode one of them alone with "
            "--json, and give that result"
        )
    return tables, hashes


def check_plugins_named(scenario: Scenario, overridden: Collection[str], path: Path) -> None:
    """Refuse a plug-in that came from the result at ``path``, and not from an override."""
    plugins = {key: name for key, name in named_plugins(scenario).items() if key not in overridden}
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
