"""A call in another process, whose exception comes back with its traceback."""

import pickle
import traceback
from contextlib import suppress
from typing import Any, NamedTuple

from baseband.errors import RunError


class Reply(NamedTuple):
    """The answer to a call, or the exception that the call raised.

    Attributes:
        error: The pickled exception. It is empty if the exception holds, say, an open file.
        error_text: The exception and its traceback, as Python prints them.
    """

    answer: Any = None
    error: bytes = b""
    error_text: str = ""

    def unpack(self) -> Any:
        """Return the answer, or raise the exception."""
        if not self.error_text:
            return self.answer
        try:
            error = pickle.loads(self.error)
        except Exception:
            error = RunError(f"a worker failed:\n{self.error_text}")
        raise error


def reply_to(request: bytes) -> Reply:
    """What a worker does with a pickled function and its item."""
    try:
        function, item = pickle.loads(request)
        return Reply(function(item))
    except Exception as error:
        import cloudpickle
        from tblib import pickling_support

        # Plain pickling would drop the traceback, and call the constructor with wrong arguments.
        pickling_support.install(error)
        pickled = b""
        with suppress(Exception):
            pickled = cloudpickle.dumps(error)
        return Reply(error=pickled, error_text=traceback.format_exc())
