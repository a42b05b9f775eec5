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
        first_invalid: The first such sample, if there is one.
    """

    peaks: NDArray[np.float64]
    loudest: int
    clipped: float
    invalid: int
    first_invalid: int


class _Block(NamedTuple):
    """Each channel's peak and share at the limit, and the count and first of invalid samples."""

    peaks: list[float]
    shares: list[float]
    power: float
    invalid: int
    first_invalid: int


def survey(samples: SampleFile, mapper: Mapper = map) -> Survey:
    """Read all of ``samples``, a block at a time. ``mapper`` may share out that work."""
    spans = mapper(partial(_blocks, samples), range(0, samples.count, _SPAN_SAMPLES))
    columns = zip(*chain.from_iterable(spans), strict=True)
    peaks, shares, powers, invalid, first_invalid = map(np.array, columns)
    near_limit = peaks >= _NEAR_PEAK * peaks.max(axis=0)
    return Survey(
        peaks.max(axis=0),
        loudest=int(powers.argmax()) * _BLOCK_SAMPLES,
        clipped=float(shares[near_limit].max()),
        invalid=int(invalid.sum()),
        first_invalid=int(first_invalid[np.argmax(invalid > 0)]),
    )


def _blocks(samples: SampleFile, first: int) -> list[_Block]:
    blocks, highest = [], np.zeros(samples.channels)
    for start in range(first, min(first + _SPAN_SAMPLES, samples.count), _BLOCK_SAMPLES):
        parts = samples.parts(start, _BLOCK_SAMPLES)
        highs, lows = parts.max(axis=1), parts.min(axis=1)
        invalid: NDArray[np.intp] = np.zeros(0, np.intp)
        if not np.isfinite([highs, lows]).all():
            values = parts.view(np.complex64)
            invalid = np.flatnonzero(~np.isfinite(values).all(axis=0))
            values[:, invalid] = 0
            highs, lows = parts.max(axis=1), parts.min(axis=1)
        peaks = np.maximum(highs, -lows.astype(float))
        highest = np.maximum(highest, peaks)
        shares = [0.0] * len(parts)
        for row in np.flatnonzero(peaks >= _NEAR_PEAK * highest).tolist():
            shares[row] = share_at_limit(parts[row], highs[row], lows[row])
        some = parts[:, ::16].astype(np.float64)
        power = float(np.vdot(some, some))
        first_invalid = start + int(invalid.min(initial=_BLOCK_SAMPLES))
        blocks.append(_Block(peaks.tolist(), shares, power, len(invalid), first_invalid))
    return blocks


def share_at_limit(values: NDArray[np.int16 | np.float32], high: float, low: float) -> float:
    """The share of I and Q values at their extremes, if so many that they must have clipped."""
    count = sum(np.count_nonzero(values == end) for end in (high, low) if end != 0)
    clipped = count >= max(_LEAST_CLIPPED, _CLIPPED_SHARE * values.size)
    return min(count / values.size, 1.0) if clipped else 0.0
