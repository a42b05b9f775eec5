"""From the likelihoods of the levels of I and Q to the LLRs of a QAM symbol's bits.

A likelihood is held as ``mass · exp(−least)``, so that it cannot underflow. ``least`` and ``mass``
are tiles with a row for each level, from the lowest up, and two rows more for sums.
"""

import numpy as np

from baseband.arrays import Complex, Real
from baseband.kernels import tiles
from baseband.kernels.jit import kernel
from baseband.kernels.tiles import FUSED, ROW, TILE, grid, level_value

# After the 16 levels of 256-QAM come the sums of the levels where a bit is 1, and where it is 0.
_ONES, _ZEROS = 16, 17
# The shape of the memory for ``least``, ``mass`` and a workspace.
TILES = (3, _ZEROS + 1, 2, ROW)
_ROOT_HALF_BITS = 0x3F3504F3  # √½ as a float32


def qam_llrs(symbols: Complex, sinrs: Real, symbol_bits: int) -> Real:
    """Exact LLRs ``[blocks, vectors, bits]`` of ``s`` in ``symbols = s + w``, for Gaussian ``w``.

    The likelihood of a point is that of its I times that of its Q. Each bit lies on one of these
    axes, so the other axis cancels in its LLR.

    Args:
        sinrs: ``[blocks]``, one over the variance of ``w``.
    """
    precisions = sinrs.astype(np.float32).repeat(symbols.shape[1])
    llrs = _qam_llrs(symbols.reshape(1, -1), precisions, symbol_bits)
    return llrs.reshape(*symbols.shape, symbol_bits)


@kernel(fastmath=FUSED)
def _qam_llrs(symbols: Complex, precisions: Real, symbol_bits: int) -> Real:
    memory, total = np.empty(TILES, np.float32), len(precisions)
    least, mass, tile = memory[0], memory[1], memory[2]
    llrs = np.empty((total, symbol_bits), np.float32)
    spacing, top = grid(symbol_bits)
    for start in range(0, total, TILE):
        count = min(TILE, total - start)
        tiles.load(symbols, start, count, tile)
        precision = precisions[start:]
        for axis in range(2):
            values = tile[0, axis]
            for level in range(int(top) + 1):
                amplitude = level_value(np.float32(level), spacing, top)
                metrics, masses = least[level, axis], mass[level, axis]
                for i in range(count):
                    miss = values[i] - amplitude
                    metrics[i], masses[i] = miss * miss * precision[i], 1
        if symbol_bits == 1:  # I and Q are equal, so the levels of I represent the symbol
            for level in range(2):
                for i in range(count):
                    least[level, 0, i] += least[level, 1, i]
        bit_llrs(least, mass, symbol_bits, count, llrs[start:])
    return llrs


@kernel(inner=True, fastmath=FUSED)
def bit_llrs(least: Real, mass: Real, symbol_bits: int, count: int, llrs: Real) -> None:
    """Fill ``llrs``, ``[vectors, symbol_bits]``. The likelihoods of the levels are overwritten.

    The first bit of an axis is 1 on the lower half of its levels. Gray labels are symmetric, so
    when the upper half is folded onto the lower half, the same holds for the next bit.
    """
    levels = int(grid(symbol_bits)[1]) + 1
    for bit in range(symbol_bits):
        axis, half = bit & 1, levels >> (bit // 2 + 1)
        for total in range(_ONES, _ZEROS + 1):
            first = 0 if total == _ONES else half
            _copy(least[first, axis], least[total, axis], count)
            _copy(mass[first, axis], mass[total, axis], count)
            for level in range(first + 1, first + half):
                _add_level(least, mass, axis, level, total, count)
        least_1, least_0 = least[_ONES, axis], least[_ZEROS, axis]
        mass_1, mass_0 = mass[_ONES, axis], mass[_ZEROS, axis]
        for i in range(count):  # the max-log LLR, and the term that max-log leaves out
            least_1[i] = least_1[i] - least_0[i] + _log(mass_0[i] / mass_1[i])
        for i in range(count):
            llrs[i, bit] = least_1[i]
        if half > 1:
            for level in range(half):
                _add_level(least, mass, axis, 2 * half - 1 - level, level, count)


@kernel(inner=True)
def _copy(source: Real, target: Real, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel(inner=True, fastmath=FUSED)
def _add_level(least: Real, mass: Real, axis: int, source: int, target: int, count: int) -> None:
    """Add the likelihoods in row ``source`` to those in row ``target``."""
    metrics, added = least[source, axis], mass[source, axis]
    lowest, summed = least[target, axis], mass[target, axis]
    for i in range(count):
        add_mass(lowest, summed, i, metrics[i], added[i])


@kernel(inner=True, fastmath=FUSED, inline="always")
def add_mass(least: Real, mass: Real, i: int, metric: np.float32, added: np.float32) -> None:
    """Add ``added · exp(−metric)`` to likelihood ``i``."""
    old, held = least[i], mass[i]
    ratio = decay(abs(metric - old))
    mass[i] = added + held * ratio if metric < old else held + added * ratio
    # Without abs, LLVM would store under a mask, which some processors do very slowly.
    least[i] = abs(smaller(metric, old))


@kernel(inner=True, fastmath=FUSED)
def decay(x: np.float32) -> np.float32:
    """``exp(−x)`` for ``x ≥ 0``, within 1e-5, in a form that compiles to SIMD.

    It is ``2^n 2^f``, for a whole ``n`` and a fraction ``f``. A polynomial gives ``2^f``.
    """
    exponent = smaller(x, np.float32(40)) * np.float32(-1 / np.log(2))
    whole = np.floor(exponent)
    f = exponent - whole
    higher_terms = np.float32(0.2412802) + f * (np.float32(0.0522425) + f * np.float32(0.0134267))
    fraction_part = np.float32(1) + f * (np.float32(0.6930448) + f * higher_terms)
    return fraction_part * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@kernel(inner=True, fastmath=FUSED)
def _log(x: np.float32) -> np.float32:
    """``ln x`` within 2e-6, in a form that compiles to SIMD.

    With ``x = m 2^e`` and ``m`` from √½ to √2, it is ``e ln 2 + 2 artanh((m − 1) / (m + 1))``.
    """
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
    square = ratio * ratio
    series = np.float32(2) + square * (np.float32(2 / 3) + square * np.float32(2 / 5))
    return np.float32(exponent) * np.float32(np.log(2)) + ratio * series


@kernel(inner=True)
def smaller(first: np.float32, second: np.float32) -> np.float32:
    return first if first < second else second
