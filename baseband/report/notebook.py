"""A result as ``repr`` and a notebook show it: the command's tables, cut short if they are long."""

from dataclasses import replace

from baseband.experiments.results import Result
from baseband.report.markup import element, table_html
from baseband.report.summary import summary
from baseband.report.table import Summary
from baseband.report.terminal import printable, wrapped

_WIDTH = 100
_MOST_ROWS = 48
_MOST_WARNINGS = 5


def result_text(result: Result) -> str:
    short = _short(result)
    lines = [short.title, *short.lines]
    for table in short.tables:
        lines += ["", *(line for line, _ in table.lines(_WIDTH, "-"))]
    return "\n".join(wrapped(printable("\n".join([*lines, *_remarks(short)])), _WIDTH))


def result_html(result: Result) -> str:
    short = _short(result)
    head = "<br>".join([element("b", short.title), *(element("span", n) for n in short.lines)])
    remarks = (element("p", remark) for remark in _remarks(short))
    return "\n".join([f"<p>{head}</p>", *map(table_html, short.tables), *remarks])


def _remarks(short: Summary) -> list[str]:
    failure = [f"Failed: {short.failure}"] if short.failure else []
    return [*short.notes, *failure, *(f"Warning: {warning}" for warning in short.warnings)]


def _short(result: Result) -> Summary:
    """The first table and the further tables that fit, with a note on what is left out."""
    whole = summary(result)
    tables = [replace(first, rows=first.rows[:_MOST_ROWS]) for first in whole.tables[:1]]
    for table in whole.tables[1:]:
        if sum(len(each.rows) for each in [*tables, table]) > _MOST_ROWS:
            break
        tables.append(table)
    rows = sum(len(each.rows) for each in whole.tables) - sum(len(each.rows) for each in tables)
    notes = [f"{rows} more rows are left out: see rows(), or write_report."] if rows else []
    warnings = whole.warnings[:_MOST_WARNINGS]
    if more := len(whole.warnings) - len(warnings):
        warnings.append(f"and {more} more: see write_report")
    return replace(whole, tables=tables, notes=notes + whole.notes, warnings=warnings)
