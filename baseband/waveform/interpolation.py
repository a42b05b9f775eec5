"""Wiener interpolation in time, for Jakes's Doppler spectrum.

Times are in OFDM symbols, and a Doppler frequency is in cycles a symbol.
"""

import numpy as np
from scipy.special import j0

from baseband.arrays import Integer, Real

# Keeps the solve well posed for pilots without noise.
_LEAST_RATIO = 1e-9


def jakes_correlation(first: Real | Integer, second: Real | Integer, doppler: float) -> Real:
    """``J0(2π f_D τ)`` between each of the ``first`` times and each of the ``second``."""
    return j0(2 * np.pi * doppler * (first[..., :, None] - second[..., None, :]))


def wiener(
    block_times: Real, times: Real | Integer, doppler: float, ratio: Real
) -> tuple[Real, Real]:
    """The weights on the blocks of pilots that give the least error at each of ``times``.

    The weights sum to 1, so a line of sight or a beam's gain passes unchanged. One block is held,
    and the blocks of a still channel are averaged.

    Args:
        ratio: ``[..., blocks]``, each block's error variance over the power that fades.
            ``block_times`` may have the same leading axes.

    Returns:
        The weights ``[..., times, blocks]``, and the error over that power, ``[..., times]``.
    """
    blocks = block_times.shape[-1]
    noise = np.maximum(ratio, _LEAST_RATIO)[..., None] * np.eye(blocks)
    # The last row and column hold the Lagrange multiplier of the weights' sum.
    system = np.ones((*noise.shape[:-2], blocks + 1, blocks + 1))
    system[..., :blocks, :blocks] = jakes_correlation(block_times, block_times, doppler) + noise
    system[..., blocks, blocks] = 0
    wanted = np.ones((*system.shape[:-1], len(times)))
    wanted[..., :blocks, :] = jakes_correlation(block_times, times, doppler)
    solved = np.linalg.solve(system, wanted)
    error = 1 - (solved * wanted).sum(axis=-2)
    return solved[..., :blocks, :].mT, np.maximum(error, 0)
