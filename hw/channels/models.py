"""Channel models. Each draws ``[count, users, rx, tx, taps]``, with taps one sample apart."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hw.errors import SettingError
from hw.fields import Plugin

if TYPE_CHECKING:
    from hw.channels.settings import ChannelSettings

Taps = NDArray[np.complex64]
Shape = tuple[int, int, int]

MAX_TAPS = 256
# The outermost subcarriers of any frame, as a share of the sample rate.
BAND_EDGE = 13 / 32
_TRIAL_DRAWS = 16

CELL_RADIUS_M = 800.0
CELL_NEAREST_M = 10.0
CELL_EXPONENT = 3.7
CELL_SHADOWING_DB = 10.0


class ChannelModel(ABC):
    """A source of channels for ``(users, rx, tx)`` antennas.

    Attributes:
        keys: The keys of ``[channel]`` that it reads, beside those that apply to every model.
        by_gain: Whether its users always take the pattern's columns by gain.
        fading: Whether the channel changes from one block to the next.
        tap_powers: The mean power of one entry at each delay; for ``cell``, at the edge.
        user_amplitudes: Each user's gain on top of the model.
        angles_deg: Where the users lie from the array's broadside, if the model says.
        period: After how many blocks the channels repeat, if they do.
        doppler_hz: The largest Doppler shift within a block.
        paper_gain: The factor on a channel's power that gives it in the paper's units.
        needs_sample_rate: Whether its taps depend on the sample rate.
    """

    keys: ClassVar[tuple[str, ...]] = ()
    by_gain: ClassVar[bool] = False
    fading = True
    angles_deg: tuple[float, ...] | None = None
    period: int | None = None
    doppler_hz = 0.0
    paper_gain = 1.0
    needs_sample_rate = False

    def __init__(self, settings: "ChannelSettings", shape: Shape, rate_hz: float) -> None:
        self.shape = shape
        self.tap_powers: NDArray[np.float64] = np.ones(1)
        self.user_amplitudes = 10 ** (np.array(settings.user_gain_db or [0.0] * shape[0]) / 20)

    def draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        """The channels of blocks ``first`` to ``first + count``."""
        taps = self._draw(rng, count, first)
        if (self.user_amplitudes == 1).all():
            return taps
        return taps * self.user_amplitudes.astype(np.float32)[:, None, None, None]

    def band_power(self) -> float:
        """The mean power of an entry in the signal's band, before ``user_amplitudes``."""
        return float(self.tap_powers.sum())

    def user_powers(self) -> NDArray[np.float64] | None:
        """The mean power of each user's entries, unless it changes from one draw to the next."""
        return self.user_amplitudes**2

    @abstractmethod
    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        """As ``draw``, before ``user_amplitudes``."""


class Rayleigh(ChannelModel):
    """Independent CN(0, 1) entries."""

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        shape = (count, *self.shape, len(self.tap_powers))
        parts = rng.standard_normal((*shape, 2), dtype=np.float32)
        deviations = np.sqrt(self.tap_powers / 2).astype(np.float32)
        parts *= deviations[:, None] if len(deviations) > 1 else deviations[0]
        return parts.view(np.complex64)[..., 0]


class Rician(Rayleigh):
    """A line of sight from a half-wavelength linear array, plus Rayleigh fading.

    It reaches all antennas of a user in phase. Without angles, the users are spread over ±45°.
    """

    keys = ("k_factor_db", "user_angle_deg")

    def __init__(self, settings: "ChannelSettings", shape: Shape, rate_hz: float) -> None:
        super().__init__(settings, shape, rate_hz)
        spread = (90 * (user + 0.5) / shape[0] - 45 for user in range(shape[0]))
        self.angles_deg = tuple(settings.user_angle_deg or spread)
        k_factor = 10 ** (settings.k_factor_db / 10)
        self._scattered = np.float32(np.sqrt(1 / (1 + k_factor)))
        direct = np.sqrt(k_factor / (1 + k_factor)) * array_response(self.angles_deg, shape[2])
        self._direct = direct.astype(np.complex64)[:, None, :, None]

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        return self._direct + self._scattered * super()._draw(rng, count)


def array_response(angles_deg: ArrayLike, antennas: int) -> NDArray[np.complex128]:
    """``exp(jπ n sin θ)``, ``[angles, antennas]``: the channel of a line of sight."""
    return np.exp(1j * np.pi * np.outer(np.sin(np.deg2rad(angles_deg)), np.arange(antennas)))


class Multipath(Rayleigh):
    """Rayleigh taps whose powers fall exponentially, with a given rms delay spread."""

    keys = ("delay_spread_s", "doppler_hz")
    needs_sample_rate = True

    def __init__(self, settings: "ChannelSettings", shape: Shape, rate_hz: float) -> None:
        super().__init__(settings, shape, rate_hz)
        self.doppler_hz = settings.doppler_hz
        spread_samples = settings.delay_spread_s * rate_hz
        if spread_samples < 1e-3:
            return
        # Powers q^n have the rms spread √q / (1 − q). The line ends 50 dB down.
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
    """The paper's cell, with gain 1 at its edge before shadowing. The weakest user is first."""

    by_gain = True
    paper_gain = CELL_RADIUS_M**-CELL_EXPONENT

    def user_powers(self) -> None:
        return None

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        drops = (count, self.shape[0])
        distance = np.sqrt(rng.uniform((CELL_NEAREST_M / CELL_RADIUS_M) ** 2, 1, drops))
        shadowing = 10 ** (rng.normal(0, CELL_SHADOWING_DB, drops) / 10)
        amplitude = np.sqrt(distance**-CELL_EXPONENT * shadowing).astype(np.float32)
        taps = super()._draw(rng, count) * amplitude[..., None, None, None]
        order = np.argsort((np.abs(taps) ** 2).sum(axis=(2, 3, 4)), axis=1)
        return taps[np.arange(count)[:, None], order]


class Snapshots(ChannelModel):
    """Given channels, played in a loop: in their own order, or in ``spread_order``."""

    is_spread = False

    def __init__(self, settings: "ChannelSettings", shape: Shape, rate_hz: float) -> None:
        super().__init__(settings, shape, rate_hz)
        self.snapshots = snapshots = self._snapshots(settings, rate_hz)
        self.period = len(snapshots)
        self.fading = len(snapshots) > 1
        self.tap_powers = (np.abs(snapshots) ** 2).mean(axis=(0, 1, 2, 3), dtype=np.float64)

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        blocks = np.arange(first, first + count)
        period = len(self.snapshots)
        return self.snapshots[spread_order(blocks, period) if self.is_spread else blocks % period]

    def band_power(self) -> float:
        return float(self._band_powers.mean())

    def user_powers(self) -> NDArray[np.float64]:
        return self._band_powers * self.user_amplitudes**2

    @cached_property
    def _band_powers(self) -> NDArray[np.float64]:
        return band_powers(self.snapshots)

    @abstractmethod
    def _snapshots(self, settings: "ChannelSettings", rate_hz: float) -> Taps:
        """The channels, which are not written to."""


class Awgn(Snapshots):
    """Rows of the DFT matrix. Each further round of them gets a chirp, so that none repeats."""

    def _snapshots(self, settings: "ChannelSettings", rate_hz: float) -> Taps:
        users, rx, tx = self.shape
        rounds, row = np.divmod(np.arange(users * rx)[:, None], tx)
        port = np.arange(tx)
        cycles = row * port / tx + rounds * port**2 * (np.sqrt(5) - 1) ** 4 / 16
        return np.exp(2j * np.pi * cycles).astype(np.complex64).reshape(1, *self.shape, 1)


class Drawn(ChannelModel):
    """Channels from a plug-in: a function of a generator, users, rx and tx, which gives one draw.

    A few trial draws tell its taps and their powers, and whether it fades.
    """

    def __init__(self, settings: "ChannelSettings", shape: Shape, rate_hz: float) -> None:
        super().__init__(settings, shape, rate_hz)
        self._name = name = settings.model
        if not isinstance(name, Plugin) or name.function is None:
            raise SettingError(f"hw loads no plug-in by name; give the function behind {name}")
        self._function = name.function
        self._taps = 0
        trial = self._draw(np.random.default_rng(0), _TRIAL_DRAWS)
        self.fading = bool((trial != trial[0]).any())
        self.tap_powers = (np.abs(trial) ** 2).mean(axis=(0, 1, 2, 3), dtype=np.float64)
        if not self.tap_powers.any():
            raise SettingError(f"channel.model = {name} gave only zeros; give it unit mean power")

    def _draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        return np.stack([self._one(rng) for _ in range(count)])

    def user_powers(self) -> None:
        return None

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


def frequency_response(taps: Taps, cycles_per_sample: ArrayLike) -> NDArray[np.complex128]:
    """``H(f) = Σ h[d] exp(−2πj f d)`` of ``[count, users, rx, tx, taps]``.

    Args:
        cycles_per_sample: ``[frequencies]``, or ``[count, frequencies]``.

    Returns:
        ``[count, frequencies, users, rx, tx]``.
    """
    delays = np.arange(taps.shape[-1])[:, None]
    phasors = np.exp(-2j * np.pi * delays * np.asarray(cycles_per_sample)[..., None, :])
    response = taps.reshape(len(taps), -1, len(delays)) @ phasors
    return np.moveaxis(response.reshape(*taps.shape[:-1], -1), -1, 1)


def band_powers(taps: Taps) -> NDArray[np.float64]:
    """Each user's mean ``|H(f)|²`` in the signal's band, of ``[count, users, rx, tx, taps]``."""
    delays = np.arange(taps.shape[-1])
    # The mean of exp(−2πj f (m − n)) over the band, for taps m and n.
    overlaps = np.sinc(2 * BAND_EDGE * np.subtract.outer(delays, delays))
    powers = []
    for user in range(taps.shape[1]):
        rows = taps[:, user].astype(np.complex128).reshape(-1, len(delays))
        powers.append(np.vecdot(rows, rows @ overlaps).real.mean())
    return np.array(powers)


def spread_order(blocks: NDArray[np.int64], period: int) -> NDArray[np.int64]:
    """The snapshot of each block, such that any run of blocks is spread over all ``period``.

    Each ``period`` blocks in a row use every snapshot once. A file that drifts is then sampled
    evenly, however soon a sweep stops.
    """
    stride = next(n for n in itertools.count(round(period * 0.618)) if math.gcd(n, period) == 1)
    return blocks % period * stride % period


def spread_out(model: ChannelModel) -> ChannelModel:
    """The model with its snapshots, if it has any, in ``spread_order``."""
    if isinstance(model, Snapshots):
        model = copy.copy(model)
        model.is_spread = True
    return model
