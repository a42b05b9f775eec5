"""The tally of one point of a BER curve."""

import pickle
from dataclasses import dataclass, field
from math import log10
from typing import Literal

from baseband.analysis.intervals import BlockCounts
from baseband.notices import Notice
from baseband.study.split_counts import SplitCounts

Stop = Literal["errors", "precision", "budget", "vectors"]


@dataclass
class UserCounts:
    """One user's sums. An uncoded link at symbol level has only ``counts`` and ``split``.

    Attributes:
        unseen: The bits of the frames that were not found, half of them wrong.
        split: With ``--method importance``. ``counts`` are then of its plain trials.
    """

    counts: BlockCounts = field(default_factory=BlockCounts)
    unseen: BlockCounts = field(default_factory=BlockCounts)
    codewords: BlockCounts = field(default_factory=BlockCounts)
    frames_found: int = 0
    frames_lost: int = 0
    snr_by_frames: float = 0.0
    goodput_by_vectors: float = 0.0
    split: SplitCounts | None = None

    @property
    def settled(self) -> bool:
        return self.split is not None and self.split.settled

    @property
    def snr_db(self) -> float | None:
        """The SNR that the user measured, over the frames that it found."""
        if not self.frames_found:
            return None
        return round(10 * log10(self.snr_by_frames / self.frames_found), 2)


@dataclass
class PointCounts:
    """The sums over a run of blocks.

    Attributes:
        seconds: The time that workers spent on them.
        stop: Why the point ended, once it has.
        tx_gain_db: On radios, the gain that the point is measured at.
    """

    users: list[UserCounts]
    blocks: int = 0
    vectors: int = 0
    seconds: float = 0.0
    stop: Stop | None = None
    tx_gain_db: float | None = None
    warnings: list[Notice] = field(default_factory=list)

    @classmethod
    def empty(cls, users: int) -> "PointCounts":
        return cls([UserCounts() for _ in range(users)])

    @property
    def snr_db(self) -> float | None:
        """The mean in dB of the SNRs that users measured."""
        measured = [user.snr_db for user in self.users if user.snr_db is not None]
        return round(sum(measured) / len(measured), 2) if measured else None

    def plus(self, later: "PointCounts") -> "PointCounts":
        """Both together, as a new tally. A user who is settled takes no more counts."""
        total = pickle.loads(pickle.dumps(self))  # a deep copy, ten times as fast as deepcopy
        total.blocks += later.blocks
        total.vectors += later.vectors
        total.seconds += later.seconds
        total.warnings = total.warnings or later.warnings
        for user, more in zip(total.users, later.users, strict=True):
            if user.settled:
                continue
            if more.split is not None:
                user.split = user.split or SplitCounts()
                user.split.merge(more.split)
            user.counts.merge(more.counts)
            user.unseen.merge(more.unseen)
            user.codewords.merge(more.codewords)
            user.frames_found += more.frames_found
            user.frames_lost += more.frames_lost
            user.snr_by_frames += more.snr_by_frames
            user.goodput_by_vectors += more.goodput_by_vectors
        return total
