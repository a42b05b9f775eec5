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
    from baseband.experiments.paper import paper_scenario, paper_study
    from baseband.files import claimed_folder
    from baseband.report.files import output_paths, write_outputs
    from baseband.report.rate_plots import STUDIES, paper_figure
    from baseband.report.rate_table import print_paper
    from baseband.report.terminal import print_line, progress_bar

    paper_scenario(overrides)  # bad input leaves no folder behind
    paths = output_paths(out, "paper", STUDIES)
    with claimed_folder(out, paths, overwrite=overwrite), progress_bar() as bar:
        task = bar.add_task("points", total=None)
        result = paper_study(
            drops,
            overrides,
            progress=lambda done, all_: bar.update(task, completed=done, total=all_),
        )
        bar.add_task("figures", total=None)
        figures = (
            (
                name,
                [row for row in result.rows() if row["study"] == name],
                paper_figure(result, name),
            )
            for name in STUDIES
        )
        write_outputs(result, out, figures)
    if as_json:
        print(result.to_json())
    else:
        print_paper(result)
    print_line(f"Figures, CSV files and paper.json are in {out}", stderr=as_json)
