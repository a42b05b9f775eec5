"""CSV that a spreadsheet shows as it is."""

import csv
import io
from collections.abc import Iterable, Sequence

from baseband.report.terminal import printable


def csv_text(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The rows as CSV. ``None`` is an empty cell, and no text can run as a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (headers, *rows):
        writer.writerow(_inert(cell) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue()


def _inert(cell: str) -> str:
    shown = printable(cell)
    return "'" + shown if shown.lstrip().startswith(("=", "+", "-", "@")) else shown


def later_last(columns: Iterable[str]) -> list[str]:
    """Columns that the first release lacked go last, for programs that count them."""
    later = ("ber_met_low", "ber_met_high", "ber_with_lost", "gain_order_rate", "users_per_slot")
    return sorted(columns, key=lambda name: name.startswith(later))
