"""One link's sums, in batches of consecutive soundings, and intervals from those."""

from collections.abc import Callable
from typing import Self

import numpy as np
from pydantic import Field

from baseband.arrays import Real
from baseband.experiments.compare.time_slots import TimeSlot
from baseband.link.adaptation import History
from baseband.records import Record

# Margins and fair weights tie each sounding to the last few, and a real channel drifts. Batches of
# soundings are as good as independent, where single ones are not.
BATCHES = 20
_MOST_WARNINGS = 3


class BatchSums(Record):
    """One batch. Lists are by user, and the other fields are as in ``TimeSlot``."""

    codewords: list[float]
    failed: list[float]
    bits: list[float]
    frames: int = 0
    capacity_by_frames: float = 0.0
    seconds: float = 0.0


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
    tx_gain_db: float | None = None
    warnings: list[str] = Field(default_factory=list)

    @classmethod
    def new(cls, users: int) -> Self:
        return cls(history=History.new(users), served=[0] * users, mcs=[{} for _ in range(users)])

    @property
    def soundings(self) -> int:
        return self.history.soundings

    def plus(self, slots: list[TimeSlot], history: History, soundings: int) -> Self:
        """A copy with the next time slots, of so many ``soundings`` in all, and their history."""
        later = self.model_copy(deep=True)
        later._add(slots, soundings)
        later.history = history
        return later

    def _add(self, slots: list[TimeSlot], soundings: int) -> None:
        for number, slot in enumerate(slots, start=self.soundings):
            if number * min(BATCHES, soundings) // soundings == len(self.batches):
                none = [0.0] * len(self.served)
                self.batches.append(BatchSums(codewords=none, failed=none, bits=none))
            sums = self.batches[-1]
            added = np.add(slot.counts, [sums.codewords, sums.failed, sums.bits])
            sums.codewords, sums.failed, sums.bits = added.tolist()
            sums.frames += slot.frames
            sums.capacity_by_frames += slot.capacity * slot.frames
            sums.seconds += slot.seconds
            self.served = np.add(self.served, slot.counts[0] > 0).tolist()
            for user, bits, rate in slot.streams:
                key = f"{bits}, {rate}"
                self.mcs[user][key] = self.mcs[user].get(key, 0) + 1
            self.superposed += slot.superposed
            self.snr += slot.snr
            self.unsounded += slot.unsounded
            self.warnings = list(dict.fromkeys(map(str, self.warnings + slot.warnings)))[
                :_MOST_WARNINGS
            ]

    def column(self, name: str) -> Real:
        """One field of ``BatchSums``, with the batches on the first axis."""
        return np.array([getattr(sums, name) for sums in self.batches], float)


def jackknife(
    name: str,
    figure: Callable[[Real], float],
    sums: Real,
    frames: Real,
    *,
    unmet: float = 0.0,
    lowest: float = 0.0,
) -> dict[str, float | None]:
    """The fields ``name``, ``name_low`` and ``name_high``: a figure and its 95% interval.

    Args:
        figure: A function of the mean for each frame.
        sums: ``[batches, ...]``, with ``frames`` in each batch.
        unmet: A half-width to add for what is too rare to have shown in the batches.
    """
    from scipy.special import stdtrit

    total, count = sums.sum(axis=0), len(frames)
    value, low, high = figure(total / frames.sum()), None, None
    if count > 1:
        rest = [figure((total - sums[n]) / (frames.sum() - frames[n])) for n in range(count)]
        half = float(np.hypot(stdtrit(count - 1, 0.975) * np.std(rest) * np.sqrt(count - 1), unmet))
        low, high = max(value - half, lowest), value + half
    return {name: value, f"{name}_low": low, f"{name}_high": high}
