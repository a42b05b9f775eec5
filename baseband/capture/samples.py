"""Complex samples in a file of any layout, read a piece at a time."""

import io
import re
import stat
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from baseband.errors import InputError
from baseband.notices import Notice, notice

MAX_CHANNELS = 1024
# numpy has no 24-bit integer. This represents WAV's little-endian one.
INT24 = np.dtype("V3")

# The endings that GNU Radio, UHD, SoapySDR and rtl_sdr users give to raw files.
RAW_ENDINGS = {
    ".cf32": "cf32", ".fc32": "cf32", ".cfile": "cf32", ".cf64": "cf64", ".fc64": "cf64",
    ".ci16": "ci16", ".cs16": "ci16", ".sc16": "ci16",
    ".ci8": "ci8", ".cs8": "ci8", ".sc8": "ci8", ".cu8": "cu8",
}  # fmt: skip

_DATATYPE = re.compile(r"([cr])(f32|f64|i32|i16|u32|u16|i8|u8)(?:_(le|be))?")


class Samples(Protocol):
    """``count`` samples on each of ``channels``, of which any stretch can be read."""

    @property
    def channels(self) -> int: ...

    @property
    def count(self) -> int: ...

    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        """``[channels, count]`` samples from ``start``, or fewer where the samples end."""
        ...


@dataclass(frozen=True)
class Table(ABC):
    """Stored numbers, with one row for each instant.

    Attributes:
        number: The type of each number.
        parts: What each column holds: ``2 c`` is I of channel ``c``, and ``2 c + 1`` is its Q.
    """

    number: np.dtype
    parts: range

    @abstractmethod
    def rows(self, start: int, count: int) -> np.ndarray:
        """``[count, parts]`` values. Unsigned integers are centred on zero."""


@dataclass(frozen=True)
class Strip(Table):
    """A table whose rows follow one another in a file's stream of bytes, from ``offset`` on.

    Headers may interrupt the stream: its bytes from ``starts[k]`` on lie at ``places[k]``.
    """

    path: Path
    offset: int
    starts: Sequence[int] = (0,)
    places: Sequence[int] = (0,)

    @property
    def row_bytes(self) -> int:
        return self.number.itemsize * len(self.parts)

    def rows(self, start: int, count: int) -> np.ndarray:
        data = np.empty(count * self.row_bytes, np.uint8)
        position, unfilled = self.offset + start * self.row_bytes, data.data
        # Plain reads: the pages of a memory map would count against the process.
        with io.FileIO(self.path) as file:
            while unfilled:
                index = bisect_right(self.starts, position) - 1
                room = self.starts[index + 1] - position if index + 1 < len(self.starts) else None
                file.seek(self.places[index] + position - self.starts[index])
                got = file.readinto(unfilled[:room])
                if not got:
                    raise InputError("the file shrank while it was being read; decode it again")
                position, unfilled = position + got, unfilled[got:]
        return _numbers(data, self.number).reshape(count, len(self.parts))


@dataclass(frozen=True)
class SampleFile:
    """Samples as they are stored: one table if interleaved, several if stored apart.

    Integers keep their value, but unsigned integers are centred on zero. If ``chosen`` lists any
    channels, only those are read.
    """

    tables: tuple[Table, ...]
    count: int
    chosen: tuple[int, ...] = ()

    @property
    def channels(self) -> int:
        return len(self.chosen) or sum(len(table.parts) for table in self.tables) // 2

    def only(self, channels: Sequence[int]) -> "SampleFile":
        """The same file, of which only these channels are read."""
        return replace(self, chosen=tuple(channels))

    @np.errstate(over="ignore", invalid="ignore")
    def read(self, start: int, count: int) -> NDArray[np.complex64]:
        """``[channels, count]`` samples from ``start``, or fewer where the file ends."""
        count = max(0, min(count, self.count - start))
        samples = np.empty((self.channels, count), np.complex64)
        row_of = {channel: row for row, channel in enumerate(self.chosen or range(self.channels))}
        for table in self.tables:
            wanted = [(column, n) for column, n in enumerate(table.parts) if n // 2 in row_of]
            if not (wanted and count):
                continue
            values = np.ascontiguousarray(table.rows(start, count))
            for column, n in wanted:
                target = samples[row_of[n // 2]].view(np.float32)
                if len(table.parts) == 1:  # I and Q are stored apart.
                    target[n % 2 :: 2] = values[:, 0]
                elif n % 2 == 0:  # It is fastest to move I and Q as one item, and then convert.
                    pairs = values.view(f"V{2 * values.itemsize}")[:, column // 2]
                    target[:] = np.ascontiguousarray(pairs).view(values.dtype)
        return samples


def side_by_side(files: Sequence[SampleFile]) -> SampleFile:
    """The columns of all ``files`` in order, cut to the length of the shortest."""
    tables: list[Table] = []
    for file in files:
        first = sum(len(table.parts) for table in tables)
        for table in file.tables:
            parts = range(first + table.parts.start, first + table.parts.stop)
            tables.append(replace(table, parts=parts))
    joined = SampleFile(tuple(tables), min(file.count for file in files))
    checked_channels(joined.channels)
    return joined


def _numbers(data: NDArray[np.uint8], number: np.dtype) -> np.ndarray:
    if number == INT24:
        padded = np.zeros((len(data) // 3, 4), np.uint8)
        padded[:, 1:] = data.reshape(-1, 3)
        return padded.view("<i4") >> 8
    values = data.view(number)
    return values - np.iinfo(values.dtype).max / 2 if values.dtype.kind == "u" else values


def number_type(datatype: str) -> np.dtype:
    """The type of I and of Q in a SigMF datatype, or in the ending of a raw file.

    Without a byte order it is little-endian.

    >>> number_type("ci16_be").str, number_type("fc32").str
    ('>i2', '<f4')
    """
    name, mark, ending = datatype.strip().lower().removeprefix(".").partition("_")
    match = _DATATYPE.fullmatch(RAW_ENDINGS.get(f".{name}", name) + mark + ending)
    if match is None:
        raise InputError(
            f"{datatype[:40]!r} is not a sample type; use cf32, cf64, ci8, ci16, ci32, cu8, cu16 "
            "or cu32, with _le or _be for the byte order"
        )
    if match[1] == "r":
        raise InputError(
            f"{datatype} holds real samples, and decoding needs I and Q; record both, and if they "
            f"alternate, call the type c{match[0][1:]}"
        )
    order = ">" if match[3] == "be" else "<"
    return np.dtype(f"{order}{match[2][0]}{int(match[2][1:]) // 8}")


def datatype_of(number: np.dtype) -> str:
    """The name that ``number_type`` takes for this type of I and Q.

    >>> datatype_of(np.dtype(">i2")), datatype_of(np.dtype("u1"))
    ('ci16_be', 'cu8')
    """
    kind = "i" if number == INT24 else number.kind
    order = "_be" if number.str[0] == ">" else ""
    return f"c{kind}{8 * number.itemsize}{order}"


def file_bytes(path: Path) -> int:
    """The size of a file. An empty file, a pipe or a device is refused."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path.name} is not a regular file; save the samples to a file first")
    if status.st_size == 0:
        raise InputError(f"{path.name} is empty; copy it again, or record again")
    return status.st_size


def checked_channels(channels: int) -> int:
    """``channels``, if it is a possible count."""
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(
            f"a recording has 1 to {MAX_CHANNELS} channels, not {channels}; correct the count"
        )
    return channels


def interleaved(path: Path, offset: int, number: np.dtype, channels: int) -> Strip:
    """The usual layout: I and Q of the first channel, then of the next, for each instant."""
    return Strip(number, range(2 * checked_channels(channels)), path, offset)


def whole_samples(
    strips: tuple[Strip, ...], end: int, promised: int | None = None
) -> tuple[SampleFile, list[Notice]]:
    """The samples before byte ``end``, and a warning if a header ``promised`` more."""
    present = max(0, min((end - strip.offset) // strip.row_bytes for strip in strips))
    count = present if promised is None else min(present, promised)
    if count == 0:
        raise InputError("the file is empty, or cut short before its first whole sample")
    warnings = []
    if promised is not None and count < promised:
        text = "the file is cut short: it holds {count} of {promised} samples, which are decoded"
        warnings.append(notice("file-cut", text, count=count, promised=promised))
    elif promised is None and (end - strips[0].offset) % strips[0].row_bytes:
        text = "the file is cut short in the middle of a sample; the {count} before it are decoded"
        warnings.append(notice("file-cut-in-sample", text, count=count))
    return SampleFile(strips, count), warnings
