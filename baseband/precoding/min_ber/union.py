"""The union bound on a user's BER under ``ml``, with its gradient.

It is the sum of ``Q(‖G F M d‖ / √2)`` over all differences ``d`` of two symbol vectors. Each term
is weighted by the share of the user's bits that ``d`` flips.
"""

import numpy as np

from baseband.arrays import Complex
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, stream_responses
from baseband.precoding.min_ber.tails import BIT_ERRORS, DIFFERENCE, ZERO, TailGrid, tail_sum


@kernel(inner=True)
def union_bound(link: tuple, own: int, share: float, responses: Complex, grid: TailGrid) -> float:
    """``share`` times the bound for the stream ``own``. Adds its gradient to the link's.

    Args:
        link: ``G F`` over the noise deviation, each stream's bits per symbol, ``M``, and the
            gradient in ``M``.
        responses: Workspace, ``[streams, rx]``.
    """
    channel, bits_per_symbol, weights, d_weights = link
    rx, beams = channel.shape
    steps, slopes, alphabets, sources = grid.steps, grid.slopes, grid.alphabets, grid.sources
    stream_responses(channel, weights, responses)
    axes = np.int64(0)  # for a plain 0, numba would compile tail_sum twice
    for stream, bits in enumerate(bits_per_symbol):
        # A stream that does not reach the user would only count each error again.
        if stream != own and inner_product(responses[stream], responses[stream]) == 0:
            continue
        sources[axes] = stream
        # I and Q have the same error rate, so only the bits on I are counted.
        alphabets[axes] = (BIT_ERRORS if stream == own else DIFFERENCE) + bits // 2
        alphabets[axes + 1] = ZERO if bits == 1 else DIFFERENCE + bits // 2
        for i in range(rx):
            step = responses[stream, i] * np.sqrt(0.5)
            steps[i, axes], steps[i, axes + 1] = step.real, -step.imag
            steps[rx + i, axes], steps[rx + i, axes + 1] = step.imag, step.real
        axes += 2
    bound = tail_sum(grid, axes)  # type: ignore[arg-type]
    for axis in range(0, axes, 2):
        for i in range(rx):
            d_real = slopes[i, axis] + slopes[rx + i, axis + 1]
            d_imag = slopes[rx + i, axis] - slopes[i, axis + 1]
            d_response = share * np.sqrt(0.5) * complex(d_real, d_imag)
            for beam in range(beams):
                d_weights[beam, sources[axis]] += channel[i, beam].conjugate() * d_response
    return share * bound
