"""A user's own backend, behind the checks that the built-in ones need not have."""

import inspect
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baseband.capture.survey import share_at_limit
from baseband.errors import RunError
from baseband.scenario.plugins import describe_exception
from hw.backend import Backend, Burst, Conditions
from hw.errors import RadioError


class GuardedBackend(Backend):
    """Passes each call on. Any failure becomes a ``RunError``, which keeps the results so far.

    It meets the same protocols of ``hw.backend`` as the backend that it guards.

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
        # Each is read, because isinstance misses what a wrapper passes on through __getattr__.
        self._takes_times = False
        with suppress(AttributeError):
            self.fading = bool(backend.fading)
        with suppress(AttributeError):
            self.set_tx_gain = self._guard("set_tx_gain")(backend.set_tx_gain)
        with suppress(AttributeError):
            self.start_at = self._guard("start_at")(backend.start_at)
        with suppress(AttributeError, ValueError):  # compiled code may have no signature
            self.true_channel = self._guard("true_channel")(backend.true_channel)
            self._takes_times = "times_s" in inspect.signature(backend.true_channel).parameters
        with suppress(AttributeError):
            if isinstance(backend.conditions, Conditions):
                self.conditions = backend.conditions

    def transmit(self, samples: ArrayLike) -> None:
        with self._guard("transmit"):
            self._backend.transmit(samples)

    def receive(self, count: int) -> list[Burst]:
        with self._guard("receive"):
            bursts = self._backend.receive(count)
        listed = bursts if isinstance(bursts, list | tuple) else [bursts]
        gave = [list(b.samples.shape) if isinstance(b, Burst) else type(b).__name__ for b in listed]
        if gave != [[self.rx_antennas, count]] * self.users:
            raise RunError(
                f"{self.name} must give a list of {self.users} bursts of shape "
                f"{[self.rx_antennas, count]}, each an hw.Burst, but gave {gave}"
            )
        return [self._checked(burst) for burst in listed]

    def stop(self) -> None:
        with self._guard("stop"):
            self._backend.stop()

    def next_block(self) -> None:
        with self._guard("next_block"):
            self._backend.next_block()

    def close(self) -> None:
        with self._guard("close"):
            self._backend.close()

    def describe(self) -> dict[str, object]:
        # This is asked for the result of a run that may just have failed, and must not lose it.
        described: dict[str, object] = {"name": type(self._backend).__name__}
        try:
            described |= json.loads(json.dumps(self._backend.describe(), default=str))
        except (Exception, SystemExit) as error:
            described["warnings"] = [self._failure(error, "describe")]
        return described

    @contextmanager
    def _guard(self, method: str) -> Iterator[None]:
        try:
            yield
        except (RadioError, RunError):
            raise
        except (Exception, SystemExit) as error:
            raise RunError(self._failure(error, method)) from error

    def _failure(self, error: BaseException, method: str) -> str:
        return f"{self.name} raised {describe_exception(error)}, in {method}"

    def _checked(self, burst: Burst) -> Burst:
        """The burst with its clipping measured, and with times only if they can be used."""
        clipped = burst.clipped or _clipped(burst)
        if self._takes_times:
            return replace(burst, clipped=clipped)
        return Burst(burst.samples, burst.full_scale, burst.gain_db, clipped, burst.overflow)


def _clipped(burst: Burst) -> float:
    """The clipping that the samples show. A converter that is declared clips only at its limit."""
    values = burst.samples.view(np.float32)
    high, low = float(values.max()), float(values.min())
    if burst.full_scale > 1 and max(high, -low) < 0.9 * burst.full_scale:
        return 0.0
    return share_at_limit(values, high, low)
