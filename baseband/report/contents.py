"""The summary and the figures of each kind of result."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import matplotlib.style
from matplotlib.figure import Figure

from baseband.errors import InputError
from baseband.experiments.decode.batch import DecodeBatch
from baseband.experiments.results import Result
from baseband.report.compare_plots import comparison_figures, goodput_figure
from baseband.report.link_plots import beam_figure, link_figures
from baseband.report.markup import figure_html
from baseband.report.rate_plots import paper_figures, rate_figures
from baseband.report.style import DRAWING, PaperFigure
from baseband.report.summary import summary
from baseband.report.sweep_plot import ber_figures
from baseband.report.table import Summary

_MOST_DRAWN = 10
_FIGURES_BY_KIND: dict[str, Callable[[Any], dict[str, PaperFigure]]] = {
    "run": link_figures,
    "decode": link_figures,
    "ber": ber_figures,
    "compare": comparison_figures,
    "goodput": lambda result: {"goodput": goodput_figure(result)},
    "rate": rate_figures,
    "paper": paper_figures,
    "doctor": lambda _: {},
}


class ReportSection(NamedTuple):
    """One experiment, or one recording of a batch. A figure's key is the stem of its file."""

    result: Result
    summary: Summary
    figures: dict[str, PaperFigure]


class _Figures(dict[str, PaperFigure]):
    """Figures by name, which a notebook shows with their captions."""

    def _repr_html_(self) -> str | None:
        ours = [figure for figure in self.values() if isinstance(figure, PaperFigure)]
        return "\n".join(map(figure_html, ours)) or None


def plot_result(result: Result) -> dict[str, Figure]:
    """The figures of a result, as matplotlib objects to restyle or save.

    Args:
        result: The result of any experiment except an export.

    Returns:
        Each figure by its name, such as ``"ber"`` or ``"constellations"``.
    """
    return cast(dict[str, Figure], figures_of(result))


def figures_of(result: Result) -> dict[str, PaperFigure]:
    """The figures of all sections of a result."""
    return _Figures(item for section in sections(result) for item in section.figures.items())


def sections(result: Result) -> list[ReportSection]:
    """One section. A batch has one for its totals, and then one for each recording."""
    words = summary(result)
    if not isinstance(result, DecodeBatch):
        return [ReportSection(result, words, _draw(result, words.lines))]
    if len(result.results) > _MOST_DRAWN:
        words.warnings.append(f"only the first {_MOST_DRAWN} recordings have figures")
    parts = [ReportSection(result, words, {})]
    for number, recording in enumerate(result.results, start=1):
        words = summary(recording, result.results)
        drawn = _draw(recording, words.lines) if number <= _MOST_DRAWN else {}
        figures = {f"{name}-{number}": figure for name, figure in drawn.items()}
        parts.append(ReportSection(recording, words, figures))
    return parts


def _draw(result: Result, settings: list[str]) -> dict[str, PaperFigure]:
    if result.kind not in _FIGURES_BY_KIND:
        raise InputError(f"a result of kind {result.kind!r} has nothing to draw")
    with matplotlib.style.context(["default", DRAWING]):
        figures = _FIGURES_BY_KIND[result.kind](result)
        if pattern := getattr(result, "beam_pattern", None):
            figures["beams"] = beam_figure(pattern)
    for figure in figures.values():
        figure.settings = figure.settings or "; ".join(settings)
    return figures
