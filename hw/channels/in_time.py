"""How a channel changes in time, from the start of one drop."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hw.channels.models import ChannelModel, Taps
from hw.phasors import phasor

# At Chebyshev angles, this many tones give Jakes's autocorrelation J0(2π f_D τ) up to f_D τ ≈ 4.
_DOPPLER_TONES = 16


@dataclass(frozen=True, eq=False)
class Drop:
    """One draw of a channel, as a sum of tones: ``h(t) = Σ_n paths[n] exp(2πj shifts_hz[n] t)``.

    A channel that stands still has one tone, at 0 Hz.

    Attributes:
        paths: ``[tones, users, rx, tx, taps]``.
    """

    shifts_hz: NDArray[np.float64]
    paths: Taps

    @classmethod
    def draw(cls, model: ChannelModel, rng: np.random.Generator, block: int = 0) -> Self:
        """The drop of one fading block. Each tone is an independent draw of the model."""
        tones = _DOPPLER_TONES if model.doppler_hz else 1
        shifts_hz = model.doppler_hz * np.cos(np.pi * (np.arange(tones) + 0.5) / tones)
        return cls(shifts_hz, model.draw(rng, tones, block) / np.float32(np.sqrt(tones)))

    @property
    def moves(self) -> bool:
        """Whether the channel changes in time."""
        return bool(self.shifts_hz.any())

    def taps(self, times_s: ArrayLike) -> Taps:
        """``[..., users, rx, tx, taps]`` at one time, or at the times ``[..., users]``."""
        rotation = phasor(np.multiply.outer(np.atleast_1d(times_s), self.shifts_hz))
        return np.einsum("...un,nurtd->...urtd", rotation, self.paths)

    def response(self, cycles_per_sample: NDArray[np.float64], times_s: ArrayLike) -> Taps:
        """The frequency response of those taps, ``[..., frequencies, users, rx, tx]``."""
        delays = np.arange(self.paths.shape[-1])
        response = np.matmul(self.taps(times_s), phasor(-np.outer(delays, cycles_per_sample)))
        return np.moveaxis(response, -1, -4)
