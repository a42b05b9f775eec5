"""Any result in words and tables, for the terminal, the page and notebooks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from baseband.experiments.results import Result
from baseband.report.ber_table import sweep_summary
from baseband.report.capture_tables import (
    batch_summary,
    decode_summary,
    export_summary,
    frames_table,
)
from baseband.report.compare_table import comparison_summary, goodput_summary
from baseband.report.doctor_table import findings_table, verdict
from baseband.report.labels import shorten_plugins
from baseband.report.rate_table import paper_summary, rate_summary
from baseband.report.run_table import run_summary
from baseband.report.table import Summary
from baseband.report.terminal import console, print_line

if TYPE_CHECKING:
    from baseband.experiments.decode.batch import DecodeBatch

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
    """The summary of any result. For a batch, it holds only the totals.

    Args:
        beside: Results on the same page. Different plug-ins among them get different labels.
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
    _print_summaries([summary(result)])


def print_decoded(batch: "DecodeBatch", *, each_frame: bool) -> None:
    """Print the tables of each recording in which frames were found, and then their totals."""
    found = [result for result in batch.results if any(u.frames_found for u in result.users)]
    summaries = [summary(result, found) for result in found]
    if each_frame:
        for words, result in zip(summaries, found, strict=True):
            words.tables.insert(0, frames_table(result))
    if len(found) > 1 and batch.users:
        summaries.append(summary(batch))
    for words in summaries:
        words.lines[0] = f"{words.title}: {words.lines[0]}"
    _print_summaries(summaries)


def _print_summaries(summaries: Sequence[Summary]) -> None:
    """Each summary's lines and tables, with blank lines between them, and then each note once."""
    screen = console()
    for words in summaries:
        if words is not summaries[0]:
            screen.line()
        for line in words.lines:
            print_line(line)
        for index, table in enumerate(words.tables):
            if index:
                screen.line()
            screen.print(table)
    for note in dict.fromkeys(note for words in summaries for note in words.notes):
        print_line(note)
