"""``pdma rate``."""

from typing import Annotated

import typer

from baseband.cli.options import (
    DEFAULT_SCENARIO,
    JsonOption,
    OverwriteOption,
    ScenarioArgument,
    SchedulerOption,
    SetOption,
    WorkersOption,
)
from baseband.cli.studies import StudyCommand


def rate(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    drops: Annotated[int, typer.Option(help="Channels to average over.")] = 2000,
    outage_rate: Annotated[
        float | None,
        typer.Option(metavar="R", help="Also give each user's outage at this rate, in bit/s/Hz."),
    ] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    overwrite: OverwriteOption = False,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure rates with Gaussian inputs: the paper's, what is delivered, and the capacity."""
    from baseband.experiments.rate.study import RateStudy
    from baseband.scenario.loading import load_scenario

    command = StudyCommand(
        workers=workers, scheduler=scheduler, overwrite=overwrite, as_json=as_json
    )
    command.run(RateStudy(load_scenario(scenario, overrides), drops, outage_rate))
