"""The ``pdma`` command, which is also ``python -m baseband``. It takes Ctrl-C from the start."""

import _thread
import signal
import sys
import threading
from types import FrameType
from typing import Any

# Long enough to leave the callback in which a Ctrl-C was dropped.
_RETRY_S = 0.05

_pressed = False
_retries: list[threading.Timer] = []


def main() -> None:
    """Load the commands and run one. Ctrl-C ends it with status 130, and no traceback."""
    try:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, _interrupt)
        sys.unraisablehook = _retry_interrupt
        try:
            from baseband.cli.main import main as run_command

            run_command()
        finally:
            for retry in _retries:
                retry.join()
    except KeyboardInterrupt:
        sys.exit(130)
    except (Exception, SystemExit) as ending:
        # A library that is interrupted as it loads may raise any error in place of Ctrl-C.
        succeeded = isinstance(ending, SystemExit) and not ending.code
        if _pressed and not succeeded:
            sys.exit(130)
        raise


def _interrupt(number: int, frame: FrameType | None) -> None:
    global _pressed
    _pressed = True
    raise KeyboardInterrupt


def _retry_interrupt(dropped: Any) -> None:
    """Repeat a Ctrl-C that Python dropped in a callback from C. The compiler makes many."""
    if not isinstance(dropped.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(dropped)
        return
    # If Ctrl-C is ignored, this was a kill, which a command also takes as KeyboardInterrupt.
    number = signal.SIGINT if callable(signal.getsignal(signal.SIGINT)) else signal.SIGTERM
    _retries.append(threading.Timer(_RETRY_S, _thread.interrupt_main, [number]))
    _retries[-1].start()


if __name__ == "__main__":
    main()
