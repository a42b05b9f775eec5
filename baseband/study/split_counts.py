"""One user's sums under ``--method importance``, and what may be said from them."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from baseband.analysis.intervals import TAIL, BlockCounts, Estimates

Status = Literal["estimate", "bound", "unreliable"]

# A BER below this is only bounded.
LEAST_BER = 1e-12
# An interval is trusted only with this many populations, and this effective sample size.
_LEAST_POPULATIONS = 30
_LEAST_EFFECTIVE = 12


class Figures(NamedTuple):
    """A BER with its 95% interval. A bound has no BER, and a user who was sent nothing has none."""

    ber: float | None = None
    low: float | None = None
    high: float | None = None
    status: Status | None = None


@dataclass
class SplitCounts:
    """The populations of one user at one point.

    Attributes:
        errors: Each population's estimate of the wrong bits in a vector.
        ceilings: The same, or an upper bound where a population did not get down to the errors.
        vectors: The plain trials that the populations started from.
        settled: The user satisfies the stop rule, and later populations are for the others.
    """

    errors: Estimates = field(default_factory=Estimates)
    ceilings: Estimates = field(default_factory=Estimates)
    vectors: int = 0
    settled: bool = False

    def merge(self, other: "SplitCounts") -> None:
        self.errors.merge(other.errors)
        self.ceilings.merge(other.ceilings)
        self.vectors += other.vectors

    def figures(self, plain: BlockCounts) -> Figures:
        """The BER, given the counts of the plain trials, which tell the bits in a vector."""
        if not plain.bits:
            return Figures()
        bits = plain.bits / self.vectors
        ber = self.errors.mean / bits
        counted = plain.interval(fading=True)[1] or 1.0
        if not _trusted(self.ceilings):
            # These ends hold for any spread: Markov's inequality, and the plain count.
            return Figures(ber or None, ber * TAIL, max(counted, ber), "unreliable")
        # A power policy may send a user more bits on some channels than on others.
        # This is the relative variance of the mean count of bits.
        unsure = (plain.bits_squared * self.vectors - plain.bits**2) / plain.bits**2 / self.vectors
        high = min(self.ceilings.interval(unsure)[1] / bits, 1.0)
        if high < LEAST_BER or not _trusted(self.errors):
            return Figures(None, 0.0, min(max(high, LEAST_BER), counted), "bound")
        return Figures(ber, self.errors.interval(unsure)[0] / bits, high, "estimate")

    def is_precise(self, plain: BlockCounts, precision: float) -> bool:
        """Whether the interval is as narrow as was asked, or lies wholly below ``LEAST_BER``."""
        ber, low, high, status = self.figures(plain)
        if low is None or high is None or status == "unreliable":
            return False
        return high <= LEAST_BER or (ber is not None and high - low <= 2 * precision * ber)


def _trusted(estimates: Estimates) -> bool:
    return estimates.count >= _LEAST_POPULATIONS and estimates.effective_count >= _LEAST_EFFECTIVE
