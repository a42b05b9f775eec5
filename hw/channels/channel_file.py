"""Channels from a file, in the layouts that people keep them in."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hw.channels.array_file import read_arrays
from hw.channels.models import MAX_TAPS, Shape, Taps
from hw.channels.tap_fit import fitted_taps
from hw.errors import SettingError

# What follows the axes [snapshots, users, rx, tx].
Layout = Literal["taps", "frequency", "real-imag", "taps-real-imag", "frequency-real-imag"]

# Of the files that --save-channel writes.
CHANNEL_FORMAT = 1

# The outermost data subcarriers of any frame, as a share of the sample rate.
_BAND_EDGE = 13 / 32
_MOST_FREQUENCIES = 256
_WORST_FIT = 0.05


@dataclass(frozen=True)
class ChannelFile:
    """A file, the array that it must fit, and the keys of ``[channel]`` that say how to read it."""

    path: Path
    shape: Shape
    sample_rate_hz: float
    layout: Layout | None
    frequency_hz: tuple[float, ...] | None
    variable: str | None
    normalize: bool

    def read(self) -> Taps:
        """``[snapshots, users, rx, tx, taps]``. Do not write to it."""
        if not self.path.is_file():
            raise self._error("is not a file; give the path of a .npy, .npz or .mat file")
        status = self.path.stat()
        return _remembered(self, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))

    def _snapshots(self) -> Taps:
        arrays = read_arrays(self.path)
        if "frequency_hz" in arrays and np.max(arrays.get("format", 0)) > CHANNEL_FORMAT:
            raise self._error("is of a newer format than this program reads; upgrade lsa-pdma")
        frequencies = self.frequency_hz or arrays.get("frequency_hz")
        layout = self.layout or ("frequency" if frequencies is not None else None)
        values = self._complex(self._chosen(arrays), layout)
        if layout is None and _is_smooth(values):
            raise self._error(
                f"has a last axis of {values.shape[-1]} that looks like a frequency response; set "
                'channel.layout = "frequency" and channel.frequency_hz, or if it is delay, '
                'channel.layout = "taps"'
            )
        if layout is not None and layout.startswith("frequency"):
            values = self._as_taps(values, frequencies)
        if values.shape[-1] > MAX_TAPS:
            raise self._error(
                f"has {values.shape[-1]} taps, and the limit is {MAX_TAPS}; if the last axis is "
                'not delay in samples, set channel.layout = "frequency"'
            )
        if self.normalize:
            power = (np.abs(values).astype(np.float64) ** 2).sum(axis=-1).mean()
            values = (values / np.sqrt(power)).astype(np.complex64)
        return values

    def _chosen(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        if self.variable is not None and self.variable not in arrays:
            held = ", ".join(filter(None, arrays)) or "one array without a name"
            raise self._error(
                f"has no {self.variable!r}; correct channel.variable, for it holds {held}"
            )
        names = [name for name in arrays if name not in ("frequency_hz", "snr_db", "format")]
        names = (
            [self.variable] if self.variable else [n for n in names if arrays[n].ndim > 2] or names
        )
        if len(names) != 1:
            raise self._error(
                f"holds {', '.join(names) or 'no array'}; name one in channel.variable"
            )
        return arrays[names[0]]

    def _complex(self, stored: np.ndarray, layout: str | None) -> Taps:
        """The checked values as ``[snapshots, users, rx, tx, last]``."""
        held = f"holds {stored.dtype} {list(stored.shape)}"
        if self.path.suffix.lower() == ".mat" and stored.ndim < 4:  # MATLAB drops trailing ones
            stored = stored.reshape(*stored.shape, *[1] * (4 - stored.ndim))
        paired = stored.dtype.kind in "iuf" and stored.ndim in (5, 6) and stored.shape[-1] == 2
        if layout is not None and layout.endswith("real-imag"):
            if not paired or (stored.ndim == 5) != (layout == "real-imag"):
                raise self._error(
                    f"{held}, which is not the layout {layout!r}; correct channel.layout"
                )
            stored = stored[..., 0] + 1j * stored[..., 1]
        elif paired and (layout is None or stored.ndim == 6):
            named = '"real-imag", or for two real taps "taps"'
            named = named if stored.ndim == 5 else '"taps-real-imag" or "frequency-real-imag"'
            raise self._error(
                f"{held}, whose last axis looks like real and imaginary parts; set "
                f"channel.layout = {named}"
            )
        if stored.dtype.kind not in "iufc" or stored.ndim not in (4, 5) or stored.size == 0:
            raise self._error(
                f"{held}; save an array of [snapshots, users, rx, tx], or with a last axis of taps"
            )
        if stored.shape[1:4] != self.shape:
            users, rx, tx = stored.shape[1:4]
            raise self._error(
                f"is for array.users = {users}, array.rx_antennas = {rx} and array.tx_antennas = "
                "{}, but they are {}, {} and {}; make them agree".format(tx, *self.shape)
            )
        with np.errstate(over="ignore"):
            values = np.array(stored, dtype=np.complex64, order="C").reshape(*stored.shape[:4], -1)
        if not np.isfinite(values).all():
            raise self._error("holds NaN or infinity; remove those snapshots")
        if not values.any():
            raise self._error("holds only zeros; scale its entries to unit mean power")
        return values

    def _as_taps(self, response: Taps, frequencies: ArrayLike | None) -> Taps:
        count = response.shape[-1]
        given = np.ravel(np.real(() if frequencies is None else frequencies)).astype(float)
        given = np.linspace(given[0], given[1], count) if len(given) == 2 else given
        if len(np.unique(given[np.isfinite(given)])) != count or len(given) != count or count < 2:
            raise self._error(
                f"has {count} frequencies on its last axis; list that many different ones in "
                "channel.frequency_hz, or the lowest and the highest if they are evenly spaced"
            )
        if given.min() > np.ptp(given):  # absolute, and not from the carrier
            given = given - (given.min() + given.max()) / 2
        cycles = given / self.sample_rate_hz
        spacing, inside = np.median(np.diff(np.sort(cycles))), np.flatnonzero(np.abs(cycles) <= 0.5)
        if min(-cycles.min(), cycles.max()) + spacing < _BAND_EDGE - 1e-9 or len(inside) < 2:
            raise self._error(
                f"has {len(inside)} frequencies within the signal's band of "
                f"±{_BAND_EDGE * self.sample_rate_hz / 1e6:.4g} MHz, and spans "
                f"{given.min() / 1e6:.4g} to {given.max() / 1e6:.4g} MHz; set radio.sample_rate_hz "
                "so that it covers the band, or correct channel.frequency_hz"
            )
        inside = inside[:: -(-len(inside) // _MOST_FREQUENCIES)]
        taps, missed = fitted_taps(response[..., inside], cycles[inside])
        if not missed < _WORST_FIT:
            raise self._error(
                f"is not smooth across its frequencies: taps miss {missed:.0%} of its power; check "
                "that channel.frequency_hz is in the order of the last axis"
            )
        return taps

    def _error(self, fault: str) -> SettingError:
        return SettingError(f"channel.path: {self.path} {fault}")


@lru_cache(maxsize=2)  # a sweep asks again for each fading block
def _remembered(file: ChannelFile, _state: tuple[int, ...]) -> Taps:
    return file._snapshots()


def _is_smooth(values: Taps) -> bool:
    """Whether the last axis is even in power and each value like the next, as no taps are."""
    if values.shape[-1] < 6:
        return False
    rows = values.reshape(-1, values.shape[-1])[:4096].astype(np.complex128)
    power = (np.abs(rows) ** 2).sum(axis=0)
    alike = np.abs(np.vecdot(rows[:, :-1], rows[:, 1:])).sum() / (power.sum() + 1e-300)
    return bool(alike > 0.6 and np.median(power) > power.max() / 5)


def replay_snr_db(path: Path) -> float | None:
    """The SNR at which a saved channel's replay equals its measurement, if the file states one."""
    with suppress(Exception), np.load(path, allow_pickle=False) as archive:
        return round(float(archive["snr_db"]), 2)
    return None
