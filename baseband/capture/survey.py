"""One pass over a recording, to see its level and what is wrong with its samples."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from baseband.capture.samples import Samples

_BLOCK_SAMPLES = 1 << 15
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


def survey(samples: Samples) -> Survey:
    """Read all of ``samples``, a block at a time."""
    peaks, clipped = np.zeros(samples.channels), np.zeros(samples.channels)
    loudest, most_power = 0, 0.0
    invalid, first_invalid = 0, None
    for start in range(0, samples.count, _BLOCK_SAMPLES):
        block = samples.read(start, _BLOCK_SAMPLES)
        parts = block.view(np.float32)
        if not np.isfinite(parts).all():
            bad = np.flatnonzero(~np.isfinite(block).all(axis=0))
            first_invalid = first_invalid if invalid else start + int(bad[0])
            invalid += len(bad)
            block[:, bad] = 0
        highs, lows = parts.max(axis=1), parts.min(axis=1)
        for channel, (row, high, low) in enumerate(zip(parts, highs, lows, strict=True)):
            peak = float(max(high, -low))
            if peak == 0 or peak < 0.9 * peaks[channel]:
                continue
            if 0.9 * peak > peaks[channel]:  # What looked like the limit was not.
                clipped[channel] = 0
            peaks[channel] = max(peaks[channel], peak)
            clipped[channel] = max(clipped[channel], share_at_limit(row, high, low))
        power = float(np.square(parts[:, ::16], dtype=np.float64).sum())
        if power > most_power:
            loudest, most_power = start, power
    return Survey(peaks, loudest, float(clipped.max()), invalid, first_invalid)


def share_at_limit(values: NDArray[np.float32], high: float, low: float) -> float:
    """The share of I and Q values at their extremes, if so many that they must have clipped."""
    count = sum(np.count_nonzero(values == end) for end in (high, low) if end != 0)
    clipped = count >= max(_LEAST_CLIPPED, _CLIPPED_SHARE * values.size)
    return min(count / values.size, 1.0) if clipped else 0.0
