"""The header, with which a frame proves which one it is."""

from binascii import crc_hqx
from dataclasses import dataclass
from functools import cache
from math import ceil

import numpy as np

from baseband.arrays import Integer, Real

HEADER_BITS = 56
NUMBER_BITS = 24
TAG_BITS = 15

_SIGNS = np.array([1, -1], np.float32)
_DOUBTFUL_BITS = 15
# In nats: by how much a corrected header must beat the next likeliest.
_MARGIN = 1.0


@dataclass(frozen=True)
class FrameHeader:
    """A frame's kind, its number among that kind (from 0), and the tag of its run."""

    sounding: bool
    number: int
    tag: int


def header_chips(header: FrameHeader, count: int) -> Real:
    """The header and its CRC as ±1, repeated to fill ``count`` chips."""
    word = (header.sounding << NUMBER_BITS | header.number) << TAG_BITS | header.tag
    fields = word.to_bytes(5)
    repeated = (fields + crc_hqx(fields, 0xFFFF).to_bytes(2)) * ceil(count / HEADER_BITS)
    return _SIGNS.take(np.unpackbits(np.frombuffer(repeated, np.uint8), count=count))


def read_header(chips: Real) -> FrameHeader | None:
    """The header in the signs of its 56 ``chips``, or ``None`` if its CRC fails."""
    word = int("".join(["1" if chip < 0 else "0" for chip in chips.tolist()]), 2)
    packed = word.to_bytes(HEADER_BITS // 8)
    if crc_hqx(packed, 0xFFFF):
        return None
    rest, tag = divmod(int.from_bytes(packed[:5]), 1 << TAG_BITS)
    sounding, number = divmod(rest, 1 << NUMBER_BITS)
    return FrameHeader(bool(sounding), number, tag)


def correct_header(llrs: Real) -> FrameHeader | None:
    """The likeliest header whose CRC passes, unless another is nearly as likely.

    Nearly any noise gives one, so accept only a header that was expected.

    Args:
        llrs: ``log P(0) / P(1)`` for each of the header's bits.
    """
    signs = np.where(llrs < 0, -1.0, 1.0)
    costs = np.abs(llrs)
    syndromes = _syndromes()
    order = np.argsort(costs)
    doubtful, others = order[:_DOUBTFUL_BITS], order[_DOUBTFUL_BITS:]
    # The CRC remainder and the cost of every choice of flips among the doubtful bits.
    remainders = np.array([crc_hqx(np.packbits(signs < 0).tobytes(), 0xFFFF)], np.uint16)
    cost = np.zeros(1)
    for bit in doubtful:
        remainders = np.concatenate([remainders, remainders ^ syndromes[bit]])
        cost = np.concatenate([cost, cost + costs[bit]])
    # A choice passes if its remainder is 0, or if one more flip among the other bits clears it.
    passes = np.zeros(2**16, bool)
    passes[0] = passes[syndromes[others]] = True
    choices = np.flatnonzero(passes.take(remainders))
    one_more = remainders[choices, None] == syndromes[others]
    totals = np.append(cost[choices] + one_more @ costs[others], [np.inf, np.inf])
    best, second = np.argsort(totals)[:2]
    if not totals[best] + _MARGIN < totals[second]:
        return None
    flipped = (choices[best] >> np.arange(_DOUBTFUL_BITS)) & 1
    signs[doubtful[flipped == 1]] *= -1
    signs[others[one_more[best]]] *= -1
    return read_header(signs)


@cache
def _syndromes() -> Integer:
    """What a wrong bit in each position adds to the CRC's remainder."""
    single = np.packbits(np.eye(HEADER_BITS, dtype=np.uint8), axis=1)
    return np.array([crc_hqx(row.tobytes(), 0) for row in single], np.uint16)
