"""The tally of one point of a BER curve."""

import pickle
from dataclasses import dataclass, field
from math import log10
from typing import Literal, NamedTuple

from baseband.analysis.intervals import TAIL, BlockCounts, Estimates
from baseband.notices import Notice

Stop = Literal["errors", "precision", "budget", "vectors"]
Status = Literal["estimate", "bound", "unreliable"]

# With ``--method importance``, a BER below this gets only an upper bound.
LEAST_BER = 1e-12
# An interval is trusted only with this many populations, and this effective sample size.
_LEAST_POPULATIONS = 30
_LEAST_EFFECTIVE = 12


class SplitBer(NamedTuple):
    """A BER with its 95% interval. ``ber`` is ``None`` for a bound, or if nothing was sent."""

    ber: float | None = None
    ber_low: float | None = None
    ber_high: float | None = None
    ber_status: Status | None = None


@dataclass
class SplitCounts:
    """One user's populations under ``--method importance``.

    Attributes:
        errors: Each population's estimate of the wrong bits in a vector.
        ceilings: The same, or an upper bound if a population did not reach the errors.
        vectors: The plain trials that the populations started from.
        settled: The user satisfies the stop rule, and gets no more populations.
    """

    errors: Estimates = field(default_factory=Estimates)
    ceilings: Estimates = field(default_factory=Estimates)
    vectors: int = 0
    settled: bool = False

    def ber(self, plain: BlockCounts) -> SplitBer:
        """The BER. ``plain`` are the counts of the plain trials, which give the bits a vector."""
        if not plain.bits:
            return SplitBer()
        bits = plain.bits / self.vectors
        ber = self.errors.mean / bits
        plain_high = plain.interval(fading=True)[1] or 1.0
        if not _trusted(self.ceilings):
            # These ends hold for any spread: Markov's inequality, and the plain count.
            return SplitBer(ber or None, ber * TAIL, max(plain_high, ber), "unreliable")
        # A power policy may send a user more bits on some channels than on others.
        # This is the relative variance of the mean number of bits.
        variance = plain.bits_squared / plain.bits**2 - 1 / self.vectors
        high = min(self.ceilings.interval(variance)[1] / bits, 1.0)
        if high < LEAST_BER or not _trusted(self.errors):
            return SplitBer(None, 0.0, min(max(high, LEAST_BER), plain_high), "bound")
        return SplitBer(ber, self.errors.interval(variance)[0] / bits, high, "estimate")

    def is_precise(self, plain: BlockCounts, precision: float) -> bool:
        """Whether the interval is as narrow as was asked, or lies wholly below ``LEAST_BER``."""
        ber, low, high, status = self.ber(plain)
        if low is None or high is None or status == "unreliable":
            return False
        return high <= LEAST_BER or (ber is not None and high - low <= 2 * precision * ber)


def _trusted(estimates: Estimates) -> bool:
    return estimates.count >= _LEAST_POPULATIONS and estimates.effective_count >= _LEAST_EFFECTIVE


@dataclass
class UserCounts:
    """One user's sums. An uncoded link at symbol level has only ``counts`` and ``split``.

    Attributes:
        unseen: The bits of the frames that were not found, half of them wrong.
        snr_by_frames: The sum of the linear SNR over the frames found.
        goodput_by_vectors: The sum of the goodput over the vectors.
        split: With ``--method importance``. ``counts`` are then those of the plain trials.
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
    def snr_db(self) -> float | None:
        """The SNR that the user measured, over the frames that it found."""
        if not self.frames_found:
            return None
        return round(10 * log10(self.snr_by_frames / self.frames_found), 2)

    def merge(self, later: "UserCounts") -> None:
        self.counts.merge(later.counts)
        self.unseen.merge(later.unseen)
        self.codewords.merge(later.codewords)
        self.frames_found += later.frames_found
        self.frames_lost += later.frames_lost
        self.snr_by_frames += later.snr_by_frames
        self.goodput_by_vectors += later.goodput_by_vectors
        if later.split is not None:
            self.split = self.split or SplitCounts()
            self.split.errors.merge(later.split.errors)
            self.split.ceilings.merge(later.split.ceilings)
            self.split.vectors += later.split.vectors


@dataclass
class PointCounts:
    """The sums over some blocks.

    Attributes:
        seconds: The time that workers spent on them.
        stop: Why the point ended, once it has.
        tx_gain_db: On radios, the gain that the point is measured at.
    """

    users: list[UserCounts]
    blocks: int = 0
    vectors: int = 0
    seconds: float = field(default=0.0, compare=False)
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
        total = pickle.loads(pickle.dumps(self))  # a deep copy, ten times as fast as deepcopy
        total.blocks += later.blocks
        total.vectors += later.vectors
        total.seconds += later.seconds
        total.warnings = total.warnings or later.warnings
        for user, more in zip(total.users, later.users, strict=True):
            user.merge(more)
        return total
