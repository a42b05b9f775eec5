"""A user's own backend, behind the checks that the built-in ones need not have."""

import json
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baseband.capture.survey import share_at_limit
from baseband.errors import RunError
from baseband.scenario.plugins import describe_exception
from hw.backend import Backend, Burst
from hw.errors import RadioError

_ABILITIES = ("true_channel", "set_tx_gain")


class GuardedBackend(Backend):
    """Passes each call on. Any failure becomes a ``RunError``, which keeps the results so far.

    Attributes:
        name: What to call the backend in a message.
    """

    def __init__(self, backend: Backend, name: str) -> None:
        self._backend, self.name = backend, name
        try:
            sizes = backend.tx_ports, backend.users, backend.rx_antennas, backend.sample_rate_hz
        except AttributeError as error:
            raise RunError(f"{name}: {error}; have it call hw.Backend's __init__") from None
        super().__init__(*sizes)
        self.fading = bool(getattr(backend, "fading", False))
        self.conditions = getattr(backend, "conditions", None)
        for ability in _ABILITIES:
            if hasattr(backend, ability):
                setattr(self, ability, partial(self._call, ability))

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
        # This is asked for the result of a run that may just have failed, and must not lose it.
        described: dict[str, object] = {"name": type(self._backend).__name__}
        with suppress(Exception):
            described |= json.loads(json.dumps(self._backend.describe(), default=str))
        return described

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self._backend, method)(*arguments)
        except (RadioError, RunError):
            raise
        except Exception as error:
            raise RunError(
                f"{self.name} raised {describe_exception(error)}, in {method}"
            ) from error


def _clipped(burst: Burst) -> float:
    """The clipping that the samples show. A converter that is declared clips only at its limit."""
    values = burst.samples.view(np.float32)
    high, low = float(values.max()), float(values.min())
    if burst.full_scale > 1 and max(high, -low) < 0.9 * burst.full_scale:
        return 0.0
    return share_at_limit(values, high, low)
