"""``pdma ber``."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
from baseband.cli.resuming import run_and_report

if TYPE_CHECKING:
    from baseband.experiments.ber.results import BerResult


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
        Path | None, typer.Option(metavar="DIR", help="Write JSON, CSV and the plot here.")
    ] = None,
    overwrite: OverwriteOption = False,
    overrides: SetOption = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure BER curves. If it is cut short, the same command goes on from where it was."""
    from baseband.experiments.ber.sweep import BerSweep
    from baseband.report.ber_table import print_ber
    from baseband.scenario.loading import load_scenario

    sweep = BerSweep(
        load_scenario(scenario, overrides), snr, ebn0_db=ebn0, grid=grid, level=level,
        vectors=vectors, errors=errors, precision=precision, max_vectors=max_vectors,
        method=method, virtual=virtual,
    )  # fmt: skip
    run_and_report(
        sweep, ["ber"], print_ber, _write_files, out=out, overwrite=overwrite, report=report,
        as_json=as_json, workers=workers, scheduler=scheduler,
    )  # fmt: skip


def _write_files(result: "BerResult", folder: Path) -> list[Path]:
    from baseband.report.ber_plot import ber_figure
    from baseband.report.files import write_outputs

    return write_outputs(result, folder, [("ber", result.rows(), ber_figure(result))])
