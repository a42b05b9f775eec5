"""Writing to the terminal. Control characters from a user's files are shown as escapes."""

import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.cells import cell_len
from rich.console import Console
from rich.progress import Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from baseband.notices import Notice


def printable(text: str) -> str:
    """``text`` with its control characters spelt out as escapes. Line ends are kept."""
    return "".join(
        ascii(char)[1:-1] if char != "\n" and unicodedata.category(char)[0] == "C" else char
        for char in text
    )


def console(*, stderr: bool = False) -> Console:
    """A console that reads no markup. Into a pipe or a file, lines are never folded."""
    plain = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not plain.is_terminal:
        plain.width = 1000
    return plain


def wrapped(text: str, width: int) -> list[str]:
    """``text`` in lines that are broken only at spaces, so never inside a number or a path."""
    lines = []
    for line in text.split("\n"):
        if cell_len(line) <= width:
            lines.append(line)
        else:
            lines += textwrap.wrap(line, width, break_long_words=False, break_on_hyphens=False)
    return lines


def print_line(text: str, *, stderr: bool = False, to_copy: bool = False) -> None:
    """Print plain text. On a terminal it wraps between words, unless it is a command to copy."""
    screen, text = console(stderr=stderr), printable(text)
    if screen.is_terminal and not to_copy:
        text = "\n".join(wrapped(text, screen.width))
    line = Text(text)
    line.highlight_regex("^warning:", "yellow")
    line.highlight_regex("^error:", "bold red")
    screen.print(line, soft_wrap=True)


def print_warnings(warnings: Iterable[Notice | str]) -> None:
    """Print warnings on stderr, so that stdout holds only the result."""
    for warning in warnings:
        print_line(f"warning: {warning}", stderr=True)


def print_error(message: str) -> None:
    """Print an error on stderr."""
    print_line(f"error: {message}", stderr=True)


@contextmanager
def ending_with(warnings: Iterable[Notice | str], failure: str | None) -> Iterator[None]:
    """Print a run's warnings and failure after the block, even if writing its result fails."""
    try:
        yield
    finally:
        print_warnings(warnings)
        if failure:
            print_error(failure)


@contextmanager
def progress_callback(
    label: str, done: int = 0, total: int | None = None
) -> Iterator[Callable[[int, int], None]]:
    """The ``progress(done, total)`` of an experiment, as a bar on stderr if that is a terminal."""
    screen = console(stderr=True)
    elapsed = TextColumn("remaining,"), TimeElapsedColumn(), TextColumn("elapsed")
    columns = *Progress.get_default_columns(), *elapsed
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task(label, completed=done, total=total)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_written(paths: Iterable[object]) -> None:
    """Name files that a command has written, on stderr, so that JSON and CSV stay clean."""
    for path in paths:
        print_line(f"wrote {path}", stderr=True)
