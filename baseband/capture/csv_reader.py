"""A reader of samples saved as text, by IIO Oscilloscope, a spreadsheet, NumPy or MATLAB."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from tempfile import NamedTemporaryFile

import numpy as np

from baseband.capture.recording import Recording
from baseband.capture.samples import file_bytes, interleaved, whole_samples
from baseband.capture.variables import paired_by_name
from baseband.errors import InputError
from baseband.notices import notice

# They are tried in this order. If the separator is not a comma, a comma is a decimal mark.
_SEPARATORS = (";", "\t", "|", ",", None)
_PROBED_LINES = 1000
_BLOCK_LINES = 1 << 14
_MAX_LINE_CHARACTERS = 2048
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
_POLAR = re.compile(r"(?i)phase|angle")
_SPELLINGS = str.maketrans({'"': None, "−": "-", "\xa0": " ", "\ufeff": None})

Line = tuple[int, str]


@dataclass(frozen=True)
class _Dialect:
    """How rows are written. If some columns are empty or hold words, ``kept`` lists the rest."""

    separator: str | None
    is_complex: bool = False
    kept: tuple[int, ...] = ()

    def cells(self, line: str) -> list[str]:
        return [cell.strip() for cell in self._trimmed(line).split(self.separator)]

    def numbers(self, lines: Iterable[str]) -> np.ndarray:
        """``[lines, columns]`` values. Raises ``ValueError`` unless all lines are such rows."""
        text = "\n".join(map(self._trimmed, lines))
        if self.separator != ",":
            text = text.replace(",", ".")
        if self.is_complex:
            text = re.sub(r"(?<=[\d.])[iIJ]", "j", re.sub(r"(?<=\d) ?([-+]) (?=\d)", r"\1", text))
        kind = complex if self.is_complex else float
        return np.loadtxt(io.StringIO(text), kind, comments=None, delimiter=self.separator, ndmin=2)

    def width(self, line: str) -> int:
        """How many numbers ``line`` has, or 0 if it is not a row of numbers."""
        try:
            return self.numbers([line]).shape[1] if self._trimmed(line).strip() else 0
        except ValueError:
            return 0

    def _trimmed(self, line: str) -> str:
        if self.kept:
            cells = line.split(self.separator)
            line = (self.separator or " ").join(cells[k] for k in self.kept if k < len(cells))
        return line.rstrip(f" \t{self.separator or ''}").lstrip(" ")


@dataclass(frozen=True)
class _TextLayout:
    """Where the rows start among the lines, and which of their ``width`` columns are samples."""

    dialect: _Dialect
    first: int
    width: int
    columns: list[int]
    named: bool


def is_text(start: bytes) -> bool:
    """Whether a file's first bytes could be text."""
    text = start.decode(_encoding(start), "replace")
    return re.search(r"[\x00-\x08\x0e-\x19]", text) is None and re.search(r"\d", text) is not None


def is_table_of_samples(path: Path) -> bool:
    """Whether ``path`` starts as samples do, and not as a table of results."""
    try:
        first_lines = list(islice(_lines(path), _PROBED_LINES))
        layout = _layout(first_lines, None)
        return len(first_lines) == _PROBED_LINES and (layout.named or not layout.dialect.kept)
    except InputError:
        return False


def read_csv(path: Path, names: str | None, scratch: Path) -> Recording:
    """A row for each instant, with I and Q of each channel. They are copied into ``scratch``."""
    lines = _lines(path)
    first_lines = list(islice(lines, _PROBED_LINES))
    layout = _layout(first_lines, names)
    rows, warnings = chain(first_lines[layout.first :], lines), []
    with NamedTemporaryFile(dir=scratch, delete=False) as file, np.errstate(over="ignore"):
        while block := list(islice(rows, _BLOCK_LINES)):
            number, line = block[-1]
            is_short = 0 < layout.dialect.width(line.rstrip("-+eE")) < layout.width
            if is_short and next(rows, None) is None:  # Any other short line is an error.
                block.pop()
                text = "the file is cut short in line {number}, which is left out"
                warnings.append(notice("file-cut-in-line", text, number=number))
            if block:
                values = _values(block, layout.dialect, layout.width)[:, layout.columns]
                file.write(values.astype("<c8" if layout.dialect.is_complex else "<f4").tobytes())
    channels = len(layout.columns) // (1 if layout.dialect.is_complex else 2)
    strip = interleaved(Path(file.name), 0, np.dtype("<f4"), channels)
    samples, _ = whole_samples((strip,), file_bytes(strip.path))
    rate_hz = _sample_rate(first_lines[: layout.first])
    return Recording(samples, warnings, rate_hz, matrix=layout.dialect.is_complex)


def _encoding(start: bytes) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        first = start[:4].decode(encoding, "replace")[:1]
        if first == "\ufeff" or "\0" < first < "\x7f":
            return encoding
    return "utf-8"


def _lines(path: Path) -> Iterator[Line]:
    """The lines that are not empty, each with its number."""
    with path.open("rb") as file:
        encoding = _encoding(file.read(4))
    # A byte of some other code page can only be in a name, or in a line that is then refused.
    with path.open(encoding=encoding, errors="replace") as text:
        for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE_CHARACTERS), ""), 1):
            if len(line) == _MAX_LINE_CHARACTERS:
                raise InputError(
                    f"line {number} is too long; save one line for each instant, with I and Q as "
                    "columns"
                )
            if not line.isascii() or '"' in line:  # A number may be quoted for its decimal comma.
                line = re.sub(r'"([-+−]?\d+),(\d+(?:[eE][-+]?\d+)?)"', r"\1.\2", line)
                line = line.translate(_SPELLINGS)
            if line.strip(" \t\n,;|\x1a"):
                yield number, line.rstrip("\n")


def _layout(first_lines: list[Line], names: str | None) -> _TextLayout:
    texts = [text for _, text in first_lines]
    dialect, width = _dialect(texts)
    first = next(index for index, text in enumerate(texts) if dialect.width(text) == width)
    # The last line may be cut short. Other bad lines are reported when the file is read.
    rows = [text for text in texts[first:-1] if dialect.width(text) == width] or [texts[first]]
    _refuse_grouping([cell for row in rows for cell in dialect.cells(row)])
    titles = dialect.cells(texts[first - 1].lstrip("#% ")) if first else []
    titles = titles if len(titles) == width else []
    # A column that only rises counts the samples, or gives their time.
    steps = np.diff(dialect.numbers(rows).real, axis=0)
    rising = (steps >= 0).all(axis=0) & (steps > 0).any(axis=0) & (len(rows) > 16)
    if names is not None:
        wanted = [name.strip() for name in names.split(",")]
        if not set(wanted) <= set(titles):
            raise InputError(
                f"it has no columns called {names!r} (it has {', '.join(titles) or 'no names'}); "
                "name some that it has, or none"
            )
    else:
        distinct = len(set(titles)) == len(titles)
        wanted = paired_by_name(titles) if distinct and not dialect.is_complex else []
    columns = [titles.index(name) for name in wanted] or np.flatnonzero(~rising).tolist()
    polar = not wanted and any(map(_POLAR.match, titles))
    if polar or not columns or (len(columns) % 2 and not dialect.is_complex):
        raise InputError(
            f"line {first_lines[first][0]} has {len(columns)} column(s) of samples, which are not "
            "pairs of I and Q; save both for each channel, with a header row that names them I "
            "and Q"
        )
    return _TextLayout(dialect, first, width, columns, bool(wanted))


def _dialect(texts: list[str]) -> tuple[_Dialect, int]:
    """The dialect that gives most of the last few lines one width, and that width."""
    some = texts[-20:]
    is_complex = 2 * sum(bool(re.search(r"[\d.][ijIJ]\b", text)) for text in some) > len(some)
    plain = [_Dialect(separator, is_complex) for separator in _SEPARATORS]
    for dialect in chain(plain, (_without_words(each, some[len(some) // 2 :]) for each in plain)):
        widths = [dialect.width(text) for text in some]
        width = max(widths, key=widths.count, default=0)
        # A line with one number fits every separator.
        least = 1 if is_complex or dialect == plain[-1] else 2
        if width >= least and 2 * widths.count(width) > len(widths):
            return dialect, width
    raise InputError(
        "it has no rows of numbers that are written plainly, as in -12.5; save one line for each "
        "instant, with I and Q as columns"
    )


def _without_words(dialect: _Dialect, rows: list[str]) -> _Dialect:
    """``dialect``, without the columns in which none of ``rows`` has a number."""
    columns = zip_longest(*(row.split(dialect.separator) for row in rows), fillvalue="")
    numeric = [k for k, cells in enumerate(columns) if any(map(dialect.width, cells))]
    return replace(dialect, kept=tuple(numeric))


def _refuse_grouping(cells: list[str]) -> None:
    """If the other numbers are integers, 1.234 probably means 1234, and not a fraction."""
    marked = [cell for cell in cells if "." in cell or "," in cell]
    if 0 < len(marked) < len(cells) and all(map(_GROUPED.fullmatch, marked)):
        raise InputError(
            f"{marked[0]} could have a decimal mark or a thousands separator; save the numbers "
            "without thousands separators"
        )


def _values(block: list[Line], dialect: _Dialect, width: int) -> np.ndarray:
    with suppress(ValueError):
        values = dialect.numbers(text for _, text in block)
        if values.shape == (len(block), width):
            return values
    number, text = next(line for line in block if dialect.width(line[1]) != width)
    raise InputError(
        f"line {number} is {text[:60]!r}, where the other rows have {width} number(s); "
        "correct or remove it"
    )


def _sample_rate(titles: list[Line]) -> float | None:
    """From the sample interval in the header of IIO Oscilloscope's VSA text."""
    for _, text in titles:
        interval = re.fullmatch(r"XDelta[\s,;]+(\d*\.\d+(?:[eE]-\d\d?)?)\s*", text)
        if interval and float(interval[1]):
            return round(1 / float(interval[1]), 2)
    return None
