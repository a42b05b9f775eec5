"""A reader of what GNU Radio's File Meta Sink writes.

Each segment of samples follows a header: a serialised dictionary of GNU Radio's polymorphic types
(PMT), and then another of extra keys. Detached headers lie in ``NAME.hdr`` instead.
"""

import io
import math
import struct
from array import array
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from baseband.capture.recording import ReadOptions, Recording, centre_of
from baseband.capture.samples import Strip, file_bytes, interleaved, number_type, whole_samples
from baseband.errors import InputError
from baseband.notices import Notice, notice

_HEADER_BYTES = 149

_TRUE, _FALSE, _SYMBOL, _NULL, _PAIR, _DICT, _TUPLE = 0, 1, 2, 6, 7, 9, 12
_SCALARS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
# By the header's "type": byte, short, int, float and double.
_DATATYPES = {0: "ci8", 1: "ci16", 2: "ci32", 5: "cf32", 6: "cf64"}
_READ_BYTES = 1024
_UNREADABLE = (struct.error, KeyError, IndexError, RecursionError)


def parse_header(data: bytes) -> dict[str, Any] | None:
    """The keys of the header at the start of ``data``, or ``None`` if there is none."""
    stream = io.BytesIO(data)
    keys: dict[str, Any] = {}
    # An extra key of a type that is not read here only hides those that follow it.
    with suppress(*_UNREADABLE):
        _read_dictionary(stream, keys)
        _read_dictionary(stream, keys)
    sizes = [keys.get(key) for key in ("strt", "bytes", "type")]
    whole = all(isinstance(size, int) and size >= 0 for size in sizes)
    return keys if whole and keys["strt"] >= _HEADER_BYTES else None


def _read_dictionary(stream: BinaryIO, keys: dict[str, Any]) -> None:
    # Releases before 3.9 mark each entry as a pair, and later ones as a dictionary.
    while stream.read(1)[0] in (_PAIR, _DICT) and stream.read(1)[0] == _PAIR:
        name, value = _value(stream), _value(stream)
        keys.setdefault(str(name), value)


def _value(stream: BinaryIO) -> Any:
    tag = stream.read(1)[0]
    if tag in (_TRUE, _FALSE, _NULL):
        return tag == _TRUE
    if tag == _SYMBOL:
        return stream.read(_number(stream, ">H")).decode("latin-1")
    if tag == _TUPLE:
        return [_value(stream) for _ in range(_number(stream, ">I"))]
    return _number(stream, _SCALARS[tag])


def _number(stream: BinaryIO, form: str) -> Any:
    return struct.unpack(form, stream.read(struct.calcsize(form)))[0]


def detached_header(path: Path) -> dict[str, Any] | None:
    """The first header in the ``.hdr`` file beside ``path``, if there is one."""
    headers = path.with_name(f"{path.name}.hdr")
    if not headers.is_file():
        return None
    with headers.open("rb") as file:
        return _header_at(file, 0)


def read_meta_sink(
    path: Path, first: dict[str, Any], options: ReadOptions, *, inline: bool
) -> Recording:
    """The samples of a file whose first header is ``first``.

    A header cannot tell unsigned bytes from signed, nor channels from a vector of successive
    samples, so ``options`` come before it.
    """
    datatype = options.datatype or _DATATYPES.get(first["type"])
    if datatype is None:
        raise InputError(
            f"its GNU Radio header has the item type {first['type']}, whose size is not fixed; "
            "give --datatype, as in ci32"
        )
    strip = interleaved(path, 0, number_type(datatype), options.channels or 1)
    size = file_bytes(path)
    tunings = [first.get("rx_freq")]
    warnings: list[Notice] = []
    if inline:
        strip, size, tunings, warnings = _segments(strip, size)
    samples, cut = whole_samples((strip,), size)
    centre_hz, retuned = centre_of(tunings)
    rate_hz = first.get("rx_rate")
    return Recording(
        samples,
        (warnings or cut) + retuned,
        float(rate_hz) if isinstance(rate_hz, int | float) and 0 < rate_hz < math.inf else None,
        centre_hz=centre_hz,
        stream=True,
    )


def _segments(strip: Strip, size: int) -> tuple[Strip, int, list[Any], list[Notice]]:
    """``strip`` without its headers, its size in bytes, each centre frequency, and warnings."""
    starts, places = array("q"), array("q")
    total = position = 0
    tunings: dict[float, None] = {}
    warnings = []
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
            position = min(position + header["strt"], size)
            length = header["bytes"]
            # The sink fills in a segment's length when it ends, which a killed one never does.
            if length == 0 and _header_at(file, position) is None:
                length = size - position
            if length > size - position:
                length = size - position
                text = "the file is cut short in its last segment; the rest is decoded"
                warnings.append(notice("file-cut-in-segment", text))
            if length:
                starts.append(total)
                places.append(position)
                if isinstance(header.get("rx_freq"), int | float):
                    tunings[header["rx_freq"]] = None
            total += length
            position += length
    return replace(strip, starts=starts, places=places), total, list(tunings), warnings


def _header_at(file: BinaryIO, position: int) -> dict[str, Any] | None:
    file.seek(position)
    return parse_header(file.read(_READ_BYTES))
