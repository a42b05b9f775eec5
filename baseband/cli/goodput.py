"""``pdma goodput``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from baseband.cli import options
from baseband.cli.studies import StudyCommand


def goodput(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    snr: Annotated[str, Option(metavar="START:END:STEP", help="SNRs in dB, or a list.")] = "0:30:5",
    drops: Annotated[int, Option(help="Channels for each point.")] = 200,
    workers: options.WorkersOption = None,
    out: Annotated[Path, Option(metavar="DIR", help="For JSON, CSV and plots.")] = Path("goodput"),
    overwrite: options.OverwriteOption = False,
    overrides: options.SetOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Draw the goodput of OMA, power NOMA and PDMA, on the scenario's own beams."""
    from baseband.experiments.goodput import GoodputStudy
    from baseband.scenario.loading import load_scenario

    command = StudyCommand(workers=workers, out=out, overwrite=overwrite, as_json=as_json)
    command.run(GoodputStudy(load_scenario(scenario, overrides), snr, drops))
