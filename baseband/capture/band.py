"""A recording moved in frequency, and cut down to one band."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from baseband.capture.samples import Samples
from baseband.waveform.ofdm import phasor

_DC_SAMPLES = 1 << 16
# A Kaiser window of this shape stops 70 dB, with this many taps for a transition of the whole band.
_KAISER_BETA, _KAISER_TAPS = 6.76, 4.32


def finite(samples: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """``samples`` with zeros in place of NaN and infinity."""
    if np.isfinite(samples.view(np.float32)).all():
        return samples
    return np.where(np.isfinite(samples), samples, np.complex64(0))


def tone(frequency: float, start: int, count: int) -> NDArray[np.complex64]:
    """``exp(j 2π frequency n)`` for ``count`` samples from ``n = start``."""
    return phasor(2 * np.pi * (frequency * np.arange(start, start + count) % 1))


class MixedDown:
    """``source`` with what lay at ``offset`` cycles a sample moved to zero.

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
    """``source``, flat to ``passband`` cycles a sample and gone from ``stopband``, undelayed."""

    def __init__(self, source: Samples, passband: float, stopband: float) -> None:
        self._source, self._taps = source, _low_pass(passband, stopband)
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


@lru_cache(maxsize=4)
def _low_pass(passband: float, stopband: float) -> NDArray[np.float32]:
    """A windowed sinc. ``scipy.signal.firwin`` gives the same, but is slow to import."""
    half = round(_KAISER_TAPS / (stopband - passband) / 2)
    taps = np.sinc((passband + stopband) * np.arange(-half, half + 1))
    taps *= np.kaiser(len(taps), _KAISER_BETA)
    return (taps / taps.sum()).astype(np.float32)
