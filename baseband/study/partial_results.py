"""A run that ends early still returns its results so far."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from baseband.errors import RunError
from hw.errors import RadioError


@contextmanager
def keeping_results(so_far: Callable[[str], object]) -> Iterator[None]:
    """On a failure or Ctrl-C, raise the exception with ``so_far(cause)`` as its ``result``."""
    try:
        yield
    except (RadioError, RunError) as error:
        raise RunError(str(error), so_far(str(error))) from error
    except KeyboardInterrupt as interrupt:
        result = so_far("interrupted")
        interrupt.result = result  # type: ignore[attr-defined]
        if result is not None:
            interrupt.add_note("The results so far are in sys.last_value.result")
        raise
