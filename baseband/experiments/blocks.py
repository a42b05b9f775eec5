"""One fading block of the waveform link as a short run of its own, which any worker can make."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from baseband.scenario.backends import open_backend
from baseband.scenario.schema import Scenario
from hw.backend import Backend
from hw.channels.models import spread_order


def reseeded(scenario: Scenario, entropy: Sequence[int]) -> Scenario:
    """The scenario with a seed of its own, and so its own channel, noise, payload and tag."""
    seed = np.random.default_rng(entropy).integers(2**63)
    return scenario.model_copy(update={"seed": int(seed)})


@contextmanager
def backend_before(scenario: Scenario, block: int, snapshots: int | None) -> Iterator[Backend]:
    """The scenario's backend, whose next channel is this block's among a file's ``snapshots``."""
    with open_backend(scenario) as backend:
        for _ in range(spread_order(np.array([block]), snapshots or 1)[0]):
            backend.next_block()
        yield backend
