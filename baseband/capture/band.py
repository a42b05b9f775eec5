"""A recording moved in frequency, seen at another sample rate, and cut down to one band."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from baseband.capture.samples import Samples
from baseband.waveform.ofdm import phasor

_DC_SAMPLES = 1 << 16
# A Kaiser window of this shape stops 70 dB, with this many taps for a transition of the whole band.
_KAISER_BETA, _KAISER_TAPS = 6.76, 4.32
# The resampler's ratio has a relative error below 1 / _MAX_FACTOR, which clock tracking corrects.
_MAX_FACTOR = 50_000
# Half its filter's length, in samples at the lower rate. It is flat to 0.43 of that rate.
_HALF_LENGTH = 18
_RESAMPLER_BETA = 7.5
_PIECE_SAMPLES = 1 << 20


def is_finite(samples: NDArray[np.complex64]) -> bool:
    """Whether there is no NaN or infinity. The energy shows that sooner, unless it overflows."""
    parts = samples.view(np.float32)
    return math.isfinite(np.vdot(parts, parts)) or bool(np.isfinite(parts).all())


def finite(samples: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """``samples`` with zeros in place of NaN and infinity."""
    if is_finite(samples):
        return samples
    return np.where(np.isfinite(samples), samples, np.complex64(0))


def tone(frequency: float, start: int, count: int) -> NDArray[np.complex64]:
    """``exp(j 2π frequency n)`` for ``count`` samples from ``n = start``."""
    return phasor(2 * np.pi * (frequency * np.arange(start, start + count) % 1))


class MixedDown:
    """``source`` with what lay at ``offset`` cycles per sample moved to zero.

    Its mean is subtracted first, since the receiver's DC spike would become a tone in the band.
    """

    def __init__(self, source: Samples, offset: float) -> None:
        self._source, self._offset = source, offset
        self.channels, self.count = source.channels, source.count
        self._dc = finite(source.read(source.count // 2, _DC_SAMPLES)).mean(axis=1, keepdims=True)

    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        samples = self._source.read(start, count) - self._dc
        samples *= tone(-self._offset, start, samples.shape[1])
        return samples


class LowPassed:
    """``source``, flat to ``passband`` cycles per sample and gone from ``stopband``, undelayed."""

    def __init__(self, source: Samples, passband: float, stopband: float) -> None:
        half = round(_KAISER_TAPS / (stopband - passband) / 2)
        self._source, self._taps = source, _low_pass((passband + stopband) / 2, half, _KAISER_BETA)
        self.channels, self.count = source.channels, source.count

    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        count = max(0, min(count, self.count - start))
        delay = len(self._taps) // 2
        lead = min(start, delay)
        source = self._source.read(start - lead, lead + count + delay)
        size = fft.next_fast_len(source.shape[1] + len(self._taps))
        filtered = fft.ifft(fft.fft(finite(source), size) * fft.fft(self._taps, size))
        samples = np.ascontiguousarray(filtered[:, lead + delay :][:, :count])
        samples[~np.isfinite(source[:, lead:][:, :count])] = np.nan
        return samples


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
        cutoff = 0.5 / max(factor, 1.001)
        self._taps = _low_pass(cutoff, self._delay * self._down, _RESAMPLER_BETA, self._up)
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
        from scipy.signal import upfirdn  # It is slow to import.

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


@lru_cache(maxsize=8)
def _low_pass(cutoff: float, half: int, beta: float, gain: int = 1) -> NDArray[np.float32]:
    """A sinc in a Kaiser window. ``scipy.signal.firwin`` gives the same, but is slow to import."""
    index = np.arange(half + 1)
    side = np.sinc(2 * cutoff * index) * special.i0(beta * np.sqrt(1 - (index / half) ** 2))
    taps = np.concatenate([side[:0:-1], side])
    return (gain * (taps / taps.sum())).astype(np.float32)
