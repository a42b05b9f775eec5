"""Channels from a file, in the layouts that people keep them in."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hw.channels.array_file import read_arrays
from hw.channels.axes import FLAT, LAYOUTS, Axes, Layout, arranged, without_spare_axes
from hw.channels.models import MAX_TAPS, Shape, Taps, band_powers
from hw.channels.response import check_values, looks_like_response, response_taps
from hw.errors import SettingError

# The version of the files that --save-channel writes.
CHANNEL_FORMAT = 1


class FileTaps(NamedTuple):
    """``[snapshots, users, rx, tx, taps]``, and whether they come from a frequency response."""

    taps: Taps
    fitted: bool


@dataclass(frozen=True)
class ChannelFile:
    """A file, the array that it must fit, and the keys of ``[channel]`` that say how to read it."""

    path: Path
    shape: Shape
    sample_rate_hz: float
    axes: Axes | None
    layout: Layout | None
    frequency_hz: tuple[float, ...] | None
    variable: str | None
    normalize: bool

    def read(self) -> FileTaps:
        """The file's channels. Do not write to them."""
        try:
            if not self.path.is_file():
                raise SettingError("is not a file; give the path of a .npy, .npz or .mat file")
            status = self.path.stat()
            return _cached_taps(self, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        except SettingError as fault:
            raise SettingError(f"channel.path: {self.path} {fault}") from None

    def _taps(self) -> FileTaps:
        arrays = read_arrays(self.path)
        saved = "frequency_hz" in arrays and "format" in arrays
        if saved and np.max(arrays["format"]) > CHANNEL_FORMAT:
            raise SettingError("is of a newer format than this program reads; upgrade lsa-pdma")
        frequency_hz = self.frequency_hz or arrays.get("frequency_hz", ())
        stored = self._chosen(arrays)
        axes = self._axes_of(stored, has_frequencies=np.size(frequency_hz) > 0)
        if self.path.suffix.lower() == ".mat":  # MATLAB drops trailing axes of size 1.
            stored = stored.reshape(stored.shape + (1,) * (len(axes) - stored.ndim))
        if self.axes:
            stored = without_spare_axes(stored, axes, self.shape)
        taps = arranged(stored, axes, self.shape)
        if "frequency" in axes:
            taps = response_taps(taps, frequency_hz, self.sample_rate_hz, check=not saved)
        else:
            self._check_taps(taps)
        if self.normalize:
            taps = (taps / np.sqrt(band_powers(taps).mean())).astype(np.complex64)
        return FileTaps(taps, fitted="frequency" in axes)

    def _chosen(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        """The array that holds the channel."""
        if self.variable is not None and self.variable not in arrays:
            held = ", ".join(filter(None, arrays)) or "one array without a name"
            raise SettingError(f"has no {self.variable!r}, only {held}; correct channel.variable")
        if self.variable is not None:
            names = [self.variable]
        else:
            names = [name for name in arrays if name not in ("frequency_hz", "snr_db", "format")]
            names = [name for name in names if arrays[name].size > 1] or names
            names = [name for name in names if arrays[name].ndim > 2] or names
        if len(names) != 1:
            held = ", ".join(names) or "no array"
            raise SettingError(f"holds {held}; name one in channel.variable")
        stored = arrays[names[0]]
        if stored.dtype.kind not in "iufc" or stored.size == 0:
            raise SettingError(
                f"holds {stored.dtype} {list(stored.shape)}; save an array of numbers, such as "
                "[snapshots, users, rx, tx]"
            )
        return stored

    def _axes_of(self, stored: np.ndarray, *, has_frequencies: bool) -> Axes:
        """``channel.axes``, or the axes that ``channel.layout`` or its absence means."""
        if self.axes:
            return self.axes
        layout = self.layout or ("frequency" if has_frequencies else "taps")
        if stored.dtype.kind != "c" and stored.shape[-1:] == (2,) and "part" not in LAYOUTS[layout]:
            fault = f"holds real {list(stored.shape)}, whose last axis looks like real and "
            fault += "imaginary parts; set channel.layout = "
            if stored.ndim == 6:
                raise SettingError(
                    fault + '"taps-real-imag" or "frequency-real-imag", or set channel.axes'
                )
            if stored.ndim == 5 and self.layout is None and not has_frequencies:
                raise SettingError(
                    fault + '"real-imag", or for two real taps "taps", or set channel.axes'
                )
        if layout == "taps" and stored.ndim <= len(FLAT):
            return FLAT
        return LAYOUTS[layout]

    def _check_taps(self, taps: Taps) -> None:
        check_values(taps)
        if self.axes and self.frequency_hz:
            raise SettingError(
                'has no "frequency" in channel.axes; name that axis, or leave out '
                "channel.frequency_hz"
            )
        if not (self.axes or self.layout) and looks_like_response(taps):
            raise SettingError(
                f"has a last axis of {taps.shape[-1]} that looks like a frequency response; set "
                'channel.layout = "frequency" and channel.frequency_hz, or if it is delay, '
                'channel.layout = "taps"'
            )
        if taps.shape[-1] > MAX_TAPS:
            raise SettingError(
                f"has {taps.shape[-1]} taps, and the limit is {MAX_TAPS}; if that axis is not "
                'delay in samples, call it "frequency" in channel.axes'
            )


@lru_cache(maxsize=2)  # A sweep asks again for each fading block.
def _cached_taps(file: ChannelFile, _file_state: tuple[int, ...]) -> FileTaps:
    return file._taps()


def replay_snr_db(path: Path) -> float | None:
    """The SNR at which a saved channel's replay equals its measurement, if the file states one."""
    with suppress(Exception), np.load(path, allow_pickle=False) as archive:
        return round(float(archive["snr_db"]), 2)
    return None
