"""A reader of what GNU Radio's File Meta Sink writes.

Each segment of samples follows a header. The header is a dictionary in the serial form of GNU
Radio's polymorphic types (PMT). Detached headers are in the file ``NAME.hdr``.
"""

import math
import struct
from array import array
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from baseband.capture.recording import ReadOptions, Recording, centre_of
from baseband.capture.samples import Strip, file_bytes, interleaved, number_type, whole_samples
from baseband.errors import InputError
from baseband.notices import Notice, notice

_LEAST_HEADER_BYTES, _READ_BYTES = 149, 1024
# How a dictionary starts before release 3.9, and from then on.
_HEADER_STARTS = (b"\x07\x07\x02", b"\x09\x07\x02")
# The PMT tags of a symbol and of the numbers.
_SYMBOL, _NUMBERS = 2, {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
# By the header's "type": byte, short, int, float and double.
_DATATYPES = {0: "ci8", 1: "ci16", 2: "ci32", 5: "cf32", 6: "cf64"}


class SinkHeader(NamedTuple):
    header_bytes: int
    data_bytes: int
    item_type: int
    rate_hz: float | None
    centre_hz: float | None


def first_header(path: Path) -> SinkHeader | None:
    """The header at the start of ``path``, if that is a file which has one."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return _header_at(file, 0)


def _header_at(file: BinaryIO, position: int) -> SinkHeader | None:
    file.seek(position)
    data = file.read(_READ_BYTES)
    sizes = [_value(data, key) for key in (b"strt", b"bytes", b"type")]
    if not all(isinstance(size, int) and size >= 0 for size in sizes):
        return None
    length, data_bytes, item_type = sizes
    if not data.startswith(_HEADER_STARTS) or length < _LEAST_HEADER_BYTES:
        return None
    rate_hz, centre_hz = (_value(data[:length], key) for key in (b"rx_rate", b"rx_freq"))
    return SinkHeader(length, data_bytes, item_type, rate_hz, centre_hz)


def _value(header: bytes, key: bytes) -> Any:
    """The number that follows ``key`` in the dictionary, or ``None``."""
    _, _, rest = header.partition(struct.pack(">BH", _SYMBOL, len(key)) + key)
    try:
        return struct.unpack_from(_NUMBERS[rest[0]], rest, 1)[0]
    except (LookupError, struct.error):
        return None


def read_meta_sink(
    path: Path, first: SinkHeader, options: ReadOptions, *, inline: bool
) -> Recording:
    """The samples of a file whose first header is ``first``.

    A header does not say whether bytes are signed, or how many channels a vector holds. So
    ``options`` override it.
    """
    datatype = options.datatype or _DATATYPES.get(first.item_type)
    if datatype is None:
        raise InputError(
            f"its GNU Radio header has the item type {first.item_type}, whose size is not fixed; "
            "give --datatype, as in ci32"
        )
    strip = interleaved(path, 0, number_type(datatype), options.channels or 1)
    size, centres_hz = file_bytes(path), [first.centre_hz]
    warnings: list[Notice] = []
    if inline:
        strip, size, centres_hz, warnings = _past_headers(strip, size)
    samples, cut = whole_samples((strip,), size)
    centre_hz, retuned = centre_of(centres_hz)
    rate_hz = first.rate_hz if first.rate_hz and 0 < first.rate_hz < math.inf else None
    return Recording(samples, (warnings or cut) + retuned, rate_hz, centre_hz, stream=True)


def _past_headers(strip: Strip, size: int) -> tuple[Strip, int, list[float | None], list[Notice]]:
    """``strip`` without its headers, its size in bytes, each centre frequency, and warnings."""
    starts, places = array("q"), array("q")
    total = position = 0
    centres_hz, warnings = [], []
    with strip.path.open("rb") as file:
        while position < size:
            header = _header_at(file, position)
            if header is None:
                text = (
                    "the GNU Radio header at byte {byte} is cut short or damaged, so the last "
                    "{lost} bytes are left out; copy the file again"
                )
                warnings.append(notice("header-cut", text, byte=position, lost=size - position))
                break
            position = min(position + header.header_bytes, size)
            length = min(header.data_bytes, size - position)
            if length < header.data_bytes:
                text = "the file is cut short in its last segment; the rest is decoded"
                warnings.append(notice("file-cut-in-segment", text))
            # A sink writes a segment's length when the segment ends. A killed sink leaves 0.
            if length == 0 and _header_at(file, position) is None:
                length = size - position
            if length:
                starts.append(total)
                places.append(position)
                centres_hz.append(header.centre_hz)
            total += length
            position += length
    return replace(strip, starts=starts, places=places), total, centres_hz, warnings
