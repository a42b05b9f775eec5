"""The MMSE spatial filter, equation (6)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Real
from baseband.detection.model import LinearModel, linear_model
from baseband.kernels.jit import kernel
from baseband.kernels.side_by_side import BLOCKS, gather, scatter, wide_space, widened
from baseband.kernels.solves import mmse_rows, stream_responses


def spatial_filter(channel: ArrayLike, weights: ArrayLike, noise_variance: ArrayLike) -> Complex:
    """The MMSE filter ``V = (H A Hᴴ + σ² I)⁻¹ H A`` of equation (6), with ``A = M Mᴴ``.

    Args:
        channel: ``H = G_k F``, ``[..., rx, beams]``.
        weights: ``M``, ``[..., beams, streams]``.
        noise_variance: ``σ²`` at one antenna, a number or ``[...]``.

    Returns:
        ``[..., rx, beams]``, complex128. ``Vᴴ y`` estimates what each beam carries.

    >>> spatial_filter([[2]], [[1]], 1.0).real.round(3).tolist()
    [[0.4]]
    """
    bits_per_symbol = np.full(np.shape(weights)[-1:], 2)
    model = linear_model(channel, weights, noise_variance, bits_per_symbol, noise_floor=1e-24)
    return beam_filters(model).swapaxes(1, 2).reshape(*model.batch, *model.channel.shape[1:])


def beam_filters(model: LinearModel) -> Complex:
    """The columns of ``V``, as ``[blocks, beams, rx]``."""
    blocks, beams, streams = model.weights.shape
    rx = model.rx
    noise = model.noise.astype(np.complex128).reshape(-1, 1, 1)
    shapes = (rx, beams), (beams, streams), (streams, rx), (rx, streams + rx)
    spaces = tuple(wide_space(*shape) for shape in shapes)
    filters = np.empty((blocks, beams, rx), np.complex128)
    _mmse_filters(model.channel, model.weights, noise, spaces, filters)
    return filters


def whitener(covariance: Complex) -> Complex:
    """``W`` with ``Wᴴ W = (I + C)⁻¹``, for a covariance ``C``, ``[..., n, n]``."""
    return np.linalg.inv(np.linalg.cholesky(covariance + np.eye(covariance.shape[-1])))


@kernel
def _mmse_filters(
    channel: Complex, weights: Complex, noise: Complex, spaces: tuple[Real, ...], filters: Complex
) -> None:
    """Fill ``filters`` with equation (6): ``V = (E Eᴴ + σ² I)⁻¹ E Mᴴ``, for ``E = H M``."""
    h, m = widened(spaces[0]), widened(spaces[1])
    rows, basis = widened(spaces[2]), widened(spaces[3])
    blocks, rx, beams = channel.shape
    streams = len(rows)
    for first in range(0, blocks, BLOCKS):
        for beam in range(beams):
            for antenna in range(rx):
                h[antenna, beam] = gather(channel, first, antenna * beams + beam)
            for stream in range(streams):
                m[beam, stream] = gather(weights, first, beam * streams + stream)
        stream_responses(h, m, rows)
        mmse_rows(rows, gather(noise, first, 0), basis, rows)
        for beam in range(beams):
            for antenna in range(rx):
                entry = 0j
                for stream in range(streams):
                    entry += rows[stream, antenna] * m[beam, stream].conjugate()
                scatter(filters, first, beam * rx + antenna, entry)
