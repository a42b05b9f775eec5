"""``pdma rate``."""

from pathlib import Path
from typing import Annotated

import typer

from baseband.cli.options import (
    DEFAULT_SCENARIO,
    JsonOption,
    OverwriteOption,
    ReportOption,
    ScenarioArgument,
    SchedulerOption,
    SetOption,
    WorkersOption,
)
from baseband.cli.studies import StudyCommand


def rate(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    snr: Annotated[
        str | None,
        typer.Option(metavar="START:END:STEP", help="SNRs in dB, or a list; or the scenario's."),
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="SECTION.KEY=A,B", help="One curve for each value. Repeatable."),
    ] = None,
    drops: Annotated[int, typer.Option(help="Channels to average over.")] = 2000,
    outage_rate: Annotated[
        str | None,
        typer.Option(
            metavar="R|R1,R2", help="Also give the outage at this bit/s/Hz, for all users or each."
        ),
    ] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write JSON, CSV and the figures here.")
    ] = None,
    overwrite: OverwriteOption = False,
    overrides: SetOption = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure rates with Gaussian inputs: the paper's, what is delivered, and the capacity."""
    from baseband.experiments.rate.study import RateOptions, RateStudy

    options = RateOptions(drops=drops, snr_db=snr, grid=grid, outage_rate=outage_rate)
    command = StudyCommand(
        workers=workers,
        scheduler=scheduler,
        out=out,
        overwrite=overwrite,
        report=report,
        as_json=as_json,
    )
    command.run(RateStudy(scenario, options, overrides or ()))
