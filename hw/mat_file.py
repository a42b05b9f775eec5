"""The numeric arrays of a MAT file, for channel files and for recordings.

h5py reads version 7.3, and scipy reads level 5 (``save -v6`` and ``-v7``). scipy is given one
checked array at a time: on a whole file it unpacks any amount, refuses a file that is cut short,
and crashes the process if the code of a number type is damaged.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import h5py

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_MAX_VARIABLES = 10_000
# Enough of a variable for its flags, shape and name.
_LEADING_BYTES = 512
_MAX_CHUNK_BYTES = 256 << 20
# Deflate cannot compress better than this. A higher ratio means that parts were never written.
_MOST_PACKING = 1100


class MatFileError(ValueError):
    """A MAT file that cannot be read. The message gives the remedy."""


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn the many errors that scipy and h5py have for a damaged file into one."""
    try:
        yield
    except MatFileError:
        raise
    except MemoryError:
        raise MatFileError("the array does not fit in memory; save it with -v7.3") from None
    except Exception:
        raise MatFileError("the MAT file is cut short or damaged; copy or save it again") from None


@dataclass(frozen=True)
class MatArray:
    """An array of a level 5 file, which is ``stored_bytes`` from ``offset`` on."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    path: Path
    offset: int
    stored_bytes: int
    unpacked_bytes: int

    @reporting_damage()
    def read(self) -> np.ndarray:
        """``[values, parts]``, column by column. A cut file gives the values that it holds."""
        from scipy.io import loadmat

        stream, order = _single_variable(self.path, self.offset, self.unpacked_bytes)
        present = stream.seek(0, io.SEEK_END)
        stream.seek(_HEADER_BYTES + 24)  # Past the variable's tag and flags.
        _next_element(stream, order)  # The shape.
        _next_element(stream, order)  # The name.
        numbers = []
        for _ in range(2 if self.is_complex else 1):
            code, start, size = _next_element(stream, order)
            numbers.append(np.dtype(_NUMBERS[code]))
            if size != math.prod(self.shape) * numbers[-1].itemsize:
                raise MatFileError(
                    f"{self.name} claims the shape {list(self.shape)}, but holds {size} bytes; "
                    "save it again"
                )
        whole = (present - start) // numbers[-1].itemsize
        stream.write(b"\0")  # Writing past the end fills what a cut file lacks with zeros.
        with stream:
            values = loadmat(stream, variable_names=[self.name])[self.name].ravel("F")[:whole]
        if not self.is_complex:
            return values[:, None]
        parts = values[:, None].view(values.real.dtype)
        # scipy has turned complex integers into floats, which hold those of 16 bits exactly.
        number = np.result_type(*numbers)
        return parts.astype(number) if number.itemsize <= 2 else parts


@reporting_damage()
def level5_arrays(path: Path) -> list[MatArray]:
    """The numeric arrays outside any struct or cell. None is read yet."""
    from scipy.io import whosmat

    arrays: list[MatArray] = []
    end = path.stat().st_size
    with path.open("rb") as file:
        order = _byte_order(file.read(_HEADER_BYTES))
        for _ in range(_MAX_VARIABLES):
            offset = file.tell()
            if offset + 8 > end:
                return arrays
            code, _, stored_bytes = _next_element(file, order)
            if code not in (_MATRIX, _COMPRESSED):
                continue
            stream, _ = _single_variable(path, offset, _LEADING_BYTES)
            size, flags = struct.unpack_from(f"{order}4xI8xI", stream.getvalue(), _HEADER_BYTES)
            if flags & 0xFF in _NUMERIC_CLASSES:
                name, shape, _ = whosmat(stream)[0]
                is_complex = bool(flags & _COMPLEX_FLAG)
                arrays.append(
                    MatArray(name, shape, is_complex, path, offset, stored_bytes, 8 + size)
                )
    raise MatFileError(f"the file has over {_MAX_VARIABLES} variables; save the array alone")


def _byte_order(header: bytes) -> str:
    return "<" if header[126:] == b"IM" else ">"


def _next_element(file: io.BufferedIOBase, order: str) -> tuple[int, int, int]:
    """The type, first byte and size of the next element's data. ``file`` moves past it."""
    start = file.tell()
    code, size = struct.unpack(f"{order}II", file.read(8))
    if code >> 16:  # Up to four bytes of data share the tag's eight.
        return code & 0xFFFF, start + 4, code >> 16
    padding = 0 if code == _COMPRESSED else -size % 8
    file.seek(start + 8 + size + padding)
    return code, start + 8, size


def _single_variable(path: Path, offset: int, limit: int) -> tuple[io.BytesIO, str]:
    """An uncompressed MAT file with the first ``limit`` bytes of one variable; its byte order."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = _byte_order(header)
        file.seek(offset)
        code, start, size = _next_element(file, order)
        if code == _COMPRESSED:
            file.seek(start)
            # Asking for a byte more lets zlib reach its checksum.
            content = zlib.decompressobj().decompress(file.read(min(size, 8 * limit)), limit + 1)
        else:
            file.seek(offset)
            content = file.read(limit)
    return io.BytesIO(b"MATLAB".ljust(124) + header[124:] + content), order


@reporting_damage()
def hdf5_arrays(file: "h5py.File") -> dict[str, "h5py.Dataset"]:
    """The numeric arrays of version 7.3, whose axes are reversed. Use ``check_storage`` on each."""
    import h5py

    arrays = {}
    for name in file:
        # Any other kind of link can lead to another file.
        if not isinstance(file.get(name, getlink=True), h5py.HardLink):
            continue
        dataset = file[name]
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            continue
        number = dataset.dtype["real"] if dataset.dtype.names == ("real", "imag") else dataset.dtype
        is_text = dataset.attrs.get("MATLAB_class") in (b"char", "char", b"logical", "logical")
        if number.kind in "iufc" and not is_text:
            arrays[name] = dataset
    return arrays


def check_storage(dataset: "h5py.Dataset") -> None:
    """Refuse an array whose reading would open another file, or take memory without bound."""
    from h5py import h5z

    name, settings = dataset.name.lstrip("/"), dataset.id.get_create_plist()
    if dataset.is_virtual or dataset.external:
        raise MatFileError(
            f"{name} is stored in other files, which are never opened; save it in one file"
        )
    # HDF5 would look for a plug-in to undo any other filter.
    built_in = {h5z.FILTER_DEFLATE, h5z.FILTER_SHUFFLE, h5z.FILTER_FLETCHER32}
    filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
    chunk_bytes = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    if filters - built_in or chunk_bytes > _MAX_CHUNK_BYTES:
        raise MatFileError(f"{name} uses an unknown compression; save it without compression")
    if dataset.nbytes > _MOST_PACKING * dataset.id.get_storage_size():
        raise MatFileError(f"most of {name} was never written; save it again")
