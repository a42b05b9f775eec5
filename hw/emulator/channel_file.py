"""Channels from a file."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from hw.emulator.channels import MAX_TAPS, Shape, Taps
from hw.errors import SettingError

MAX_FILE_BYTES = 2**30


def read_snapshots(path: Path, shape: Shape) -> Taps:
    """``[snapshots, users, rx, tx, taps]``, checked against the array. Do not write to it."""
    if not path.is_file():
        raise SettingError(f"channel.path: {path} is not a file; give the path of a .npy file")
    status = path.stat()
    return _read(path, shape, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=1)  # a sweep asks again for each block
def _read(path: Path, shape: Shape, _state: tuple[int, ...]) -> Taps:
    where = f"channel.path: {path}"
    wanted = "save an array of [snapshots, users, rx, tx], or with a last axis of taps"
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
