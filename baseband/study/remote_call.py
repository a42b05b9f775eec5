"""A call in another process, whose exception comes back whole."""

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from baseband.errors import RunError


@dataclass(frozen=True)
class Reply:
    """The answer to a call, or the call's own exception, which is no failure of the worker."""

    answer: Any = None
    error: Exception | None = None

    @classmethod
    def of(cls, function: Callable[[Any], Any], item: Any) -> Self:
        """Call ``function(item)`` here."""
        try:
            return cls(answer=function(item))
        except Exception as error:
            return cls(error=error)

    def unpack(self) -> Any:
        """Return the answer, or raise the exception."""
        if self.error is not None:
            raise self.error
        return self.answer

    def __reduce__(self) -> tuple[Any, ...]:
        if self.error is None:
            return Reply, (self.answer,)
        text = "".join(traceback.format_exception(self.error))
        summary = f"{type(self.error).__name__}: {self.error}"
        return _failed_reply, (_pickled_error(self.error), summary, text)


def reply_to(request: bytes) -> Reply:
    """What a worker does with a pickled function and its item."""
    return Reply.of(_call_pickled, request)


def _call_pickled(request: bytes) -> Any:
    function, item = pickle.loads(request)
    return function(item)


def _pickled_error(error: Exception) -> bytes:
    """The exception with its traceback and causes, or without the causes, or else nothing.

    Plain pickling would drop the traceback, and call the constructor with the wrong arguments.
    """
    import cloudpickle
    from tblib import pickling_support

    pickling_support.install(error)
    for _ in range(2):
        try:
            return cloudpickle.dumps(error)
        except Exception:  # it holds something such as a lock or an open file
            error.add_note("".join(traceback.format_exception(error)))
            error.__cause__ = error.__context__ = None
    return b""


def _failed_reply(pickled: bytes, summary: str, text: str) -> Reply:
    try:
        return Reply(error=pickle.loads(pickled))
    except Exception:
        error = RunError(f"a worker raised {summary}")
        error.add_note(text)
        return Reply(error=error)
