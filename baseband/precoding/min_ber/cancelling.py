"""A bound on a user's BER under ``sic`` and ``mmse-sic``, with its gradient.

Each stage of the detector counts with its error rate, given correct decisions before it. A wrong
symbol spoils half of the bits that depend on it. The bound uses the exact receive filters. The
gradient holds them constant, because MMSE filters are close to those with the lowest BER.

A ``link`` is as for ``union_bound``.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from baseband.arrays import Complex, Mask, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, mmse_rows, power, stream_responses
from baseband.precoding.min_ber.tails import LEVEL, ONE, SIGN, TailGrid, tail_sum

# A QAM axis is a sum of parts ±1, ±2, ±4 and ±8. The strongest parts of the interference are
# enumerated, because an open eye depends on their being bounded. The rest are counted as noise.
ENUMERATED = 8
_FAINT = 0.05  # of the noise's standard deviation; a part below it is counted as noise too


class Stage(NamedTuple):
    """One stream's estimate ``(rowᴴ y − Σ_l a m_l s_l) / (a m_own)``, and the workspace for it.

    Attributes:
        row: The filter, ``[rx]``.
        gains: ``rowᴴ G F``, ``[beams]``.
        assumed: ``a``, those gains as the receiver assumes them to be.
        known: ``[streams]``, true for the subtracted streams ``l``, and for the stream itself.
    """

    row: Complex
    gains: Complex
    assumed: Complex
    known: Mask
    residues: Complex
    parts: Real
    d_parts: Real
    rows: Complex
    basis: Complex
    filters: Complex


def empty_stage(rx: int, beams: int, streams: int) -> Stage:
    """The workspace for a link of these sizes."""
    row, gains, assumed, residues, rows, basis, filters = (
        np.zeros(shape, np.complex128)
        for shape in (rx, beams, beams, streams, (streams, rx), (rx, streams + rx), (beams, rx))
    )
    parts, d_parts = np.zeros((2, 8 * streams))
    known = np.zeros(streams, bool)
    return Stage(row, gains, assumed, known, residues, parts, d_parts, rows, basis, filters)


@kernel(inner=True, locals={"best": int64})
def mmse_sic_bound(
    link: tuple, shares: Real, responses: Complex, stage: Stage, grid: TailGrid
) -> float:
    """Ordered MMSE cancellation, best SINR first, until all streams with a share are decided."""
    channel, bits_per_symbol, weights, _ = link
    stream_responses(channel, weights, responses)
    bound, undecided = 0.0, 0.0  # the second is a share of the user's bits
    for stream, share in enumerate(shares):
        stage.known[stream] = False
        if inner_product(responses[stream], responses[stream]) == 0:
            bound += share / 2
        else:
            undecided += share
    while undecided > 1e-9:
        mmse_rows(responses, 1.0, stage.basis, stage.rows)
        best, best_gain = -1, 0.0
        for stream in range(len(shares)):
            gain = inner_product(stage.rows[stream], responses[stream]).real
            if gain > best_gain * (1 + 1e-14):
                best, best_gain = stream, gain
        if best < 0:
            return bound + undecided / 2
        for i in range(len(channel)):
            stage.row[i] = stage.rows[best, i]
            responses[best, i] = 0
        for beam in range(len(weights)):
            stage.gains[beam] = stage.assumed[beam] = inner_product(stage.row, channel[:, beam])
        stage.known[best] = True
        undecided = undecided - shares[best] if undecided - shares[best] > 1e-9 else 0.0
        spoiled = undecided + shares[best] / ((bits_per_symbol[best] + 1) // 2)
        bound += _axis_error(link, best, spoiled, stage, grid)
    return bound


@kernel(inner=True, locals={"earlier": int64})
def sic_bound(link: tuple, shares: Real, responses: Complex, stage: Stage, grid: TailGrid) -> float:
    """The paper's receiver: the filter (6), cancellation on each beam, and combining by SINR."""
    channel, bits_per_symbol, weights, _ = link
    stream_responses(channel, weights, responses)
    mmse_rows(responses, 1.0, stage.basis, stage.rows)
    for beam, unbiased in enumerate(stage.filters):
        for i in range(len(channel)):
            unbiased[i] = inner_product(weights[beam], stage.rows[:, i])
        gain = inner_product(unbiased, channel[:, beam])
        for i in range(len(channel)):
            unbiased[i] *= gain * (1 / (power(gain) + 1e-300))

    bound = 0.0
    for own, share in enumerate(shares):
        if share == 0:
            continue
        for beam in range(len(weights)):
            if _combining_weight(link, stage.filters[beam], beam, own) == 0:
                continue
            stage.assumed[:] = 0
            stage.assumed[beam] = 1
            for earlier in range(own):
                if weights[beam, earlier] != 0:
                    _combine_beams(channel, earlier, stage)
                    bound += _axis_error(link, earlier, share, stage, grid)
        for beam in range(len(weights)):
            stage.assumed[beam] = _combining_weight(link, stage.filters[beam], beam, own)
        if inner_product(stage.assumed, stage.assumed) == 0:  # no beam brings the stream
            bound += share / 2
        else:
            _combine_beams(channel, own, stage)
            bound += _axis_error(link, own, share / ((bits_per_symbol[own] + 1) // 2), stage, grid)
    return bound


@kernel(inner=True)
def _combining_weight(link: tuple, unbiased: Complex, beam: int, own: int) -> complex:
    """``m*`` over the denominator of equation (10), or 0 if the beam does not bring the stream."""
    channel, _, weights, _ = link
    floor = inner_product(unbiased, unbiased).real
    if floor == 0 or weights[beam, own] == 0:
        return 0j
    for other in range(len(weights)):
        if other != beam:
            floor += power(inner_product(unbiased, channel[:, other]))
    for later in range(own + 1, weights.shape[1]):
        floor += power(weights[beam, later])
    return weights[beam, own].conjugate() * (1 / floor)


@kernel(inner=True)
def _combine_beams(channel: Complex, own: int, stage: Stage) -> None:
    """Set up the ``sic`` stage that adds the beams' outputs with the weights ``stage.assumed``."""
    for i in range(len(channel)):
        stage.row[i] = inner_product(stage.assumed, stage.filters[:, i])
    for beam in range(len(stage.gains)):
        stage.gains[beam] = inner_product(stage.row, channel[:, beam])
    for stream in range(len(stage.known)):
        stage.known[stream] = stream <= own


@kernel(inner=True, locals={"count": int64})
def _axis_error(link: tuple, own: int, cost: float, stage: Stage, grid: TailGrid) -> float:
    """``cost`` times the probability that one axis of stream ``own`` is sliced wrongly."""
    _, bits_per_symbol, weights, d_weights = link
    row, gains, assumed, known, residues, parts, d_parts = stage[:7]
    gain = 0j
    for beam in range(len(weights)):
        gain += assumed[beam] * weights[beam, own]
    inverse = gain.conjugate() * (1 / (power(gain) + 1e-300))
    noise = inner_product(row, row).real * power(inverse) / 2 + 1e-300

    # What is left of each stream in the estimate, and its parts on I
    count = 0
    for stream, bits in enumerate(bits_per_symbol):
        residue = 0j
        for beam in range(len(weights)):
            residue += (gains[beam] - known[stream] * assumed[beam]) * weights[beam, stream]
        residues[stream] = residue * inverse
        for place in range((bits + 1) // 2):
            part = residues[stream] * (_half_spacing(bits) * (1 << place))
            parts[count] = 0.0 if stream == own else part.real
            parts[count + 1] = 0.0 if bits == 1 else part.imag
            count += 2
    bias, own_bits = residues[own].real, bits_per_symbol[own]
    error, d_noise, d_bias = _slicing_error(parts[:count], d_parts, noise, bias, own_bits, grid)

    # The chain rule, back through the same steps
    d_gain = complex(-2 * cost * d_noise * noise)
    count = 0
    for stream, bits in enumerate(bits_per_symbol):
        d_residue = complex(d_bias if stream == own else 0.0)
        for place in range((bits + 1) // 2):
            size = _half_spacing(bits) * (1 << place)
            d_residue += complex(d_parts[count], d_parts[count + 1]) * size
            count += 2
        d_gain -= cost * residues[stream].conjugate() * d_residue
        for beam in range(len(weights)):
            factor = (gains[beam] - known[stream] * assumed[beam]) * inverse
            d_weights[beam, stream] += cost * factor.conjugate() * d_residue
    for beam in range(len(weights)):
        d_weights[beam, own] += (assumed[beam] * inverse).conjugate() * d_gain
    return cost * error


@kernel(inner=True)
def _half_spacing(symbol_bits: int) -> float:
    return np.sqrt(1.5 / ((1 << symbol_bits) - 1)) if symbol_bits > 1 else 1.0


@kernel(inner=True)
def _slicing_error(
    parts: Real, d_parts: Real, noise: float, bias: float, symbol_bits: int, grid: TailGrid
) -> tuple[float, float, float]:
    """The probability that ``bias · level + Σ ±part + noise`` takes a level past its threshold.

    Also returns its slopes in the noise variance and in the bias. Fills ``d_parts``.
    """
    steps, slopes, alphabets, sources = grid.steps[0], grid.slopes[0], grid.alphabets, grid.sources
    steps[0], alphabets[0] = _half_spacing(symbol_bits), ONE
    steps[1], alphabets[1] = bias, LEVEL + symbol_bits // 2
    axes = np.int64(2)  # for a plain 2, numba would compile tail_sum twice
    while axes < 2 + ENUMERATED:
        strongest, size = -1, _FAINT**2 * noise
        for index, part in enumerate(parts):
            if part * part > size:
                strongest, size = index, part * part
        if strongest < 0:
            break
        steps[axes], alphabets[axes], sources[axes] = parts[strongest], SIGN, strongest
        parts[strongest] = 0
        axes += 1
    for part in parts:
        noise += part * part
    scale = 1 / np.sqrt(noise)
    for axis in range(axes):
        steps[axis] *= scale
    error = tail_sum(grid, axes)  # type: ignore[arg-type]

    d_noise = 0.0
    for axis in range(axes):
        d_noise -= slopes[axis] * steps[axis] / (2 * noise)
    for index, part in enumerate(parts):
        d_parts[index] = 2 * part * d_noise
    for axis in range(2, axes):
        d_parts[sources[axis]] = slopes[axis] * scale
    return error, d_noise, slopes[1] * scale
