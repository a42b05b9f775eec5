"""The numeric arrays in a .npy, .npz or .mat file."""

import zipfile
from pathlib import Path

import numpy as np

from hw.errors import SettingError

MAX_FILE_BYTES = 2**30


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """The file's arrays by name. That of a .npy file has the name "". Nothing is unpickled."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
        if _unpacked_bytes(path, start) > MAX_FILE_BYTES:
            raise SettingError("is over the limit of 1 GiB; keep fewer snapshots")
        if start.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                return dict(archive)
        if start.startswith(b"MATLAB"):
            return _matlab_arrays(path)
        return {"": np.lib.format.open_memmap(path, mode="r")}
    except SettingError:
        raise
    except Exception as error:  # each reader has errors of its own for a damaged file
        raise SettingError(
            f"is not a whole .npy, .npz or .mat file of numbers ({error}); save an array "
            "of [snapshots, users, rx, tx], or with a last axis of taps, with numpy.save"
        ) from None


def _unpacked_bytes(path: Path, start: bytes) -> int:
    if not start.startswith(b"PK"):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _matlab_arrays(path: Path) -> dict[str, np.ndarray]:
    import h5py
    from scipy.io import loadmat

    if not h5py.is_hdf5(path):
        return {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    arrays, total_bytes = {}, 0
    with h5py.File(path, "r") as file:
        for name in file:
            # Any other kind of link can lead to another file.
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            dataset = file[name]
            if not isinstance(dataset, h5py.Dataset) or dataset.external:
                continue
            total_bytes += dataset.nbytes
            if total_bytes > MAX_FILE_BYTES:
                raise ValueError("it unpacks to over 1 GiB")
            value = np.asarray(dataset[()]).T
            arrays[name] = value["real"] + 1j * value["imag"] if value.dtype.names else value
    return arrays
