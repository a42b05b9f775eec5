"""CSV that a spreadsheet shows as it is."""

import csv
import io
from collections.abc import Iterable

from baseband.experiments.results import Row
from baseband.report.terminal import printable

# Columns that the first release lacked go last, so that the older ones keep their positions.
_LATER = (
    "ber_met_", "ber_with_lost", "gain_order_rate", "users_per_slot", "channels", "ebn0_db",
    "leakage_db", "interference_", "mcs", "method", "ber_status", "cross_gain_db", "clusters",
)  # fmt: skip


def csv_text(rows: Iterable[Row], columns: Iterable[str] | None = None) -> str:
    """The rows as CSV. What is ``None`` or left out is empty, and no text can run as a formula."""
    if columns is None:
        rows = list(rows)
        columns = rows[0]
    headers = sorted(columns, key=lambda name: name.startswith(_LATER))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, headers))
    writer.writerows([_inert(row.get(name)) for name in headers] for row in rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    shown = printable(cell)
    return "'" + shown if shown.lstrip().startswith(("=", "+", "-", "@")) else shown
