"""Silence the radios when the process ends in any way but SIGKILL."""

import atexit
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

from hw.backend import Backend

# SIGBREAK is Ctrl-Break on Windows, which has no SIGHUP.
_KILLS = [getattr(signal, n) for n in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)]
_open_backends: list[Backend] = []


def close_at_exit(backend: Backend) -> None:
    """Close ``backend`` when the process exits or is killed. Keep the program's own handlers."""
    _open_backends.append(backend)
    if _in_main_thread():
        for number in _KILLS:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, _close_and_die)


def forget(backend: Backend) -> None:
    """Undo ``close_at_exit``."""
    if backend in _open_backends:
        _open_backends.remove(backend)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and kills until the block ends.

    A second Ctrl-C must not cut a shutdown short. And libiio's buffers are freed in ``__del__``,
    where Python would discard the ``KeyboardInterrupt`` and carry on.
    """
    arrived: list[int] = []
    handlers = {}
    try:
        if _in_main_thread():
            for number in (signal.SIGINT, *_KILLS):
                handler = signal.getsignal(number)
                if callable(handler):
                    handlers[number] = handler
                    signal.signal(number, lambda number, _: arrived.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in dict.fromkeys(arrived):
            signal.raise_signal(number)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _close_all() -> None:
    with ExitStack() as stack:
        for backend in _open_backends:
            stack.callback(backend.close)


def _close_and_die(number: int, _: FrameType | None) -> None:
    try:
        _close_all()
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


atexit.register(_close_all)
if hasattr(os, "register_at_fork"):
    # A forked worker shares the sockets, and its end must not silence its parent's radios.
    os.register_at_fork(after_in_child=_open_backends.clear)
