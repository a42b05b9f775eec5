"""Readers of NumPy's ``.npy`` and ``.npz``. ``numpy.load`` would hold a whole array in memory."""

import shutil
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from baseband.capture.archive import MAX_MEMBERS, check_free_space
from baseband.capture.recording import Recording
from baseband.capture.samples import SampleFile, Strip, file_bytes, whole_samples
from baseband.capture.variables import Variable, matrix_axes, read_variables
from baseband.errors import InputError

_PIECE_BYTES = 1 << 20


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    column_major: bool
    dtype: np.dtype
    length: int


def read_npy(path: Path) -> Recording:
    """A complex vector or matrix, or a real matrix of I beside Q. Time is the longer axis."""
    with path.open("rb") as file:
        header = _header(file)
    width = matrix_axes(header.shape)[1]
    if header.dtype.kind != "c" and not (header.dtype.kind in "iuf" and width == 2):
        raise InputError(
            f"the array is {header.dtype.name} of shape {list(header.shape)}; save complex "
            "samples, or two real columns of I and Q"
        )
    return Recording(*_columns(path, 0, file_bytes(path), header), matrix=True)


def read_npz(path: Path, names: str | None, scratch: Path) -> Recording:
    """The file's samples, or the arrays with these ``names``, unpacked into ``scratch``."""
    with npz_variables(path, scratch) as variables:
        return read_variables(variables, names)


@contextmanager
def npz_variables(path: Path, scratch: Path) -> Iterator[list[Variable]]:
    """The numeric arrays of an ``.npz``, which can be opened inside the ``with`` block."""
    try:
        with zipfile.ZipFile(path) as archive:
            variables = []
            for member in archive.infolist()[:MAX_MEMBERS]:
                plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
                if not (plain and member.filename.endswith(".npy")):
                    continue
                with archive.open(member) as file:
                    header = _header(file)
                    first = file.read(min(header.dtype.itemsize, 32))
                if header.dtype.kind in "iufc":
                    variables.append(
                        Variable(
                            member.filename.removesuffix(".npy"),
                            header.shape,
                            header.dtype.kind == "c",
                            partial(_open_member, path, archive, member, header, scratch),
                            partial(_scalar, first, header.dtype),
                        )
                    )
            yield variables
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"the .npz file is cut short or damaged ({error}); copy or save it again"
        ) from None


def _open_member(
    path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, header: _Header, scratch: Path
) -> tuple[SampleFile, list[str]]:
    with archive.open(member) as content:
        if member.compress_type == zipfile.ZIP_DEFLATED:
            check_free_space(member.file_size, member.compress_size, scratch)
            target = scratch / f"array at {member.header_offset}"
            with target.open("wb") as unpacked:
                shutil.copyfileobj(content, unpacked, _PIECE_BYTES)
            return _columns(target, 0, file_bytes(target), header)
        while content.read(_PIECE_BYTES):  # zipfile checks the CRC at the end.
            pass
    with path.open("rb") as file:
        # The member's own header has 30 bytes, and ends with the lengths of what follows it.
        file.seek(member.header_offset + 26)
        start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    return _columns(path, start, start + member.file_size, header)


def _scalar(data: bytes, dtype: np.dtype) -> float:
    return float(np.frombuffer(data.ljust(dtype.itemsize, b"\0"), dtype)[0].real)


def _header(file: IO[bytes]) -> _Header:
    try:
        older = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if older else npy.read_array_header_2_0
        return _Header(*read_header(file), file.tell())
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise InputError("the NumPy header is damaged; save it again with numpy.save") from None


def _columns(path: Path, start: int, end: int, header: _Header) -> tuple[SampleFile, list[str]]:
    """The array that lies, with its header, between these bytes."""
    count, width, time_first = matrix_axes(header.shape)
    dtype, offset = header.dtype, start + header.length
    step = 2 if dtype.kind == "c" else 1
    number = np.dtype(f"{dtype.str[0]}f{dtype.itemsize // 2}") if dtype.kind == "c" else dtype
    if time_first != header.column_major:
        return whole_samples((Strip(number, range(width * step), path, offset),), end, count)
    strips = tuple(
        Strip(number, range(k * step, (k + 1) * step), path, offset + k * count * dtype.itemsize)
        for k in range(width)
    )
    return whole_samples(strips, end, count)
