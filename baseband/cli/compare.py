"""``pdma compare``."""

from pathlib import Path
from typing import Annotated

import typer

from baseband.cli.options import (
    DEFAULT_SCENARIO,
    JsonOption,
    LevelOption,
    OverwriteOption,
    ReportOption,
    ScenarioArgument,
    SchedulerOption,
    SetOption,
    WorkersOption,
)
from baseband.cli.studies import StudyCommand


def compare(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    schemes: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Of pattern, tdma, sdma, noma, rsma, pdma, mimo-noma, hrs, or lab.py:name; all.",
        ),
    ] = None,
    snr: Annotated[
        str | None,
        typer.Option(
            metavar="START:END:STEP", help="SNRs in dB, or a list; 0:30:5, or on radios as it is."
        ),
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="SECTION.KEY=A,B", help="Compare at each value. Repeatable."),
    ] = None,
    frames: Annotated[int, typer.Option(help="Data frames of each scheme at each SNR.")] = 100,
    level: LevelOption = None,
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Run on the virtual lab's radios.")
    ] = False,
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
    """Compare multiple-access schemes on the same channels. The same command resumes."""
    from baseband.experiments.compare.setups import comparison_scenario
    from baseband.experiments.compare.study import CompareOptions, Comparison

    options = CompareOptions(
        snr_db=snr, grid=grid, schemes=schemes, frames=frames, level=level, virtual=virtual
    )
    command = StudyCommand(
        workers=workers,
        scheduler=scheduler,
        out=out,
        overwrite=overwrite,
        report=report,
        as_json=as_json,
    )
    command.run(Comparison(comparison_scenario(scenario, overrides or ()), options))
