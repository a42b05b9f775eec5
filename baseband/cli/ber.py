"""``pdma ber``."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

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


def _count(text: str) -> int:
    """A whole number, which may be written as 1e7."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise typer.BadParameter(f"{text!r} is not a whole number, such as 20000 or 1e7")


def _count_option(help_text: str) -> Any:
    return typer.Option(parser=_count, metavar="N", help=help_text)


def ber(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    snr: Annotated[
        str, typer.Option(metavar="START:END:STEP", help="SNRs in dB, end included; or a list.")
    ] = "0:30:2",
    ebn0: Annotated[
        str | None, typer.Option(metavar="START:END:STEP", help="Eb/N0 in dB, in place of --snr.")
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="SECTION.KEY=A,B", help="One curve for each value. Repeatable."),
    ] = None,
    level: LevelOption = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="counting|importance", help="importance reaches a low uncoded BER in seconds."
        ),
    ] = "counting",
    vectors: Annotated[int | None, _count_option("Exactly so many vectors at each point.")] = None,
    errors: Annotated[int | None, _count_option("End a point at so many errors a user.")] = None,
    precision: Annotated[
        float | None,
        typer.Option(
            help="End a point at intervals of ± this share; 0.1 unless --errors is given."
        ),
    ] = None,
    max_vectors: Annotated[
        int | None,
        _count_option("The budget of a point; 1e7, or 1e6 for a waveform, a code or importance."),
    ] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Step the TX gain of the virtual lab's radios.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write JSON, CSV and the figures here.")
    ] = None,
    overwrite: OverwriteOption = False,
    overrides: SetOption = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure BER curves. If it is cut short, the same command goes on from where it was."""
    from baseband.experiments.ber.sweep import BerSweep, SweepOptions
    from baseband.scenario.loading import load_scenario

    options = SweepOptions(
        snr_db=snr,
        ebn0_db=ebn0,
        grid=grid,
        level=level,
        method=method,
        vectors=vectors,
        errors=errors,
        precision=precision,
        max_vectors=max_vectors,
        virtual=virtual,
    )
    command = StudyCommand(
        workers=workers,
        scheduler=scheduler,
        out=out,
        overwrite=overwrite,
        report=report,
        as_json=as_json,
    )
    command.run(BerSweep(load_scenario(scenario, overrides), options))
