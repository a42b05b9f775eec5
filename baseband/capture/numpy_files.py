"""Readers of NumPy's ``.npy`` and ``.npz``. ``numpy.load`` would hold a whole array in memory."""

import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from baseband.capture.archive import MAX_MEMBERS, ZIP_METHODS, check_free_space
from baseband.capture.recording import Recording
from baseband.capture.variables import StoredArray, Variable, matrix_axes
from baseband.errors import InputError


def read_npy(path: Path) -> Recording:
    """A complex vector or matrix, or a real matrix of I beside Q. Time is the longer axis."""
    with path.open("rb") as file:
        array = _read_header(file)
        start = file.tell()
    _, width, _ = matrix_axes(array.shape)
    if not array.is_complex and not (array.number.kind in "iuf" and width == 2):
        raise InputError(
            f"the array is {array.number.name} of shape {list(array.shape)}; save complex "
            "samples, or two real columns of I and Q"
        )
    samples, warnings = array.samples(path, start)
    return Recording(samples, warnings, matrix=True)


@contextmanager
def npz_variables(path: Path) -> Iterator[list[Variable]]:
    """The numeric arrays of an ``.npz``, which can be copied inside the ``with`` block."""

    def copy(member: zipfile.ZipInfo, target: IO[bytes]) -> StoredArray:
        is_packed = member.compress_type == zipfile.ZIP_DEFLATED
        check_free_space(member.file_size, member.compress_size if is_packed else None)
        with archive.open(member) as file:
            array = _read_header(file)
            shutil.copyfileobj(file, target)
        return array

    try:
        with zipfile.ZipFile(path) as archive:
            variables = []
            for member in archive.infolist()[:MAX_MEMBERS]:
                if not member.filename.endswith(".npy") or member.compress_type not in ZIP_METHODS:
                    continue
                with archive.open(member) as file:
                    array = _read_header(file)
                if array.number.kind in "iuf":
                    name, copier = member.filename.removesuffix(".npy"), partial(copy, member)
                    variables.append(Variable(name, array.shape, array.is_complex, copier))
            yield variables
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"the .npz file is cut short or damaged ({error}); copy or save it again"
        ) from None


def _read_header(file: IO[bytes]) -> StoredArray:
    try:
        older = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if older else npy.read_array_header_2_0
        shape, column_major, dtype = read_header(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise InputError("the NumPy header is damaged; save it again with numpy.save") from None
    is_complex = dtype.kind == "c"
    number = np.zeros(0, dtype).real.dtype if is_complex else dtype
    return StoredArray(shape, number, is_complex, column_major)
