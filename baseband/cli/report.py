"""``pdma report``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from baseband.cli.options import checked_page_path
from baseband.errors import InputError
from baseband.files import prepare_folder
from baseband.report.terminal import print_line


def report(
    result: Annotated[
        Path, Argument(metavar="RESULT.json", help="What a command printed with --json.")
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE.html",
            callback=checked_page_path,
            help="The page to write; RESULT.html by default.",
        ),
    ] = None,
    figures: Annotated[
        Path | None, Option(metavar="DIR", help="Also write each figure as PNG and PDF.")
    ] = None,
) -> None:
    """Draw a saved result as one HTML page."""
    from baseband.experiments.saved import load_result
    from baseband.report.contents import figures_of
    from baseband.report.files import save_figure
    from baseband.report.page import write_report
    from baseband.report.summary import summary

    loaded = load_result(result)
    written = [out or result.with_suffix(".html")]
    if written[0].resolve() == result.resolve():
        raise InputError(f"the page would replace {result}; give another name with --out")
    write_report(loaded, written[0])
    if figures:
        prepare_folder(figures, [], overwrite=True)
        for name, figure in figures_of(loaded).items():
            written += save_figure(figure, figures, name)
        for line in summary(loaded).lines:  # the figures have no titles
            print_line(line)
    for path in written:
        print_line(f"wrote {path}")
