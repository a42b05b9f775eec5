"""Samples in MAT files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from baseband.capture.archive import check_free_space
from baseband.capture.recording import Recording
from baseband.capture.samples import SampleFile, Table, centred
from baseband.capture.variables import StoredArray, Variable, matrix_axes, read_variables
from baseband.errors import InputError
from baseband.notices import Notice
from hw import mat_file

if TYPE_CHECKING:
    import h5py

_CACHE_BYTES = 32 << 20


def is_mat(start: bytes) -> bool:
    """Whether a file's first bytes are those of a MAT file of level 5."""
    return start[124:128] in (b"\0\1IM", b"\1\0MI")


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except mat_file.MatFileError as error:
        raise InputError(str(error)) from None


@_as_input_error()
def read_mat(path: Path, names: str | None, scratch: Path) -> Recording:
    """The samples of a level 5 file, or its arrays with these ``names``.

    They are copied into the folder ``scratch``, so that workers can read them in pieces.
    """

    def copy(array: mat_file.MatArray) -> tuple[SampleFile, list[Notice]]:
        check_free_space(array.unpacked_bytes, array.stored_bytes, scratch)
        parts, target = array.read(), scratch / f"array at {array.offset}"
        parts.tofile(target)
        stored = StoredArray(array.shape, parts.dtype, array.is_complex, column_major=True)
        return stored.samples(target, 0, parts.nbytes)

    def scalar(array: mat_file.MatArray) -> float:
        return float(array.read()[:, 0].sum())

    variables = [
        Variable(each.name, each.shape, each.is_complex, partial(copy, each), partial(scalar, each))
        for each in mat_file.level5_arrays(path)
    ]
    return read_variables(variables, names)


@contextmanager
def open_mat73(path: Path, names: str | None) -> Iterator[Recording]:
    """The samples of a version 7.3 file, or its arrays with these ``names``, read in place."""
    import h5py  # It is slow to import.

    with _as_input_error():
        with mat_file.reporting_damage():
            file = h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHE_BYTES)
        with file:
            arrays = mat_file.hdf5_arrays(file)
            yield read_variables([_variable(name, each) for name, each in arrays.items()], names)


def _variable(name: str, dataset: "h5py.Dataset") -> Variable:
    no_parts = _parts(np.zeros(0, dataset.dtype))
    part_count = no_parts.shape[1]

    def open_samples() -> tuple[SampleFile, list[Notice]]:
        mat_file.check_storage(dataset)
        count, width, _ = matrix_axes(dataset.shape)
        table = _DatasetTable(no_parts.dtype, range(width * part_count), dataset)
        return SampleFile((table,), count), []

    def scalar() -> float:
        mat_file.check_storage(dataset)
        return float(_parts(np.ravel(dataset[()]))[0, 0])

    return Variable(name, dataset.shape[::-1], part_count == 2, open_samples, scalar)


def _parts(values: np.ndarray) -> np.ndarray:
    """``values`` with a last axis of the real part, and of the imaginary part if they have one."""
    if values.dtype.names:
        return np.stack([values["real"], values["imag"]], axis=-1)
    if values.dtype.kind == "c":
        return np.stack([values.real, values.imag], axis=-1)
    return values[..., None]


@dataclass(frozen=True)
class _DatasetTable(Table):
    dataset: "h5py.Dataset"

    def rows(self, start: int, count: int) -> np.ndarray:
        axis = int(np.argmax(self.dataset.shape))
        with _as_input_error(), mat_file.reporting_damage():
            values = self.dataset[(slice(None),) * axis + (slice(start, start + count),)]
        return centred(_parts(np.moveaxis(values, axis, 0)).reshape(count, len(self.parts)))
