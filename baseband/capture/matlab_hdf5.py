"""A reader of MAT files of version 7.3, which are HDF5. h5py reads them a piece at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from baseband.capture.archive import SMALL_BYTES
from baseband.capture.recording import Recording
from baseband.capture.samples import SampleFile, Table, centred
from baseband.capture.variables import Variable, matrix_axes, read_variables
from baseband.errors import InputError

_CACHE_BYTES = 32 << 20
# HDF5 would look for a plug-in to undo any other filter.
_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
# Deflate packs no better than this, so an array that seems to was never written.
_MOST_PACKING = 1100
_DAMAGED = "the MAT file is cut short or damaged; copy or save it again"


@dataclass(frozen=True)
class _Dataset(Table):
    dataset: h5py.Dataset

    def rows(self, start: int, count: int) -> np.ndarray:
        axis = int(np.argmax(self.dataset.shape))
        try:
            values = self.dataset[(slice(None),) * axis + (slice(start, start + count),)]
        except OSError:
            raise InputError(_DAMAGED) from None
        values = np.moveaxis(values, axis, 0)
        if values.dtype.names:
            values = np.stack([values["real"], values["imag"]], axis=-1)
        elif values.dtype.kind == "c":
            values = np.stack([values.real, values.imag], axis=-1)
        return centred(values.reshape(count, len(self.parts)))


@contextmanager
def open_mat73(path: Path, names: str | None) -> Iterator[Recording]:
    """The file's samples, or the arrays with these ``names``."""
    try:
        file = h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHE_BYTES)
    except OSError:
        raise InputError(_DAMAGED) from None
    with file:
        try:
            variables = list(_variables(file))
        except (OSError, KeyError, RuntimeError, TypeError, ValueError):
            raise InputError(_DAMAGED) from None
        yield read_variables(variables, names)


def _variables(file: h5py.File) -> Iterator[Variable]:
    for name in file:
        # Any other kind of link can lead to another file.
        if not isinstance(file.get(name, getlink=True), h5py.HardLink):
            continue
        dataset = file[name]
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            continue
        compound = dataset.dtype.names == ("real", "imag")
        number = dataset.dtype["real"] if compound else dataset.dtype
        text = dataset.attrs.get("MATLAB_class") in (b"char", "char", b"logical", "logical")
        if number.kind in "iufc" and not text:
            is_complex = compound or number.kind == "c"
            number = np.zeros(0, number).real.dtype
            opener = partial(_open, dataset, number, 2 if is_complex else 1)
            yield Variable(name, dataset.shape[::-1], is_complex, opener, partial(_scalar, dataset))


def _open(dataset: h5py.Dataset, number: np.dtype, step: int) -> tuple[SampleFile, list[str]]:
    _check_storage(dataset)
    count, width, _ = matrix_axes(dataset.shape)
    return SampleFile((_Dataset(number, range(width * step), dataset),), count), []


def _scalar(dataset: h5py.Dataset) -> float:
    _check_storage(dataset)
    value = np.ravel(dataset[()])
    return float(value["real"][0] if value.dtype.names else value.real[0])


def _check_storage(dataset: h5py.Dataset) -> None:
    name, settings = dataset.name.lstrip("/"), dataset.id.get_create_plist()
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{name} is stored in other files, which are never opened; save it whole")
    filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
    if filters - _FILTERS or math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > SMALL_BYTES:
        raise InputError(f"{name} is not packed as MATLAB packs it; save it without compression")
    if dataset.nbytes > _MOST_PACKING * dataset.id.get_storage_size():
        raise InputError(f"most of {name} was never written; save it again")
