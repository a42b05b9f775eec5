"""Each kind of result in words and tables, for the page and for notebooks."""

from dataclasses import dataclass, field, replace

from baseband.experiments.ber.results import BerResult
from baseband.experiments.compare.results import CompareResult
from baseband.experiments.decode.batch import DecodeBatch
from baseband.experiments.decode.recording import DecodeResult
from baseband.experiments.doctor.results import DoctorResult
from baseband.experiments.export import ExportResult
from baseband.experiments.goodput import GoodputResult
from baseband.experiments.paper import PaperResult
from baseband.experiments.rate.study import RateResult
from baseband.experiments.results import Result
from baseband.experiments.run_result import RunResult
from baseband.report import ber_table, capture_tables, compare_table, rate_table, run_table
from baseband.report.doctor_table import findings_table, verdict
from baseband.report.goodput_table import describe_goodput, goodput_table
from baseband.report.labels import shorten_plugins
from baseband.report.table import Table


@dataclass(frozen=True)
class Summary:
    """``lines`` say what the result is of, and ``notes`` how to read its ``tables``."""

    title: str
    lines: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)


def summary(result: Result, batch: DecodeBatch | None = None) -> Summary:
    """The summary of any result. That of a batch has its totals alone.

    Args:
        batch: The batch that ``result`` is in, so that its plug-ins differ in name from the rest.
    """
    if isinstance(result, DecodeBatch):
        batch = result
    own = _of_kind(result)
    return replace(
        own,
        lines=[shorten_plugins(line, batch.results if batch else [result]) for line in own.lines],
        failure=getattr(result, "failure", None),
        warnings=[*own.warnings, *result.warnings],
    )


def _of_kind(result: Result) -> Summary:
    match result:
        case RunResult():
            lines = [run_table.describe_link(result.scenario), run_table.describe_backend(result)]
            files = [run_table.files_table(result.files)] if result.files else []
            tables = [*run_table.link_tables(result), *files]
            return Summary("Link run", lines, tables, run_table.link_notes(result))
        case DecodeResult():
            origin = capture_tables.describe_origin(result)
            lines = [run_table.describe_link(result.scenario), origin]
            tables = run_table.link_tables(result)
            return Summary(result.path, lines, tables, run_table.link_notes(result))
        case DecodeBatch():
            return Summary(
                f"{result.recordings} recordings",
                list(dict.fromkeys(map(capture_tables.describe_origin, result.results))),
                run_table.users_tables(result.users) if result.users else [],
                warnings=[
                    f"{each.path}: {each.message.removeprefix(f'{each.path}: ')}"
                    for each in result.failures
                ],
            )
        case ExportResult():
            lines = capture_tables.describe_export(result)
            return Summary("Exported waveform", lines, [capture_tables.export_table(result)])
        case BerResult():
            lines, tables = ber_table.describe_sweep(result), ber_table.sweep_tables(result)
            return Summary("BER curves", lines, tables, ber_table.sweep_notes(result))
        case CompareResult():
            return Summary(
                "Schemes compared",
                compare_table.describe_comparison(result),
                compare_table.comparison_tables(result),
                [compare_table.table_note(result)],
            )
        case GoodputResult():
            return Summary("Goodput", describe_goodput(result), [goodput_table(result)])
        case RateResult():
            lines = [rate_table.describe_rate(result)]
            return Summary("Rate study", lines, rate_table.rate_tables(result))
        case PaperResult():
            lines, tables = [rate_table.describe_paper(result)], [rate_table.paper_table(result)]
            return Summary("The paper's studies", lines, tables, [rate_table.PAPER_NOTE])
        case DoctorResult():
            return Summary("Radio check", [verdict(result)], [findings_table(result)])
    return Summary(f"A result of kind {result.kind!r}")
