"""Searching a recording of any length, level and rate for the heads of frames."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from baseband.capture.samples import Samples
from baseband.waveform.layout import PREAMBLE_SYMBOLS, FrameLayout
from baseband.waveform.sync import Sync, find_frames

_BLOCK_SAMPLES = 1 << 16
_PROBE_SAMPLES = 1 << 19
# The band in use is 13/16 of the sample rate, so a slower recording cannot hold it.
LEAST_OVERSAMPLING = 0.85
_MOST_GUESSED_OVERSAMPLING = 40
_GUESSES = 3
# The receiver follows a sample clock that is this far off. One further off is resampled.
TRACKED_CLOCK_ERROR = 120e-6


@dataclass(frozen=True)
class Levelled:
    """``source`` times ``gain``, with I and Q the other way round if it is ``swapped``."""

    source: Samples
    gain: float = 1.0
    swapped: bool = False

    @property
    def channels(self) -> int:
        return self.source.channels

    @property
    def count(self) -> int:
        return self.source.count

    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        samples = self.source.read(start, count)
        parts = samples.view(np.float32)
        parts *= np.float32(self.gain)
        # Swapping I and Q is conjugation and a quarter turn, and the turn joins the channel.
        return samples.conj() if self.swapped else samples


@dataclass(frozen=True, eq=False)
class Located:
    """A receiver's samples at the frames' own rate, and the heads that were found in them."""

    samples: Levelled
    preambles: list[Sync]
    oversampling: float


def at_rate(samples: Samples, oversampling: float) -> Samples:
    """``samples``, which were taken at ``oversampling`` times the frames' rate, at that rate."""
    if abs(oversampling - 1) < 2e-5:
        return samples
    from baseband.capture.resample import Resampled  # scipy.signal is slow to import

    return Resampled(samples, oversampling)


def finite(samples: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """``samples`` with zeros in place of NaN and infinity."""
    if np.isfinite(samples.view(np.float32)).all():
        return samples
    return np.where(np.isfinite(samples), samples, np.complex64(0))


def find_preambles(
    samples: Samples, layout: FrameLayout, start: int = 0, count: int | None = None
) -> list[Sync]:
    """Every frame's head in a stretch of ``samples``, placed from the first of all samples."""
    end = samples.count if count is None else min(start + count, samples.count)
    overlap = layout.first_symbol + (PREAMBLE_SYMBOLS + 2) * layout.symbol_length
    step = max(_BLOCK_SAMPLES, 16 * overlap)
    preambles: list[Sync] = []
    for first in range(start, end, step):
        for sync in find_frames(finite(samples.read(first, step + overlap)), layout):
            # Both blocks can see a head where they overlap.
            if not preambles or first + sync.start > preambles[-1].start + layout.symbol_length:
                preambles.append(replace(sync, start=first + sync.start))
    return preambles


def find_either_way(
    samples: Levelled, layout: FrameLayout, start: int = 0, count: int | None = None
) -> tuple[Levelled, list[Sync]]:
    """As ``find_preambles``, and if there are none, again with I and Q swapped."""
    if preambles := find_preambles(samples, layout, start, count):
        return samples, preambles
    swapped = replace(samples, swapped=True)
    preambles = find_preambles(swapped, layout, start, count)
    return swapped if preambles else samples, preambles


def locate(samples: Samples, layout: FrameLayout, oversampling: float) -> Located:
    """Find the heads in samples that were taken at about ``oversampling`` times their rate."""
    view, preambles = find_either_way(Levelled(at_rate(samples, oversampling)), layout)
    stretch = _stretch(preambles, layout)
    if abs(stretch - 1) > TRACKED_CLOCK_ERROR:
        oversampling *= stretch
        view = replace(view, source=at_rate(samples, oversampling))
        preambles = find_preambles(view, layout)
    return Located(view, preambles, oversampling)


def _stretch(preambles: list[Sync], layout: FrameLayout) -> float:
    """The spacing of frames over their length, or 1 unless most neighbours agree on it."""
    length = layout.length()
    spacings = np.diff([preamble.start + preamble.delay for preamble in preambles])
    spacings = spacings[np.abs(spacings / length - 1) < 0.02]
    if len(spacings) < 2:
        return 1.0
    slips = spacings[np.abs(spacings - np.sort(spacings)[len(spacings) // 2]) <= 2] - length
    if len(slips) < 0.75 * len(spacings) or abs(slips.sum()) < 3:
        return 1.0
    return float(1 + slips.mean() / length)


def guess_oversampling(samples: Levelled, layout: FrameLayout, loudest: int) -> float | None:
    """The sample rate over the frames' own, at which frames turn up near sample ``loudest``.

    Any OFDM signal resembles itself one FFT length later, through its prefix. That gives guesses,
    and a guess counts only if a header then passes its CRC.
    """
    start = max(0, min(loudest - _PROBE_SAMPLES // 4, samples.count - _PROBE_SAMPLES))
    lags = _resembling_lags(finite(samples.read(start, _PROBE_SAMPLES))[0], layout)
    for guess in (1.0, *(lag / layout.fft_size for lag in lags)):
        view = Levelled(at_rate(samples, guess))
        _, preambles = find_either_way(
            view, layout, int(start / guess), int(_PROBE_SAMPLES / guess)
        )
        if preambles:
            return guess * _stretch(preambles, layout)
    return None


def _resembling_lags(samples: NDArray[np.complex64], layout: FrameLayout) -> list[float]:
    """The few lags, to a fraction of a sample, at which ``samples`` most resemble themselves."""
    first = int(LEAST_OVERSAMPLING * layout.fft_size)
    last = min(_MOST_GUESSED_OVERSAMPLING * layout.fft_size, len(samples) // 8)
    if last < first + 3:
        return []
    power = np.abs(fft.fft(samples - samples.mean(), fft.next_fast_len(len(samples)))) ** 2
    # Zeros in the middle of the spectrum give four points for each sample of lag.
    padded = fft.ifftshift(np.pad(fft.fftshift(power), 3 * len(power) // 2))
    fine = len(padded) / len(power)
    offset = round(first * fine)
    likeness = np.abs(fft.ifft(padded, overwrite_x=True)[offset : round(last * fine)])
    before, peak, after = likeness[:-2], likeness[1:-1], likeness[2:]
    tops = np.flatnonzero((peak > before) & (peak >= after))
    tops = tops[np.argsort(-peak[tops])[:_GUESSES]]
    vertex = 0.5 * (before - after)[tops] / (before - 2 * peak + after)[tops]
    return ((offset + 1 + tops + vertex) / fine).tolist()
