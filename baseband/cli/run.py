"""``pdma run``."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from baseband.cli import options
from baseband.errors import RunError
from baseband.notices import sentences
from baseband.report.terminal import ending_with, print_warnings, print_written, progress_callback
from hw.errors import RadioError


def run(
    scenario: options.ScenarioArgument = options.DEFAULT_SCENARIO,
    frames: Annotated[
        int | None, Option(help="Data frames to send, in place of link.frames.")
    ] = None,
    overrides: options.SetOption = None,
    virtual: Annotated[
        bool, Option("--virtual", help="Run the radio backends against the virtual lab.")
    ] = False,
    record: Annotated[
        Path | None, Option(metavar="DIR", help="Record every user's samples as SigMF.")
    ] = None,
    send: Annotated[
        list[str] | None,
        Option(metavar="USER=FILE", help="Send a file over the coded link. Repeatable."),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The folder that receives the files of --send.")
    ] = None,
    overwrite: options.OverwriteOption = False,
    live: Annotated[
        bool, Option("--live", help="Run until Ctrl-C, and show SNR and BER as it runs.")
    ] = False,
    report: options.ReportOption = None,
    save_channel: options.SaveChannelOption = None,
    as_json: options.JsonOption = False,
    as_csv: options.CsvOption = False,
) -> None:
    """Send every user's bits through the waveform link, and count their errors."""
    from baseband.experiments.run import LinkRun, RunFiles
    from baseband.link.bench import Bench
    from baseband.link.transfer import parse_sends
    from baseband.report.csv_text import csv_text
    from baseband.report.live import live_view
    from baseband.report.run_table import LINK_COLUMNS, rows_and_totals
    from baseband.report.summary import print_result
    from baseband.scenario.loading import load_scenario

    options.one_output(as_json, as_csv)
    changes = list(overrides or [])
    if frames is not None:
        changes.append(f"link.frames={frames}")
    loaded = load_scenario(scenario, changes)
    files = RunFiles(record, parse_sends(send or []), out, save_channel, overwrite)
    endless = (live or bool(send)) and frames is None
    job = LinkRun(loaded, Bench.of(loaded, virtual), files, endless=endless)
    early_warnings = sentences(job.warnings)
    print_warnings(early_warnings)
    failure, status = None, 1
    watching = live_view(job) if live else progress_callback("frames", total=loaded.link.frames)
    try:
        with watching as progress:
            job.run(progress=progress)
    except (RadioError, RunError, KeyboardInterrupt) as error:
        if not job.started:
            raise
        if not isinstance(error, KeyboardInterrupt):
            failure = str(error)
        elif send or not live:  # Ctrl-C is the normal end of a live run
            failure, status = "interrupted before the last frame", 130
    result = job.result(failure)
    with ending_with([w for w in result.warnings if w not in early_warnings], result.failure):
        if as_json:
            print(result.to_json())
        elif as_csv:
            print(csv_text(rows_and_totals(result), LINK_COLUMNS), end="")
        else:
            print_result(result)
        print_written(result.written)
        options.write_page(result, report)
    if result.failure:
        raise Exit(status)
