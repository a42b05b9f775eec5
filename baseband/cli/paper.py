"""``pdma paper``."""

from pathlib import Path
from typing import Annotated

import typer

from baseband.cli.options import JsonOption, OverwriteOption, SetOption


def paper(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for figures, CSV files and the result.")
    ] = Path("paper"),
    drops: Annotated[int, typer.Option(help="Channels for each point.")] = 2000,
    overrides: SetOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Draw the paper's figures, beside what each scheme delivers at equal radiated power."""
    from baseband.experiments.paper import paper_study
    from baseband.report.paper_files import check_paper_folder, write_paper
    from baseband.report.rate_table import print_paper
    from baseband.report.terminal import print_line, progress_bar

    check_paper_folder(out, overwrite=overwrite)
    with progress_bar() as bar:
        task = bar.add_task("points", total=None)
        result = paper_study(
            drops,
            overrides,
            progress=lambda done, all_: bar.update(task, completed=done, total=all_),
        )
        bar.add_task("figures", total=None)
        write_paper(result, out)
    if as_json:
        print(result.to_json())
    else:
        print_paper(result)
    print_line(f"Figures, CSV files and paper.json are in {out}", stderr=as_json)
