"""The summary and the figures of each kind of result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from matplotlib.figure import Figure

from baseband.errors import InputError
from baseband.experiments.ber.results import BerResult
from baseband.experiments.compare.results import CompareResult
from baseband.experiments.decode.batch import DecodeBatch
from baseband.experiments.decode.recording import DecodeResult
from baseband.experiments.goodput import GoodputResult
from baseband.experiments.paper import PaperResult
from baseband.experiments.rate.results import RateResult
from baseband.experiments.results import Result
from baseband.experiments.run_result import RunResult
from baseband.report.compare_plots import comparison_figures, goodput_figure
from baseband.report.link_plots import beam_figure, link_figures
from baseband.report.markup import figure_html
from baseband.report.rate_plots import paper_figure, rate_figures
from baseband.report.style import PaperFigure
from baseband.report.summary import summary
from baseband.report.sweep_plot import ber_figures
from baseband.report.table import Summary

_MOST_DRAWN = 10


@dataclass(frozen=True)
class ReportSection:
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


def _draw(result: Result, settings: Sequence[str]) -> dict[str, PaperFigure]:
    figures: dict[str, PaperFigure] = {}
    match result:
        case RunResult() | DecodeResult():
            figures = link_figures(result, settings)
        case BerResult():
            figures = ber_figures(result, settings)
        case CompareResult():
            figures = comparison_figures(result, settings)
        case GoodputResult():
            figures["goodput"] = goodput_figure(result)
        case RateResult():
            figures = rate_figures(result)
        case PaperResult():
            studies = dict.fromkeys(point.study for point in result.points)
            figures = {study: paper_figure(result, study) for study in studies}
        case _ if result.kind != "doctor":
            raise InputError(f"a result of kind {result.kind!r} has nothing to draw")
    if pattern := getattr(result, "beam_pattern", None):
        figures["beams"] = beam_figure(pattern, settings)
    return figures
