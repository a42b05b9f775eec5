"""The error rate of one sliced estimate, among other streams' symbols and Gaussian noise."""

from typing import NamedTuple

import numpy as np
from numba import int64

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, power
from baseband.precoding.min_ber.tails import LEVEL, ONE, SIGN, TailGrid, tail_sum

# A QAM axis is a sum of parts ±1, ±2, ±4 and ±8. The strongest parts of the interference are
# enumerated, since an open eye depends on their being bounded. The rest are counted as noise.
ENUMERATED = 8
_FAINT = 0.05  # of the noise's standard deviation; a part below it is as good as Gaussian


class Decision(NamedTuple):
    """The estimate ``(rowᴴ y − Σ taken_l s_l) / taken_own`` of one stream, and its gradients.

    Attributes:
        responses: The columns of ``G F M``, as ``[streams, rx]``.
        row: ``[rx]``.
        taken: ``[streams]``, what the receiver subtracts of each stream. The stream's own entry
            is the gain that the receiver believes it has, or 0 if it uses the true gain.
    """

    responses: Complex
    d_responses: Complex
    row: Complex
    d_row: Complex
    taken: Complex
    d_taken: Complex
    residues: Complex
    parts: Real
    d_parts: Real


def empty_decision(streams: int, rx: int) -> Decision:
    """Workspace for a decision among so many streams."""
    responses, d_responses = np.zeros((2, streams, rx), np.complex128)
    row, d_row = np.zeros((2, rx), np.complex128)
    taken, d_taken, residues = np.zeros((3, streams), np.complex128)
    parts, d_parts = np.zeros((2, 8 * streams))
    return Decision(responses, d_responses, row, d_row, taken, d_taken, residues, parts, d_parts)


@kernel(inner=True, locals={"count": int64})
def axis_error(
    decision: Decision, bits_per_symbol: Integer, own: int, cost: float, grid: TailGrid
) -> float:
    """``cost`` times the chance that one axis of stream ``own`` is sliced wrongly.

    Sets ``d_row`` and ``d_taken``, and adds to ``d_responses``.
    """
    responses, d_responses, row, d_row, taken, d_taken, residues, parts, d_parts = decision
    unbiased = taken[own] == 0
    gain = inner_product(row, responses[own]) if unbiased else taken[own]
    inverse = gain.conjugate() * (1 / (power(gain) + 1e-300))
    noise = inner_product(row, row).real * power(inverse) / 2
    for stream in range(len(taken)):
        residues[stream] = (inner_product(row, responses[stream]) - taken[stream]) * inverse
    if unbiased:
        residues[own] = 0

    count = 0
    for stream in range(len(taken)):
        size = _half_spacing(bits_per_symbol[stream])
        for _ in range((bits_per_symbol[stream] + 1) // 2):
            parts[count] = 0.0 if stream == own else residues[stream].real * size
            parts[count + 1] = 0.0 if bits_per_symbol[stream] == 1 else residues[stream].imag * size
            count += 2
            size *= 2
    bias = residues[own].real
    error, d_noise, d_bias = _slicing_error(
        parts[:count], d_parts, noise + 1e-300, bias, bits_per_symbol[own], grid
    )

    d_gain = (-2 * cost * d_noise * noise) * inverse.conjugate()
    count = 0
    for stream in range(len(taken)):
        size = _half_spacing(bits_per_symbol[stream])
        d_residue = 0j
        for _ in range((bits_per_symbol[stream] + 1) // 2):
            d_residue += complex(d_parts[count], d_parts[count + 1]) * size
            count += 2
            size *= 2
        if stream == own:
            d_residue = 0j if unbiased else complex(d_bias, d_residue.imag)
        if bits_per_symbol[stream] == 1:
            d_residue = complex(d_residue.real, 0)
        d_taken[stream] = -cost * d_residue * inverse.conjugate()
        d_gain += residues[stream].conjugate() * d_taken[stream]
    for i in range(len(row)):
        d_row[i] = (cost * d_noise * power(inverse)) * row[i]
        for stream in range(len(taken)):
            d_response = d_gain if unbiased and stream == own else -d_taken[stream]
            d_responses[stream, i] += row[i] * d_response
            d_row[i] += responses[stream, i] * d_response.conjugate()
    d_taken[own] += d_gain
    return cost * error


@kernel(inner=True)
def _half_spacing(symbol_bits: int) -> float:
    return np.sqrt(1.5 / ((1 << symbol_bits) - 1)) if symbol_bits > 1 else 1.0


@kernel(inner=True, locals={"axes": int64})
def _slicing_error(
    parts: Real, d_parts: Real, noise: float, bias: float, symbol_bits: int, grid: TailGrid
) -> tuple[float, float, float]:
    """The chance that ``bias · level + Σ ±part + noise`` carries a level past its threshold.

    Returns it with its slopes in the noise's variance and in the bias. Fills ``d_parts``.
    """
    steps, slopes, alphabets = grid.steps[0], grid.slopes[0], grid.alphabets
    steps[0], alphabets[0] = _half_spacing(symbol_bits), ONE
    steps[1], alphabets[1] = bias, LEVEL + symbol_bits // 2
    axes = 2
    count = len(parts)
    for part in range(count):
        d_parts[part] = 0  # until the end, the axis of each enumerated part
    while axes < 2 + ENUMERATED:
        strongest, size = -1, _FAINT**2 * noise
        for part in range(count):
            if d_parts[part] == 0 and parts[part] * parts[part] > size:
                strongest, size = part, parts[part] * parts[part]
        if strongest < 0:
            break
        steps[axes], alphabets[axes] = parts[strongest], SIGN
        d_parts[strongest] = axes
        axes += 1
    for part in range(count):
        if d_parts[part] == 0:
            noise += parts[part] * parts[part]
    scale = 1 / np.sqrt(noise)
    for axis in range(axes):
        steps[axis] *= scale
    error = tail_sum(grid, axes)
    d_noise = 0.0
    for axis in range(axes):
        d_noise -= slopes[axis] * steps[axis] / (2 * noise)
    for part in range(count):
        axis = int(d_parts[part])
        d_parts[part] = slopes[axis] * scale if axis else 2 * parts[part] * d_noise
    return error, d_noise, slopes[1] * scale
