"""Tables of text: their cells, and their layout in a window of any width."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, Self

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.text import Text

from baseband.report.terminal import printable, wrapped

INTERVAL = "95% interval"

_GAP = 2
# Words are not wrapped into a column narrower than this, or than a third of the window.
_PROSE = 16


def number(value: float | None, form: str) -> str:
    """``value`` in the given format, or a dash when there is none."""
    return "-" if value is None else format(value, form)


def ratio(value: float | None, form: str = ".1e") -> str:
    """An error rate, by default in two digits."""
    return "0" if value == 0 else number(value, form).replace("e-0", "e-").replace("e+00", "")


def megabits(bps: float | None, form: str = ".2f") -> str:
    """A rate in Mbit/s."""
    return "-" if bps is None else format(bps / 1e6, form)


@dataclass(frozen=True)
class TextTable:
    """A table for the terminal, the page and notebooks.

    Attributes:
        left: The number of leading columns that hold text, and may wrap between words. The other
            columns hold numbers, are aligned right, and never wrap.
        keys: The number of leading columns that name a row. A split table repeats them.
    """

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 0
    keys: int = 1
    title: str = ""

    @classmethod
    def of_rows(
        cls, rows: Iterable[dict[str, str]], optional: Collection[str] = (), **layout: Any
    ) -> Self:
        """A table from rows of cells by header. A cell that a row lacks is a dash.

        An ``optional`` column is left out if it has only blanks and dashes.
        """
        rows = list(rows)
        headers = [
            header
            for header in dict.fromkeys(header for row in rows for header in row)
            if header not in optional or any(row.get(header, "") not in ("", "-") for row in rows)
        ]
        return cls(headers, [[row.get(h, "-") for h in headers] for row in rows], **layout)

    def lines(self, width: int, rule: str = "─") -> Iterator[tuple[str, bool]]:
        """Each line, and whether it is a header. Columns that do not fit go to a further table."""
        yield from ((line, False) for line in wrapped(printable(self.title), width) if line)
        columns = [
            list(map(printable, each)) for each in zip(self.headers, *self.rows, strict=True)
        ]
        least = [self._least(index, column, width) for index, column in enumerate(columns)]
        for index, part in enumerate(self._parts(least, width)):
            if index:
                yield "", False
            widths = _widened([least[i] for i in part], [columns[i] for i in part], width)
            head, *rows = zip(*(columns[index] for index in part), strict=True)
            yield from ((line, True) for line in self._row(head, part, widths, header=True))
            yield rule * min(_span(widths), width), False
            for row in rows:
                yield from ((line, False) for line in self._row(row, part, widths))

    def __rich_console__(self, _: Console, options: ConsoleOptions) -> Iterator[Text]:
        for line, header in self.lines(options.max_width, "-" if options.ascii_only else "─"):
            yield Text(line, "bold" if header else "", overflow="fold")

    def _least(self, index: int, column: list[str], width: int) -> int:
        """The narrowest that a column can be without breaking a word or a number."""
        words = max(map(cell_len, " ".join(column).split()), default=1)
        longest = max(map(cell_len, column[1:]), default=0)
        return max(words, min(longest, _PROSE, width // 3) if index < self.left else longest)

    def _parts(self, least: list[int], width: int) -> list[list[int]]:
        """The columns of each table. An interval stays beside its value."""
        keys = list(range(self.keys))
        groups: list[list[int]] = []
        for index in range(self.keys, len(least)):
            if groups and self.headers[index] == INTERVAL:
                groups[-1].append(index)
            else:
                groups.append([index])
        parts = [keys.copy()]
        for group in groups:
            if parts[-1] != keys and _span([least[i] for i in parts[-1] + group]) > width:
                parts.append(keys.copy())
            parts[-1] += group
        return parts

    def _row(
        self, cells: Sequence[str], part: list[int], widths: list[int], *, header: bool = False
    ) -> list[str]:
        """The lines of one row. Headers are aligned at the bottom, and other cells at the top."""
        step = -1 if header else 1
        stacks = [wrapped(cell, width)[::step] for cell, width in zip(cells, widths, strict=True)]
        lines = []
        for texts in zip_longest(*stacks, fillvalue=""):
            padded = []
            for text, index, width in zip(texts, part, widths, strict=True):
                blank = " " * (width - cell_len(text))
                padded.append(text + blank if index < self.left else blank + text)
            lines.append((" " * _GAP).join(padded).rstrip())
        return lines[::step]


@dataclass(frozen=True)
class Summary:
    """A result as text. ``lines`` give its settings, and ``notes`` explain its ``tables``."""

    title: str
    lines: list[str] = field(default_factory=list)
    tables: list[TextTable] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)

    def problems(self) -> list[str]:
        """The failure and the warnings, each marked as such."""
        failure = [f"Failed: {self.failure}"] if self.failure else []
        return failure + [f"Warning: {warning}" for warning in self.warnings]


def _span(widths: list[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _widened(least: list[int], columns: list[list[str]], width: int) -> list[int]:
    """Share out the spare width: first to cells that would wrap, and then to headers."""
    widths = least.copy()
    for first_row in (1, 0):  # row 0 is the header
        for index, column in enumerate(columns):
            wanted = max(map(cell_len, column[first_row:]), default=0) - widths[index]
            widths[index] += max(min(wanted, width - _span(widths)), 0)
    return widths
