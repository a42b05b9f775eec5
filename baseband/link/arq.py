"""A file as numbered pieces, one to a block: the sender's queue and the receiver's pile.

A piece is its number in 4 bytes, then the next bytes of: the file's length in 8 bytes, its
SHA-256, the file, and zeros to fill the last piece. Numbers are big-endian.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable
from itertools import cycle, islice

import numpy as np

from baseband.arrays import Bits

MOST_TRIES = 32
LEAST_CODEWORD_BITS = 64

_NUMBER_BYTES = 4
_LENGTH_BYTES = 8
_HEAD_BYTES = _LENGTH_BYTES + hashlib.sha256().digest_size


class ArqQueue:
    """Sends the oldest pieces that have not been acknowledged, each in ``MOST_TRIES`` frames."""

    def __init__(self, content: bytes, codeword_data_bits: int) -> None:
        self.length = len(content)
        self._codeword_bits = codeword_data_bits
        self._size = codeword_data_bits // 8 - _NUMBER_BYTES
        head = self.length.to_bytes(_LENGTH_BYTES) + hashlib.sha256(content).digest()
        self._bytes = head + content
        self.segments = -(-len(self._bytes) // self._size)
        self.resent = 0
        self._taken = 0
        self._unacknowledged: list[int] = []
        self._tries: Counter[int] = Counter()
        self._silent_frames = 0

    @property
    def acknowledged(self) -> int:
        return self._taken - len(self._unacknowledged)

    @property
    def given_up(self) -> bool:
        """Whether a piece has used up its tries, or there has been no room for as many frames."""
        return max(self._silent_frames, *self._tries.values(), 0) >= MOST_TRIES

    def next_frame(self, blocks: int) -> Bits:
        """``[blocks, block bits]``. Blocks that are left over repeat the first pieces."""
        self._silent_frames = 0 if blocks else self._silent_frames + 1
        fresh = min(max(blocks - len(self._unacknowledged), 0), self.segments - self._taken)
        self._unacknowledged += range(self._taken, self._taken + fresh)
        self._taken += fresh
        numbers = self._unacknowledged[:blocks]
        self.resent += len(numbers) - fresh
        self._tries.update(numbers)
        rows = np.zeros((blocks, _NUMBER_BYTES + self._size), dtype=np.uint8)
        for row, number in zip(rows, islice(cycle(numbers), blocks), strict=True):
            start = number * self._size
            segment = number.to_bytes(_NUMBER_BYTES) + self._bytes[start : start + self._size]
            row[: len(segment)] = np.frombuffer(segment, dtype=np.uint8)
        bits = np.unpackbits(rows, axis=1)
        return np.pad(bits, ((0, 0), (0, self._codeword_bits - bits.shape[1])))

    def acknowledge(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            if self._tries.pop(number, 0):
                self._unacknowledged.remove(number)

    def lost_bytes(self) -> list[tuple[int, int]]:
        """The stretches of the file that never arrived, as ``(first, last + 1)``."""
        runs = [(number, number + 1) for number in self._unacknowledged]
        lost: list[tuple[int, int]] = []
        for run in (*runs, (self._taken, self.segments)):
            start, end = (min(max(n * self._size - _HEAD_BYTES, 0), self.length) for n in run)
            if lost and lost[-1][1] == start:
                start = lost.pop()[0]
            if start < end:
                lost.append((start, end))
        return lost


class Reassembler:
    """Builds a file from decoded blocks, and from nothing else."""

    def __init__(self) -> None:
        self._segments: dict[int, bytes] = {}

    def take(self, blocks: Bits) -> list[int]:
        """Keep ``[blocks, block bits]`` that passed their CRC, and return their numbers."""
        rows = [row.tobytes() for row in np.packbits(blocks[:, : blocks.shape[1] // 8 * 8], axis=1)]
        segments = {int.from_bytes(row[:_NUMBER_BYTES]): row[_NUMBER_BYTES:] for row in rows}
        self._segments.update(segments)
        return list(segments)

    def content(self) -> bytes | None:
        """The file, or ``None`` unless it has the length and the SHA-256 that came with it."""
        joined = b"".join(self._segments[number] for number in sorted(self._segments))
        length = int.from_bytes(joined[:_LENGTH_BYTES])
        content = joined[_HEAD_BYTES : _HEAD_BYTES + length]
        whole = hashlib.sha256(content).digest() == joined[_LENGTH_BYTES:_HEAD_BYTES]
        return content if whole and len(content) == length else None
