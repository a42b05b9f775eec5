"""A file in segments, one to a codeword of any size: the sender's queue, and reassembly.

The message is the file's length in 8 bytes, its SHA-256, and the file. A segment is a 4-byte offset
into the message, as many bytes from there as fit, and zeros. Numbers are big-endian.
"""

import hashlib
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from baseband.arrays import Bits

MOST_TRIES = 32

_OFFSET_BYTES = 4
_LENGTH_BYTES = 8
_HEADER_BYTES = _LENGTH_BYTES + hashlib.sha256().digest_size

# A first byte, and the last plus 1.
Span = tuple[int, int]


class ArqQueue:
    """Sends the oldest bytes that have not been acknowledged.

    Attributes:
        resent: The codewords so far that began with bytes which an earlier frame had carried.
        tries: The frames in a row, as the caller counts them, that the oldest byte has waited.
    """

    def __init__(self, content: bytes) -> None:
        self.length = len(content)
        header = self.length.to_bytes(_LENGTH_BYTES) + hashlib.sha256(content).digest()
        self._bytes = header + content
        self.total = len(self._bytes)
        self.resent = 0
        self.tries = 0
        self._missing: list[Span] = [(0, self.total)]
        self._sent = 0

    @property
    def acknowledged(self) -> int:
        """How many of the ``total`` bytes have arrived."""
        return self.total - sum(end - start for start, end in self._missing)

    def next_frame(self, sizes: Sequence[int]) -> list[Bits]:
        """Segments of these sizes in bits. When all are sent, the spare ones repeat the oldest."""
        segments, sent_before = [], self._sent
        spans = itertools.cycle(self._missing)
        start, span_end = next(spans)
        spans_done = 0
        for size in sizes:
            end = start + size // 8 - _OFFSET_BYTES
            packed = np.frombuffer(start.to_bytes(_OFFSET_BYTES) + self._bytes[start:end], np.uint8)
            segments.append(np.unpackbits(packed, count=size))
            is_spare = spans_done >= len(self._missing)
            if start < sent_before and not is_spare:
                self.resent += 1
            self._sent = max(self._sent, end)
            start = end
            if end >= span_end:
                start, span_end = next(spans)
                spans_done += 1
        return segments

    def acknowledge(self, spans: Iterable[Span]) -> None:
        """Take these spans out of what is missing."""
        for first, last in spans:
            if self._missing and first <= self._missing[0][0] < last:
                self.tries = 0
            before = [(start, min(end, first)) for start, end in self._missing if start < first]
            after = [(max(start, last), end) for start, end in self._missing if end > last]
            self._missing = before + after

    def lost_bytes(self) -> list[Span]:
        """The spans of the file that never arrived."""
        return [
            (max(start - _HEADER_BYTES, 0), end - _HEADER_BYTES)
            for start, end in self._missing
            if end > _HEADER_BYTES
        ]


class Reassembler:
    """Builds a file from decoded segments, and from nothing else."""

    def __init__(self) -> None:
        self._segments: list[tuple[int, bytes]] = []

    def take(self, codewords: Bits) -> list[Span]:
        """Keep ``[codewords, data bits]`` that passed their CRC, and return their spans."""
        rows = map(bytes, np.packbits(codewords[:, : codewords.shape[1] // 8 * 8], axis=1))
        segments = [(int.from_bytes(row[:_OFFSET_BYTES]), row[_OFFSET_BYTES:]) for row in rows]
        self._segments += segments
        return [(start, start + len(data)) for start, data in segments]

    def content(self) -> bytes | None:
        """The file, or ``None`` unless it has the length and the SHA-256 that came with it."""
        joined = bytearray()
        for start, data in sorted(self._segments, key=lambda segment: segment[0]):
            if start <= len(joined):
                joined[start : start + len(data)] = data
        length = int.from_bytes(joined[:_LENGTH_BYTES])
        content = bytes(joined[_HEADER_BYTES : _HEADER_BYTES + length])
        whole = hashlib.sha256(content).digest() == joined[_LENGTH_BYTES:_HEADER_BYTES]
        return content if whole and len(content) == length else None
