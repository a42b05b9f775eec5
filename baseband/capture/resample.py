"""A recording seen at another sample rate."""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.signal import firwin, upfirdn

from baseband.capture.samples import Samples

# The ratio has a relative error below 1 / _MAX_FACTOR, which clock tracking corrects.
_MAX_FACTOR = 50_000
# Half the filter's length, in samples at the lower rate. It is flat to 0.43 of that rate.
_HALF_LENGTH = 18
_KAISER_BETA = 7.5
_PIECE_SAMPLES = 1 << 20


class Resampled:
    """``source`` at ``1 / oversampling`` of its rate. Sample 0 stays where it is.

    Any stretch reads the same, however the reading is divided.
    """

    def __init__(self, source: Samples, oversampling: float) -> None:
        below_one = Fraction(min(oversampling, 1 / oversampling)).limit_denominator(_MAX_FACTOR)
        self._up, self._down = (below_one if oversampling > 1 else 1 / below_one).as_integer_ratio()
        factor = max(self._up, self._down)
        # The filter's delay is a whole number of output samples.
        self._delay = -(-_HALF_LENGTH * factor // self._down)
        self._taps = _taps(self._up, self._down, self._delay)
        self._source = source
        self.channels = source.channels
        self.count = source.count * self._up // self._down

    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        """``[channels, count]`` samples from ``start``, or fewer where the source ends."""
        count = max(0, min(count, self.count - start))
        samples = np.empty((self.channels, count), np.complex64)
        step = max(1, _PIECE_SAMPLES * self._up // self._down)
        for done in range(0, count, step):
            samples[:, done : done + step] = self._piece(start + done, min(step, count - done))
        return samples

    def _piece(self, start: int, count: int) -> NDArray[np.complex64]:
        # Input and output samples coincide once a cycle: every `down` in, and `up` out.
        cycle = max(0, start - self._delay) // self._up
        first = cycle * self._down
        last = (start + count + self._delay) * self._down // self._up
        source = self._source.read(first, last + 1 - first)
        skip = start - cycle * self._up + self._delay
        real, imaginary = (
            upfirdn(self._taps, part, self._up, self._down)[:, skip : skip + count]
            for part in (source.real, source.imag)
        )
        return real + 1j * imaginary


@lru_cache(maxsize=4)
def _taps(up: int, down: int, delay: int) -> NDArray[np.float32]:
    taps = firwin(2 * delay * down + 1, 1 / max(up, down, 1.001), window=("kaiser", _KAISER_BETA))
    return (up * taps).astype(np.float32)
