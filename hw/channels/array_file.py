"""The numeric arrays in a .npy, .npz or .mat file."""

from pathlib import Path

import numpy as np

from hw import mat_file
from hw.errors import SettingError

MAX_FILE_BYTES = 2**30


def read_arrays(path: Path) -> dict[str, np.ndarray]:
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
    if unpacked_bytes > MAX_FILE_BYTES:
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
