"""The level of a recording, and the faults that its samples show: clipping, NaN and infinity."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from baseband.capture.band import finite
from baseband.capture.samples import SampleFile
from baseband.kernels.jit import kernel
from baseband.notices import Notice, notice

# Runs a function over pieces of work, as ``map`` does. It may use other processes.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_BLOCK_SAMPLES = 1 << 15
_SPAN_SAMPLES = 64 * _BLOCK_SAMPLES
# A file does not state the converter's limit (Pluto's 12 bits come in 16). But in a clipped
# signal, far more values equal the peak than the tail of any distribution explains.
_CLIPPED_SHARE, _LEAST_CLIPPED = 5e-4, 16
_NEAR_PEAK = 0.9
_SIGN = np.int32(-(2**31))

_INVALID = (
    "{count} sample(s) are NaN or infinite, from sample {first} on; frames that hold one are lost"
)
_CLIPPED = (
    "the samples are clipped (in places, {share:.1%} are at the converter's limit), which adds "
    "errors; record with less gain"
)


class Levels(NamedTuple):
    """The levels of one block of samples.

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
    """The levels of a recording's blocks, in order."""

    blocks: list[Levels]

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


def _blocks(samples: SampleFile, first: int) -> list[Levels]:
    starts = range(first, min(first + _SPAN_SAMPLES, samples.count), _BLOCK_SAMPLES)
    return [measure_levels(samples.read(start, _BLOCK_SAMPLES), start) for start in starts]


def measure_levels(samples: NDArray[np.complex64], start: int) -> Levels:
    """The levels of ``[channels, count]`` samples, of which the first is sample ``start``."""
    peaks, clipped, power = [], [], 0.0
    for values in samples.view(np.float32):
        high, low, at_extremes, energy = _extremes(values)
        if not math.isfinite(high - low):
            invalid = np.flatnonzero(~np.isfinite(samples).all(axis=0))
            block = measure_levels(finite(samples), start)
            return block._replace(invalid=len(invalid), first_invalid=start + int(invalid[0]))
        peaks.append(max(high, -low))
        clipped.append(share_at_limit(values, high, low) if at_extremes >= _LEAST_CLIPPED else 0.0)
        power += energy
    return Levels(start, peaks, clipped, power, 0, 0)


@kernel
def _extremes(values: NDArray[np.float32]) -> tuple[float, float, int, float]:
    """The highest and lowest value, how many equal one of them, and every 16th value's energy."""
    # As integers, the bits of floats sort by magnitude, with NaN last. That allows SIMD.
    bits, high, low = values.view(np.int32), np.int32(0), np.int32(0)
    for index in range(len(bits)):
        high = max(high, bits[index])
        low = max(low, np.int32(bits[index] ^ _SIGN))
    magnitudes = np.array([high, low], np.int32).view(np.float32)
    highest, lowest = magnitudes[0], -magnitudes[1]
    count, energy = np.int32(0), 0.0
    for index in range(len(values)):
        count = np.int32(count + ((values[index] == highest) | (values[index] == lowest)))
    for index in range(0, len(values), 16):
        energy += np.float64(values[index]) ** 2
    return highest, lowest, int(count), energy


def share_at_limit(values: NDArray[np.float32], high: float, low: float) -> float:
    """The share of I and Q values that equal ``high`` or ``low``; 0 if too few show clipping."""
    count = sum(np.count_nonzero(values == end) for end in (high, low) if end != 0)
    clipped = count >= max(_LEAST_CLIPPED, _CLIPPED_SHARE * values.size)
    return min(count / values.size, 1.0) if clipped else 0.0
