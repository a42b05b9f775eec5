"""Kernels of the two cancelling detectors.

Each first makes a *plan* for one wanted stream on each block's channel, and one kernel runs both.
A plan is a list of steps. Step ``i`` estimates stream ``order[i]`` as ``taps[i] · [y, ŝ]``, from
the received vector and the latest decision on each stream. An estimate of another stream is
sliced and becomes its decision. The estimates of the wanted stream add up to the detector's output.
An ``order`` of −1 ends the list.
"""

import numpy as np

from baseband.arrays import Bits, Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import NULL, inner_product, mmse_rows, power, stream_responses
from baseband.kernels.tiles import (
    FUSED,
    TILE,
    add_mix,
    grid,
    is_finite,
    level_value,
    load,
    mix,
    nearest_level,
    padded,
    store,
)


@kernel
def mmse_filters(
    channel: Complex, weights: Complex, noise: Real, work: Complex, basis: Complex,
    filters: Complex,
) -> None:  # fmt: skip
    """Fill zeroed ``filters`` with equation (6): ``V = (E Eᴴ + σ² I)⁻¹ E Mᴴ``, for ``E = H M``."""
    responses, rows = work[0], work[1]
    for block in range(len(channel)):
        stream_responses(channel[block], weights[block], responses)
        mmse_rows(responses, noise[block], basis, rows)
        for beam in range(filters.shape[1]):
            for stream in range(len(rows)):
                weight = weights[block, beam, stream].conjugate()
                for antenna in range(filters.shape[2]):
                    filters[block, beam, antenna] += rows[stream, antenna] * weight


@kernel
def plan_sic(
    channel: Complex, weights: Complex, noise: Real, filters: Complex, wanted: int,
    order: Integer, taps: Complex,
) -> None:  # fmt: skip
    """The paper's receiver: on each beam cancel the earlier streams, then combine by SINR."""
    blocks, rx, beams = channel.shape
    for block in range(blocks):
        step, total_sinr = 0, 0.0
        for beam in range(beams):
            amplitudes, row = weights[block, beam], filters[block, beam]
            if amplitudes[wanted] == 0:
                continue
            gain, leakage = 0j, 0.0
            for other in range(beams):
                response = 0j
                for antenna in range(rx):
                    response += row[antenna].conjugate() * channel[block, antenna, other]
                if other == beam:
                    gain = response
                else:
                    leakage += power(response)
            if power(gain) <= NULL * leakage:
                continue
            # 1 / h² of equation (8), and from it the SINR of equation (10).
            floor = (leakage + noise[block] * inner_product(row, row).real) / power(gain)
            for later in range(wanted + 1, len(amplitudes)):
                floor += power(amplitudes[later])
            sinr = power(amplitudes[wanted]) / floor
            total_sinr += sinr
            for stream in range(wanted + 1):
                if amplitudes[stream] == 0:
                    continue
                share = sinr if stream == wanted else 1.0
                scale = amplitudes[stream].conjugate() * (share / power(amplitudes[stream]))
                unbiased = scale * gain.conjugate() * (1 / power(gain))
                for antenna in range(rx):
                    taps[block, step, antenna] = row[antenna].conjugate() * unbiased
                for earlier in range(stream):
                    taps[block, step, rx + earlier] = -amplitudes[earlier] * scale
                order[block, step] = stream
                step += 1
        for done in range(step):
            if order[block, done] == wanted:
                for tap in range(taps.shape[2]):
                    taps[block, done, tap] *= 1 / total_sinr


@kernel
def plan_mmse_sic(
    channel: Complex, weights: Complex, noise: Real, wanted: int, work: Complex, basis: Complex,
    order: Integer, taps: Complex,
) -> None:  # fmt: skip
    """Ordered MMSE cancellation on ``G F M``: at each step, the stream with the best SINR."""
    responses, left, rows = work[0], work[1], work[2]
    streams, rx = responses.shape
    for block in range(len(channel)):
        total = stream_responses(channel[block], weights[block], responses)
        stream_responses(channel[block], weights[block], left)
        if inner_product(left[wanted], left[wanted]).real <= NULL * total:
            continue
        for step in range(streams):
            mmse_rows(left, noise[block], basis, rows)
            best, best_gain = wanted, 0.0
            for stream in range(streams):
                gain = inner_product(rows[stream], left[stream]).real  # SINR / (1 + SINR)
                if gain > best_gain * (1 + 1e-14):  # a tie goes to the earlier column
                    best, best_gain = stream, gain
            for antenna in range(rx):
                taps[block, step, antenna] = rows[best, antenna].conjugate() * (1 / best_gain)
            order[block, step] = best
            for done in range(step):
                earlier = order[block, done]
                for antenna in range(rx):
                    taps[block, step, rx + earlier] -= (
                        taps[block, step, antenna] * responses[earlier, antenna]
                    )
            if best == wanted:
                break
            for antenna in range(rx):
                left[best, antenna] = 0


@kernel(inner=True)
def _output_statistics(
    responses: Complex, noise: float, wanted: int, order: Integer, taps: Complex, total: Complex
) -> tuple[complex, float]:
    """The factor that makes a plan's output unbiased, and its variance if no decision is wrong."""
    streams, rx = responses.shape
    for tap in range(len(total)):
        total[tap] = 0
    for step in range(len(order)):
        if order[step] == wanted:
            for tap in range(len(total)):
                total[tap] += taps[step, tap]
    gain, rest = 0j, noise * inner_product(total[:rx], total[:rx]).real
    for stream in range(streams):
        response = total[rx + stream]
        for antenna in range(rx):
            response += total[antenna] * responses[stream, antenna]
        if stream == wanted:
            gain = response
        else:
            rest += power(response)
    if power(gain) == 0:
        return 0j, np.inf
    return gain.conjugate() * (1 / power(gain)), rest / power(gain)


@kernel(inner=True, fastmath=FUSED)
def _decide(tile: Real, source: int, target: int, span: int, symbol_bits: int) -> None:
    """Set row ``target`` to the QAM points nearest to row ``source``."""
    spacing, top = grid(symbol_bits)
    for axis in range(2):
        for i in range(span):
            level = nearest_level(tile[source, axis, i], spacing, top)
            tile[target, axis, i] = level_value(level, spacing, top)


@kernel(fastmath=FUSED)
def run_plan(
    channel: Complex, weights: Complex, noise: Real, bits_per_symbol: Integer, wanted: int, order: Integer,
    taps: Complex, responses: Complex, total: Complex, tile: Real,
    first: int, received: Complex, labels: Bits, symbols: Complex, variance: Real,
) -> bool:  # fmt: skip
    """Filter, slice and cancel, from block ``first`` on. Tell if all samples were finite."""
    count, rx, vectors = received.shape
    output, estimate = rx + len(bits_per_symbol), rx + len(bits_per_symbol) + 1
    finite = True
    for index in range(count):
        block = first + index
        stream_responses(channel[block], weights[block], responses)
        scale, variance[index] = _output_statistics(
            responses, noise[block], wanted, order[block], taps[block], total
        )
        if scale == 0:
            continue
        for start in range(0, vectors, TILE):
            length = vectors - start if vectors - start < TILE else TILE
            span = padded(length)
            load(received[index], start, length, tile)
            for axis in range(2):
                for i in range(span):
                    tile[output, axis, i] = 0
            for step in range(order.shape[1]):
                stream = order[block, step]
                if stream < 0:
                    break
                if stream == wanted:
                    add_mix(taps[block, step], tile, tile[output], span)
                else:
                    mix(taps[block, step], tile, tile[estimate], span)
                    _decide(tile, estimate, rx + stream, span, bits_per_symbol[stream])
            finite &= is_finite(tile[output], span)
            store(
                tile, output, length, bits_per_symbol[wanted], scale,
                labels[index, start:], symbols[index, start:],
            )  # fmt: skip
    return finite
