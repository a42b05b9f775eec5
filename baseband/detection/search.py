"""Searches of every joint hypothesis: the nearest point, and exact LLRs.

Only the hypotheses of the other streams are listed. The space is rotated so that the wanted stream
lies along the first axis with unit gain. Slicing then finds its best symbol for each hypothesis.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.detection.detector import StreamDetector, StreamOutput, kernel_detector
from baseband.detection.likelihoods import TILES, add_mass, bit_llrs, decay, qam_llrs, smaller
from baseband.detection.linear import equalised
from baseband.detection.model import LinearModel, ModelArrays, workspace
from baseband.errors import InputError
from baseband.kernels import tiles
from baseband.kernels.jit import kernel
from baseband.kernels.solves import NULL, inner_product, stream_responses
from baseband.kernels.tiles import FUSED, TILE, grid, level_value, store

MAX_HYPOTHESES = 2**20
# Memory for the hypotheses of so many bits costs less than finding out which streams are sent.
_FEW_BITS = 10


def check_hypotheses(bits: int) -> None:
    """Refuse an ``ml`` search over streams that carry ``bits`` together, if it is too large."""
    if 2**bits > MAX_HYPOTHESES:
        raise InputError(
            f"ml would try 2^{bits} hypotheses for each vector, and the limit is "
            f'2^{MAX_HYPOTHESES.bit_length() - 1}; use link.detector = "mmse-sic", a smaller '
            "link.modulation, or fewer streams"
        )


def nearest_point(model: LinearModel, wanted: int) -> StreamDetector:
    """One stream of ``argmin ‖y − H M s‖²``."""
    bits = sum(model.bits_per_symbol.tolist())
    if bits > _FEW_BITS:
        bits = _other_bits(model.bits_per_symbol * model.weights.any(axis=1), wanted)
    responses = workspace(model.streams, model.rx)
    search = partial(_nearest_point, model.arrays, responses, _search_space(model, wanted, bits))
    return kernel_detector(search)


def joint_llrs(
    model: LinearModel, white: Complex, responses: Complex, bits_per_symbol: Integer, wanted: int
) -> Real:
    """Exact LLRs ``[blocks, vectors, bits]`` of one stream, in white noise of unit variance.

    Args:
        responses: ``[blocks, streams, rx]``.
        bits_per_symbol: ``[blocks, streams]``. A stream with 0 is left out.
    """
    width, other_bits = int(model.bits_per_symbol[wanted]), _other_bits(bits_per_symbol, wanted)
    if other_bits == 0:  # I and Q then separate after a matched filter
        return qam_llrs(*equalised(white, responses[:, wanted, :, None], 1.0, 0), width)
    llrs = np.zeros((len(white), white.shape[2], width), np.float32)
    white, responses = np.ascontiguousarray(white, np.complex64), np.ascontiguousarray(responses)
    space = _search_space(model, wanted, other_bits)
    _joint_llrs(white, responses, bits_per_symbol, space, llrs)
    return llrs


def _other_bits(bits_per_symbol: Integer, wanted: int) -> int:
    """The most bits that the other streams carry in a block, from ``[blocks, streams]``."""
    bits = bits_per_symbol.sum(axis=1)
    check_hypotheses(int(bits.max(initial=0)))
    return int((bits - bits_per_symbol[:, wanted]).max(initial=0))


class _SearchSpace(NamedTuple):
    """The workspaces of a search for one stream.

    Attributes:
        axes: ``[rx, rx]``, the rotation.
        points: ``[rx, hypotheses]``, each sum of the other streams, along the axes.
        tile: ``rx`` rows of samples, ``rx`` rows of rotated samples, and two spare rows.
    """

    wanted: int
    axes: Complex
    points: Complex
    tile: Real


def _search_space(model: LinearModel, wanted: int, bits: int) -> _SearchSpace:
    points = np.empty((model.rx, 2**bits), np.complex64)
    tile = tiles.new_tile(2 * model.rx + 2)
    return _SearchSpace(wanted, workspace(model.rx, model.rx), points, tile)


@kernel(inner=True)
def _rotate(responses: Complex, total: float, wanted: int, axes: Complex) -> int:
    """Fill ``axes`` with orthogonal rows that span the responses, and return how many.

    All have the length of the first, which gives the wanted stream a gain of 1.
    """
    streams, rx = responses.shape
    own = inner_product(responses[wanted], responses[wanted]).real
    if own <= NULL * total:
        return 0
    rank = 0
    for offset in range(streams):
        if rank == rx:
            break
        axis = axes[rank]
        for antenna in range(rx):
            axis[antenna] = responses[(wanted + offset) % streams, antenna].conjugate()
        for earlier in range(rank):
            overlap = inner_product(axes[earlier], axis) * own
            for antenna in range(rx):
                axis[antenna] -= overlap * axes[earlier, antenna]
        left = inner_product(axis, axis).real
        if left > NULL * total:
            for antenna in range(rx):
                axis[antenna] *= 1 / (math.sqrt(left) * math.sqrt(own))
            rank += 1
    return rank


@kernel(inner=True)
def _list_points(
    responses: Complex, total: float, bits_per_symbol: Integer, rank: int, space: _SearchSpace
) -> int:
    """Fill ``points`` with every sum of the other streams along ``axes``, and return how many."""
    wanted, axes, points, _ = space
    count = 1
    for axis in range(rank):
        points[axis, 0] = 0
    for stream in range(len(responses)):
        present = inner_product(responses[stream], responses[stream]).real > NULL * total
        if stream == wanted or bits_per_symbol[stream] == 0 or not present:
            continue
        spacing, top = grid(bits_per_symbol[stream])
        side = np.int64(top) + 1
        size = 1 << bits_per_symbol[stream]
        for axis in range(rank):
            gain = 0j
            for antenna in range(responses.shape[1]):
                gain += axes[axis, antenna] * responses[stream, antenna]
            for symbol in range(size - 1, -1, -1):
                column = symbol if size == 2 else symbol // side
                shift = gain * spacing * complex(column - top / 2, symbol % side - top / 2)
                for point in range(count):
                    points[axis, symbol * count + point] = points[axis, point] + shift
        count *= size
    return count


@kernel(inner=True, fastmath=FUSED)
def _distance_off_axis(rows: Real, points: Complex, point: int, span: int, distance: Real) -> None:
    """The squared distance to one hypothesis along all axes but the wanted stream's."""
    for i in range(span):
        distance[i] = 0
    for axis in range(1, len(rows)):
        a, b = points[axis, point].real, points[axis, point].imag
        for i in range(span):
            real, imag = rows[axis, 0, i] - a, rows[axis, 1, i] - b
            distance[i] = distance[i] + real * real + imag * imag


@kernel(inner=True, fastmath=FUSED)
def _keep_nearer(spare: Real, i: int, x: np.float32, y: np.float32, point: int) -> None:
    """Keep ``point`` for vector ``i`` if it is the nearest so far. It misses by ``x + jy``."""
    distance, least, best = spare[0, 0], spare[0, 1], spare[1, 0]
    metric = distance[i] + x * x + y * y
    old, held = least[i], best[i]
    # Without abs, LLVM would store under a mask, which some processors do very slowly.
    best[i] = abs(np.float32(point) if metric < old else held)
    least[i] = abs(smaller(metric, old))


@kernel(inner=True, fastmath=FUSED)
def _subtract_nearest(
    rows: Real, spare: Real, points: Complex, hypotheses: int, symbol_bits: int, span: int
) -> None:
    """From the wanted stream's row, the first, subtract the hypothesis with the least distance."""
    row = rows[0]
    distance, least, best = spare[0, 0], spare[0, 1], spare[1, 0]
    spacing, top = grid(symbol_bits)
    half = np.float32(0.5)
    inverse = np.float32(1) / spacing
    outermost = np.floor(top * half)
    for i in range(span):
        least[i], distance[i], best[i] = math.inf, 0, 0
    for point in range(hypotheses):
        if len(rows) > 1:
            _distance_off_axis(rows, points, point, span, distance)
        a, b = points[0, point].real, points[0, point].imag
        # One loop for each case, because LLVM would compute all branches inside a loop.
        if symbol_bits == 1:
            for i in range(span):
                x, y = row[0, i] - a, row[1, i] - b
                level = tiles.nearest_diagonal(x, y)
                _keep_nearer(spare, i, x - level, y - level, point)
        elif symbol_bits == 2:
            for i in range(span):
                x, y = abs(row[0, i] - a), abs(row[1, i] - b)
                _keep_nearer(spare, i, x - half * spacing, y - half * spacing, point)
        else:
            for i in range(span):
                x, y = abs(row[0, i] - a), abs(row[1, i] - b)  # the levels are symmetric about 0
                x -= (smaller(np.floor(x * inverse), outermost) + half) * spacing
                y -= (smaller(np.floor(y * inverse), outermost) + half) * spacing
                _keep_nearer(spare, i, x, y, point)
    for i in range(span):
        nearest = points[0, np.uint32(best[i])]
        row[0, i], row[1, i] = row[0, i] - nearest.real, row[1, i] - nearest.imag


@kernel(fastmath=FUSED)
def _nearest_point(
    model: ModelArrays, responses: Complex, space: _SearchSpace,
    received: Complex, first: int, output: StreamOutput,
) -> bool:  # fmt: skip
    """Fill ``output`` from block ``first`` on. Return whether all samples were finite."""
    channel, weights, noise, bits = model
    wanted, axes, points, tile = space
    labels, symbols, variance = output
    blocks, rx, vectors = received.shape
    width = bits[wanted]
    finite = True
    for index in range(blocks):
        block = first + index
        total = stream_responses(channel[block], weights[block], responses)
        rank = _rotate(responses, total, wanted, axes)
        if rank == 0:
            variance[index] = np.inf
            continue
        variance[index] = noise[block] * inner_product(axes[0], axes[0]).real
        hypotheses = _list_points(responses, total, bits, rank, space)
        rows = tile[rx : rx + rank]
        for start in range(0, vectors, TILE):
            count, span = tiles.tile_extent(vectors, start)
            tiles.load(received[index], start, count, tile)
            for axis in range(rank):
                tiles.mix(axes[axis], tile, rows[axis], span)
                finite &= tiles.is_finite(rows[axis], span)
            _subtract_nearest(rows, tile[2 * rx :], points, hypotheses, width, span)
            store(rows[0], count, width, 1 + 0j, labels[index, start:], symbols[index, start:])
    return finite


@kernel(inner=True, fastmath=FUSED)
def _add_hypothesis(
    row: Real, distance: Real, point: complex, precision: np.float32, symbol_bits: int, sums: Real
) -> None:
    """Add one hypothesis of the other streams to the likelihoods in ``sums``.

    It lies at ``point`` on the wanted stream's axis, and at a squared ``distance`` off that axis.
    """
    least, mass, work, span = sums[0], sums[1], sums[2], len(distance)
    spacing, top = grid(symbol_bits)
    if symbol_bits == 1:  # I and Q are equal, so the levels of I represent the symbol
        for level in range(2):
            amplitude = level_value(np.float32(level), spacing, top)
            a, b = np.float32(point.real) + amplitude, np.float32(point.imag) + amplitude
            for i in range(span):
                x, y = row[0, i] - a, row[1, i] - b
                metric = (distance[i] + x * x + y * y) * precision
                add_mass(least[level, 0], mass[level, 0], i, metric, np.float32(1))
        return
    # The rows of work: the sample, its least squared miss, and its mass over all levels.
    for axis in range(2):
        centre = np.float32(point.imag if axis else point.real)
        for i in range(span):
            value = row[axis, i] - centre
            miss = value - level_value(tiles.nearest_level(value, spacing, top), spacing, top)
            work[0, axis, i], work[1, axis, i], work[2, axis, i] = value, miss * miss, 0
        for level in range(int(top) + 1):
            amplitude = level_value(np.float32(level), spacing, top)
            for i in range(span):
                miss = work[0, axis, i] - amplitude
                work[2, axis, i] += decay(abs(miss * miss - work[1, axis, i]) * precision)
    for axis in range(2):
        for level in range(int(top) + 1):
            amplitude = level_value(np.float32(level), spacing, top)
            lowest, summed = least[level, axis], mass[level, axis]
            for i in range(span):
                miss = work[0, axis, i] - amplitude
                metric = (distance[i] + work[1, 1 - axis, i] + miss * miss) * precision
                add_mass(lowest, summed, i, metric, work[2, 1 - axis, i])


@kernel
def _joint_llrs(
    received: Complex, responses: Complex, bits: Integer, space: _SearchSpace, llrs: Real
) -> None:
    wanted, axes, points, tile = space
    blocks, rx, vectors = received.shape
    sums = np.empty(TILES, np.float32)
    least, mass, distance = sums[0], sums[1], tile[2 * rx, 0]
    for block in range(blocks):
        total = 0.0
        for stream in range(bits.shape[1]):
            total += inner_product(responses[block, stream], responses[block, stream]).real
        rank = _rotate(responses[block], total, wanted, axes)
        if rank == 0:
            continue
        precision = np.float32(1 / inner_product(axes[0], axes[0]).real)
        hypotheses = _list_points(responses[block], total, bits[block], rank, space)
        width = bits[block, wanted]
        rows = tile[rx : rx + rank]
        for start in range(0, vectors, TILE):
            count, span = tiles.tile_extent(vectors, start)
            tiles.load(received[block], start, count, tile)
            for axis in range(rank):
                tiles.mix(axes[axis], tile, rows[axis], span)
            for level in range(int(grid(width)[1]) + 1):
                for axis in range(2):
                    for i in range(span):
                        least[level, axis, i], mass[level, axis, i] = np.inf, 0
            for point in range(hypotheses):
                _distance_off_axis(rows, points, point, span, distance)
                _add_hypothesis(rows[0], distance[:span], points[0, point], precision, width, sums)
            bit_llrs(least, mass, width, count, llrs[block, start:])
