"""The folder that ``pdma paper`` writes."""

import os
from pathlib import Path

from baseband.errors import InputError
from baseband.experiments.paper import PaperPoint, PaperResult, Study
from baseband.experiments.results import write_whole
from baseband.report.csv_text import csv_text
from baseband.report.rate_plots import STUDIES, paper_figure

_RESULT = "paper.json"
_PICTURES = ("png", "pdf")


def paper_csv(result: PaperResult, study: Study) -> str:
    """The points of one figure, a row each."""
    rows = (
        [*point.model_dump().values(), result.drops]
        for point in result.points
        if point.study == study
    )
    return csv_text([*PaperPoint.model_fields, "drops"], rows)


def check_paper_folder(folder: Path, *, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that cannot or must not be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to; give another --out")
    names = [_RESULT, *(f"{study}.{end}" for study in STUDIES for end in ("csv", *_PICTURES))]
    taken = [folder / name for name in names if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(f"{taken[0]} is already there; add --overwrite, or give another --out")


def write_paper(result: PaperResult, folder: Path) -> None:
    """Write the result, and each figure as CSV, PNG and PDF."""
    folder.mkdir(parents=True, exist_ok=True)
    result.save(folder / _RESULT)
    for study in STUDIES:
        write_whole(folder / f"{study}.csv", paper_csv(result, study))
        figure = paper_figure(result, study)
        for end in _PICTURES:
            figure.savefig(folder / f"{study}.{end}", dpi=130)
            figure.set_layout_engine("none")  # the layout is the slow part, and is now settled
