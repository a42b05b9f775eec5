"""``pdma run``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from baseband.cli.options import (
    DEFAULT_SCENARIO,
    CsvOption,
    JsonOption,
    OverwriteOption,
    ReportOption,
    SaveChannelOption,
    ScenarioArgument,
    SetOption,
    one_output,
)
from baseband.errors import RunError
from baseband.report.terminal import ending_with, print_warnings, print_written, progress_callback
from hw.errors import RadioError

if TYPE_CHECKING:
    from baseband.experiments.run import LinkRun


def run(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    frames: Annotated[
        int | None, typer.Option(help="Data frames to send, in place of link.frames.")
    ] = None,
    overrides: SetOption = None,
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Run the radio backends against the virtual lab.")
    ] = False,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Record every user's samples as SigMF.")
    ] = None,
    send: Annotated[
        list[str] | None,
        typer.Option(metavar="USER=FILE", help="Send a file over the coded link. Repeatable."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the files of --send arrive.")
    ] = None,
    overwrite: OverwriteOption = False,
    live: Annotated[
        bool, typer.Option("--live", help="Run until Ctrl-C, showing figures as they change.")
    ] = False,
    report: ReportOption = None,
    save_channel: SaveChannelOption = None,
    as_json: JsonOption = False,
    as_csv: CsvOption = False,
) -> None:
    """Send every user's bits through the waveform link, and count their errors."""
    from baseband.experiments.run import LinkRun, RunFiles
    from baseband.link.bench import Bench
    from baseband.link.transfer import parse_sends
    from baseband.report.csv_text import csv_text
    from baseband.report.run_table import LINK_COLUMNS, rows_and_totals
    from baseband.report.summary import print_result
    from baseband.scenario.loading import load_scenario

    one_output(as_json, as_csv)
    changes = list(overrides or [])
    if frames is not None:
        changes.append(f"link.frames={frames}")
    loaded = load_scenario(scenario, changes)
    files = RunFiles(record, parse_sends(send or []), out, save_channel, overwrite)
    endless = (live or bool(send)) and frames is None
    job = LinkRun(loaded, Bench.of(loaded, virtual), files, endless=endless)
    print_warnings(job.warnings)
    failure = None
    status = 1
    try:
        _watch(job, live=live)
    except (RadioError, RunError) as error:
        if not job.started:
            raise
        failure = str(error)
    except KeyboardInterrupt:
        if not job.started:
            raise
        if send or not live:
            failure = "interrupted before the last frame"
            status = 130
    result = job.result(failure)
    with ending_with(result.warnings[len(job.warnings) :], result.failure):
        if as_json:
            print(result.to_json())
        elif as_csv:
            print(csv_text(rows_and_totals(result), LINK_COLUMNS), end="")
        else:
            print_result(result)
        print_written(result.written)
        if report is not None:
            from baseband.report.page import write_report

            write_report(result, report)
            print_written([report])
    if result.failure:
        raise typer.Exit(status)


def _watch(job: "LinkRun", *, live: bool) -> None:
    if live:
        from baseband.report.live import live_view

        with live_view(job) as show:
            job.run(progress=show)
        return
    with progress_callback("frames", total=job.scenario.link.frames) as progress:
        job.run(progress=progress)
