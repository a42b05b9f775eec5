"""How a command learns that kernels are being compiled, without importing numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_not_yet_told: list[Callable[[], None]] = []


def note_compiling() -> None:
    """Tell whoever is ``watching_compiler``."""
    while _not_yet_told:
        tell = _not_yet_told.pop()
        tell()


@contextmanager
def watching_compiler(tell: Callable[[], None]) -> Iterator[None]:
    """Call ``tell`` once, if this process starts to compile within the block."""
    _not_yet_told.append(tell)
    try:
        yield
    finally:
        _not_yet_told.clear()
