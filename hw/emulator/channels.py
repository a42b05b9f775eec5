"""Channel models. Each draws ``[count, users, rx, tx, taps]``, with taps one sample apart."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hw.emulator.settings import ChannelSettings
from hw.errors import SettingError

Taps = NDArray[np.complex64]
Shape = tuple[int, int, int]

MAX_TAPS = 256
MAX_FILE_BYTES = 2**30

CELL_RADIUS_M = 800.0
CELL_NEAREST_M = 10.0
CELL_EXPONENT = 3.7
CELL_SHADOWING_DB = 10.0
CELL_EDGE_GAIN = CELL_RADIUS_M**-CELL_EXPONENT


class ChannelModel(ABC):
    """A source of channels for ``(users, rx, tx)`` antennas.

    Attributes:
        fading: Whether the channel changes from one block to the next.
        tap_powers: The mean power of one entry at each delay; for ``cell``, at the edge.
    """

    fading = True

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.tap_powers: NDArray[np.float64] = np.ones(1)

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        """The channels of blocks ``first`` to ``first + count``."""


class Rayleigh(ChannelModel):
    """Independent CN(0, 1) entries."""

    def draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        shape = (count, *self.shape, len(self.tap_powers))
        parts = rng.standard_normal((*shape, 2), dtype=np.float32)
        return parts.view(np.complex64)[..., 0] * np.sqrt(self.tap_powers / 2).astype(np.float32)


class Multipath(Rayleigh):
    """Rayleigh taps whose powers fall exponentially, with a given rms delay spread."""

    def __init__(self, shape: Shape, spread_samples: float) -> None:
        super().__init__(shape)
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

    def draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        drops = (count, self.shape[0])
        distance = np.sqrt(rng.uniform((CELL_NEAREST_M / CELL_RADIUS_M) ** 2, 1, drops))
        shadowing = 10 ** (rng.normal(0, CELL_SHADOWING_DB, drops) / 10)
        amplitude = np.sqrt(distance**-CELL_EXPONENT * shadowing).astype(np.float32)
        taps = super().draw(rng, count) * amplitude[..., None, None, None]
        order = np.argsort((np.abs(taps) ** 2).sum(axis=(2, 3, 4)), axis=1)
        return taps[np.arange(count)[:, None], order]


class Snapshots(ChannelModel):
    """Given channels, played in order and then again from the start."""

    def __init__(self, snapshots: Taps) -> None:
        _, users, rx, tx, _ = snapshots.shape
        super().__init__((users, rx, tx))
        self.snapshots = snapshots
        self.fading = len(snapshots) > 1
        self.tap_powers = (np.abs(snapshots) ** 2).mean(axis=(0, 1, 2, 3), dtype=np.float64)

    def draw(self, rng: np.random.Generator, count: int, first: int = 0) -> Taps:
        return self.snapshots[np.arange(first, first + count) % len(self.snapshots)]


def channel_model(
    settings: ChannelSettings, users: int, rx: int, tx: int, sample_rate_hz: float
) -> ChannelModel:
    """The model that ``settings`` names."""
    shape = (users, rx, tx)
    match settings.model:
        case "awgn":
            return Snapshots(_unit_modulus(shape))
        case "rayleigh":
            return Rayleigh(shape)
        case "cell":
            return Cell(shape)
        case "multipath":
            return Multipath(shape, settings.delay_spread_s * sample_rate_hz)
        case "file":
            return Snapshots(_read_snapshots(Path(settings.path or ""), shape))


def _unit_modulus(shape: Shape) -> Taps:
    """Rows of the DFT matrix. Each further round of them gets a chirp, so that none repeats."""
    users, rx, tx = shape
    rounds, row = np.divmod(np.arange(users * rx)[:, None], tx)
    port = np.arange(tx)
    cycles = row * port / tx + rounds * port**2 * (np.sqrt(5) - 1) ** 4 / 16
    return np.exp(2j * np.pi * cycles).astype(np.complex64).reshape(1, *shape, 1)


def _read_snapshots(path: Path, shape: Shape) -> Taps:
    where = f"channel.path: {path}"
    wanted = "save an array of [snapshots, users, rx, tx], or with a last axis of taps"
    if not path.is_file():
        raise SettingError(f"{where} is not a file; give the path of a .npy file")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise SettingError(f"{where} is over the limit of 1 GiB; keep fewer snapshots")
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, OverflowError) as error:
        raise SettingError(
            f"{where} is not a whole .npy file of numbers ({error}); {wanted}, with numpy.save"
        ) from None
    if stored.dtype.kind not in "iufc" or stored.ndim not in (4, 5) or stored.size == 0:
        raise SettingError(f"{where} holds {stored.dtype} {list(stored.shape)}; {wanted}")
    if stored.shape[1:4] != shape:
        users, rx, tx = stored.shape[1:4]
        raise SettingError(
            f"{where} is for array.users = {users}, array.rx_antennas = {rx} and "
            f"array.tx_antennas = {tx}, but they are {shape[0]}, {shape[1]} and {shape[2]}; "
            "make them agree"
        )
    with np.errstate(over="ignore"):
        snapshots = np.array(stored, dtype=np.complex64).reshape(*stored.shape[:4], -1)
    if snapshots.shape[-1] > MAX_TAPS:
        raise SettingError(
            f"{where} has {snapshots.shape[-1]} taps, and the limit is {MAX_TAPS}; "
            "the last axis is delay in samples, not frequency"
        )
    if not np.isfinite(snapshots).all():
        raise SettingError(f"{where} holds NaN or infinity; remove those snapshots")
    if not snapshots.any():
        raise SettingError(f"{where} holds only zeros; scale its entries to unit mean power")
    return snapshots
