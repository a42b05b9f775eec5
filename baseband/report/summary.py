"""Any result in words and tables, for the terminal, the page and notebooks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from baseband.experiments.results import Result
from baseband.report.ber_table import sweep_summary
from baseband.report.capture_tables import batch_summary, decode_summary, export_summary
from baseband.report.compare_table import comparison_summary, goodput_summary
from baseband.report.doctor_table import findings_table, verdict
from baseband.report.labels import shorten_plugins
from baseband.report.rate_table import paper_summary, rate_summary
from baseband.report.run_table import run_summary
from baseband.report.table import Summary, print_tables
from baseband.report.terminal import print_line

# By a result's ``kind``. These modules import no study, which keeps each command's start quick.
_SUMMARIES: dict[str, Callable[[Any], Summary]] = {
    "run": run_summary,
    "decode": decode_summary,
    "decode-batch": batch_summary,
    "export": export_summary,
    "ber": sweep_summary,
    "compare": comparison_summary,
    "goodput": goodput_summary,
    "rate": rate_summary,
    "paper": paper_summary,
    "doctor": lambda result: Summary("Radio check", [verdict(result)], [findings_table(result)]),
}


def summary(result: Result, beside: Sequence[Result] = ()) -> Summary:
    """The summary of any result. That of a batch has its totals alone.

    Args:
        beside: Results on the same page, whose plug-ins must get other labels than this one's.
    """
    if result.kind in _SUMMARIES:
        own = _SUMMARIES[result.kind](result)
    else:
        own = Summary(f"A result of kind {result.kind!r}")
    shown = [*getattr(result, "results", [result]), *beside]
    return replace(
        own,
        lines=[shorten_plugins(line, shown) for line in own.lines],
        tables=[table for table in own.tables if table.rows],
        failure=getattr(result, "failure", None),
        warnings=[*own.warnings, *result.warnings],
    )


def print_result(result: Result) -> None:
    """Print a result's tables on stdout. Its warnings and failure are left to the caller."""
    shown = summary(result)
    for line in shown.lines:
        print_line(line)
    print_tables(shown.tables)
    for note in shown.notes:
        print_line(note)
