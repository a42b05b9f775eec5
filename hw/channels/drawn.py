"""Channels that a plug-in draws."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hw.channels.in_time import JAKES_DRAWS, Motion, Taps, jakes_motion
from hw.channels.models import DOPPLER_KEYS, MAX_TAPS, ChannelModel, Site
from hw.errors import SettingError
from hw.fields import Plugin

if TYPE_CHECKING:
    from hw.channels.settings import ChannelSettings

_TRIAL_DRAWS = 16
# These give the mean with an error 27 dB below the fading.
_MOMENT_DRAWS = 512
# E|z|⁴ / (E|z|²)² is 2 for a complex Gaussian z. So many draws estimate it within 0.09 (rms).
_GAUSSIAN_KURTOSIS = (1.6, 2.5)


class Drawn(ChannelModel):
    """Channels from a plug-in: a function of a generator, users, rx and tx, which gives one draw.

    A few trial draws tell its taps and their powers, and whether it fades.

    With Doppler, a drop starts at one draw. Its mean stays, and the rest moves through further
    draws by Jakes's model. That keeps the mean and the covariance, and so all of a Gaussian
    channel. A channel that is not Gaussian is taken to have a random gain for each user, such as
    shadowing, and each user keeps the power that it has at the start.
    """

    keys = DOPPLER_KEYS

    def __init__(self, settings: "ChannelSettings", site: Site) -> None:
        super().__init__(settings, site)
        self._name = name = settings.model
        if not isinstance(name, Plugin) or name.function is None:
            raise SettingError(f"hw loads no plug-in by name; give the function behind {name}")
        self._function = name.function
        self._taps = 0
        trial = self._draw(np.random.default_rng(0), _TRIAL_DRAWS)
        self.fading = bool((trial != trial[0]).any())
        if not self.fading:
            self.doppler_hz = 0.0
        self.tap_powers = (np.abs(trial) ** 2).mean(axis=(0, 1, 2, 3), dtype=np.float64)
        if not self.tap_powers.any():
            raise SettingError(f"channel.model = {name} gave only zeros; give it unit mean power")

    @property
    def is_gaussian(self) -> bool:
        """Whether the entries fade about their mean as complex Gaussian numbers do."""
        least, most = _GAUSSIAN_KURTOSIS
        return least < self._mean_and_kurtosis[1] < most

    def user_powers(self) -> None:
        return None

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        return np.stack([self._one(rng) for _ in range(count)])

    def _motion(self, rng: np.random.Generator, count: int) -> Motion:
        mean = self._mean_and_kurtosis[0][:, None]
        draws = np.stack([self._draw(rng, count) for _ in range(JAKES_DRAWS)], axis=2) - mean
        if not self.is_gaussian:
            powers = (np.abs(draws) ** 2).mean(axis=(3, 4, 5), keepdims=True)
            draws *= np.sqrt(powers[:, :, :1]) / np.maximum(np.sqrt(powers), 1e-18)
        fading = jakes_motion(draws[:, :, 0], draws[:, :, 1:], self.doppler_hz, rng)
        return lambda times_s: mean + fading(times_s)

    @cached_property
    def _mean_and_kurtosis(self) -> tuple[Taps, float]:
        """The mean of a draw, and the mean kurtosis of the entries that vary about it."""
        rng = np.random.default_rng(0)
        mean = np.zeros((*self.shape, self._taps), complex)
        for _ in range(_MOMENT_DRAWS):
            mean += self._one(rng) / _MOMENT_DRAWS
        second, fourth = np.zeros((2, *mean.shape))
        for _ in range(_MOMENT_DRAWS):
            power = np.abs(self._one(rng) - mean) ** 2
            second += power / _MOMENT_DRAWS
            fourth += power**2 / _MOMENT_DRAWS
        varies = second > 1e-9 * np.abs(mean) ** 2
        kurtosis = np.mean(fourth[varies] / second[varies] ** 2) if varies.any() else 2.0
        return mean.astype(np.complex64), float(kurtosis)

    def _one(self, rng: np.random.Generator) -> Taps:
        drawn = np.array(self._function(rng, *self.shape), dtype=np.complex64)
        taps = drawn.shape[3] if drawn.ndim == 4 else 1
        self._taps = self._taps or taps
        fits = drawn.shape[:3] == self.shape and drawn.size == np.prod(self.shape) * self._taps
        if not (fits and 1 <= taps <= MAX_TAPS and np.isfinite(drawn).all()):
            raise SettingError(
                f"channel.model = {self._name} gave {list(drawn.shape)}; it must give finite "
                f"[users, rx, tx] = {list(self.shape)}, or that with a last axis of up to "
                f"{MAX_TAPS} taps, as many each time"
            )
        return drawn.reshape(*self.shape, taps)
