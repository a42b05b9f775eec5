"""A user's own backend, with checks on what it returns and on how it fails."""

import json
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baseband.capture.survey import share_at_limit
from baseband.errors import RunError
from baseband.scenario.plugins import describe_exception
from hw.backend import Backend, Burst, Conditions
from hw.errors import RadioError


class GuardedBackend(Backend):
    """Forwards each call. Any failure becomes a ``RunError``, which keeps the results so far.

    It has the same optional methods as the backend that it guards.

    Attributes:
        name: What to call the backend in a message.
    """

    def __init__(self, backend: Any, name: str) -> None:
        self._backend = backend
        self.name = name
        try:
            super().__init__(
                backend.tx_ports, backend.users, backend.rx_antennas, backend.sample_rate_hz
            )
        except AttributeError as error:
            raise RunError(f"{name}: {error}; have it call hw.Backend's __init__") from None
        # Try each optional member: isinstance misses those that a wrapper gets by __getattr__.
        if hasattr(backend, "fading"):
            self.fading = bool(backend.fading)
        for method in ("set_tx_gain", "start_at", "true_channel"):
            if hasattr(backend, method):
                setattr(self, method, partial(self._call, method))
        if isinstance(getattr(backend, "conditions", None), Conditions):
            self.conditions = backend.conditions

    def transmit(self, samples: ArrayLike) -> None:
        self._call("transmit", samples)

    def receive(self, count: int) -> list[Burst]:
        bursts = self._call("receive", count)
        listed = bursts if isinstance(bursts, list | tuple) else [bursts]
        gave = [list(b.samples.shape) if isinstance(b, Burst) else type(b).__name__ for b in listed]
        if gave != [[self.rx_antennas, count]] * self.users:
            raise RunError(
                f"{self.name} must give a list of {self.users} bursts of shape "
                f"{[self.rx_antennas, count]}, each an hw.Burst, but gave {gave}"
            )
        return [replace(burst, clipped=burst.clipped or _clipped(burst)) for burst in listed]

    def stop(self) -> None:
        self._call("stop")

    def next_block(self) -> None:
        self._call("next_block")

    def close(self) -> None:
        self._call("close")

    def describe(self) -> dict[str, object]:
        # A run that has just failed still needs this for its result, so it must not raise.
        described: dict[str, object] = {"name": type(self._backend).__name__}
        try:
            described |= json.loads(json.dumps(self._backend.describe(), default=str))
        except (Exception, SystemExit) as error:
            described["warnings"] = [self._failure(error, "describe")]
        return described

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        try:
            return getattr(self._backend, method)(*arguments, **options)
        except (RadioError, RunError):
            raise
        except (Exception, SystemExit) as error:
            raise RunError(self._failure(error, method)) from error

    def _failure(self, error: BaseException, method: str) -> str:
        return f"{self.name} raised {describe_exception(error)}, in {method}"


def _clipped(burst: Burst) -> float:
    """The share of samples that look clipped. With a stated full scale, they must be near it."""
    values = burst.samples.view(np.float32)
    high, low = float(values.max()), float(values.min())
    if burst.full_scale > 1 and max(high, -low) < 0.9 * burst.full_scale:
        return 0.0
    return share_at_limit(values, high, low)
