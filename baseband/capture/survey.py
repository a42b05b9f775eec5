"""The level of a recording, and the faults that its samples show: clipping, NaN and infinity."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from baseband.capture.samples import SampleFile
from baseband.notices import Notice, notice

# Runs a function over pieces of work, as ``map`` does. It may use other processes.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_BLOCK_SAMPLES = 1 << 15
_SPAN_SAMPLES = 64 * _BLOCK_SAMPLES
# A file does not state the converter's limit (Pluto's 12 bits come in 16). But in a clipped
# signal, far more values equal the peak than the tail of any distribution explains.
_CLIPPED_SHARE, _LEAST_CLIPPED = 5e-4, 16
_NEAR_PEAK = 0.9

_INVALID = (
    "{count} sample(s) are NaN or infinite, from sample {first} on; frames that hold one are lost"
)
_CLIPPED = (
    "the samples are clipped (in places, {share:.1%} are at the converter's limit), which adds "
    "errors; record with less gain"
)


class Block(NamedTuple):
    """The levels of a short run of samples.

    Attributes:
        peaks: For each channel, the largest finite I or Q.
        clipped: For each channel, ``share_at_limit``.
        invalid: How many samples hold NaN or infinity. ``first_invalid`` is the first of them.
    """

    start: int
    peaks: list[float]
    clipped: list[float]
    power: float
    invalid: int
    first_invalid: int


@dataclass(frozen=True)
class Survey:
    """The blocks of a recording, in order."""

    blocks: list[Block]

    @property
    def peaks(self) -> NDArray[np.float64]:
        """``[channels]``, the largest finite I or Q. It is 0 for a silent channel."""
        return np.max([block.peaks for block in self.blocks], axis=0)

    @property
    def loudest(self) -> int:
        """The first sample of the block with the most power."""
        return max(self.blocks, key=lambda block: block.power).start

    def invalid(self) -> Notice | None:
        """The warning about NaN and infinity, if there are any."""
        blocks = [block for block in self.blocks if block.invalid]
        if not blocks:
            return None
        count = sum(block.invalid for block in blocks)
        return notice("invalid-samples", _INVALID, count=count, first=blocks[0].first_invalid)

    def warnings(self) -> list[Notice]:
        warnings = [invalid] if (invalid := self.invalid()) else []
        near_peak = np.array([block.peaks for block in self.blocks]) >= _NEAR_PEAK * self.peaks
        share = np.array([block.clipped for block in self.blocks])[near_peak].max()
        if share:
            warnings.append(notice("recording-clipped", _CLIPPED, share=share))
        return warnings


def survey(samples: SampleFile, mapper: Mapper = map) -> Survey:
    """Read all of ``samples``, a block at a time."""
    spans = mapper(partial(_blocks, samples), range(0, samples.count, _SPAN_SAMPLES))
    return Survey(list(chain.from_iterable(spans)))


def _blocks(samples: SampleFile, first: int) -> list[Block]:
    starts = range(first, min(first + _SPAN_SAMPLES, samples.count), _BLOCK_SAMPLES)
    return [measure_block(samples.parts(start, _BLOCK_SAMPLES), start) for start in starts]


def measure_block(parts: NDArray[Any], start: int) -> Block:
    """The levels of what ``SampleFile.parts`` gave from sample ``start`` on."""
    highs, lows = parts.max(axis=1, initial=0), parts.min(axis=1, initial=0)
    if not np.isfinite([highs, lows]).all():
        valid = np.isfinite(parts.view(np.complex64)).all(axis=0)
        block = measure_block(np.where(valid.repeat(2), parts, np.float32(0)), start)
        invalid = np.flatnonzero(~valid)
        return block._replace(invalid=len(invalid), first_invalid=start + int(invalid[0]))
    peaks = np.maximum(highs, -lows.astype(float)).tolist()
    clipped = list(map(share_at_limit, parts, highs, lows))
    some = parts[:, ::16].astype(np.float64)
    return Block(start, peaks, clipped, float(np.vdot(some, some)), 0, 0)


def share_at_limit(values: NDArray[np.int16 | np.float32], high: float, low: float) -> float:
    """The share of I and Q values that equal ``high`` or ``low``; 0 if too few show clipping."""
    count = sum(np.count_nonzero(values == end) for end in (high, low) if end != 0)
    clipped = count >= max(_LEAST_CLIPPED, _CLIPPED_SHARE * values.size)
    return min(count / values.size, 1.0) if clipped else 0.0
