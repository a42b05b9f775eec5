"""Measurements on a recording's spectrum: the frames' rate and frequency, and adjacent signals."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from baseband.acquisition.tuning import BAND_EDGE, OVERSAMPLING_RANGE

_MIN_GUESSED_OVERSAMPLING, _MAX_GUESSED_OVERSAMPLING = OVERSAMPLING_RANGE[0], 40
_GUESSES = 3
_BINS = 256
# The spacing and the half width of slices, as shares of the frames' rate. One slice then lies
# inside the signal's band, where no adjacent signal is, and holds enough of a preamble.
SLICE_STEP, _SLICE_EDGE = 0.125, 0.34


def guard_level(samples: NDArray[np.complex64], cfo: float) -> float:
    """The highest power density in the guard band, over the median density in our band."""
    whole = samples.shape[1] // _BINS * _BINS
    if not whole:
        return 0.0
    spectra = fft.fft(samples[:, :whole].reshape(-1, _BINS) * np.hanning(_BINS).astype(np.float32))
    density = (np.abs(spectra) ** 2).mean(axis=0)
    distance = np.abs((fft.fftfreq(_BINS) - cfo + 0.5) % 1 - 0.5)
    in_band = np.median(density[distance < BAND_EDGE])
    return float(density[distance > BAND_EDGE + 0.015].max() / in_band) if in_band else 0.0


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


def likely_oversamplings(samples: NDArray[np.complex64], fft_size: int) -> list[float]:
    """Guesses at the ratio of the recording's sample rate to the frames' sample rate.

    The cyclic prefix gives any OFDM signal a peak of autocorrelation at a lag of one FFT length.
    """
    if len(samples) // 8 < _MIN_GUESSED_OVERSAMPLING * fft_size + 3:
        return []
    power = np.abs(fft.fft(samples - samples.mean(), fft.next_fast_len(len(samples)))) ** 2
    lags = _peak_lags(power, fft_size)
    # A strong adjacent signal would hide the peak, so the whitened spectrum is tried too.
    white = np.concatenate([piece / (piece.mean() or 1) for piece in np.array_split(power, _BINS)])
    lags += [lag for lag in _peak_lags(white, fft_size) if not np.isclose(lags, lag, 2e-3).any()]
    return [lag / fft_size for lag in lags]


def _peak_lags(power: NDArray[np.float32], fft_size: int) -> list[float]:
    """The lags of the highest peaks of autocorrelation, to a fraction of a sample."""
    first = int(_MIN_GUESSED_OVERSAMPLING * fft_size)
    last = min(_MAX_GUESSED_OVERSAMPLING * fft_size, len(power) // 8)
    # Zeros in the middle of the spectrum give four points for each sample of lag.
    padded = fft.ifftshift(np.pad(fft.fftshift(power), 3 * len(power) // 2))
    fine = len(padded) / len(power)
    offset = round(first * fine)
    correlation = np.abs(fft.ifft(padded, overwrite_x=True)[offset : round(last * fine)])
    before, peak, after = correlation[:-2], correlation[1:-1], correlation[2:]
    tops = np.flatnonzero((peak > before) & (peak >= after))
    tops = tops[np.argsort(-peak[tops])[:_GUESSES]]
    vertex = 0.5 * (before - after)[tops] / (before - 2 * peak + after)[tops]
    return ((offset + 1 + tops + vertex) / fine).tolist()
