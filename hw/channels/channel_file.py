"""Channels from a file, in the layouts that other tools save."""

import math
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from hw import mat_file
from hw.channels.models import MAX_TAPS, Shape, Site, Snapshots, Taps, band_powers
from hw.channels.response import check_values, looks_like_response, response_taps
from hw.errors import SettingError

if TYPE_CHECKING:
    from hw.channels.settings import ChannelSettings

Axis = Literal["snapshot", "user", "rx", "tx", "frequency", "tap", "part"]
Axes = tuple[Axis, ...]
Layout = Literal["taps", "frequency", "real-imag", "taps-real-imag", "frequency-real-imag"]

# The version of the files that --save-channel writes.
CHANNEL_FORMAT = 1

_MAX_FILE_BYTES = 2**30
_ORDER: Axes = get_args(Axis)
_FLAT: Axes = ("snapshot", "user", "rx", "tx")
# Each value of channel.layout is short for a value of channel.axes.
_LAYOUTS: dict[Layout, Axes] = {
    "taps": (*_FLAT, "tap"),
    "frequency": (*_FLAT, "frequency"),
    "real-imag": (*_FLAT, "part"),
    "taps-real-imag": (*_FLAT, "tap", "part"),
    "frequency-real-imag": (*_FLAT, "frequency", "part"),
}


class FromFile(Snapshots):
    """The channels in ``channel.path``."""

    keys = ("path", "layout", "frequency_hz", "variable", "normalize", "axes")

    def __init__(self, site: Site) -> None:
        settings, path = site.settings, Path(site.settings.path or "")
        keys = settings.model_construct(**{key: getattr(settings, key) for key in self.keys})
        try:
            if not path.is_file():
                raise SettingError("is not a file; give the path of a .npy, .npz or .mat file")
            status = path.stat()
            version = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            taps, is_response = _read(path, version, keys, site.shape, site.sample_rate_hz)
        except SettingError as fault:
            raise SettingError(f"channel.path: {path} {fault}") from None
        super().__init__(site, taps)
        self.needs_sample_rate = is_response


def replay_snr_db(path: Path) -> float | None:
    """The SNR at which a saved channel's replay equals its measurement, if the file states one."""
    with suppress(Exception), np.load(path, allow_pickle=False) as archive:
        return round(float(archive["snr_db"]), 2)
    return None


@lru_cache(maxsize=2)  # A sweep asks again for each fading block.
def _read(
    path: Path, _version: tuple[int, ...], keys: "ChannelSettings", shape: Shape, rate_hz: float
) -> tuple[Taps, bool]:
    """``[snapshots, users, rx, tx, taps]``, and whether they come from a frequency response."""
    arrays = _arrays_in(path)
    saved = "frequency_hz" in arrays and "format" in arrays
    if saved and np.max(arrays["format"]) > CHANNEL_FORMAT:
        raise SettingError("is of a newer format than this program reads; upgrade lsa-pdma")
    frequency_hz = keys.frequency_hz or arrays.get("frequency_hz", ())
    stored = _chosen(arrays, keys.variable)
    layout = keys.layout or ("frequency" if np.size(frequency_hz) else None)
    axes = keys.axes or _axes_of(stored, layout)
    if path.suffix.lower() == ".mat":  # MATLAB drops trailing axes of size 1.
        stored = stored.reshape(stored.shape + (1,) * (len(axes) - stored.ndim))
    taps = _arranged(stored, axes, shape)
    if "frequency" in axes:
        taps = response_taps(taps, frequency_hz, rate_hz, check=not saved)
    else:
        _check_taps(taps, keys)
    if keys.normalize:
        taps = (taps / np.sqrt(band_powers(taps).mean())).astype(np.complex64)
    return taps, "frequency" in axes


def _arrays_in(path: Path) -> dict[str, np.ndarray]:
    """The file's arrays by name. That of a .npy file has the name "". Nothing is unpickled."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
        if start.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                _check_size(sum(member.file_size for member in archive.zip.infolist()))
                return dict(archive)
        if start.startswith(b"MATLAB"):
            return _hdf5_arrays(path) if start == b"MATLAB 7" else _level5_arrays(path)
        _check_size(path.stat().st_size)
        return {"": np.lib.format.open_memmap(path, mode="r")}
    except SettingError:
        raise
    except mat_file.MatFileError as error:
        raise SettingError(f"cannot be read: {error}") from None
    except Exception as error:  # each reader raises different errors for a damaged file
        raise SettingError(
            f"is not a whole .npy, .npz or .mat file of numbers ({error}); save an array "
            "of [snapshots, users, rx, tx], or with a last axis of taps, with numpy.save"
        ) from None


def _check_size(unpacked_bytes: int) -> None:
    if unpacked_bytes > _MAX_FILE_BYTES:
        raise SettingError("is over the limit of 1 GiB; keep fewer snapshots")


def _level5_arrays(path: Path) -> dict[str, np.ndarray]:
    stored = [each for each in mat_file.level5_arrays(path) if not each.name.startswith("__")]
    _check_size(sum(each.unpacked_bytes for each in stored))
    arrays = {}
    for each in stored:
        parts = each.read()
        values = parts[:, 0] + 1j * parts[:, 1] if each.is_complex else parts[:, 0]
        arrays[each.name] = values.reshape(each.shape, order="F")
    return arrays


def _hdf5_arrays(path: Path) -> dict[str, np.ndarray]:
    import h5py

    arrays = {}
    with h5py.File(path, "r") as file:
        datasets = mat_file.hdf5_arrays(file)
        _check_size(sum(each.nbytes for each in datasets.values()))
        for name, dataset in datasets.items():
            mat_file.check_storage(dataset)
            values = np.asarray(dataset[()]).T
            arrays[name] = values["real"] + 1j * values["imag"] if values.dtype.names else values
    return arrays


def _chosen(arrays: dict[str, np.ndarray], variable: str | None) -> np.ndarray:
    """The array that holds the channel."""
    if variable is None:
        names = [name for name in arrays if name not in ("frequency_hz", "snr_db", "format")]
        names = [name for name in names if arrays[name].size > 1] or names
        names = [name for name in names if arrays[name].ndim > 2] or names
        if len(names) != 1:
            held = ", ".join(names) or "no array"
            raise SettingError(f"holds {held}; name one in channel.variable")
        variable = names[0]
    if variable not in arrays:
        held = ", ".join(filter(None, arrays)) or "one array without a name"
        raise SettingError(f"has no {variable!r}, only {held}; correct channel.variable")
    stored = arrays[variable]
    if stored.dtype.kind not in "iufc" or stored.size == 0:
        raise SettingError(
            f"holds {stored.dtype} {list(stored.shape)}; save an array of numbers, such as "
            "[snapshots, users, rx, tx]"
        )
    return stored


def _axes_of(stored: np.ndarray, layout: Layout | None) -> Axes:
    """The axes that ``channel.layout`` means, also when it is not set."""
    if layout is None and stored.dtype.kind != "c" and stored.shape[len(_FLAT) :] == (2,):
        raise SettingError(
            f"holds real {list(stored.shape)}, whose last axis looks like real and imaginary "
            'parts; set channel.layout = "real-imag", or for two real taps "taps"'
        )
    if layout in (None, "taps") and stored.ndim <= len(_FLAT):
        return _FLAT
    return _LAYOUTS[layout or "taps"]


def _arranged(stored: np.ndarray, axes: Axes, shape: Shape) -> Taps:
    """A complex copy as ``[snapshots, users, rx, tx, taps or frequencies]``.

    Axes with the same name are joined, with the first of them varying slowest.
    """
    named = list(zip(axes, stored.shape, strict=False))
    sizes = tuple(math.prod(size for axis, size in named if axis == name) for name in _ORDER)
    parts = 2 if "part" in axes else 1
    if stored.ndim != len(axes) or sizes[1:4] != shape or sizes[-1] != parts:
        # This suggests no size for [array]: with that size, a misread file would run.
        raise SettingError(
            f"has the shape {list(stored.shape)}, but the axes expected are [{', '.join(axes)}], "
            f"with {shape[0]} user(s), {shape[1]} rx and {shape[2]} tx as in [array]; set "
            f"channel.axes to the file's own order, from {', '.join(_ORDER[:-1])} and part (real "
            "and imaginary), or use a file that was made for this array"
        )
    if "part" in axes and stored.dtype.kind == "c":
        raise SettingError(
            "is complex already, so it has no axis of real and imaginary parts; correct "
            "channel.axes or channel.layout"
        )
    order = sorted(range(len(axes)), key=lambda index: _ORDER.index(axes[index]))
    values = stored.transpose(order)
    with np.errstate(over="ignore", invalid="ignore"):
        if "part" in axes:
            values = values[..., 0] + 1j * values[..., 1]
        return np.array(values, dtype=np.complex64, order="C").reshape(*sizes[:4], -1)


def _check_taps(taps: Taps, keys: "ChannelSettings") -> None:
    check_values(taps)
    if keys.axes and keys.frequency_hz:
        raise SettingError(
            'has no "frequency" in channel.axes; name that axis, or leave out channel.frequency_hz'
        )
    if not (keys.axes or keys.layout) and looks_like_response(taps):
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
