"""One pass over a recording, to see its level and what is wrong with its samples."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from baseband.capture.samples import SampleFile

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_BLOCK_SAMPLES = 1 << 15
_SPAN_SAMPLES = 64 * _BLOCK_SAMPLES
_NEAR_PEAK = 0.9
# A converter's limit is not in the file (Pluto's 12 bits come in 16), but it shows: far more
# samples lie at the extreme values than the tail of any signal puts there.
_CLIPPED_SHARE = 5e-4
_LEAST_CLIPPED = 16


@dataclass(frozen=True)
class Survey:
    """What the samples are like.

    Attributes:
        peaks: ``[channels]``, the largest finite I or Q, which is 0 for a silent channel.
        loudest: The first sample of the block with the most power.
        clipped: The share of values at the converter's limit, in the worst block that clipped.
        invalid: How many samples hold NaN or infinity.
        first_invalid: The first such sample.
    """

    peaks: NDArray[np.float64]
    loudest: int
    clipped: float
    invalid: int
    first_invalid: int | None


class _BlockLevels(NamedTuple):
    """Each channel's peak and share at the limit, and the count and first of invalid samples."""

    start: int
    peaks: list[float]
    shares: list[float]
    power: float
    invalid: int
    first_invalid: int | None


def survey(samples: SampleFile, mapper: Mapper = map) -> Survey:
    """Read all of ``samples``, a block at a time. ``mapper`` may share out that work."""
    peaks = [0.0] * samples.channels
    clipped = [0.0] * samples.channels
    spans = mapper(partial(_blocks, samples), range(0, samples.count, _SPAN_SAMPLES))
    loudest = invalid = 0
    most_power = 0.0
    first_invalid = None
    for block in chain.from_iterable(spans):
        if first_invalid is None:
            first_invalid = block.first_invalid
        invalid += block.invalid
        for channel, peak in enumerate(block.peaks):
            if peak == 0 or peak < _NEAR_PEAK * peaks[channel]:
                continue
            if _NEAR_PEAK * peak > peaks[channel]:  # What looked like the limit was not.
                clipped[channel] = 0
            peaks[channel] = max(peaks[channel], peak)
            clipped[channel] = max(clipped[channel], block.shares[channel])
        if block.power > most_power:
            loudest, most_power = block.start, block.power
    return Survey(np.array(peaks), loudest, float(max(clipped)), invalid, first_invalid)


def _blocks(samples: SampleFile, first: int) -> list[_BlockLevels]:
    blocks = []
    highest = [0.0] * samples.channels
    for start in range(first, min(first + _SPAN_SAMPLES, samples.count), _BLOCK_SAMPLES):
        parts = samples.parts(start, _BLOCK_SAMPLES)
        invalid, first_invalid = 0, None
        if parts.dtype.kind == "f" and not np.isfinite(parts).all():
            bad = np.flatnonzero(~np.isfinite(parts.view(np.complex64)).all(axis=0))
            parts.view(np.complex64)[:, bad] = 0
            invalid, first_invalid = len(bad), start + int(bad[0])
        highs, lows = parts.max(axis=1).tolist(), parts.min(axis=1).tolist()
        peaks = [float(max(high, -low)) for high, low in zip(highs, lows, strict=True)]
        highest = list(map(max, highest, peaks))
        shares = [
            share_at_limit(row, high, low) if peak >= _NEAR_PEAK * most else 0.0
            for row, high, low, peak, most in zip(parts, highs, lows, peaks, highest, strict=True)
        ]
        some = parts[:, ::16].astype(np.float64)
        power = float(np.vdot(some, some))
        blocks.append(_BlockLevels(start, peaks, shares, power, invalid, first_invalid))
    return blocks


def share_at_limit(values: NDArray[np.int16 | np.float32], high: float, low: float) -> float:
    """The share of I and Q values at their extremes, if so many that they must have clipped."""
    count = sum(np.count_nonzero(values == end) for end in (high, low) if end != 0)
    clipped = count >= max(_LEAST_CLIPPED, _CLIPPED_SHARE * values.size)
    return min(count / values.size, 1.0) if clipped else 0.0
