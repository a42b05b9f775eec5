"""``pdma goodput``."""

from pathlib import Path
from typing import Annotated

import typer

from baseband.cli.options import (
    DEFAULT_SCENARIO,
    JsonOption,
    OverwriteOption,
    ScenarioArgument,
    SetOption,
    WorkersOption,
)
from baseband.cli.studies import StudyCommand


def goodput(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    snr: Annotated[
        str, typer.Option(metavar="START:END:STEP", help="SNRs in dB, end included; or a list.")
    ] = "0:30:5",
    drops: Annotated[int, typer.Option(help="Channels on which each point is decoded.")] = 200,
    workers: WorkersOption = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the figure, JSON and CSV.")
    ] = Path("goodput"),
    overwrite: OverwriteOption = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Draw the goodput of OMA, power NOMA and PDMA, on the scenario's own beams."""
    from baseband.experiments.goodput import GoodputStudy
    from baseband.scenario.loading import load_scenario

    command = StudyCommand(workers=workers, out=out, overwrite=overwrite, as_json=as_json)
    command.run(GoodputStudy(load_scenario(scenario, overrides), snr, drops))
