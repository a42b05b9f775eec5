"""95% intervals as text. An interval that is too wide to be useful is not printed."""

from collections.abc import Iterable
from decimal import ROUND_CEILING, Context
from typing import Any

from baseband.report.table import TextTable, ratio

TOO_WIDE = "?"

# An error rate's interval is too wide if it spans three decades, or much of the range 0 to 1.
_WIDEST_RATIO = 1000
_WIDEST_SPAN = 0.4
_HIGHEST_BOUND = 0.1
# A mean's interval is too wide if its half-width exceeds this share of the scale.
_WIDEST_SHARE = 0.5


def estimate(record: Any, name: str) -> tuple[float | None, float | None, float | None]:
    """The field ``name`` of a record, and the two ends of its interval."""
    return getattr(record, name), getattr(record, f"{name}_low"), getattr(record, f"{name}_high")


def rate_is_unknown(rate: float | None, low: float, high: float) -> bool:
    """Whether the interval of a probability, such as a BER, is too wide to be useful."""
    if not rate:
        return high > _HIGHEST_BOUND
    return high > _WIDEST_RATIO * low or high - low > _WIDEST_SPAN


def upper_bound(high: float) -> str:
    """A bound in two digits. It is rounded up, so that it stays a bound."""
    return ratio(float(Context(2, ROUND_CEILING).create_decimal(repr(high))))


def rate_interval(rate: float | None, low: float | None, high: float | None) -> str:
    """The interval of a probability. With no errors, it is an upper bound.

    >>> rate_interval(2e-3, 1.7e-3, 2.3e-3), rate_interval(0, 0, 7.5e-6)
    ('1.7e-3–2.3e-3', '< 7.5e-6')
    >>> rate_interval(1e-3, 2.4e-20, 0.98)
    '?'
    """
    if low is None or high is None:
        return "-"
    if rate_is_unknown(rate, low, high):
        return TOO_WIDE
    if not rate:
        return f"< {upper_bound(high)}"
    form = ".2e" if ratio(low) == ratio(high) else ".1e"
    return f"{ratio(low, form)}–{ratio(high, form)}"


def half_width(mean: float, high: float | None, scale: float, form: str = ".2f") -> str:
    """What follows the ± of a mean.

    Args:
        scale: The size of the quantity. For a difference, give the larger of the two values, so
            that a close tie keeps its interval.

    >>> half_width(-0.01, 0.02, scale=12), half_width(-1.92, 8.69, scale=12)
    ('0.03', '?')
    """
    if high is None or high - mean > _WIDEST_SHARE * abs(scale):
        return TOO_WIDE
    return format(high - mean, form)


def too_few_notes(tables: Iterable[TextTable], unit: str = "frames") -> list[str]:
    """One note if any interval of these tables was too wide to print, and otherwise none."""
    cells = (cell for table in tables for row in table.rows for cell in row)
    if any(TOO_WIDE in cell.split() for cell in cells):
        return [f"{TOO_WIDE} means too few {unit} for a 95% interval."]
    return []
