"""Arguments that several commands share, and their handling."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from baseband.errors import InputError
from baseband.report.terminal import print_written

if TYPE_CHECKING:
    from baseband.experiments.results import Result

DEFAULT_SCENARIO = "paper-3x5"


def checked_page_path(path: Path | None) -> Path | None:
    """Refuse a page that cannot be written, before a long run starts."""
    if path is not None and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is an HTML page; end its name in .html")
    if path is not None and not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; make it first")
    return path


ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="[SCENARIO]", help="A TOML file, the name of a preset, or a result's JSON file."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Set a scenario key. Repeatable."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only the result, as JSON.")]
ReportOption = Annotated[
    Path | None,
    typer.Option(
        "--report",
        metavar="FILE.html",
        callback=checked_page_path,
        help="Also write an HTML page with the figures.",
    ),
]
OverwriteOption = Annotated[
    bool,
    typer.Option("--overwrite", help="Replace the output or the checkpoint of an earlier command."),
]
CsvOption = Annotated[bool, typer.Option("--csv", help="Print each frame and the totals, as CSV.")]
LevelOption = Annotated[
    str | None,
    typer.Option(metavar="symbol|waveform", help="By default symbol, or waveform on radios."),
]
WorkersOption = Annotated[
    int | None, typer.Option(help="Local processes; by default one for each core.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Send the work to a Dask cluster.")
]
GridOption = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUES", help="Vary a scenario key, as in a,b or 1:4:1. Repeatable."),
]
OutOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write JSON, CSV and the figures here.")
]
SaveChannelOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE.npz", help="Save the sounded channels, for channel.path to replay."),
]


def one_output(as_json: bool, as_csv: bool) -> None:
    """Refuse ``--json`` together with ``--csv``."""
    if as_json and as_csv:
        raise InputError("--json and --csv both print the result; give one")


def write_page(result: "Result", path: Path | None) -> None:
    """Write the page of ``--report``, if one was asked for."""
    if path is not None:
        from baseband.report.page import write_report  # matplotlib is slow to import

        write_report(result, path)
        print_written([path])
