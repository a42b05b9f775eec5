"""The tones of a waveform through taps at any delays, at a cost that does not grow with the taps.

Over a narrow band, the phasors of all delays are mixtures of the same few functions of frequency.
So the tones are cut into narrow bands, and in each band the taps are reduced to that few.
"""

from functools import lru_cache

import numpy as np

from hw.channels.in_time import Taps
from hw.phasors import Samples, phasor

_BAND_TONES = 256
# Functions that are weaker than this are below the rounding of single precision.
_NEGLIGIBLE = 1e-7


class DelayLine:
    """One waveform, ready to go through any taps at the given delays.

    Args:
        spectrum: ``[tx, tones]``, with 0 Hz at ``tones // 2``.
        delays: In periods of the waveform.
    """

    def __init__(self, spectrum: Samples, delays: tuple[float, ...]) -> None:
        self._spectrum = spectrum
        self._is_flat = not any(delays)
        if self._is_flat:
            return
        tx, tones = spectrum.shape
        self._mixtures, functions = _reduced_delays(delays, tones)
        padded = np.pad(spectrum, ((0, 0), (0, -tones % _BAND_TONES)))
        bands = padded.reshape(tx, -1, 1, _BAND_TONES).swapaxes(0, 1)
        shaped = np.multiply(bands, functions, order="C")
        self._shaped = shaped.reshape(len(bands), -1, _BAND_TONES)

    def through(self, taps: Taps) -> Samples:
        """The tones ``[antennas, tones]`` after ``[antennas, tx, delays]``."""
        if self._is_flat:
            return taps.sum(axis=-1) @ self._spectrum
        antennas, bands = len(taps), len(self._shaped)
        reduced = (taps.reshape(-1, taps.shape[-1]) @ self._mixtures).reshape(bands, antennas, -1)
        tones = _product(reduced, self._shaped)
        return tones.reshape(antennas, -1)[:, : self._spectrum.shape[1]]


def _product(left: Taps, right: Samples) -> Samples:
    """``left @ right``, with the rows of ``left`` on the first axis. Real BLAS is twice as fast."""
    parts = np.concatenate([left.real, left.imag], axis=-2) @ right.view(np.float32)
    of_real, of_imag = np.split(np.moveaxis(parts.view(np.complex64), -2, 0), 2)
    product = np.multiply(of_imag, 1j, order="C")
    product += of_real
    return product


@lru_cache(maxsize=8)
def _reduced_delays(delays: tuple[float, ...], tones: int) -> tuple[Samples, Samples]:
    """``[bands, delays, functions]`` and ``[functions, tones of a band]``.

    Their product is the factor that each delay puts on each tone.
    """
    in_band = np.exp(-2j * np.pi * np.outer(delays, np.arange(_BAND_TONES)))
    left, sizes, functions = np.linalg.svd(in_band, full_matrices=False)
    kept = sizes > _NEGLIGIBLE * sizes[0]
    first_tones = np.arange(0, tones, _BAND_TONES) - tones // 2
    mixtures = phasor(-np.outer(first_tones, delays))[..., None] * (left * sizes)[:, kept]
    return mixtures.astype(np.complex64), functions[kept].astype(np.complex64)
