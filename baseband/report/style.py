"""The one style of every figure: an IEEE column, 8 pt text, and curves that differ in grey."""

import io
import textwrap
from collections.abc import Sequence
from math import ceil
from pathlib import Path
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from baseband.arrays import Real
from baseband.records import Record
from baseband.report.intervals import estimate
from baseband.report.terminal import printable

COLUMN_IN = 3.5
PAGE_IN = 7.16
SMALL_PT = 7
SCREEN_DPI = 150
PALE = "#56B4E9"

DRAWING: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with matplotlib
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "figure.labelsize": 8,
    "figure.constrained_layout.h_pad": 0.02,
    "figure.constrained_layout.w_pad": 0.02,
    "grid.color": "0.87",
    "grid.linewidth": 0.4,
    "hatch.linewidth": 0.4,
    "legend.frameon": False,
    "legend.borderpad": 0.1,
    "legend.borderaxespad": 0.2,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 2.6,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.25,
    "lines.linewidth": 0.9,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
    "patch.linewidth": 0.5,
}
for _tick in ("xtick", "ytick"):
    DRAWING |= {f"{_tick}.major.size": 2.5, f"{_tick}.major.width": 0.5, f"{_tick}.major.pad": 2}
    DRAWING |= {f"{_tick}.minor.size": 1.3, f"{_tick}.minor.width": 0.4}
# Type 42 is TrueType. IEEE's checks refuse matplotlib's default, Type 3.
_SAVING: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42, "savefig.dpi": 300}
_DESCRIPTION_KEYS = {"pdf": "Subject", "png": "Description", "svg": "Description"}
_LABEL_CHARACTERS = 56
_MOST_TICKS = 7


class PaperFigure(Figure):
    """A figure that keeps its style when it is saved. Its title and caption are not drawn.

    Attributes:
        settings: The result's settings, and whether it is emulated. They go into the metadata of
            each file, with ``title`` and ``caption``.
    """

    title = caption = settings = ""

    def draw(self, renderer: RendererBase) -> None:
        with matplotlib.rc_context(DRAWING):  # matplotlib makes the ticks only when it draws
            super().draw(renderer)

    def savefig(self, fname: Any, **options: Any) -> None:
        if isinstance(fname, PdfPages):  # it embeds fonts on closing, by the settings then in force
            super().savefig(cast(Any, fname), **options)
            return
        ending = Path(fname).suffix[1:] if isinstance(fname, str | Path) else ""
        form = options.get("format") or ending or matplotlib.rcParams["savefig.format"]
        if key := _DESCRIPTION_KEYS.get(form.lower()):
            ours = {"Title": self.title, key: printable(f"{self.settings}. {self.caption}")}
            options["metadata"] = ours | (options.get("metadata") or {})
        with matplotlib.rc_context(_SAVING):
            super().savefig(fname, **options)

    def picture(self, ending: str, **options: Any) -> bytes:
        """The bytes of a file with this ending."""
        drawn = io.BytesIO()
        self.savefig(drawn, format=ending, **options)
        return drawn.getvalue()

    def _repr_png_(self) -> bytes:
        return self.picture("png", dpi=SCREEN_DPI)


def new_figure(size_in: tuple[float, float], title: str, caption: str) -> PaperFigure:
    """An empty figure, ``COLUMN_IN`` or ``PAGE_IN`` wide."""
    figure = PaperFigure(figsize=size_in, dpi=SCREEN_DPI, layout="constrained")
    figure.title, figure.caption = title, caption
    return figure


def estimates(records: Sequence[Record], name: str) -> Real:
    """``[3, records]``: the field ``name`` and the ends of its interval. ``None`` becomes NaN."""
    return np.array([estimate(record, name) for record in records], dtype=float).reshape(-1, 3).T


def scale_x_axis(axes: Axes, values: Sequence[float]) -> None:
    """Fit the x axis to a key's values. It is logarithmic if that spreads them more evenly."""
    x = np.unique(values)
    if x[0] > 0 and x[-1] >= 8 * x[0] and _evenness(np.log(x)) > _evenness(x):
        ticks = x[:: ceil(len(x) / _MOST_TICKS)]
        axes.set_xscale("log")
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    elif x.dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _evenness(rising: Real) -> float:
    """The smallest step over the largest."""
    steps = np.diff(rising)
    return float(steps.min() / steps.max())


def panel_grid(figure: Figure, count: int, columns: int, x_label: str, y_label: str) -> list[Axes]:
    """``count`` panels with shared axes, which are labelled on the left and at the bottom."""
    rows = ceil(count / columns)
    panels = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    for axes in panels[:count:columns]:
        axes.set_ylabel(y_label)
    for axes in panels[:count][-columns:]:
        axes.set_xlabel(x_label)
        axes.tick_params(labelbottom=True)
    return panels[:count]


def label_panel(axes: Axes, index: int, text: str = "") -> None:
    """``(a)``, ``(b)`` and so on, for a caption to refer to."""
    axes.set_title(f"({chr(ord('a') + index)}) {text}".rstrip(), loc="left")


def add_legend(figure: Figure, extra: Sequence[Artist] = (), most_columns: int = 8) -> None:
    """A legend of all labelled curves, and then of ``extra``. The figure grows to hold it."""
    by_label: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        by_label.update(zip(labels, handles, strict=True))
    handles = [*by_label.values(), *extra]
    fewest_rows = ceil(len(handles) / most_columns)
    for rows in range(fewest_rows, len(handles) + 1):  # add rows until the legend fits
        columns = ceil(len(handles) / rows)
        legend = figure.legend(handles=handles, loc="outside lower center", ncols=columns)
        size = legend.get_window_extent()
        if columns == 1 or size.width <= figure.bbox.width:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + size.height / figure.dpi)


def legend_label(text: str) -> str:
    """A user's text as a label that is not read as mathematics. A long one takes several lines."""
    label = textwrap.fill(printable(text), _LABEL_CHARACTERS).replace("$", r"\$")
    return " " + label if label.startswith("_") else label  # matplotlib 3.9 would leave it out
