"""What the report of each kind of result holds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from matplotlib.figure import Figure

from baseband.errors import InputError
from baseband.experiments.ber.results import BerResult
from baseband.experiments.compare.results import CompareResult
from baseband.experiments.decode.batch import DecodeBatch
from baseband.experiments.decode.recording import DecodeResult
from baseband.experiments.doctor.results import DoctorResult
from baseband.experiments.goodput import GoodputResult
from baseband.experiments.paper import PaperResult
from baseband.experiments.rate.results import RateResult
from baseband.experiments.results import Result
from baseband.experiments.run_result import RunResult
from baseband.report.beam_plot import beam_figure
from baseband.report.ber_plot import ber_figure, bler_figure
from baseband.report.ber_table import full_table
from baseband.report.compare_plots import comparison_figures, goodput_figure
from baseband.report.findings import finding
from baseband.report.link_plots import link_figures
from baseband.report.markup import figure_html
from baseband.report.rate_plots import paper_figure, rate_figures
from baseband.report.style import PaperFigure
from baseband.report.summary import summary
from baseband.report.sweep import Sweep
from baseband.report.table import Summary, TextTable

_MOST_DRAWN = 10


@dataclass(frozen=True)
class ReportSection:
    """One experiment, or one recording of a batch. A figure's key is the stem of its file."""

    summary: Summary
    figures: dict[str, PaperFigure] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)
    appendix: list[TextTable] = field(default_factory=list)


class _Figures(dict[str, Figure]):
    """Figures by name, which a notebook shows with their captions."""

    def _repr_html_(self) -> str | None:
        ours = [figure for figure in self.values() if isinstance(figure, PaperFigure)]
        return "\n".join(map(figure_html, ours)) or None


def plot_result(result: Result) -> dict[str, Figure]:
    """The figures of a result by name, as matplotlib objects to restyle or save."""
    return _Figures(item for section in sections(result) for item in section.figures.items())


def sections(result: Result, beside: Sequence[Result] = ()) -> list[ReportSection]:
    """All that there is to show of ``result``. ``beside`` is as for ``summary``."""
    words = summary(result, beside)
    match result:
        case RunResult() | DecodeResult():
            views = {view.user: view for view in result.diagnostics}
            findings = [
                f"User {user.user}. {finding(user, result.frames, views.get(user.user))}"
                for user in result.users
            ]
            section = ReportSection(words, link_figures(result, words.lines), findings)
        case DecodeBatch():
            return _batch_sections(result, words)
        case BerResult():
            sweep = Sweep(result.points)
            tables = [full_table(sweep, curve) for curve in sweep.curves]
            section = ReportSection(words, {"ber": ber_figure(result)}, appendix=tables)
            if any(user.bler is not None for point in result.points for user in point.users):
                section.figures["bler"] = bler_figure(result)
        case CompareResult():
            section = ReportSection(words, comparison_figures(result))
        case GoodputResult():
            section = ReportSection(words, {"goodput": goodput_figure(result)})
        case RateResult():
            section = ReportSection(words, rate_figures(result))
        case PaperResult():
            studies = dict.fromkeys(point.study for point in result.points)
            section = ReportSection(words, {each: paper_figure(result, each) for each in studies})
        case DoctorResult():
            section = ReportSection(words)
        case _:
            raise InputError(f"a result of kind {result.kind!r} has nothing to draw")
    if pattern := getattr(result, "beam_pattern", None):
        section.figures["beams"] = beam_figure(pattern, words.lines)
    return [section]


def _batch_sections(batch: DecodeBatch, totals: Summary) -> list[ReportSection]:
    """The totals and the failures, then each recording. Its figures' names end in its number."""
    if len(batch.results) > _MOST_DRAWN:
        totals.warnings.append(f"only the first {_MOST_DRAWN} recordings have figures")
    parts = [ReportSection(totals)]
    for number, result in enumerate(batch.results, start=1):
        drawn = result if number <= _MOST_DRAWN else result.model_copy(update={"diagnostics": []})
        (section,) = sections(drawn, batch.results)
        figures = {f"{name}-{number}": figure for name, figure in section.figures.items()}
        parts.append(replace(section, figures=figures))
    return parts
