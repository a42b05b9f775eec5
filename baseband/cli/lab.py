"""``pdma lab``."""

import json
import shlex
import subprocess
import sys
import time
from contextlib import suppress
from typing import Annotated

import typer

from baseband.cli.options import DEFAULT_SCENARIO, JsonOption, ScenarioArgument, SetOption


def lab(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    port: Annotated[
        int,
        typer.Option(
            min=0, max=65535, help="The first board's TCP port; the rest follow. 0 takes free ones."
        ),
    ] = 0,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Serve the scenario's radios as virtual boards on 127.0.0.1, until Ctrl-C."""
    from baseband.experiments.results import RESULT_FORMAT
    from baseband.link.bench import Bench
    from baseband.report.table import TextTable
    from baseband.report.terminal import console, print_line
    from baseband.scenario.loading import load_scenario

    loaded = load_scenario(scenario, overrides)
    with Bench.open_lab(loaded, port) as running, suppress(KeyboardInterrupt):
        radio = running.radio
        if as_json:
            # One line, so that a script can read it and know that the lab is up.
            served = {
                "format": RESULT_FORMAT,
                "kind": "lab",
                "radio": radio.model_dump(mode="json"),
            }
            print(json.dumps(served))
        else:
            rows = [[name, device.board, device.uri] for name, device in radio.devices.items()]
            console().print(TextTable(("device", "board", "uri"), rows, left=3))
            changes = [*(overrides or []), f"radio.backend={radio.backend}"]
            changes += [f"radio.devices.{name}.uri={uri}" for name, _, uri in rows]
            options = [word for change in changes for word in ("--set", change)]
            print_line("Serving until Ctrl-C. In another terminal, use any libiio program, or:")
            print_line(command_line(["pdma", "run", scenario, *options]), to_copy=True)
        sys.stdout.flush()
        while True:
            time.sleep(1)


def command_line(words: list[str], platform: str = sys.platform) -> str:
    """The words, quoted for the platform's shell. Windows' ``cmd`` knows no single quotes."""
    return subprocess.list2cmdline(words) if platform == "win32" else shlex.join(words)
