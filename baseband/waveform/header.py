"""The header, with which a frame proves which one it is."""

from binascii import crc_hqx
from dataclasses import dataclass

import numpy as np

from baseband.arrays import Real

HEADER_BITS = 56
NUMBER_BITS = 24
TAG_BITS = 15


@dataclass(frozen=True)
class Header:
    """A frame's kind, its number among that kind (from 0), and the tag of its run."""

    sounding: bool
    number: int
    tag: int


def header_chips(header: Header, count: int) -> Real:
    """The header and its CRC as ±1, repeated to fill ``count`` chips."""
    word = (header.sounding << NUMBER_BITS | header.number) << TAG_BITS | header.tag
    fields = word.to_bytes(5)
    packed = np.frombuffer(fields + crc_hqx(fields, 0xFFFF).to_bytes(2), dtype=np.uint8)
    return np.resize(1 - 2 * np.unpackbits(packed).astype(np.float32), count)


def read_header(chips: Real) -> Header | None:
    """The header in soft ``chips``, or ``None`` if its CRC fails."""
    sums = np.bincount(np.arange(len(chips)) % HEADER_BITS, weights=chips)
    packed = np.packbits(sums < 0).tobytes()
    if crc_hqx(packed, 0xFFFF):
        return None
    rest, tag = divmod(int.from_bytes(packed[:5]), 1 << TAG_BITS)
    sounding, number = divmod(rest, 1 << NUMBER_BITS)
    return Header(bool(sounding), number, tag)
