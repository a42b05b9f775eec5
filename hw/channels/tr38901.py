"""The TDL and CDL channels of 3GPP TR 38.901, section 7.7. Their delays are not whole samples."""

import math
import tomllib
from functools import cache, cached_property
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hw.channels.in_time import Motion, Real, Taps, jakes_motion
from hw.channels.models import DOPPLER_KEYS, ChannelModel, Rayleigh, Site
from hw.phasors import from_radians, phasor

# Section 7.7.2: the Doppler shift of a TDL's line of sight, over the largest shift.
_LINE_OF_SIGHT_SHIFT = 0.7
# A mixture of a TDL's paths that puts less power than this into the band need not move.
_UNSEEN_POWER = 1e-6
# Table 7.5-3: each ray's angle from the middle of its path, over the path's spread of angle.
_RAY_OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()
_RAYS = len(_RAY_OFFSETS)
# No profile has more than 24 paths, so this many bits number all of its rays.
_INDEX_BITS = 9


@cache
def _profiles() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files("hw.channels").joinpath("tr38901.toml").read_text("utf-8"))


class _Profiled(ChannelModel):
    """A model whose taps are the paths of one of the standard's tables, with unit power in all."""

    needs_sample_rate = True

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._profile = _profiles()[site.settings.model]
        self._spread_samples = site.settings.delay_spread_s * site.sample_rate_hz
        powers = 10 ** (np.array(self._profile["power_db"]) / 10)
        self.tap_powers = powers / powers.sum()

    @property
    def delays(self) -> Real:
        return np.array(self._profile["delay"]) * self._spread_samples


class Tdl(_Profiled, Rayleigh):
    """A tapped delay line. Each pair of antennas has independent fading and line-of-sight phase."""

    keys = ("delay_spread_s", *DOPPLER_KEYS)

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        taps = super()._draw(rng, count)
        if self._profile["line_of_sight"]:
            taps[..., 0] = phasor(rng.random((count, *self.shape))) * math.sqrt(self.tap_powers[0])
        return taps

    def _motion(self, rng: np.random.Generator, count: int) -> Motion:
        start = self._draw(rng, count)
        to_mixtures, to_paths = self._mixtures
        seen = _mixed(start, to_mixtures)
        unseen = (start - _mixed(seen, to_paths))[:, :, None]
        later = self._later(rng, count, np.ones(len(to_paths)))
        fading = jakes_motion(seen, later, self.doppler_hz, rng)

        def motion(times_s: Real) -> Taps:
            taps = _mixed(fading(times_s), to_paths) + unseen
            if self._profile["line_of_sight"]:
                shift_hz = _LINE_OF_SIGHT_SHIFT * self.doppler_hz
                taps[..., 0] *= phasor(shift_hz * times_s)[..., None, None]
            return taps

        return motion

    @cached_property
    def _mixtures(self) -> tuple[Taps, Taps]:
        """The matrices from the paths to the mixtures of them that affect the band, and back.

        Paths that are less than a sample apart look alike, so there are fewer such mixtures than
        paths. They are independent, have unit power, and leave out the line of sight.
        """
        amplitudes = np.sqrt(self.tap_powers)
        scattered = amplitudes.copy()
        if self._profile["line_of_sight"]:
            scattered[0] = 0
        overlaps = np.sinc(np.subtract.outer(self.delays, self.delays))
        powers, mixtures = np.linalg.eigh(overlaps * np.outer(scattered, scattered))
        seen = mixtures.T[powers > _UNSEEN_POWER]
        return (seen / amplitudes).T.astype(np.complex64), (seen * scattered).astype(np.complex64)


def _mixed(taps: Taps, matrix: Taps) -> Taps:
    """``taps @ matrix`` as one product, which is faster than one for each antenna."""
    return (taps.reshape(-1, len(matrix)) @ matrix).reshape(*taps.shape[:-1], -1)


class Cdl(_Profiled):
    """A clustered delay line between half-wavelength linear arrays of omnidirectional elements.

    The standard's clusters are called paths here. Each has 20 rays, whose phases and coupling of
    angles are drawn for each user and drop. Each user moves in a random horizontal direction.
    Antenna clusters see the same rays, with independent phases.
    """

    keys = ("delay_spread_s", "user_angle_deg", *DOPPLER_KEYS)

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.angles_deg = site.user_angles_deg
        offsets = np.tile(_RAY_OFFSETS, (len(self.tap_powers), 1))
        ray_powers = np.outer(self.tap_powers, np.full(_RAYS, 1 / _RAYS))
        if self._profile["line_of_sight"]:  # one ray with all of its path's power
            offsets[0] = 0
            ray_powers[0] = self.tap_powers[0] * np.eye(_RAYS)[0]
        self._ray_amplitudes = np.sqrt(ray_powers).astype(np.float32)[..., None]
        degrees = {
            name: np.array(self._profile[name])[:, None] + spread * offsets
            for name, spread in self._profile["spread"].items()
        }
        degrees["aod"] = np.add.outer(self.angles_deg, degrees["aod"])
        self._angles = {name: np.deg2rad(each).astype(np.float32) for name, each in degrees.items()}

    @property
    def drop_size(self) -> int:
        users, rx, tx = self.shape
        return users * len(self.tap_powers) * _RAYS * (rx + tx + 1)

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        return self._motion(rng, count)(np.zeros((1, 1, 1)))[:, :, 0]

    def _motion(self, rng: np.random.Generator, count: int) -> Motion:
        users, rx, tx = self.shape
        shape = (count, users, len(self.tap_powers), _RAYS)
        aod = self._angles["aod"]
        zod, aoa, zoa = (self._shuffled(name, rng, shape) for name in ("zod", "aoa", "zoa"))
        phases = 2 * np.pi * rng.random((*shape, self.clusters, 1), dtype=np.float32)
        heading = 2 * np.pi * rng.random((count, users, 1, 1), dtype=np.float32)

        # From one antenna to the next, the phase of a ray steps by π sin(zenith) sin(azimuth).
        tx_steps = np.pi * np.sin(zod) * np.sin(aod)
        tx_phases = tx_steps[..., None, None] * np.arange(tx // self.clusters, dtype=np.float32)
        departing = from_radians(phases + tx_phases).reshape(*shape, tx)
        departing *= self._ray_amplitudes
        horizontal = np.sin(zoa)
        rx_steps = np.float32(np.pi) * horizontal * np.sin(aoa)
        arriving = from_radians(rx_steps[..., None, :] * np.arange(rx, dtype=np.float32)[:, None])
        shifts_hz = np.float32(self.doppler_hz) * horizontal * np.cos(aoa - heading)

        def motion(times_s: Real) -> Taps:
            """Equation (7.5-22): each tap is the sum of one path's rays."""
            turned = phasor(times_s[:, :, None, :, None] * shifts_hz[:, :, :, None])
            at_rx = turned[..., None, :] * arriving[:, :, :, None]  # [..., times, rx, rays]
            taps = at_rx.reshape(*shape[:3], -1, _RAYS) @ departing
            return np.ascontiguousarray(np.moveaxis(taps.reshape(*shape[:3], -1, rx, tx), 2, -1))

        return motion

    def _shuffled(
        self, name: str, rng: np.random.Generator, shape: tuple[int, ...]
    ) -> NDArray[np.float32]:
        """One kind of angle, with the rays of each path in random order."""
        angles = self._angles[name]
        # Sorting random keys that end in the ray's index is several times faster than argsort.
        keys = (rng.random(shape, dtype=np.float32) * 2 ** (31 - _INDEX_BITS)).astype(np.int32)
        keys <<= _INDEX_BITS
        keys += np.arange(angles.size, dtype=np.int32).reshape(angles.shape)
        keys.sort(axis=-1)
        return angles.take(keys & (2**_INDEX_BITS - 1))
