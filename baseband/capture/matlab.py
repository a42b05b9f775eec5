"""Samples in MAT files."""

from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from baseband.capture.archive import check_free_space
from baseband.capture.recording import Recording
from baseband.capture.variables import StoredArray, Variable, matrix_axes, read_variables
from baseband.errors import InputError
from hw import mat_file

if TYPE_CHECKING:
    import h5py

_CACHE_BYTES = 32 << 20
_PIECE_VALUES = 1 << 20


def read_mat(path: Path, names: str | None, scratch: Path, *, hdf5: bool) -> Recording:
    """The samples of a file of level 5 or of version 7.3, or its arrays with these ``names``."""
    try:
        if not hdf5:
            return read_variables(list(map(_level5, mat_file.level5_arrays(path))), names, scratch)
        import h5py  # It is slow to import.

        with mat_file.reporting_damage():
            file = h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHE_BYTES)
        with file:
            variables = [_hdf5(name, each) for name, each in mat_file.hdf5_arrays(file).items()]
            return read_variables(variables, names, scratch)
    except mat_file.MatFileError as error:
        raise InputError(str(error)) from None


def _level5(array: mat_file.MatArray) -> Variable:
    def copy(target: IO[bytes]) -> StoredArray:
        check_free_space(array.unpacked_bytes, array.stored_bytes)
        parts = np.ascontiguousarray(array.read())
        target.write(parts.data)
        return StoredArray(array.shape, parts.dtype, array.is_complex, column_major=True)

    return Variable(array.name, array.shape, array.is_complex, copy)


def _hdf5(name: str, dataset: "h5py.Dataset") -> Variable:
    is_complex = dataset.dtype.kind in "cV"  # MATLAB saves a record of "real" and "imag".

    def copy(target: IO[bytes]) -> StoredArray:
        mat_file.check_storage(dataset)
        check_free_space(dataset.nbytes)
        count, width, _ = matrix_axes(dataset.shape)
        axis, step = int(np.argmax(dataset.shape or [1])), _PIECE_VALUES // width
        for start in range(0, count, step):
            piece = (slice(None),) * axis + (slice(start, start + step),)
            with mat_file.reporting_damage():
                values = np.atleast_1d(dataset[piece if dataset.shape else ()])
            if values.dtype.names:
                values = np.stack([values["real"], values["imag"]], axis=-1)
            target.write(np.moveaxis(values, axis, 0).tobytes())
        return StoredArray((count, width), values.real.dtype, is_complex, column_major=False)

    return Variable(name, dataset.shape[::-1], is_complex, copy)
