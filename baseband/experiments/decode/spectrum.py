"""What a recording's spectrum says of the frames' rate and frequency, and of adjacent signals."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from baseband.capture.band import finite
from baseband.capture.samples import Samples
from baseband.experiments.decode.tuning import BAND_EDGE, LEAST_OVERSAMPLING
from baseband.waveform.layout import FrameLayout

_MOST_GUESSED_OVERSAMPLING = 40
_GUESSES = 3
_BINS, _STRETCH_SAMPLES = 256, 1 << 15
# Slices are this far apart and this wide on each side, in cycles a sample of the frames. One of
# them then lies wholly inside our band, where no neighbour is, and holds enough of a preamble.
SLICE_STEP, _SLICE_EDGE = 0.125, 0.34


def guard_level(samples: Samples, starts: Iterable[int], cfo: float) -> float:
    """The guard band's highest power density over the median in our band, in the worst stretch."""
    distance = np.abs((fft.fftfreq(_BINS) - cfo + 0.5) % 1 - 0.5)
    window, levels = np.hanning(_BINS).astype(np.float32), [0.0]
    for start in starts:
        stretch = finite(samples.read(start, _STRETCH_SAMPLES))
        if whole := stretch.shape[1] // _BINS * _BINS:
            spectra = fft.fft(stretch[:, :whole].reshape(-1, _BINS) * window)
            density = (np.abs(spectra) ** 2).mean(axis=0)
            if ours := np.median(density[distance < BAND_EDGE]):
                levels.append(float(density[distance > BAND_EDGE + 0.015].max() / ours))
    return max(levels)


def slices(
    samples: NDArray[np.complex64], oversampling: float, centres: NDArray[np.floating]
) -> Iterator[tuple[float, NDArray[np.complex64]]]:
    """Slices of the recorded band: each one's exact centre, and its samples at the frames' rate.

    A slice is cut out of the spectrum, so nothing aliases into it.
    """
    count = samples.shape[1]
    spectrum = fft.fft(samples - samples.mean(axis=1, keepdims=True))
    length = max(round(count / oversampling), 1)
    half = int(_SLICE_EDGE * length)
    bins = np.arange(-half, half + 1)
    for centre in np.rint(count * centres).astype(int):
        part = np.zeros((len(samples), length), np.complex64)
        part[:, bins] = spectrum[:, (centre + bins) % count]
        yield float(centre / count), fft.ifft(part, overwrite_x=True)


def likely_oversamplings(samples: NDArray[np.complex64], layout: FrameLayout) -> list[float]:
    """Guesses at the sample rate over the frames' own.

    Any OFDM signal resembles itself one FFT length later, through its prefix, on any frequency.
    """
    if len(samples) // 8 < LEAST_OVERSAMPLING * layout.fft_size + 3:
        return []
    power = np.abs(fft.fft(samples - samples.mean(), fft.next_fast_len(len(samples)))) ** 2
    lags = _resembling_lags(power, layout)
    # A strong neighbour would hide the likeness, so the spectrum is also tried made flat.
    pieces = np.array_split(power, _BINS)
    flat = np.concatenate([piece / (piece.mean() or 1) for piece in pieces])
    lags += [lag for lag in _resembling_lags(flat, layout) if not np.isclose(lags, lag, 2e-3).any()]
    return [lag / layout.fft_size for lag in lags]


def _resembling_lags(power: NDArray[np.float32], layout: FrameLayout) -> list[float]:
    """The few lags, to a fraction of a sample, at which a signal most resembles itself."""
    first = int(LEAST_OVERSAMPLING * layout.fft_size)
    last = min(_MOST_GUESSED_OVERSAMPLING * layout.fft_size, len(power) // 8)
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
