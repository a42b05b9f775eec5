"""The bound on each user's BER under ``ml``, with its gradient."""

import numpy as np
from numba import int64

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, stream_responses
from baseband.precoding.min_ber.tails import BIT_ERRORS, DIFFERENCE, ZERO, Grid, tail_sum


@kernel(locals={"axes": int64})  # or numba compiles the callee again for a literal 0
def ml_bounds(
    channels: Complex, bits_per_symbol: Integer, links: Integer, weights: Complex, shares: Real,
    errors: Real, d_weights: Complex, grid: Grid, responses: Complex,
) -> None:  # fmt: skip
    """The union bound: ``Q(‖G F M d‖ / √2)`` for each difference ``d`` of two symbol vectors.

    Streams that do not reach the user are left out, for they would only count each error again.
    ``measure.user_bounds`` describes the arguments.
    """
    streams, rx = responses.shape
    steps, slopes, alphabets = grid.steps, grid.slopes, grid.alphabets
    for case in range(len(links)):
        for user in range(channels.shape[1]):
            channel, symbol_bits = channels[links[case], user], bits_per_symbol[links[case]]
            stream_responses(channel, weights[case], responses)
            for own in range(streams):
                share = shares[case, user, own]
                if share == 0:
                    continue
                axes = 0
                for stream in range(streams):
                    if stream != own and inner_product(responses[stream], responses[stream]) == 0:
                        continue
                    # I and Q err alike, so the bits on I stand for both.
                    kind = BIT_ERRORS if stream == own else DIFFERENCE
                    alphabets[axes] = kind + symbol_bits[stream] // 2
                    alphabets[axes + 1] = DIFFERENCE + symbol_bits[stream] // 2
                    if symbol_bits[stream] == 1:
                        alphabets[axes + 1] = ZERO
                    for i in range(rx):
                        step = responses[stream, i] * np.sqrt(0.5)
                        steps[i, axes], steps[i, axes + 1] = step.real, -step.imag
                        steps[rx + i, axes], steps[rx + i, axes + 1] = step.imag, step.real
                    axes += 2
                errors[case, user] += share * tail_sum(grid, axes)
                axes = 0
                for stream in range(streams):
                    if stream != own and inner_product(responses[stream], responses[stream]) == 0:
                        continue
                    for i in range(rx):
                        d_response = (share * np.sqrt(0.5)) * complex(
                            slopes[i, axes] + slopes[rx + i, axes + 1],
                            slopes[rx + i, axes] - slopes[i, axes + 1],
                        )
                        for beam in range(channel.shape[1]):
                            d_weights[case, user, beam, stream] += (
                                channel[i, beam].conjugate() * d_response
                            )
                    axes += 2
