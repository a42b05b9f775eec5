"""The list of steps that both cancelling detectors plan, and the kernel that runs it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.detection.detector import StreamDetector, StreamOutput, kernel_detector
from baseband.detection.model import LinearModel, ModelArrays, workspace
from baseband.kernels import tiles
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, power
from baseband.kernels.tiles import FUSED, TILE, grid, level_value, store


class SicSteps(NamedTuple):
    """How to reach the wanted stream on each block's channel.

    Step ``i`` estimates stream ``order[i]`` as ``taps[i] · [y, ŝ]``, from the received vector and
    the latest decision on each stream. An estimate of another stream is sliced and becomes its
    decision. The estimates of the wanted stream add up to the detector's output.

    Attributes:
        order: ``[blocks, steps]``. −1 ends the list.
        taps: ``[blocks, steps, rx + streams]``.
    """

    order: Integer
    taps: Complex


def empty_steps(model: LinearModel, count: int) -> SicSteps:
    """Room for ``count`` steps on each block."""
    order = np.full((len(model.noise), count), -1)
    return SicSteps(order, np.zeros((*order.shape, model.rx + model.streams), np.complex128))


def step_detector(
    model: LinearModel, steps: SicSteps, wanted: int, *, labels_only: bool = False
) -> StreamDetector:
    """The detector that takes these steps. It is quicker with ``labels_only``."""
    rows = model.rx + model.streams
    work = workspace(rows), tiles.new_tile(rows + 2)
    # On each call, numba takes four times as long over a named tuple as over a plain one.
    run = partial(_run_steps, model.arrays, (steps.order, steps.taps), wanted, work)
    return kernel_detector(run, labels_only=labels_only)


@kernel(inner=True, fastmath=FUSED)
def _output_statistics(
    model: ModelArrays, block: int, order: Integer, taps: Complex, wanted: int, total: Complex
) -> tuple[complex, float]:
    """The factor that makes the output unbiased, and its variance if no decision is wrong."""
    channel, weights, noise = model[0][block], model[1][block], model[2][block]
    rx, beams = channel.shape
    for tap in range(len(total)):
        total[tap] = 0
    for step in range(len(order)):
        if order[step] == wanted:
            for tap in range(len(total)):
                total[tap] += taps[step, tap]
    # After the taps on y, ``total`` becomes the output's response to each stream.
    responses = total[rx:]
    for beam in range(beams):
        response = 0j
        for antenna in range(rx):
            response += total[antenna] * channel[antenna, beam]
        for stream in range(len(responses)):
            responses[stream] += response * weights[beam, stream]
    gain = responses[wanted]
    responses[wanted] = 0
    rest = noise * inner_product(total[:rx], total[:rx]).real
    rest += inner_product(responses, responses).real
    if power(gain) == 0:
        return 0j, np.inf
    return gain.conjugate() * (1 / power(gain)), rest / power(gain)


@kernel(inner=True, fastmath=FUSED)
def _decide(tile: Real, source: int, target: int, span: int, symbol_bits: int) -> None:
    """Set row ``target`` to the QAM points nearest to row ``source``."""
    if symbol_bits == 1:
        for i in range(span):
            level = tiles.nearest_diagonal(tile[source, 0, i], tile[source, 1, i])
            tile[target, 0, i], tile[target, 1, i] = level, level
        return
    spacing, top = grid(symbol_bits)
    for axis in range(2):
        for i in range(span):
            level = tiles.nearest_level(tile[source, axis, i], spacing, top)
            tile[target, axis, i] = level_value(level, spacing, top)


@kernel(inner=True, fastmath=FUSED)
def _tile_output(
    bits_per_symbol: Integer, wanted: int, order: Integer, taps: Complex, tile: Real, span: int
) -> None:
    """The steps on a tile of ``[y, ŝ]``, with one row more for the output and one to work in."""
    output = taps.shape[1]
    estimate = output + 1
    rx = output - len(bits_per_symbol)
    for axis in range(2):
        for i in range(span):
            tile[output, axis, i] = 0
    for step in range(len(order)):
        stream = order[step]
        if stream < 0:
            break
        if stream == wanted:
            tiles.add_mix(taps[step], tile, tile[output], span)
        else:
            tiles.mix(taps[step], tile, tile[estimate], span)
            _decide(tile, estimate, rx + stream, span, bits_per_symbol[stream])


@kernel(inner=True, fastmath=FUSED)
def _one_output(
    bits_per_symbol: Integer, wanted: int, order: Integer, taps: Complex, received: Complex,
    known: Complex,
) -> complex:  # fmt: skip
    """The steps on a block of one vector, where the loops of a tile would be slower."""
    rx = len(received)
    output = 0j
    for row in range(len(known)):
        known[row] = received[row, 0] if row < rx else 0
    for step in range(len(order)):
        stream = order[step]
        if stream < 0:
            break
        estimate = 0j
        for row in range(len(known)):
            estimate += taps[step, row] * known[row]
        real, imag = np.float32(estimate.real), np.float32(estimate.imag)
        if stream == wanted:
            output += estimate
        elif bits_per_symbol[stream] == 1:
            known[rx + stream] = tiles.nearest_diagonal(real, imag) * (1 + 1j)
        else:
            spacing, top = grid(bits_per_symbol[stream])
            known[rx + stream] = complex(
                level_value(tiles.nearest_level(real, spacing, top), spacing, top),
                level_value(tiles.nearest_level(imag, spacing, top), spacing, top),
            )
    return output


@kernel(fastmath=FUSED)
def _run_steps(
    model: ModelArrays, steps: tuple[Integer, Complex], wanted: int, work: tuple[Complex, Real],
    received: Complex, first: int, output: StreamOutput,
) -> bool:  # fmt: skip
    """Filter, slice and cancel, from block ``first`` on. Return whether all samples were finite.

    ``work`` has room for ``[y, ŝ]`` of one vector, and of a tile of vectors.
    """
    bits, (vector, tile) = model[3], work
    labels, symbols, variance = output
    blocks, rx, vectors = received.shape
    result = tile[rx + len(bits)]
    finite = True
    for index in range(blocks):
        block = first + index
        order, taps, scale = steps[0][block], steps[1][block], 1 + 0j
        if len(variance):
            scale, variance[index] = _output_statistics(model, block, order, taps, wanted, vector)
        if scale == 0:
            continue
        for start in range(0, vectors, TILE):
            count, span = tiles.tile_extent(vectors, start)
            if vectors == 1:
                one = _one_output(bits, wanted, order, taps, received[index], vector)
                result[0, 0], result[1, 0] = one.real, one.imag
            else:
                tiles.load(received[index], start, count, tile)
                _tile_output(bits, wanted, order, taps, tile, span)
            finite &= tiles.is_finite(result, span)
            store(result, count, bits[wanted], scale, labels[index, start:], symbols[index, start:])
    return finite
