"""A recording moved in frequency, resampled, and filtered."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from baseband.arrays import Complex, Real
from baseband.capture.samples import Samples
from baseband.kernels.jit import kernel

_DC_SAMPLES = 1 << 16
_PIECE_SAMPLES = 1 << 20
# The resampler rounds each time to this many steps per sample. The error is below -70 dB.
_PHASES = 4096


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
    cycles = frequency * np.arange(start, start + count)
    phase = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.stack([np.cos(phase), np.sin(phase)], axis=1).view(np.complex64)[:, 0]


class MixedDown:
    """``source`` with the frequency ``offset``, in cycles per sample, moved to zero.

    The mean is subtracted first, since the receiver's DC spike would become a tone in the band.
    """

    def __init__(self, source: Samples, offset: float) -> None:
        self._source, self._offset = source, offset
        self.channels, self.count = source.channels, source.count
        self._dc = finite(source.read(source.count // 2, _DC_SAMPLES)).mean(axis=1, keepdims=True)

    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        samples = self._source.read(start, count) - self._dc
        samples *= tone(-self._offset, start, samples.shape[1])
        return samples


class LowPass(NamedTuple):
    """A sinc in a Kaiser window. The cutoff and the length are at the output's sample rate."""

    cutoff: float
    half_length: int
    beta: float


class Resampled:
    """``source`` filtered, and at ``1 / oversampling`` of its rate. Sample 0 stays where it is."""

    def __init__(self, source: Samples, oversampling: float, low_pass: LowPass) -> None:
        self._source, self._step, self._low_pass = source, oversampling, low_pass
        self.channels, self.count = source.channels, int(source.count / oversampling)

    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        bank = _filter_bank(self._step, self._low_pass)
        reach, end = bank.shape[1] // 2, min(start + count, self.count)
        piece = math.ceil(_PIECE_SAMPLES / self._step)
        pieces = [np.empty((self.channels, 0), np.complex64)]
        for first in range(start, end, piece):
            times = np.arange(first, min(first + piece, end)) * self._step
            lowest = int(times[0]) + 1 - reach
            padded = np.zeros((self.channels, int(times[-1]) + reach + 1 - lowest), np.complex64)
            lead = max(-lowest, 0)
            present = self._source.read(lowest + lead, padded.shape[1] - lead)
            padded[:, lead : lead + present.shape[1]] = present
            pieces.append(np.empty((self.channels, len(times)), np.complex64))
            _interpolate(padded, times - int(times[0]), bank, pieces[-1])
        return np.hstack(pieces)


@lru_cache(maxsize=8)
def _filter_bank(oversampling: float, low_pass: LowPass) -> NDArray[np.float32]:
    """``[phases + 1, taps]``: the filter for each fraction of an input sample, from 0 to 1."""
    half = low_pass.half_length * max(oversampling, 1)
    phases = 1 if oversampling % 1 == 0 else math.ceil(_PHASES / oversampling)
    reach = math.ceil(half)
    times = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, phases + 1)[:, None]
    window = np.interp(times, np.linspace(-half, half, 1025), np.kaiser(1025, low_pass.beta), 0, 0)
    cutoff = min(low_pass.cutoff / oversampling, 0.5)
    taps = np.sinc((2 * cutoff * times).astype(np.float32)) * window
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


@kernel
def _interpolate(samples: Complex, times: Real, bank: Real, out: Complex) -> None:
    """Output ``n`` filters the samples from ``int(times[n])`` on, with the bank's nearest phase."""
    for channel in range(len(samples)):
        for n in range(len(times)):
            first = int(times[n])
            taps = bank[int((times[n] - first) * (len(bank) - 1) + 0.5)]
            window = samples[channel, first : first + len(taps)]
            real = imaginary = np.float32(0)
            for tap in range(len(taps)):
                real += taps[tap] * window[tap].real
                imaginary += taps[tap] * window[tap].imag
            out[channel, n] = complex(real, imaginary)
