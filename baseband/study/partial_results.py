"""Work that is cut short still gives what was done."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from baseband.errors import RunError
from hw.errors import RadioError


@contextmanager
def keeping_results(so_far: Callable[[str], object]) -> Iterator[None]:
    """Put ``so_far(cause)`` in the ``result`` of a failure or of Ctrl-C, and pass that on."""
    try:
        yield
    except (RadioError, RunError) as error:
        raise RunError(str(error), so_far(str(error))) from error
    except KeyboardInterrupt as interrupt:
        result = so_far("interrupted")
        interrupt.result = result  # type: ignore[attr-defined]
        if result is not None:
            interrupt.add_note("What was done is in this exception's result: sys.last_value.result")
        raise
