"""The two ways in which a job can end badly."""

from typing import Any


class InputError(ValueError):
    """Bad input. The message names the key or file, the cause and the remedy."""


class RunError(RuntimeError):
    """Good input, but the run failed: no frame was found, or a radio was lost.

    Attributes:
        result: What was done before the failure, if anything.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
