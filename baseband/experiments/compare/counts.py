"""The tally of adaptive links: each one's sums, in batches of consecutive soundings."""

from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from baseband.arrays import Real
from baseband.experiments.compare.time_slots import TimeSlot
from baseband.link.adaptation import History
from baseband.notices import Notice, distinct
from baseband.records import Record

# Margins and fair weights tie each sounding to the last few, and a real channel drifts. Batches of
# soundings are as good as independent, where single ones are not.
BATCHES = 20
_MOST_WARNINGS = 3


class LinkOutcome(NamedTuple):
    """One link's next time slots, its history after them, and how many it will have in all."""

    slots: list[TimeSlot]
    history: History
    total_slots: int


class BatchSums(Record):
    """One batch. Lists are by user, and the fields are sums of those of ``TimeSlot``."""

    codewords: list[float]
    failed: list[float]
    bits: list[float]
    frames: int = 0
    capacity_by_frames: float = 0.0
    seconds: float = 0.0

    def add(self, slot: TimeSlot) -> None:
        self.codewords = (self.codewords + slot.codewords).tolist()
        self.failed = (self.failed + slot.failed).tolist()
        self.bits = (self.bits + slot.bits).tolist()
        self.frames += slot.frames
        self.capacity_by_frames += slot.capacity * slot.frames
        self.seconds += slot.seconds


class LinkCounts(Record):
    """All that one link has done, from which it can also go on.

    Attributes:
        served: For each user, the soundings in which it was sent anything.
        mcs: For each user, how many of its streams had each ``"bits per symbol, code rate"``.
        superposed: With ``snr`` and ``unsounded``, summed over the time slots.
    """

    history: History
    batches: list[BatchSums] = Field(default_factory=list)
    served: list[int]
    mcs: list[dict[str, int]]
    superposed: int = 0
    snr: float = 0.0
    unsounded: int = 0
    warnings: list[Notice] = Field(default_factory=list)

    @classmethod
    def new(cls, users: int) -> Self:
        return cls(history=History.new(users), served=[0] * users, mcs=[{} for _ in range(users)])

    @property
    def soundings(self) -> int:
        return self.history.soundings

    def plus(self, later: LinkOutcome) -> Self:
        """A copy with the next time slots."""
        # Only the last batch can grow, and the history is replaced, so the rest can be shared.
        batches = self.batches[:-1] + [last.model_copy() for last in self.batches[-1:]]
        total = self.model_copy(update={"batches": batches, "mcs": [*map(dict, self.mcs)]})
        for number, slot in enumerate(later.slots, start=self.soundings):
            batch = number * min(BATCHES, later.total_slots) // later.total_slots
            total._add(slot, batch)
        total.history = later.history
        return total

    def column(self, name: str) -> Real:
        """One field of ``BatchSums``, with the batches on the first axis."""
        return np.array([getattr(sums, name) for sums in self.batches], float)

    def _add(self, slot: TimeSlot, batch: int) -> None:
        if batch == len(self.batches):
            zeros = [0.0] * len(self.served)
            self.batches.append(BatchSums(codewords=zeros, failed=zeros, bits=zeros))
        self.batches[batch].add(slot)
        self.served = np.add(self.served, slot.codewords > 0).tolist()
        for user, bits, rate in slot.streams:
            key = f"{bits}, {rate}"
            self.mcs[user][key] = self.mcs[user].get(key, 0) + 1
        self.superposed += slot.superposed
        self.snr += slot.snr
        self.unsounded += slot.unsounded
        self.warnings = distinct([*self.warnings, *slot.warnings])[:_MOST_WARNINGS]


class ContestCounts(Record):
    """The links of one SNR, which have all had the same soundings."""

    links: list[LinkCounts]
    tx_gain_db: float | None = None

    def plus(self, later: list[LinkOutcome]) -> Self:
        links = [link.plus(outcome) for link, outcome in zip(self.links, later, strict=True)]
        return self.model_copy(update={"links": links})
