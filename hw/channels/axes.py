"""The axes of a stored array, and how they become ``[snapshots, users, rx, tx, last]``."""

import math
from itertools import combinations
from typing import Literal, get_args

import numpy as np

from hw.channels.models import Shape
from hw.errors import SettingError

Axis = Literal["snapshot", "user", "rx", "tx", "frequency", "tap", "part"]
Axes = tuple[Axis, ...]
Layout = Literal["taps", "frequency", "real-imag", "taps-real-imag", "frequency-real-imag"]

FLAT: Axes = ("snapshot", "user", "rx", "tx")
# Each value of channel.layout is short for a value of channel.axes.
LAYOUTS: dict[Layout, Axes] = {
    "taps": (*FLAT, "tap"),
    "frequency": (*FLAT, "frequency"),
    "real-imag": (*FLAT, "part"),
    "taps-real-imag": (*FLAT, "tap", "part"),
    "frequency-real-imag": (*FLAT, "frequency", "part"),
}
_ORDER: Axes = get_args(Axis)
_MAX_AXES = 12


def check_axes(axes: Axes, layout: Layout | None) -> None:
    """Raise ``ValueError`` if no array can have these axes, or ``layout`` contradicts them."""
    if "frequency" in axes and "tap" in axes:
        raise ValueError('channel.axes has both "frequency" and "tap"; a file has only one')
    for name in ("frequency", "tap", "part"):
        if axes.count(name) > 1:
            raise ValueError(f'channel.axes has "{name}" more than once; name it once')
    if layout is not None and set(axes) - {*FLAT, "tap"} != set(LAYOUTS[layout]) - {*FLAT, "tap"}:
        raise ValueError(f'channel.axes contradicts layout = "{layout}"; leave out channel.layout')


def without_spare_axes(stored: np.ndarray, axes: Axes, shape: Shape) -> np.ndarray:
    """Drop the axes of size 1 that ``axes`` does not name, if only one way to do so fits."""
    spare = stored.ndim - len(axes)
    if spare <= 0 or stored.ndim > _MAX_AXES:
        return stored
    ones = [index for index, size in enumerate(stored.shape) if size == 1]
    candidates = {stored.squeeze(dropped).shape for dropped in combinations(ones, spare)}
    fitting = [sizes for sizes in candidates if _fits(sizes, axes, shape)]
    if len({_merged_sizes(sizes, axes) for sizes in fitting}) != 1:
        return stored
    return stored.reshape(fitting[0])


def arranged(stored: np.ndarray, axes: Axes, shape: Shape) -> np.ndarray:
    """A complex copy as ``[snapshots, users, rx, tx, taps or frequencies]``.

    Axes with the same name are joined, with the first of them varying slowest.
    """
    if not _fits(stored.shape, axes, shape):
        raise SettingError(_shape_fault(stored, axes, shape))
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
        values = np.array(values, dtype=np.complex64, order="C")
    return values.reshape(_merged_sizes(stored.shape, axes)[0], *shape, -1)


def _merged_sizes(sizes: tuple[int, ...], axes: Axes) -> tuple[int, ...]:
    """The size of each axis of ``_ORDER``, which is 1 if it is not named."""
    named = list(zip(axes, sizes, strict=True))
    return tuple(math.prod(size for axis, size in named if axis == name) for name in _ORDER)


def _fits(sizes: tuple[int, ...], axes: Axes, shape: Shape) -> bool:
    if len(sizes) != len(axes):
        return False
    _, users, rx, tx, _, _, parts = _merged_sizes(sizes, axes)
    return (users, rx, tx) == shape and (parts == 2 or "part" not in axes)


def _shape_fault(stored: np.ndarray, axes: Axes, shape: Shape) -> str:
    """It suggests no size for ``[array]``: with that size, a misread file would run."""
    users, rx, tx = shape
    return (
        f"has the shape {list(stored.shape)}, but the axes expected are [{', '.join(axes)}], with "
        f"{users} user(s), {rx} rx and {tx} tx as in [array]; set channel.axes to the file's own "
        f"order, from {', '.join(_ORDER[:-1])} and part (real and imaginary), or use a file that "
        "was made for this array"
    )
