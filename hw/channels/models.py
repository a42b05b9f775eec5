"""Channel models. Each draws ``[count, users, rx, tx, taps]``, and gives each tap's delay."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hw.channels.in_time import JAKES_DRAWS, Drop, Motion, Real, Taps, jakes_motion
from hw.errors import SettingError

if TYPE_CHECKING:
    from hw.channels.settings import ChannelSettings

Shape = tuple[int, int, int]

MAX_TAPS = 256
# The outermost subcarriers of any frame, as a share of the sample rate.
BAND_EDGE = 13 / 32
DOPPLER_KEYS = ("doppler_hz", "speed_kmh")
_LIGHT_KMH = 299_792_458 * 3.6
_CELL_RADIUS_M, _CELL_NEAREST_M = 800.0, 10.0
_CELL_EXPONENT, _CELL_SHADOWING_DB = 3.7, 10.0


class Site(NamedTuple):
    """The inputs of a channel model. ``shape`` is ``(users, rx, tx)``, of all clusters."""

    settings: "ChannelSettings"
    shape: Shape
    clusters: int
    sample_rate_hz: float
    carrier_hz: float

    @property
    def user_angles_deg(self) -> tuple[float, ...]:
        """``channel.user_angle_deg``. By default the users of each group are spread over ±45°."""
        group = self.shape[0] // self.clusters
        spread = [90 * (user + 0.5) / group - 45 for user in range(group)]
        return tuple(self.settings.user_angle_deg or spread * self.clusters)


def doppler_at(settings: "ChannelSettings", carrier_hz: float) -> float:
    """The largest Doppler shift in Hz: ``channel.doppler_hz``, or that of ``channel.speed_kmh``."""
    return settings.doppler_hz or carrier_hz * (settings.speed_kmh or 0) / _LIGHT_KMH


class ChannelModel(ABC):
    """A source of channels for ``(users, rx, tx)`` antennas.

    Attributes:
        keys: The keys of ``[channel]`` that it reads, besides those that apply to every model.
        by_gain: Whether its users always take the pattern's columns in order of gain.
        fading: Whether the channel changes from one block to the next.
        tap_powers: The mean power of one entry on each tap; for ``cell``, at the edge.
        user_amplitudes: Each user's gain on top of the model.
        angles_deg: Each user's angle from the broadside, if the model has angles.
        period: After how many blocks the channels repeat, if they do.
        doppler_hz: The largest Doppler shift within a block.
        paper_gain: The factor that converts a channel's power to the paper's units.
        needs_sample_rate: Whether its taps depend on the sample rate.
    """

    keys: ClassVar[tuple[str, ...]] = ()
    by_gain: ClassVar[bool] = False
    fading = True
    angles_deg: tuple[float, ...] | None = None
    period: int | None = None
    paper_gain = 1.0
    needs_sample_rate = False

    def __init__(self, site: Site) -> None:
        settings, (users, _, tx) = site.settings, site.shape
        self.shape, self.clusters = site.shape, site.clusters
        self.tap_powers: Real = np.ones(1)
        can_move = "doppler_hz" in self.keys
        self.doppler_hz = doppler_at(settings, site.carrier_hz) if can_move else 0.0
        self.user_amplitudes = 10 ** (np.array(settings.user_gain_db or [0.0] * users) / 20)
        group, cluster = (np.arange(size) * site.clusters // size for size in (users, tx))
        self._in_group = np.equal.outer(group, cluster)[:, None, :, None]
        cross = np.where(self._in_group, 1, 10 ** (settings.cross_gain_db / 20))
        self._amplitudes = (self.user_amplitudes[:, None, None, None] * cross).astype(np.float32)

    @property
    def delays(self) -> Real:
        """The delay of each tap in samples."""
        return np.arange(len(self.tap_powers), dtype=float)

    @property
    def drop_size(self) -> int:
        """How many complex values one drop holds, so that a caller can size its batches."""
        draws = JAKES_DRAWS if self.doppler_hz else 1
        return draws * math.prod(self.shape) * len(self.tap_powers)

    def draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        """The channels of blocks ``first`` to ``first + count``, each at its start."""
        return _scaled(self._draw(rng, count, first), self._amplitudes)

    def drop(self, rng: np.random.Generator, count: int, first: int = 0) -> Drop:
        """The same channels at any time. At time 0 they are what ``draw`` gives."""
        if not self.doppler_hz:
            taps = self.draw(rng, count, first)[:, :, None]
            return Drop(lambda times_s: taps.repeat(times_s.shape[-1], axis=2), self.delays, 0.0)
        motion, gains = self._motion(rng, count), self._amplitudes[:, None]
        return Drop(lambda times_s: _scaled(motion(times_s), gains), self.delays, self.doppler_hz)

    def response(self, taps: Taps, cycles_per_sample: ArrayLike) -> NDArray[np.complex128]:
        """``H(f) = Σ h[d] exp(−2πj f delays[d])``, ``[count, frequencies, users, rx, tx]``.

        Args:
            cycles_per_sample: ``[frequencies]``, or ``[count, frequencies]``.
        """
        delays = self.delays[:, None]
        phasors = np.exp(-2j * np.pi * delays * np.asarray(cycles_per_sample)[..., None, :])
        response = taps.reshape(len(taps), -1, len(delays)) @ phasors
        return np.moveaxis(response.reshape(*taps.shape[:-1], -1), -1, 1)

    def band_power(self) -> float:
        """The mean power of an entry in the signal's band, before ``user_amplitudes``."""
        return float(self.tap_powers.sum())

    def user_powers(self) -> Real | None:
        """The mean power of each user's entries from its cluster, unless drops differ in it."""
        return self.user_amplitudes**2

    @abstractmethod
    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        """As ``draw``, before the users' gains and the gain across clusters."""

    def _motion(self, rng: np.random.Generator, count: int) -> Motion:
        """How those draws change in time. A model needs this if it reads ``DOPPLER_KEYS``."""
        raise NotImplementedError


def _scaled(taps: Taps, amplitudes: NDArray[np.float32]) -> Taps:
    return taps if (amplitudes == 1).all() else taps * amplitudes


class Rayleigh(ChannelModel):
    """Independent CN(0, 1) entries."""

    keys: ClassVar[tuple[str, ...]] = DOPPLER_KEYS

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        return _gaussian_taps(rng, (count, *self.shape), self.tap_powers)

    def _motion(self, rng: np.random.Generator, count: int) -> Motion:
        start = _gaussian_taps(rng, (count, *self.shape), self.tap_powers)
        return jakes_motion(start, self._later(rng, count, self.tap_powers), self.doppler_hz, rng)

    def _later(self, rng: np.random.Generator, count: int, powers: Real) -> Taps:
        """The further draws that ``jakes_motion`` needs, of taps with these powers."""
        users, rx, tx = self.shape
        return _gaussian_taps(rng, (count, users, JAKES_DRAWS - 1, rx, tx), powers)


def _gaussian_taps(rng: np.random.Generator, shape: tuple[int, ...], powers: Real) -> Taps:
    """Independent complex Gaussian ``[*shape, taps]``, where each tap has one of the ``powers``."""
    deviations = np.sqrt(powers / 2).astype(np.float32)
    parts = rng.standard_normal((*shape[:-1], shape[-1] * len(powers) * 2), dtype=np.float32)
    parts *= np.tile(deviations.repeat(2), shape[-1]) if len(powers) > 1 else deviations[0]
    return parts.view(np.complex64).reshape(*shape, -1)


class Rician(Rayleigh):
    """Rayleigh fading plus a line of sight, which has no Doppler shift."""

    keys = ("k_factor_db", "user_angle_deg", *DOPPLER_KEYS)

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.angles_deg = site.user_angles_deg
        k_factor = 10 ** (site.settings.k_factor_db / 10)
        self._scattered = np.float32(np.sqrt(1 / (1 + k_factor)))
        response = array_response(self.angles_deg, site.shape[2] // site.clusters)
        direct = np.sqrt(k_factor / (1 + k_factor)) * np.tile(response, site.clusters)
        self._direct = direct.astype(np.complex64)[:, None, :, None]

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        return self._direct + self._scattered * super()._draw(rng, count)

    def _motion(self, rng: np.random.Generator, count: int) -> Motion:
        fading = super()._motion(rng, count)
        return lambda times_s: self._direct[:, None] + self._scattered * fading(times_s)


def array_response(angles_deg: ArrayLike, antennas: int) -> NDArray[np.complex128]:
    """``exp(jπ n sin θ)``, ``[angles, antennas]``, of a half-wavelength linear array."""
    return np.exp(1j * np.pi * np.outer(np.sin(np.deg2rad(angles_deg)), np.arange(antennas)))


class Multipath(Rayleigh):
    """Rayleigh taps whose powers fall exponentially, with a given rms delay spread."""

    keys = ("delay_spread_s", *DOPPLER_KEYS)
    needs_sample_rate = True

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        spread_samples = site.settings.delay_spread_s * site.sample_rate_hz
        if spread_samples < 1e-3:
            return
        # Powers q^n have the rms spread √q / (1 − q). The last tap is 50 dB down.
        ratio = ((np.sqrt(1 + 4 * spread_samples**2) - 1) / (2 * spread_samples)) ** 2
        taps = int(np.log(1e-5) / np.log(ratio)) + 2
        if taps > MAX_TAPS:
            raise SettingError(
                f"channel.delay_spread_s is {spread_samples:.3g} samples, which needs {taps} taps, "
                f"and the limit is {MAX_TAPS}; lower it, or lower radio.sample_rate_hz"
            )
        powers = ratio ** np.arange(taps)
        self.tap_powers = powers / powers.sum()


class Cell(Rayleigh):
    """The paper's cell, with gain 1 at its edge. Each group is one cell, weakest user first."""

    by_gain = True
    paper_gain = _CELL_RADIUS_M**-_CELL_EXPONENT

    def user_powers(self) -> None:
        return None

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        return self._placed(rng, count)[0]

    def _motion(self, rng: np.random.Generator, count: int) -> Motion:
        start, amplitudes = self._placed(rng, count)
        later = self._later(rng, count, self.tap_powers) * amplitudes[:, :, None]
        return jakes_motion(start, later, self.doppler_hz, rng)

    def _placed(self, rng: np.random.Generator, count: int) -> tuple[Taps, NDArray[np.float32]]:
        """The users' channels in order of gain, and their large-scale amplitudes."""
        drops = (count, self.shape[0])
        distance = np.sqrt(rng.uniform((_CELL_NEAREST_M / _CELL_RADIUS_M) ** 2, 1, drops))
        shadowing = 10 ** (rng.normal(0, _CELL_SHADOWING_DB, drops) / 10)
        amplitudes = np.sqrt(distance**-_CELL_EXPONENT * shadowing).astype(np.float32)
        amplitudes = amplitudes[..., None, None, None]
        taps = super()._draw(rng, count) * amplitudes
        powers = _scaled(np.abs(taps) ** 2, self._in_group)
        gains = powers.sum(axis=(2, 3, 4)).reshape(count, self.clusters, -1)
        first_users = np.arange(self.clusters)[:, None] * gains.shape[2]
        users = (first_users + gains.argsort(axis=2)).reshape(drops)
        each_drop = np.arange(count)[:, None]
        return taps[each_drop, users], amplitudes[each_drop, users]


class Snapshots(ChannelModel):
    """Given channels, played in a loop: in the given order, or in ``spread_order``."""

    is_spread = False

    def __init__(self, site: Site, snapshots: Taps) -> None:
        super().__init__(site)
        self.snapshots = snapshots
        self.period = len(snapshots)
        self.fading = len(snapshots) > 1
        self.tap_powers = (np.abs(snapshots) ** 2).mean(axis=(0, 1, 2, 3), dtype=np.float64)

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        blocks, period = np.arange(first, first + count), len(self.snapshots)
        return self.snapshots[spread_order(blocks, period) if self.is_spread else blocks % period]

    def band_power(self) -> float:
        return float(self._band_powers.mean())

    def user_powers(self) -> Real:
        return self._band_powers * self.user_amplitudes**2

    @cached_property
    def _band_powers(self) -> Real:
        return band_powers(self.snapshots)


class Awgn(Snapshots):
    """Rows of each cluster's DFT matrix. Further rows get a chirp, so that no row repeats."""

    def __init__(self, site: Site) -> None:
        rows, tx = site.shape[0] * site.shape[1], site.shape[2] // site.clusters
        rounds, row = np.divmod(np.arange(rows)[:, None], tx)
        port = np.arange(tx)
        cycles = row * port / tx + rounds * port**2 * (np.sqrt(5) - 1) ** 4 / 16
        first_rows = range(0, rows, rows // site.clusters)  # of each cluster's user group
        cycles = np.hstack([np.roll(cycles, first, axis=0) for first in first_rows])
        channel = np.exp(2j * np.pi * cycles).astype(np.complex64)
        super().__init__(site, channel.reshape(1, *site.shape, 1))


def band_powers(taps: Taps) -> Real:
    """Each user's mean ``|H(f)|²`` in the signal's band, of ``[count, users, rx, tx, taps]``."""
    delays = np.arange(taps.shape[-1])
    # The mean of exp(−2πj f (m − n)) over the band, for taps m and n.
    overlaps = np.sinc(2 * BAND_EDGE * np.subtract.outer(delays, delays))
    by_user = (each.astype(complex).reshape(-1, len(delays)) for each in taps.swapaxes(0, 1))
    return np.array([np.vecdot(rows, rows @ overlaps).real.mean() for rows in by_user])


def spread_order(blocks: NDArray[np.int64], period: int) -> NDArray[np.int64]:
    """Each block's snapshot, in an order that samples a whole file evenly in any short run."""
    stride = next(n for n in itertools.count(round(period * 0.618)) if math.gcd(n, period) == 1)
    return blocks % period * stride % period


def spread_out(model: ChannelModel) -> ChannelModel:
    """The model with its snapshots, if it has any, in ``spread_order``."""
    if isinstance(model, Snapshots):
        model = copy.copy(model)
        model.is_spread = True
    return model
