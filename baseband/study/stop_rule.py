"""The rule that ends a point of a BER curve."""

from dataclasses import dataclass
from math import ceil

from baseband.analysis.intervals import BlockCounts, interval_with_unseen
from baseband.errors import InputError
from baseband.study.error_counts import PointCounts, Stop, UserCounts

# Fewer blocks say too little of how blocks differ for any rule to be trusted.
LEAST_BLOCKS = 30
# The rule is looked at only each time the blocks have grown by this factor. Every look is a
# chance to stop on a lucky run.
_GROWTH = 1.25
_DEFAULT_PRECISION = 0.1
MAX_VECTORS = 10**14


@dataclass(frozen=True)
class StopRule:
    """A point ends at ``vectors``, or before it when every user has the errors or the precision.

    Attributes:
        errors: The bit errors that are enough.
        precision: The half-width of the 95% interval, over the BER, that is enough.
    """

    vectors: int
    errors: int | None = None
    precision: float | None = None

    @property
    def fixed(self) -> bool:
        return self.errors is None and self.precision is None

    def next_look(self, blocks: int, step: int) -> int:
        """The first count past ``blocks`` at which the rule is applied, a multiple of ``step``."""
        look = ceil(LEAST_BLOCKS / step)
        while look * step <= blocks:
            look = ceil(look * _GROWTH)
        return look * step

    def verdict(self, sums: PointCounts, step: int, fading: bool) -> Stop | None:
        """Why the point ends here, if it does. With splitting, it also settles precise users."""
        spent = sums.vectors >= self.vectors
        if self.fixed:
            return "vectors" if spent else None
        found = [user for user in sums.users if user.counts.bits]
        at_look = sums.blocks == self.next_look(sums.blocks - 1, step)
        if found and (spent or at_look):
            for user in found:
                if user.split is not None:
                    user.split.settled = self._is_precise(user, fading)
            if all(self._is_precise(user, fading) for user in found):
                return "precision"
            if all(self.is_satisfied(user, fading) for user in found):
                return "errors"
        return "budget" if spent else None

    def is_satisfied(self, user: UserCounts, fading: bool) -> bool:
        """Whether a user has the errors or the precision."""
        return self._has_errors(user.counts, fading) or self._is_precise(user, fading)

    def _has_errors(self, counts: BlockCounts, fading: bool) -> bool:
        # One deep fade can supply any number of errors, and says nothing of how often it comes.
        blocks = counts.blocks_with_errors if fading else counts.blocks
        return self.errors is not None and counts.errors >= self.errors and blocks >= LEAST_BLOCKS

    def _is_precise(self, user: UserCounts, fading: bool) -> bool:
        counts = user.counts
        if user.split is not None and self.precision is not None:
            return user.split.is_precise(counts, self.precision)
        low, high = interval_with_unseen(counts, user.unseen, fading)
        if self.precision is None or low is None or high is None or counts.blocks < LEAST_BLOCKS:
            return False
        return high - low <= 2 * self.precision * counts.errors / counts.bits


def stop_rule(
    vectors: int | None,
    errors: int | None,
    precision: float | None,
    max_vectors: int | None,
    default_budget: int,
) -> StopRule:
    """The rule that a sweep's options ask for."""
    for name, count in (("vectors", vectors), ("errors", errors), ("max-vectors", max_vectors)):
        if count is not None and not (1 <= count <= MAX_VECTORS and count == int(count)):
            raise InputError(
                f"--{name} must be a whole number from 1 to {MAX_VECTORS:.0e}, not {count:g}"
            )
    if precision is not None and not 0 < precision < 1:
        raise InputError(
            f"--precision must lie between 0 and 1, not {precision:g}; 0.1 asks for ±10%"
        )
    if vectors is not None:
        if (errors, precision, max_vectors) != (None, None, None):
            raise InputError(
                "--vectors fixes the count, so --errors, --precision and --max-vectors cannot "
                "act; for a limit, give --max-vectors in its place"
            )
        return StopRule(int(vectors))
    budget = int(max_vectors or default_budget)
    if errors is None:
        return StopRule(budget, precision=precision or _DEFAULT_PRECISION)
    return StopRule(budget, int(errors), precision)
