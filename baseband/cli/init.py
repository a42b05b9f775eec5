"""``pdma init``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from baseband.cli.options import DEFAULT_SCENARIO, OverwriteOption, SetOption
from baseband.errors import InputError
from baseband.files import write_whole
from baseband.report.terminal import print_line


def init(
    path: Annotated[
        str,
        Argument(
            metavar="[FILE]",
            help="The file to write, or - to print it. A preset's name writes NAME.toml from it.",
        ),
    ] = "scenario.toml",
    preset: Annotated[
        str | None, Option(help=f"The preset to start from; {DEFAULT_SCENARIO} by default.")
    ] = None,
    overrides: SetOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Write a scenario file with every key and a note on each."""
    from baseband.scenario.loading import PRESETS, load_scenario
    from baseband.scenario.template import scenario_text

    if path in PRESETS:
        path, preset = f"{path}.toml", preset or path
    text = scenario_text(load_scenario(preset or DEFAULT_SCENARIO, overrides))
    if path == "-":
        print(text, end="")
        return
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists; choose another name, or pass --overwrite")
    write_whole(Path(path), text)
    print_line(f"wrote {path}; edit it, then give it to `pdma run`")
