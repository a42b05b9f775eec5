"""What the detectors' kernels share: a short run of vectors held in the cache, and QAM slicing.

A *tile* is float32 ``[rows, 2, ROW]``: the real and the imaginary parts of each row lie apart, so
that every loop over it compiles to plain SIMD arithmetic.
"""

from math import prod

import numpy as np

from baseband.arrays import Bits, Complex, Real
from baseband.kernels.jit import kernel

TILE = 256
# Rows are a little longer than they need be, or they would all compete for the same cache sets.
ROW = TILE + 16
FUSED = {"contract"}
_CACHE_LINE = 64


def new_tile(rows: int) -> Real:
    """A tile of zeros."""
    tile = aligned_empty((rows, 2, ROW), np.float32)
    tile.fill(0)
    return tile


def aligned_empty(shape: tuple[int, ...], dtype: type) -> Real:
    """``np.empty`` that starts on a cache line, so that no SIMD load straddles two lines."""
    memory = np.empty(prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    offset = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return np.ndarray(shape, dtype, memory.data, offset)


def padded(count: int) -> int:
    """``count`` rounded up to whole SIMD steps. The spare places hold harmless leftovers."""
    if count < 4:  # so few values are quicker one at a time
        return count
    step = 16 if count <= 32 else 64
    return (count + step - 1) & -step


_padded = kernel(inner=True)(padded)


@kernel(inner=True)
def tile_extent(vectors: int, start: int) -> tuple[int, int]:
    """How many of ``vectors`` go into the tile that begins at ``start``, and that count padded."""
    count = vectors - start if vectors - start < TILE else TILE
    return count, _padded(count)


@kernel(inner=True)
def _split(samples: Complex, row: Real, count: int) -> None:
    """A function of its own: in ``load``, LLVM cannot rule out an overlap, and uses no SIMD."""
    for i in range(count):
        row[0, i], row[1, i] = samples[i].real, samples[i].imag


@kernel(inner=True)
def load(received: Complex, start: int, count: int, tile: Real) -> None:
    """Copy ``count`` vectors of ``[rx, vectors]`` to the first rows."""
    for row in range(len(received)):
        _split(received[row, start:], tile[row], count)


@kernel(inner=True)
def is_finite(row: Real, count: int) -> bool:
    """Whether a row holds neither NaN nor infinity. ``x − x`` is then 0, with no bit set."""
    faults = np.int32(0)
    for i in range(count):
        total = row[0, i] + row[1, i]
        faults = np.int32(faults | np.float32(total - total).view(np.int32))
    return not faults


@kernel(inner=True)
def mix(taps: Complex, tile: Real, target: Real, count: int) -> None:
    """Set the row ``target`` to ``Σ taps[row] · tile[row]``."""
    for axis in range(2):
        for i in range(count):
            target[axis, i] = 0
    add_mix(taps, tile, target, count)


@kernel(inner=True, fastmath=FUSED)
def add_mix(taps: Complex, tile: Real, target: Real, count: int) -> None:
    """Add ``Σ taps[row] · tile[row]`` to the row ``target``, two rows in each pass over it.

    The target must not lie among the rows that have taps. LLVM could then not rule out an overlap,
    and would take one value at a time.
    """
    for row in range(0, len(taps), 2):
        other = row + 1 if row + 1 < len(taps) else row
        second = taps[other] if other > row else 0j
        a, b = np.float32(taps[row].real), np.float32(taps[row].imag)
        c, d = np.float32(second.real), np.float32(second.imag)
        if c != 0 or d != 0:
            for i in range(count):
                w, x, y, z = tile[row, 0, i], tile[row, 1, i], tile[other, 0, i], tile[other, 1, i]
                target[0, i] = target[0, i] + a * w - b * x + c * y - d * z
                target[1, i] = target[1, i] + a * x + b * w + c * z + d * y
        elif a != 0 or b != 0:
            for i in range(count):
                w, x = tile[row, 0, i], tile[row, 1, i]
                target[0, i] = target[0, i] + a * w - b * x
                target[1, i] = target[1, i] + a * x + b * w


@kernel(inner=True)
def grid(symbol_bits: int) -> tuple[np.float32, np.float32]:
    """One axis of a QAM: the distance between its levels, and the number of its top level.

    BPSK has the axes of QPSK, with the same level on both.
    """
    bits = symbol_bits if symbol_bits > 1 else 2
    return np.float32(np.sqrt(6 / ((1 << bits) - 1))), np.float32((1 << (bits >> 1)) - 1)


@kernel(inner=True, fastmath=FUSED)
def nearest_diagonal(real: np.float32, imag: np.float32) -> np.float32:
    """I, and so Q, of the nearest point of BPSK."""
    return np.float32(-(0.5**0.5)) if real + imag < 0 else np.float32(0.5**0.5)


@kernel(inner=True, fastmath=FUSED)
def nearest_level(value: np.float32, spacing: np.float32, top: np.float32) -> np.float32:
    """The number of the nearest level, from 0 at the lowest up to ``top``."""
    level = np.floor(value * (np.float32(1) / spacing) + np.float32(0.5) * (top + np.float32(1)))
    level = level if level > np.float32(0) else np.float32(0)
    return level if level < top else top


@kernel(inner=True, fastmath=FUSED)
def level_value(level: np.float32, spacing: np.float32, top: np.float32) -> np.float32:
    """The amplitude of a level."""
    return (level - np.float32(0.5) * top) * spacing


@kernel(inner=True)
def level_bits(level: np.int32, top: np.int32) -> np.int32:
    """The Gray bits of a level, spread over the even places of a label, where Q has them."""
    # numba widens every integer result to 64 bits, which would halve the SIMD lanes.
    rank = np.int32(top - level)
    bits = np.int32(rank ^ rank >> 1 ^ top >> 1)
    bits = np.int32((bits | bits << 2) & 0x33)
    return np.int32((bits | bits << 1) & 0x55)


@kernel(inner=True, fastmath=FUSED)
def store(
    row: Real, count: int, symbol_bits: int, scale: complex, labels: Bits, symbols: Complex
) -> None:
    """Write a row's nearest labels, and the row itself times ``scale`` if there are ``symbols``."""
    spacing, top = grid(symbol_bits)
    highest = np.int32(top)
    if symbol_bits == 1:
        for i in range(count):
            labels[i] = row[0, i] + row[1, i] < 0
    else:
        for i in range(count):
            in_phase = np.int32(nearest_level(row[0, i], spacing, top))
            quadrature = np.int32(nearest_level(row[1, i], spacing, top))
            labels[i] = level_bits(in_phase, highest) << 1 | level_bits(quadrature, highest)
    if len(symbols):
        a, b = np.float32(scale.real), np.float32(scale.imag)
        for i in range(count):
            real, imag = row[0, i], row[1, i]
            symbols[i] = complex(a * real - b * imag, a * imag + b * real)
