"""``pdma paper``."""

from pathlib import Path
from typing import Annotated

import typer

from baseband.cli.options import (
    JsonOption,
    OverwriteOption,
    SchedulerOption,
    SetOption,
    WorkersOption,
)
from baseband.cli.studies import StudyCommand


def paper(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for figures, CSV files and the result.")
    ] = Path("paper"),
    drops: Annotated[int, typer.Option(help="Channels for each point.")] = 2000,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    overrides: SetOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Draw the paper's figures, beside what each scheme delivers at equal radiated power."""
    from baseband.experiments.paper import PaperStudy

    command = StudyCommand(
        workers=workers, scheduler=scheduler, out=out, overwrite=overwrite, as_json=as_json
    )
    command.run(PaperStudy(drops, overrides))
