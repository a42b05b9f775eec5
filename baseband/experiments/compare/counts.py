"""The tally of a comparison: each link's sums, in batches of consecutive soundings."""

from typing import Self

import numpy as np
from pydantic import Field

from baseband.arrays import Real
from baseband.link.adaptation import History
from baseband.notices import Notice
from baseband.records import Record

# Margins and fair weights tie each sounding to the last few, and a real channel drifts. So single
# soundings are not independent, but batches of soundings nearly are.
BATCHES = 20


class BatchSums(Record):
    """The sums of one or more time slots. Each list has an entry for each user.

    Attributes:
        capacity_by_frames: The sum capacity in bit/s/Hz, summed over the frames.
        seconds: The real time from each sounding to the decoding of its last frame.
    """

    codewords: list[float]
    failed: list[float]
    bits: list[float]
    frames: int = 0
    capacity_by_frames: float = 0.0
    seconds: float = 0.0

    def plus(self, later: Self) -> "BatchSums":
        return BatchSums(**{k: np.add(value, getattr(later, k)).tolist() for k, value in self})


class LinkCounts(Record):
    """The state and the sums of one link. The link can be resumed from it.

    Attributes:
        served: For each user, the number of soundings after which it was sent data.
        mcs: For each user, the number of its streams with each ``"bits per symbol, code rate"``.
        superposed: The number of soundings after which a user cancelled another user's stream.
        snr: On the waveform, the users' mean ``|g|²`` over the noise, summed over the soundings.
        unsounded: The number of times that a user missed a sounding.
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

    def column(self, name: str) -> Real:
        """One field of ``BatchSums``, with the batches on the first axis."""
        return np.array([getattr(sums, name) for sums in self.batches], float)


class ContestCounts(Record):
    """The links of one SNR, which have all had the same soundings."""

    links: list[LinkCounts]
    tx_gain_db: float | None = None

    def plus(self, later: list[LinkCounts]) -> Self:
        """A step returns its links' whole counts, so they replace the earlier counts."""
        return self.model_copy(update={"links": later})
