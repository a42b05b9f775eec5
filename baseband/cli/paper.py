"""``pdma paper``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from baseband.cli import options
from baseband.cli.studies import StudyCommand


def paper(
    out: Annotated[Path, Option(metavar="DIR", help="For JSON, CSV and figures.")] = Path("paper"),
    drops: Annotated[int, Option(help="Channels for each point.")] = 2000,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    overrides: options.SetOption = None,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Draw the paper's figures, beside what each scheme delivers at equal radiated power."""
    from baseband.experiments.paper import PaperStudy

    command = StudyCommand(workers, scheduler, out, overwrite, as_json=as_json)
    command.run(PaperStudy(drops, overrides))
