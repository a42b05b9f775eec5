"""The MMSE spatial filter, equation (6)."""

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Real
from baseband.detection.model import LinearModel, linear_model
from baseband.kernels.jit import kernel
from baseband.kernels.solves import mmse_rows, stream_responses


def spatial_filter(channel: ArrayLike, weights: ArrayLike, noise_variance: ArrayLike) -> Complex:
    """The MMSE filter ``V = (H A Hᴴ + σ² I)⁻¹ H A`` of equation (6), with ``A = M Mᴴ``.

    Args:
        channel: ``H = G_k F``, ``[..., rx, beams]``.
        weights: ``M``, ``[..., beams, streams]``.
        noise_variance: ``σ²`` at one antenna, a number or ``[...]``.

    Returns:
        ``[..., rx, beams]``, complex128. ``Vᴴ y`` estimates what each beam carries.
    """
    bits_per_symbol = np.full(np.shape(weights)[-1:], 2)
    model = linear_model(channel, weights, noise_variance, bits_per_symbol, noise_floor=1e-24)
    return beam_filters(model).swapaxes(1, 2).reshape(*model.batch, *model.channel.shape[1:])


def beam_filters(model: LinearModel) -> Complex:
    """The columns of ``V``, as ``[blocks, beams, rx]``."""
    filters = np.zeros((*model.weights.shape[:2], model.rx), np.complex128)
    _mmse_filters(*model.arrays, *model.solver_space(), filters)
    return filters


def whitener(covariance: Complex) -> Complex:
    """``W`` with ``Wᴴ W = (I + C)⁻¹``, for ``[..., n, n]``: the MMSE solve outside the kernels."""
    return np.linalg.inv(np.linalg.cholesky(covariance + np.eye(covariance.shape[-1])))


@kernel
def _mmse_filters(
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
