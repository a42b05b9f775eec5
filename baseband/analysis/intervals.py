"""Every 95% interval: of error counts that come in clusters, of means, and of their functions."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy  # it loads scipy.special on first use
from numpy.typing import ArrayLike

from baseband.arrays import Real

TAIL = 0.025
# Estimates are summed as whole numbers of this unit.
_UNIT = 2.0**-96

Interval = tuple[float, float] | tuple[None, None]


@dataclass
class BlockCounts:
    """Bits and errors summed over independent blocks, such as channel draws.

    The sums are exact integers, so the order of adding and merging changes nothing.

    >>> counts = BlockCounts()
    >>> counts.add([0, 3, 0, 1], 1000)
    >>> counts.bits, counts.errors, counts.blocks, counts.ber
    (4000, 4, 4, 0.001)
    """

    bits: int = 0
    errors: int = 0
    blocks: int = 0
    blocks_with_errors: int = 0
    bits_squared: int = 0
    errors_squared: int = 0
    errors_by_bits: int = 0

    def add(self, errors: ArrayLike, bits: ArrayLike) -> None:
        """Count blocks, one for each entry. A block with no bits is not counted."""
        wrong, sent = (each.ravel().astype(np.int64) for each in np.broadcast_arrays(errors, bits))
        if ((wrong < 0) | (wrong > sent)).any():
            raise ValueError("a block's errors must lie between 0 and its bits")
        if sent.size and int(sent.max()) ** 2 * sent.size >= 2**63:
            wrong, sent = wrong.astype(object), sent.astype(object)
        self.bits += int(sent.sum())
        self.errors += int(wrong.sum())
        self.blocks += int(np.count_nonzero(sent))
        self.blocks_with_errors += int(np.count_nonzero(wrong))
        self.bits_squared += int(sent @ sent)
        self.errors_squared += int(wrong @ wrong)
        self.errors_by_bits += int(wrong @ sent)

    def merge(self, other: "BlockCounts") -> None:
        """Count the blocks of ``other`` too."""
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name) + getattr(other, field.name))

    @property
    def ber(self) -> float | None:
        """Errors over bits, or ``None`` with no bits."""
        return self.errors / self.bits if self.bits else None

    def interval(self, fading: bool) -> Interval:
        """The 95% interval of the BER: Clopper–Pearson on an effective number of bits.

        That number is the count of independent bits that would scatter as much as the blocks do.

        Args:
            fading: Whether the channel differs from block to block. The errors may then lie
                mostly in rare deep fades. The sample may hold none of these, so the upper end is
                widened by one block that is worse than those drawn.
        """
        if not self.bits:
            return None, None
        ber = self.errors / self.bits
        size = self.bits / self.design_effect()
        low, high = clopper_pearson(ber * size, size)
        if fading:
            high = max(high, self._high_with_unseen_fade(size))
        # Markov's inequality gives a lower end whatever the spread, and one fade shows no spread.
        markov = ber * TAIL
        low = markov if fading and self.blocks == 1 else max(low, markov)
        return low, high

    def design_effect(self) -> float:
        """The variance of the error count over that of independent bits, and at least 1."""
        bits, errors = self.bits, self.errors
        if errors in (0, bits):
            return 1.0
        if self.blocks == 1:
            return 2.0  # one block shows no spread; a symbol's I and Q bits often fail together
        scatter = (
            self.errors_squared * bits**2
            - 2 * self.errors_by_bits * errors * bits
            + self.bits_squared * errors**2
        ) / bits**2
        ratio = scatter * self.blocks / (self.blocks - 1) / (errors * (1 - errors / bits))
        return float(min(max(ratio * _small_sample_factor(self.blocks), 1.0), bits))

    def _high_with_unseen_fade(self, size: float) -> float:
        """The upper end of a gamma interval that counts one more block, in a deep fade.

        This is Fay and Feuer's bound for a weighted sum of Poisson counts. With no errors, the
        extra block has a BER of 1/2. With many blocks that have errors, its BER tends to twice that
        of the block in which a typical error lies.
        """
        if self.errors == 0:
            return 0.5 * (1 - TAIL ** (1 / self.blocks))
        typical = self.errors_squared / self.errors_by_bits
        fade = min(2 * typical + 0.5 / (1 + self.blocks_with_errors), 0.5) / self.blocks
        ber = self.errors / self.bits
        mean, variance = ber + fade, ber * (1 - ber) / size + fade**2
        return min(_gamma_quantile(mean, variance, 1 - TAIL), 1.0)


@dataclass
class Estimates:
    """Independent unbiased estimates of one mean, none below 0, whose spread may be skewed.

    The sums are exact integers, so the order of adding and merging changes nothing.

    >>> estimates = Estimates()
    >>> estimates.add([1.0, 1.0, 0.0, 0.0])
    >>> estimates.mean, estimates.effective_count
    (0.5, 2.0)
    """

    count: int = 0
    total: int = 0
    squares: int = 0
    largest: int = 0

    def add(self, values: ArrayLike) -> None:
        for value in np.ravel(values).tolist():
            units = round(value / _UNIT)
            self.merge(Estimates(1, units, units**2, units))

    def merge(self, other: "Estimates") -> None:
        self.count += other.count
        self.total += other.total
        self.squares += other.squares
        self.largest = max(self.largest, other.largest)

    @property
    def mean(self) -> float:
        return self.total / self.count * _UNIT

    @property
    def effective_count(self) -> float:
        """Kish's effective sample size: small when a few estimates make up most of the sum."""
        return self.total**2 / self.squares if self.total else 0.0

    def interval(self, relative_variance: float = 0.0) -> tuple[float, float]:
        """The 95% gamma interval of the mean, from two or more estimates that are not all 0.

        A skewed sample that lacks its large values also understates its spread, so the upper end
        counts the largest estimate once more, in place of an average one (after Fay and Feuer).

        Args:
            relative_variance: The relative variance of a factor by which the mean is to be divided.
        """
        spread = (self.count / self.effective_count - 1) / (self.count - 1)
        variance = max(spread * _small_sample_factor(self.count) + relative_variance, 1e-12)
        extra = self.largest / self.total - 1 / self.count
        low = _gamma_quantile(1.0, variance, TAIL)
        high = _gamma_quantile(1 + extra, variance + extra**2, 1 - TAIL)
        return low * self.mean, high * self.mean


@dataclass(frozen=True)
class Moments:
    """The count, the sum and the scatter ``Σ (x − mean)²`` of independent values.

    >>> Moments.of([1.0, 2.0]).plus(Moments.of([6.0, np.nan]))
    Moments(count=3, total=9.0, scatter=14.0)
    """

    count: int = 0
    total: float = 0.0
    scatter: float = 0.0

    @classmethod
    def of(cls, values: ArrayLike) -> "Moments":
        """The moments of some values. NaN is left out."""
        array = np.asarray(values, float)
        known = array[~np.isnan(array)]
        if not known.size:
            return cls()
        total = float(known.sum())
        deviations = known - total / known.size
        return cls(known.size, total, float(deviations @ deviations))

    def plus(self, other: "Moments") -> "Moments":
        """The moments of both sets of values, by Chan's formula."""
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        shift = other.total / other.count - self.total / self.count
        between = shift**2 * self.count * other.count / count
        return Moments(count, self.total + other.total, self.scatter + other.scatter + between)

    @property
    def mean(self) -> float | None:
        return self.total / self.count if self.count else None

    def half_width(self) -> float | None:
        """The half-width of Student's interval of the mean, which needs two values."""
        if self.count < 2:
            return None
        return _student(self.count) * (self.scatter / (self.count - 1) / self.count) ** 0.5


def jackknife_half_width(figure: Callable[[Real], float], sums: Real, counts: Real) -> float | None:
    """The half-width of the interval of ``figure(sums.sum(axis=0) / counts.sum())``.

    Args:
        sums: ``[batches, ...]``, each over as many values as ``counts`` says. It needs two batches.
    """
    batches, total = len(counts), sums.sum(axis=0)
    if batches < 2:
        return None
    leaving_one_out = [
        figure((total - sums[batch]) / (counts.sum() - counts[batch])) for batch in range(batches)
    ]
    return float(_student(batches) * np.std(leaving_one_out) * np.sqrt(batches - 1))


def _student(count: int) -> float:
    """The 97.5% point of Student's t, for a sample of this size."""
    return float(scipy.special.stdtrit(count - 1, 1 - TAIL))


def _small_sample_factor(count: int) -> float:
    """``(t / z)²``: the factor on a variance that turns a normal interval into Student's."""
    return float(_student(count) / scipy.special.ndtri(1 - TAIL)) ** 2


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(scipy.special.gammaincinv(mean**2 / variance, probability) * variance / mean)


def with_unseen(found: BlockCounts, unseen: BlockCounts) -> BlockCounts:
    """The counts of the frames that were found, and of those that were not, together."""
    both = replace(found)
    both.merge(unseen)
    return both


def interval_with_unseen(found: BlockCounts, unseen: BlockCounts, fading: bool) -> Interval:
    """The 95% interval of the BER over all frames, found or not.

    The frames that are not found are the weakest, so their BER lies between that of the others and
    one half, at which ``unseen`` counts them.
    """
    interval = found.interval(fading)
    if interval[0] is None or not unseen.bits:
        return interval
    return interval[0], max(interval[1], with_unseen(found, unseen).interval(fading)[1] or 0)


def clopper_pearson(errors: float, bits: float) -> tuple[float, float]:
    """The exact 95% interval of a binomial proportion. The counts need not be whole."""
    low = scipy.special.betaincinv(errors, bits - errors + 1, TAIL) if errors > 0 else 0.0
    high = scipy.special.betaincinv(errors + 1, bits - errors, 1 - TAIL) if errors < bits else 1.0
    return float(low), float(high)


def ber_intervals(
    counts: BlockCounts,
    unseen: BlockCounts,
    fading: bool,
    symbol_bits: int,
    codeword_bits: int | None,
) -> tuple[Interval, Interval]:
    """The 95% intervals of the long-run BER, and of the BER on the channels that were drawn.

    After decoding, errors come a codeword at a time. A small fraction of codewords can fail without
    one failure in the sample. The long-run upper end adds those, with half of their bits wrong.

    Args:
        unseen: The frames that were not found, counted at a BER of one half.
        codeword_bits: The data bits in a codeword, or ``None`` on a link without a code.
    """
    low, high = interval_with_unseen(counts, unseen, fading)
    if low is None or high is None:
        return (None, None), (None, None)
    if codeword_bits:
        unseen_bler = clopper_pearson(0, counts.bits // codeword_bits)[1]
        high = max(high, min(counts.errors / counts.bits + unseen_bler / 2, 1.0))
        failing_together = codeword_bits / 2
    elif fading:
        # A wrong symbol, or a wrong cancellation, spoils several of a symbol's bits.
        failing_together = max(symbol_bits / 2, 2) if counts.errors else 1
    else:
        failing_together = counts.design_effect()
    drawn = clopper_pearson(counts.errors / failing_together, counts.bits / failing_together)
    return (low, high), (max(drawn[0], low), min(drawn[1], high))


def bler_interval(counts: BlockCounts, fading: bool) -> Interval:
    """The 95% interval of the BLER, from counts that have codewords in place of bits.

    A fade takes all of a sounding's codewords or none, so in fading each sounding is one trial.
    """
    if not fading or counts.ber is None:
        return counts.interval(fading=False)
    return clopper_pearson(counts.ber * counts.blocks, counts.blocks)
