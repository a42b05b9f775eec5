"""A reader of MAT files of level 5 (``save -v6`` and ``-v7``).

``scipy.io.loadmat`` loads a whole array and believes its stated size. This finds where the numbers
lie instead, so that a recording of any length is read a piece at a time.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from baseband.capture.archive import check_free_space
from baseband.capture.plain import matrix_axes
from baseband.capture.recording import Recording
from baseband.capture.samples import Strip, file_bytes, whole_samples
from baseband.errors import InputError

RATE_NAMES = ("fs", "samp_rate", "sample_rate", "sample_rate_hz", "samplerate")

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_MAX_VARIABLES = 10_000
_PIECE_BYTES = 1 << 20
# Enough of a variable for its flags, shape and name, and for the value of a scalar.
_HEAD_BYTES = 512


@dataclass(frozen=True)
class _Variable:
    """A numeric array: where it is stored, and its first bytes, unpacked."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    head: bytes
    numbers_at: int
    offset: int
    packed_bytes: int | None


def read_mat(path: Path, name: str | None, scratch: Path) -> Recording:
    """The file's one array of samples, or the one called ``name``.

    A compressed array is unpacked into the folder ``scratch``.
    """
    file_bytes(path)
    try:
        with path.open("rb") as file:
            order = _byte_order(file.read(_HEADER_BYTES))
            variables = list(_variables(file, order))
            chosen = _choose(variables, name)
            start = chosen.offset
            if chosen.packed_bytes is not None:
                path, start = scratch / "array", 0
                _unpack(file, chosen, order, path)
        with path.open("rb") as file:
            file.seek(start + chosen.numbers_at)
            strips, count = _strips(file, order, chosen)
        rate_hz = _sample_rate(variables, order)
    except (struct.error, zlib.error, KeyError):
        raise InputError("the MAT file is cut short or damaged; copy or save it again") from None
    return Recording(*whole_samples(path, strips, file_bytes(path), count), rate_hz)


def _byte_order(header: bytes) -> str:
    if header.startswith(b"MATLAB 7.3"):
        raise InputError("MAT files of version 7.3 (HDF5) cannot be read; save it with -v7")
    if header[126:] not in (b"IM", b"MI"):
        raise InputError("this is not a MAT file of version 6 or 7; save it with -v7")
    return "<" if header[126:] == b"IM" else ">"


def _element(file: BinaryIO, order: str) -> tuple[int, int, int]:
    """The type, first byte and size of the next element's data. ``file`` moves past it."""
    start = file.tell()
    kind, size = struct.unpack(f"{order}II", file.read(8))
    if kind >> 16:  # Up to four bytes of data share the tag's eight.
        return kind & 0xFFFF, start + 4, kind >> 16
    file.seek(start + 8 + (size if kind == _COMPRESSED else -(-size // 8) * 8))
    return kind, start + 8, size


def _variables(file: BinaryIO, order: str) -> Iterator[_Variable]:
    end = file.seek(0, io.SEEK_END)
    position = _HEADER_BYTES
    for _ in range(_MAX_VARIABLES):
        if position + 8 > end:
            return
        file.seek(position)
        kind, start, size = _element(file, order)
        offset, position = start if kind == _COMPRESSED else position, file.tell()
        if kind not in (_MATRIX, _COMPRESSED):
            continue
        file.seek(offset)
        head = file.read(_HEAD_BYTES if kind == _MATRIX else min(size, 8 * _HEAD_BYTES))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, _HEAD_BYTES)
        (flags,) = struct.unpack_from(f"{order}I", head, 16)
        if flags & 0xFF not in _NUMERIC_CLASSES:
            continue
        fields = io.BytesIO(head)
        fields.seek(24)
        _, shape_at, shape_bytes = _element(fields, order)
        _, name_at, name_bytes = _element(fields, order)
        yield _Variable(
            name=head[name_at : name_at + name_bytes].decode("latin-1"),
            shape=struct.unpack_from(f"{order}{shape_bytes // 4}i", head, shape_at),
            is_complex=bool(flags & _COMPLEX_FLAG),
            head=head,
            numbers_at=fields.tell(),
            offset=offset,
            packed_bytes=size if kind == _COMPRESSED else None,
        )
    raise InputError(f"the file has over {_MAX_VARIABLES} variables; save the samples alone")


def _choose(variables: list[_Variable], name: str | None) -> _Variable:
    arrays = [each for each in variables if math.prod(each.shape) > 2 and name in (None, each.name)]
    fitting = [each for each in arrays if each.is_complex] or [
        each for each in arrays if len(each.shape) == 2 and min(each.shape) == 2
    ]
    if len(fitting) > 1:
        names = ", ".join(each.name for each in fitting[:10])
        raise InputError(f"several arrays could be the samples ({names}); name one with --variable")
    if not fitting:
        called = "" if name is None else f" called {name!r}"
        names = ", ".join(each.name for each in variables[:10]) or "none"
        raise InputError(
            f"there is no array of samples{called} (numeric variables: {names}); save a complex "
            "array, or two real columns of I and Q, outside any struct or cell"
        )
    return fitting[0]


def _unpack(file: BinaryIO, variable: _Variable, order: str, target: Path) -> None:
    wanted = 8 + struct.unpack_from(f"{order}I", variable.head, 4)[0]
    check_free_space(wanted, variable.packed_bytes or 0, target.parent)
    file.seek(variable.offset)
    inflater = zlib.decompressobj()
    with target.open("wb") as unpacked:
        while not inflater.eof and (packed := inflater.unconsumed_tail or file.read(_PIECE_BYTES)):
            unpacked.write(inflater.decompress(packed, _PIECE_BYTES))
            if unpacked.tell() > wanted:
                raise zlib.error("the array is longer than it says")


def _strips(file: BinaryIO, order: str, variable: _Variable) -> tuple[tuple[Strip, ...], int]:
    """Where I and Q lie. All real parts come first, column by column, then all imaginary ones."""
    count, width, time_first = matrix_axes(variable.shape)
    step = 2 if variable.is_complex else 1
    strips = []
    for part in range(step):
        kind, start, size = _element(file, order)
        number = np.dtype(order + _NUMBERS[kind])
        if size != count * width * number.itemsize:
            raise InputError(
                f"{variable.name} claims the shape {list(variable.shape)}, but holds {size} bytes; "
                "save it again"
            )
        parts = range(part, width * step, step)
        if time_first:
            strips += [
                Strip(start + column * count * number.itemsize, number, parts[column : column + 1])
                for column in range(width)
            ]
        else:
            strips.append(Strip(start, number, parts))
    return tuple(strips), count


def _sample_rate(variables: list[_Variable], order: str) -> float | None:
    for variable in variables:
        if variable.name.lower() in RATE_NAMES and math.prod(variable.shape) == 1:
            fields = io.BytesIO(variable.head)
            fields.seek(variable.numbers_at)
            kind, start, _ = _element(fields, order)
            number = np.dtype(order + _NUMBERS[kind])
            (value,) = struct.unpack_from(f"{number.itemsize}s", variable.head, start)
            rate_hz = float(np.frombuffer(value, number)[0])
            return rate_hz if 0 < rate_hz < math.inf else None
    return None
