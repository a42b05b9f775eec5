"""Channels that a plug-in draws."""

from functools import cached_property

import numpy as np

from hw.channels.in_time import JAKES_DRAWS, Motion, Taps, jakes_motion
from hw.channels.models import DOPPLER_KEYS, MAX_TAPS, ChannelModel, Site
from hw.errors import SettingError
from hw.fields import Plugin

_TRIAL_DRAWS = 16
# These give the mean with an error 27 dB below the fading.
_MOMENT_DRAWS = 512
# E|z|⁴ / (E|z|²)² is 2 for a complex Gaussian z. The draws estimate it within 0.09 (rms).
_LEAST_KURTOSIS, _MOST_KURTOSIS = 1.6, 2.5


class Drawn(ChannelModel):
    """Channels from a plug-in, ``function(rng, users, rx, tx)``, which gives one draw.

    With Doppler, the mean stays and the rest moves through further draws by Jakes's model. That is
    exact for a Gaussian channel. Any other channel is assumed to have a random gain for each user,
    such as shadowing, so each user keeps the power that it has at time 0.
    """

    keys = DOPPLER_KEYS

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._name = name = site.settings.model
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

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the entries that fade have the kurtosis of complex Gaussian numbers."""
        rng = np.random.default_rng(1)
        second, fourth = np.zeros((2, *self._mean.shape))
        for _ in range(_MOMENT_DRAWS):
            power = np.abs(self._one(rng) - self._mean).astype(float) ** 2
            second += power / _MOMENT_DRAWS
            fourth += power**2 / _MOMENT_DRAWS
        fades = second > 1e-9 * np.abs(self._mean) ** 2
        kurtosis = np.mean(fourth[fades] / second[fades] ** 2) if fades.any() else 2.0
        return bool(_LEAST_KURTOSIS < kurtosis < _MOST_KURTOSIS)

    def user_powers(self) -> None:
        return None

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        return np.stack([self._one(rng) for _ in range(count)])

    def _motion(self, rng: np.random.Generator, count: int) -> Motion:
        mean = self._mean[:, None]
        draws = np.stack([self._draw(rng, count) for _ in range(JAKES_DRAWS)], axis=2) - mean
        if not self.is_gaussian:
            powers = (np.abs(draws) ** 2).mean(axis=(3, 4, 5), keepdims=True)
            draws *= np.sqrt(powers[:, :, :1]) / np.maximum(np.sqrt(powers), 1e-18)
        fading = jakes_motion(draws[:, :, 0], draws[:, :, 1:], self.doppler_hz, rng)
        return lambda times_s: mean + fading(times_s)

    @cached_property
    def _mean(self) -> Taps:
        rng = np.random.default_rng(0)
        total = sum(self._one(rng).astype(complex) for _ in range(_MOMENT_DRAWS))
        return np.asarray(total / _MOMENT_DRAWS, np.complex64)

    def _one(self, rng: np.random.Generator) -> Taps:
        drawn = np.array(self._function(rng, *self.shape), dtype=np.complex64)
        taps = drawn.shape[3] if drawn.ndim == 4 else 1
        self._taps = self._taps or taps
        fits = drawn.shape in (self.shape, (*self.shape, taps)) and taps == self._taps
        if not (fits and 1 <= taps <= MAX_TAPS and np.isfinite(drawn).all()):
            raise SettingError(
                f"channel.model = {self._name} gave {list(drawn.shape)}; it must give finite "
                f"[users, rx, tx] = {list(self.shape)}, or that with a last axis of up to "
                f"{MAX_TAPS} taps, as many each time"
            )
        return drawn.reshape(*self.shape, taps)
