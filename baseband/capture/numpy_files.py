"""Readers of NumPy's ``.npy`` and ``.npz``. ``numpy.load`` would hold a whole array in memory."""

import shutil
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from baseband.capture.archive import MAX_MEMBERS, ZIP_METHODS, check_free_space
from baseband.capture.recording import Recording
from baseband.capture.samples import SampleFile, file_bytes
from baseband.capture.variables import StoredArray, Variable, matrix_axes, read_variables
from baseband.errors import InputError
from baseband.notices import Notice

_PIECE_BYTES = 1 << 20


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
    samples, warnings = array.samples(path, start, file_bytes(path))
    return Recording(samples, warnings, matrix=True)


def read_npz(path: Path, names: str | None, scratch: Path) -> Recording:
    """The file's samples, or the arrays with these ``names``, unpacked into ``scratch``."""
    with npz_variables(path, scratch) as variables:
        return read_variables(variables, names)


@contextmanager
def npz_variables(path: Path, scratch: Path) -> Iterator[list[Variable]]:
    """The numeric arrays of an ``.npz``, which can be opened inside the ``with`` block."""
    try:
        with zipfile.ZipFile(path) as archive:
            variables = [
                _variable(archive, member, scratch)
                for member in archive.infolist()[:MAX_MEMBERS]
                if member.filename.endswith(".npy") and member.compress_type in ZIP_METHODS
            ]
            yield [each for each in variables if each is not None]
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"the .npz file is cut short or damaged ({error}); copy or save it again"
        ) from None


def _variable(archive: zipfile.ZipFile, member: zipfile.ZipInfo, scratch: Path) -> Variable | None:
    """The member as a variable, if it holds numbers."""
    with archive.open(member) as file:
        array = _read_header(file)
        if array.number.kind not in "iuf":
            return None
        header_bytes = file.tell()
        first_number = file.read(array.number.itemsize).ljust(array.number.itemsize, b"\0")

    def open_samples() -> tuple[SampleFile, list[Notice]]:
        path, start = _member_on_disk(archive, member, scratch)
        return array.samples(path, start + header_bytes, start + member.file_size)

    def scalar() -> float:
        return float(np.frombuffer(first_number, array.number)[0])

    name = member.filename.removesuffix(".npy")
    return Variable(name, array.shape, array.is_complex, open_samples, scalar)


def _member_on_disk(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, scratch: Path
) -> tuple[Path, int]:
    """A file that holds the member uncompressed, and the byte at which the member starts."""
    with archive.open(member) as content:
        if member.compress_type == zipfile.ZIP_DEFLATED:
            check_free_space(member.file_size, member.compress_size, scratch)
            target = scratch / f"array at {member.header_offset}"
            with target.open("wb") as unpacked:
                shutil.copyfileobj(content, unpacked, _PIECE_BYTES)
            return target, 0
        while content.read(_PIECE_BYTES):  # zipfile checks the CRC at the end.
            pass
    path = Path(archive.filename or "")
    with path.open("rb") as file:
        # The member's own header has 30 bytes, and ends with the lengths of what follows it.
        file.seek(member.header_offset + 26)
        return path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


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
