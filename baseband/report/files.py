"""The files that a study leaves in its folder: the result, and each figure with its CSV."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from baseband.experiments.results import Result, Row
from baseband.files import write_whole
from baseband.report.csv_text import csv_text
from baseband.study.grid import grid_columns

if TYPE_CHECKING:
    from baseband.report.style import PaperFigure

_PICTURES = ("png", "pdf")
# The figures that each kind of study may have.
_FIGURES = {
    "ber": ("ber", "bler"),
    "compare": ("compare", "utility", "region"),
    "goodput": ("goodput",),
    "paper": ("mu", "policy", "power", "min-rate", "same-users", "clusters"),
    "rate": ("rates", "user-rates", "outage", "beams"),
}


def study_paths(kind: str, folder: Path) -> list[Path]:
    """Every file that ``write_study`` may write for a result of this kind."""
    names = [f"{figure}.{ending}" for figure in _FIGURES[kind] for ending in ("csv", *_PICTURES)]
    return [folder / name for name in (f"{kind}.json", *names)]


def write_study(result: Result, folder: Path) -> list[Path]:
    """Write the result's JSON first, and then each figure's CSV, PNG and PDF."""
    written = [folder / f"{result.kind}.json"]
    result.save(written[0])
    from baseband.report.contents import figures_of  # matplotlib is slow to import

    for name, figure in figures_of(result).items():
        written.append(folder / f"{name}.csv")
        write_whole(written[-1], csv_text(_figure_rows(result, name)))
        written += save_figure(figure, folder, name)
    for path in set(study_paths(result.kind, folder)) - set(written):
        path.unlink(missing_ok=True)  # a figure of an earlier study must not be taken for a new one
    return written


def _figure_rows(result: Any, figure: str) -> list[Row]:
    """The numbers behind one figure."""
    if result.kind == "paper":
        return [row for row in result.rows() if row["study"] == figure]
    if figure == "beams":
        gains_db = enumerate(result.beam_pattern.gain_db, start=1)
        return [
            {"beam": beam, "angle_deg": angle_deg, "gain_db": gain_db}
            for beam, gains in gains_db
            for angle_deg, gain_db in zip(result.beam_pattern.angle_deg, gains, strict=True)
        ]
    if figure == "bler":
        return [row for row in result.rows() if row["bler"] is not None]
    if figure == "utility" and result.differences:
        return [
            grid_columns(gap.settings) | gap.model_dump(exclude={"settings"})
            for gap in result.differences
        ]
    if figure == "region":
        return [
            grid_columns(point.settings)
            | {"scheme": point.scheme, "snr_db": point.snr_db}
            | {f"weight_{n}": value for n, value in enumerate(point.weights, start=1)}
            | {f"goodput_bps_{n}": value for n, value in enumerate(point.goodput_bps, start=1)}
            for point in result.region
        ]
    return list(result.rows())


def save_figure(figure: PaperFigure, folder: Path, name: str) -> list[Path]:
    """Write a figure as PNG and as PDF."""
    paths = [folder / f"{name}.{ending}" for ending in _PICTURES]
    for path, ending in zip(paths, _PICTURES, strict=True):
        write_whole(path, figure.picture(ending))
        figure.set_layout_engine("none")  # the layout is the slow part, and is now settled
    return paths
