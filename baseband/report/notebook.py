"""A result as ``repr`` and a notebook show it: the command's tables, cut short if they are long."""

from dataclasses import replace

from baseband.experiments.results import Result
from baseband.report.markup import head_html, numbers_html
from baseband.report.summary import summary
from baseband.report.table import Summary
from baseband.report.terminal import printable, wrapped

_WIDTH = 100
_MOST_ROWS = 48
_MOST_WARNINGS = 5


def result_text(result: Result) -> str:
    short = _short(summary(result))
    lines = [short.title, *short.lines]
    for table in short.tables:
        lines += ["", *(line for line, _ in table.lines(_WIDTH, "-"))]
    lines += [*short.notes, *short.problems()]
    return "\n".join(wrapped(printable("\n".join(lines)), _WIDTH))


def result_html(result: Result) -> str:
    short = _short(summary(result))
    return head_html(short, "b") + numbers_html(short)


def _short(whole: Summary) -> Summary:
    """The first rows and the first warnings, with a note on what is left out."""
    tables, room = [], _MOST_ROWS
    for table in whole.tables:
        if room > 0:
            tables.append(replace(table, rows=table.rows[:room]))
        room -= len(table.rows)
    notes = [f"{-room} more rows are left out: see rows(), or write_report."] if room < 0 else []
    warnings = whole.warnings[:_MOST_WARNINGS]
    if more := len(whole.warnings) - len(warnings):
        warnings.append(f"and {more} more: see write_report")
    return replace(whole, tables=tables, notes=notes + whole.notes, warnings=warnings)
