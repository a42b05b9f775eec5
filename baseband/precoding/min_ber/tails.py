"""Weighted sums of Gaussian tails over a grid of points, with their gradients.

Every error rate here has the form ``Σ weight · Q(‖Σ_i value_i · step_i‖)``, where each axis ``i``
takes all the values of its *alphabet*, and a point's weight is the product of its values' weights.
"""

from typing import NamedTuple

import numpy as np

from baseband.arrays import Integer, Real
from baseband.kernels.jit import kernel

# Q(z) ≈ (1 + a z + b z² + c z³ + d z⁴)⁻¹⁶ / 2, fitted to within 3% up to z = 5 (3e-7). Beyond
# that it falls as a power of z, so a design with a wide margin still has a slope to follow.
_A, _B, _C, _D = np.array([0.045039, 0.03031, -0.002057, 0.001161], np.float32)
_FARTHEST = np.float32(15.0)  # Q is held at 2e-29 from here on, which float32 can still weight
_LANES = 1024  # the most points in one vectorised loop
_FAST = {"contract", "reassoc", "nsz", "nnan", "ninf"}

# Alphabets. Those of a QAM axis are numbered KIND + symbol_bits // 2.
# BPSK, which has 0, is taken as ±1 on I and ZERO on Q.
ONE, SIGN, ZERO = 0, 1, 2
LEVEL = 3  # the levels that have a neighbour below; the weight counts both directions
DIFFERENCE = 8  # the differences between two levels, weighted by how many pairs have them
BIT_ERRORS = 13  # the positive differences, weighted by the share of bits that they flip


def _alphabets() -> tuple[Integer, Real, Real]:
    """Each alphabet's size, its values, and their weights."""
    rows: dict[int, tuple] = {ONE: ([1], [1]), SIGN: ([-1, 1], [0.5, 0.5]), ZERO: ([0], [1])}
    for number in range(5):
        bits = max(number, 1)
        count = 2**bits
        spacing = np.sqrt(6 / (4**bits - 1)) if number else 2.0
        shifts = np.arange(1 - count, count)
        level = np.arange(count)
        gray = level ^ (level >> 1)
        flips = np.array([np.bitwise_count(gray[m:] ^ gray[:-m]).sum() for m in level[1:]])
        rows[LEVEL + number] = spacing * (level[1:] - (count - 1) / 2), [2 / count] * (count - 1)
        rows[DIFFERENCE + number] = spacing * shifts, 1 - np.abs(shifts) / count
        rows[BIT_ERRORS + number] = spacing * level[1:], 2 * flips / (count * bits)
    sizes = np.array([len(rows[number][0]) for number in range(len(rows))])
    table = np.zeros((2, len(rows), sizes.max()), np.float32)
    for number, row in rows.items():
        table[:, number, : sizes[number]] = row
    return sizes, table[0], table[1]


_SIZES, _VALUES, _WEIGHTS = _alphabets()


class TailGrid(NamedTuple):
    """The axes of one sum, and its workspace.

    Attributes:
        steps: ``[coordinates, axes]``, in standard deviations of the noise.
        alphabets: ``[axes]``.
        sources: ``[axes]``, for the caller to note what each axis represents.
        slopes: The gradient of the sum with respect to ``steps``.
    """

    steps: Real
    alphabets: Integer
    sources: Integer
    slopes: Real
    digits: Integer
    offset: Real
    points: Real
    d_points: Real
    lanes: Real


def empty_grid(coordinates: int, axes: int) -> TailGrid:
    """A grid with space for so many real coordinates and axes."""
    steps, slopes = np.zeros((2, coordinates, axes))
    alphabets, sources, digits = np.zeros((3, axes), np.int64)
    points, d_points = np.zeros((2, coordinates, _LANES), np.float32)
    offset = np.zeros(coordinates, np.float32)
    lanes = np.zeros((2, _LANES), np.float32)
    return TailGrid(steps, alphabets, sources, slopes, digits, offset, points, d_points, lanes)


@kernel(inner=True, fastmath=_FAST)
def tail_sum(grid: TailGrid, axes: int) -> float:
    """The sum over the first ``axes`` of the grid. Fills its ``slopes``.

    Where there is only one coordinate, Q takes its signed value.
    """
    steps, alphabets, _, slopes, digits, offset, points, d_points, lanes = grid
    weights, work = lanes[0], lanes[1]
    inner, count = _lay_out(steps, alphabets, axes, points, weights)
    span = (count + 31) & ~31  # rounded up to whole vectors
    for j in range(count, span):
        weights[np.uint64(j)] = 0
    for coordinate in range(len(steps)):
        for j in range(span):
            d_points[coordinate, j] = 0
        for axis in range(axes):
            slopes[coordinate, axis] = 0
            digits[axis] = 0
    total, axis = 0.0, 0
    while axis < axes:  # count through the values of the outer axes, as digits of a number
        weight = 1.0
        for axis in range(inner, axes):
            weight *= _WEIGHTS[alphabets[axis], digits[axis]]
        for coordinate in range(len(steps)):
            shift = 0.0
            for axis in range(inner, axes):
                shift += steps[coordinate, axis] * _VALUES[alphabets[axis], digits[axis]]
            offset[coordinate] = shift
        total += float(_tails(points, offset, weights, np.float32(weight), span, work))
        for coordinate in range(len(steps)):
            d_offset = np.float32(0)
            start = offset[coordinate]
            for j in range(span):
                part = work[j] * (points[coordinate, j] + start)
                d_points[coordinate, j] += part
                d_offset += part
            for axis in range(inner, axes):
                slopes[coordinate, axis] += d_offset * _VALUES[alphabets[axis], digits[axis]]
        axis = inner
        while axis < axes and digits[axis] == _SIZES[alphabets[axis]] - 1:
            digits[axis] = 0
            axis += 1
        if axis < axes:
            digits[axis] += 1
    _fold(d_points, alphabets, inner, count, slopes)
    return total


@kernel(inner=True, fastmath=_FAST)
def _lay_out(
    steps: Real, alphabets: Integer, axes: int, points: Real, weights: Real
) -> tuple[int, int]:
    """List the points of as many axes as fit in the lanes. Return the axes and points listed."""
    count = 1
    weights[0] = 1
    for coordinate in range(len(steps)):
        points[coordinate, 0] = 0
    for axis in range(axes):
        alphabet = alphabets[axis]
        if count * _SIZES[alphabet] > _LANES:
            return axis, count
        for digit in range(_SIZES[alphabet] - 1, -1, -1):
            first = np.uint64(digit * count)
            weight = _WEIGHTS[alphabet, digit]
            for j in range(np.uint64(count)):
                weights[first + j] = weights[j] * weight
            for coordinate in range(len(steps)):
                shift = np.float32(steps[coordinate, axis]) * _VALUES[alphabet, digit]
                for j in range(np.uint64(count)):
                    points[coordinate, first + j] = points[coordinate, j] + shift
        count *= _SIZES[alphabet]
    return axes, count


@kernel(inner=True, fastmath=_FAST)
def _tails(
    points: Real, offset: Real, weights: Real, weight: np.float32, span: int, work: Real
) -> np.float32:
    """``Σ weight · Q(z)`` over the shifted points. Leaves ``weight · Q′(z) / z`` in ``work``."""
    zero, one, half = np.float32(0), np.float32(1), np.float32(0.5)
    for j in range(span):
        work[j] = np.float32(1e-12)
    for coordinate in range(len(points)):
        start = offset[coordinate]
        for j in range(span):
            position = points[coordinate, j] + start
            work[j] += position * position
    total = zero
    start = offset[0]
    signed = len(points) == 1
    for j in range(span):
        near = work[j] < _FARTHEST * _FARTHEST
        z = np.sqrt(work[j]) if near else _FARTHEST
        base = one + z * (_A + z * (_B + z * (_C + z * _D)))
        rise = _A + z * (_B + _B + z * (_C + _C + _C + z * (np.float32(4) * _D)))
        inverse = one / (base * z)
        tail = inverse * z
        for _ in range(4):
            tail *= tail
        tail *= half
        slope = np.float32(-16) * rise * inverse * tail if near else zero
        behind = signed & (points[0, j] + start < zero)
        total += weights[j] * (one - tail if behind else tail)
        work[j] = weights[j] * (-slope if behind else slope) * weight
    return total * weight


@kernel(inner=True, fastmath=_FAST)
def _fold(d_points: Real, alphabets: Integer, inner: int, count: int, slopes: Real) -> None:
    """Undo ``_lay_out``: from the gradient at each point to the gradient of each step."""
    for axis in range(inner - 1, -1, -1):
        alphabet = alphabets[axis]
        count //= _SIZES[alphabet]
        for coordinate in range(len(d_points)):
            for digit in range(_SIZES[alphabet]):
                first = np.uint64(digit * count)
                d_point = np.float32(0)
                for j in range(np.uint64(count)):
                    d_point += d_points[coordinate, first + j]
                slopes[coordinate, axis] += d_point * _VALUES[alphabet, digit]
                if digit > 0:
                    for j in range(np.uint64(count)):
                        d_points[coordinate, j] += d_points[coordinate, first + j]
