"""The rule that ends a point of a BER curve."""

from dataclasses import dataclass
from math import ceil

from baseband.analysis.intervals import interval_with_unseen
from baseband.errors import InputError
from baseband.study.error_counts import PointCounts, Stop, UserCounts

# With fewer blocks, their spread is too uncertain for any rule to be trusted.
LEAST_BLOCKS = 30
# The rule is checked only when the blocks have grown by this factor, because every check is a
# chance to stop on a lucky run.
_GROWTH = 1.25
_DEFAULT_PRECISION = 0.1
_MAX_VECTORS = 10**14


@dataclass(frozen=True)
class StopRule:
    """A point ends at ``vectors``, or earlier when every user has the errors or the precision.

    Attributes:
        vectors: The budget. The sweep replaces 0 with its default.
        errors: The bit errors that are enough.
        precision: The half-width of the 95% interval, over the BER, that is enough.
    """

    vectors: int
    errors: int | None = None
    precision: float | None = None

    @property
    def fixed(self) -> bool:
        return self.errors is None and self.precision is None

    def next_check(self, blocks: int, unit: int) -> int:
        """The first count above ``blocks`` at which the rule is checked, a multiple of ``unit``."""
        units = ceil(LEAST_BLOCKS / unit)
        while units * unit <= blocks:
            units = ceil(units * _GROWTH)
        return units * unit

    def verdict(self, sums: PointCounts, unit: int, fading: bool) -> Stop | None:
        """Why the point ends here, or ``None``. With splitting, also settle the precise users."""
        spent = sums.vectors >= self.vectors
        if self.fixed:
            return "vectors" if spent else None
        served = [user for user in sums.users if user.counts.bits]
        if served and (spent or sums.blocks == self.next_check(sums.blocks - 1, unit)):
            for user in served:
                if user.split is not None:
                    user.split.settled = self._is_precise(user, fading)
            if all(self._is_precise(user, fading) for user in served):
                return "precision"
            if all(self._has_errors(u, fading) or self._is_precise(u, fading) for u in served):
                return "errors"
        return "budget" if spent else None

    def _has_errors(self, user: UserCounts, fading: bool) -> bool:
        # One deep fade can supply any number of errors, and does not show how often it comes.
        counts = user.counts
        blocks = counts.blocks_with_errors if fading else counts.blocks
        return self.errors is not None and counts.errors >= self.errors and blocks >= LEAST_BLOCKS

    def _is_precise(self, user: UserCounts, fading: bool) -> bool:
        counts = user.counts
        if self.precision is None:
            return False
        if user.split is not None:
            return user.split.is_precise(counts, self.precision)
        low, high = interval_with_unseen(counts, user.unseen, fading)
        if low is None or high is None or counts.blocks < LEAST_BLOCKS:
            return False
        return high - low <= 2 * self.precision * counts.errors / counts.bits


def stop_rule(
    vectors: int | None, errors: int | None, precision: float | None, max_vectors: int | None
) -> StopRule:
    """The rule that a sweep's options ask for."""
    for name, count in (("vectors", vectors), ("errors", errors), ("max-vectors", max_vectors)):
        if count is not None and not (1 <= count <= _MAX_VECTORS and count == int(count)):
            raise InputError(
                f"--{name} must be a whole number from 1 to {_MAX_VECTORS:.0e}, not {count:g}"
            )
    if precision is not None and not 0 < precision < 1:
        raise InputError(
            f"--precision must lie between 0 and 1, not {precision:g}; 0.1 asks for ±10%"
        )
    if vectors is not None:
        if (errors, precision, max_vectors) != (None, None, None):
            raise InputError(
                "--vectors fixes the count, so --errors, --precision and --max-vectors have no "
                "effect; for a limit, give --max-vectors in its place"
            )
        return StopRule(int(vectors))
    budget = int(max_vectors or 0)
    if errors is None:
        return StopRule(budget, precision=precision or _DEFAULT_PRECISION)
    return StopRule(budget, int(errors), precision)
