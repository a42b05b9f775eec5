"""Kernels that make the random symbols and the noise of a symbol-level simulation.

numpy's generators give one number at a time, which would take most of a sweep's time. Here each row
of a tile has a seed of its own (SplitMix64), and its number ``i`` is a hash of ``i`` and that seed,
so a loop can make many side by side. The hash has 32 bits, which every kind of SIMD can multiply.
It is one to one, so each number is uniform if the seed is, and rows with independent seeds are
independent.
"""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from baseband.arrays import Bits, Complex, Integer, Real
from baseband.kernels import tiles
from baseband.kernels.jit import kernel
from baseband.kernels.tiles import FUSED, TILE, grid, level_bits, level_value

# So many vectors, with all that is made from them, stay in a core's own cache.
_VECTORS_AT_ONCE = 32 * TILE
_MOST_RECEIVERS = 2**16
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_f, _u = np.float32, np.uint32


class FastNormals(np.random.Generator):
    """numpy's generator, except that float32 normals are made with SIMD.

    As with numpy's, the sequence does not depend on the sizes of the calls.
    """

    def __init__(self, entropy: Sequence[int]) -> None:
        super().__init__(np.random.PCG64(entropy))
        self._key = self.integers(2**64, dtype=np.uint64)
        self._rows_made = 0
        self._words = tiles.new_tile(1)[0].view(np.uint32)
        self._spare = np.empty(0, np.float32)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if size is None or out is not None or np.dtype(dtype) != np.float32:
            return super().standard_normal(size, dtype, out)
        count, ready = int(np.prod(size)), len(self._spare)
        rows = max(ceil((count - ready) / (2 * TILE)), 0)
        values = np.empty(ready + rows * 2 * TILE, np.float32)
        values[:ready] = self._spare
        _fill_normal(self._key, self._rows_made, self._words, values[ready:].reshape(rows, 2, TILE))
        self._rows_made += rows
        self._spare = values[count:].copy()
        return values[:count].reshape(size)


class _LinkMemory(NamedTuple):
    """What ``_send`` and ``_receive`` share. ``tile`` and ``words`` are workspaces."""

    keys: Integer
    numbers: Integer
    carried: Real  # t = M s, as [blocks, tiles, beams, 2, width]
    tile: Real
    words: Integer


class RandomLink:
    """Random QAM symbols and noise on a run of blocks, a few blocks at a time.

    Args:
        keys: Two random uint64, for the symbols and for the noise.
        numbers: The number of each block. With ``keys``, it alone determines what is drawn for it.
        weights: ``M``, ``[blocks, beams, streams]``.
        bits_per_symbol: Bits per symbol for each stream.
        vectors: The length of a block.

    Attributes:
        labels: ``[count, streams, vectors]``, what was last sent.
    """

    def __init__(
        self,
        keys: Integer,
        numbers: Integer,
        weights: Complex,
        bits_per_symbol: Integer,
        vectors: int,
    ) -> None:
        _, beams, streams = weights.shape
        parts = ceil(vectors / TILE)
        width = min(tiles.padded(vectors), TILE)
        count = max(min(_VECTORS_AT_ONCE // (parts * width), len(numbers)), 1)
        carried = tiles.aligned_empty((count, parts, beams, 2, width), np.float32)
        words = tiles.new_tile(1)[0].view(np.uint32)
        self._memory = _LinkMemory(keys, numbers, carried, tiles.new_tile(streams), words)
        self._weights = np.array(weights, np.complex128, order="C")
        self._bits_per_symbol = np.array(bits_per_symbol)
        self._first = 0
        self.labels = np.empty((count, streams, vectors), np.uint8)

    def send(self) -> Iterator[int]:
        """Send the blocks in small batches, and yield the first block of each."""
        blocks = len(self._memory.numbers)
        for first in range(0, blocks, len(self._memory.carried)):
            self._first = first
            self.labels = self.labels[: blocks - first]
            _send(self._memory, first, self._weights, self._bits_per_symbol, self.labels)
            yield first

    def receive(self, channel: Complex, noise_variance: float, receiver: int) -> Complex:
        """``y = H M s + w`` for the batch, ``[count, rx, vectors]``.

        Args:
            channel: ``H`` on all blocks, contiguous complex128 ``[blocks, rx, beams]``.
            receiver: A number that gives this receiver noise of its own.
        """
        count, _, vectors = self.labels.shape
        received = np.empty((count, channel.shape[1], vectors), np.complex64)
        _receive(self._memory, self._first, receiver, channel, noise_variance**0.5, received)
        return received

    def count_errors(self, decided: Bits, stream: int, lengths: Integer, errors: Integer) -> None:
        """Add a stream's wrong bits in the batch to ``errors``, over each block's ``lengths``."""
        _count_errors(self.labels, stream, decided, self._first, lengths, errors)


@kernel(inner=True)
def _random_word(key: np.uint64, index: int) -> np.uint64:
    word = key + np.uint64(index) * _STRIDE
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> np.uint64(31)


@kernel(inner=True)
def _random_bits(seed: np.uint32, i: int) -> np.uint32:
    """MurmurHash3's final mix. The casts keep numba from widening each step to 64 bits."""
    bits = _u(seed + _u(_u(i) * _u(0x9E3779B9)))
    bits = _u(_u(bits ^ bits >> _u(16)) * _u(0x85EBCA6B))
    bits = _u(_u(bits ^ bits >> _u(13)) * _u(0xC2B2AE35))
    return _u(bits ^ bits >> _u(16))


@kernel(inner=True, fastmath=FUSED)
def _minus_log(value: np.float32) -> np.float32:
    """``−ln(value)``, from the float's exponent and the series of ``atanh``."""
    bits = _f(value).view(np.int32)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # leaves a mantissa from √½ to √2
    mantissa = np.int32(bits - np.int32(exponent << 23)).view(np.float32)
    s = (mantissa - _f(1)) / (mantissa + _f(1))
    series = _f(2) + s * s * (_f(2 / 3) + s * s * (_f(2 / 5) + s * s * _f(2 / 7)))
    return abs(_f(exponent) * _f(np.log(2)) + s * series)


@kernel(inner=True, fastmath=FUSED)
def _radius(high: np.uint32, low: np.uint32) -> np.float32:
    """Box and Muller's signed radius for CN(0, 1). Its 40 bits reach 7.5 standard deviations."""
    coarse = _f(np.int32(high >> 1))
    fine = _f(np.int32(low & 511)) * _f(2.0**-40) + _f(2.0**-41)
    radius = np.sqrt(_minus_log(coarse * _f(2.0**-31) + fine))
    return -radius if high & 1 else radius


@kernel(inner=True, fastmath=FUSED)
def _direction(low: np.uint32) -> tuple[np.float32, np.float32]:
    """The cosine and sine, by their series, of an angle from −π/2 to π/2 made of the other bits."""
    angle = _f(np.int32(np.int32(low) >> 9)) * _f(np.pi * 2.0**-23) + _f(np.pi * 2.0**-24)
    x = angle * angle
    cosine = _f(1 / 24) + x * (_f(-1 / 720) + x * (_f(1 / 40320) + x * _f(-1 / 3628800)))
    sine = _f(1 / 120) + x * (_f(-1 / 5040) + x * (_f(1 / 362880) + x * _f(-1 / 39916800)))
    return _f(1) + x * (_f(-1 / 2) + x * cosine), angle * (_f(1) + x * (_f(-1 / 6) + x * sine))


@kernel(inner=True, fastmath=FUSED)
def _noise(
    key: np.uint64, index: int, deviation: np.float32, words: Integer, row: Real, span: int
) -> None:
    """Set a tile's row to circular Gaussian numbers, which ``key`` and ``index`` determine."""
    seed = _random_word(key, index)
    high, low = _u(seed >> np.uint64(32)), _u(seed)
    for i in range(span):
        words[0, i], words[1, i] = _random_bits(high, i), _random_bits(low, i)
    for i in range(span):
        row[0, i] = deviation * _radius(words[0, i], words[1, i])
    for i in range(span):
        radius = row[0, i]
        cosine, sine = _direction(words[1, i])
        row[0, i], row[1, i] = radius * cosine, radius * sine


@kernel
def _fill_normal(key: np.uint64, first: int, words: Integer, rows: Real) -> None:
    """Fill ``[count, 2, TILE]``. Neighbours have radii of their own, so fades have no floor."""
    for row in range(len(rows)):
        _noise(key, first + row, _f(2**0.5), words, rows[row], rows.shape[2])


@kernel(fastmath=FUSED)
def _send(
    memory: _LinkMemory, first: int, weights: Complex, bits_per_symbol: Integer, labels: Bits
) -> None:
    """Draw ``labels``, and fill ``carried`` with ``t = M s`` of equation (4), tile after tile."""
    keys, numbers, carried, tile, words = memory
    blocks, streams, vectors = labels.shape
    for block in range(blocks):
        for part in range(carried.shape[1]):
            start = part * TILE
            count, span = tiles.tile_extent(vectors, start)
            for stream in range(streams):
                index = (numbers[first + block] * streams + stream) * vectors + start
                spacing, top = grid(bits_per_symbol[stream])
                # BPSK takes Q from the same random bit as I, and drops its bit from the label.
                binary = np.int32(bits_per_symbol[stream] == 1)
                shift = np.int32(0 if binary else 4)
                mask = np.int32(top)
                seed = _u(_random_word(keys[0], index))
                for i in range(span):
                    bits = np.int32(_random_bits(seed, i))
                    in_phase, quadrature = np.int32(bits & mask), np.int32(bits >> shift & mask)
                    tile[stream, 0, i] = level_value(_f(in_phase), spacing, top)
                    tile[stream, 1, i] = level_value(_f(quadrature), spacing, top)
                    words[0, i] = level_bits(in_phase, mask) << 1 | level_bits(quadrature, mask)
                row = labels[block, stream, start:]
                for i in range(count):
                    row[i] = np.int32(words[0, i]) >> binary
            for beam in range(weights.shape[1]):
                tiles.mix(weights[first + block, beam], tile, carried[block, part, beam], span)


@kernel(fastmath=FUSED)
def _receive(
    memory: _LinkMemory, first: int, receiver: int, channel: Complex, deviation: float,
    received: Complex,
) -> None:  # fmt: skip
    """Fill ``received`` with ``y = H t + w``."""
    keys, numbers, carried, tile, words = memory
    blocks, rx, vectors = received.shape
    scale = _f(deviation)
    for block in range(blocks):
        sequence = numbers[first + block] * _MOST_RECEIVERS + receiver
        if vectors == 1 and rx <= TILE:  # the antennas then lie along the row
            _noise(keys[1], sequence, scale, words, tile[0], (rx + 7) & ~7)
            for antenna in range(rx):
                sample = complex(tile[0, 0, antenna], tile[0, 1, antenna])
                for beam in range(channel.shape[2]):
                    sent = complex(carried[block, 0, beam, 0, 0], carried[block, 0, beam, 1, 0])
                    sample += channel[first + block, antenna, beam] * sent
                received[block, antenna, 0] = sample
            continue
        for part in range(carried.shape[1]):
            start = part * TILE
            count, span = tiles.tile_extent(vectors, start)
            for antenna in range(rx):
                index = (sequence * rx + antenna) * vectors + start
                _noise(keys[1], index, scale, words, tile[0], span)
                tiles.add_mix(channel[first + block, antenna], carried[block, part], tile[0], span)
                row = received[block, antenna, start:]
                for i in range(count):
                    row[i] = complex(tile[0, 0, i], tile[0, 1, i])


@kernel
def _count_errors(
    labels: Bits, stream: int, decided: Bits, first: int, lengths: Integer, errors: Integer
) -> None:
    for block in range(len(decided)):
        total = np.int32(0)
        for i in range(lengths[first + block]):
            wrong = np.uint8(labels[block, stream, i] ^ decided[block, i])
            wrong = np.uint8(wrong - (wrong >> 1 & 0x55))  # its ones, counted in pairs
            wrong = np.uint8((wrong & 0x33) + (wrong >> 2 & 0x33))  # and in fours
            total = np.int32(total + np.uint8((wrong & 15) + (wrong >> 4)))
        errors[first + block] += total
