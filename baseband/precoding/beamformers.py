"""Zero-forcing beams."""

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Real, squared
from baseband.errors import InputError

# Keeps the solve finite when two selected users have the same channel. The rows have unit norm
# by then, so this is far below any rounding of complex64 channels.
_RIDGE = 1e-14


def check_antennas(beams: int, rx_antennas: int, tx_antennas: int) -> None:
    """Refuse an array on which equation (1) has no solution."""
    if beams * rx_antennas > tx_antennas:
        raise InputError(
            f"zero forcing needs beams × rx_antennas = {beams} × {rx_antennas} = "
            f"{beams * rx_antennas} TX antennas, and there are {tx_antennas}; raise "
            "array.tx_antennas, or lower array.beams or array.rx_antennas"
        )


def zf_beams(channels: ArrayLike, *, normalize: bool = True) -> Complex:
    """The beams ``F`` of equation (1): ``f_n = F_n 1`` with ``F_C = G_Cᴴ (G_C G_Cᴴ)⁻¹``.

    Args:
        channels: ``[..., beams, rx, tx]``, the channel of each beam's selected user.
        normalize: Give each beam unit norm. The paper does not, and so inverts the path loss.

    Returns:
        ``[..., tx, beams]``.
    """
    selected = np.asarray(channels, dtype=np.complex128)
    if selected.ndim < 3:
        raise InputError(f"channels must be [..., beams, rx, tx], not {list(selected.shape)}")
    *batch, beams, rx, tx = selected.shape
    check_antennas(beams, rx, tx)
    rows = selected.reshape(*batch, beams * rx, tx)
    adjoint = rows.conj().swapaxes(-1, -2)
    gram = rows @ adjoint
    # Solving as if each row had unit norm keeps users of very different gain from losing digits.
    scale = np.maximum(np.einsum("...ii->...i", gram).real, 1e-200)[..., None] ** -0.5
    gram *= scale * scale.swapaxes(-1, -2)
    gram += _RIDGE * np.eye(beams * rx)
    ones = np.repeat(np.eye(beams), rx, axis=0)
    forming = adjoint @ (scale * np.linalg.solve(gram, scale * ones))
    if normalize:
        forming *= 1 / np.maximum(np.linalg.norm(forming, axis=-2, keepdims=True), 1e-100)
    return forming


def radiated_power(beams: Complex, weights: Complex) -> Real:
    """``‖F M‖²`` for ``[..., tx, beams]`` and ``[..., beams, streams]``."""
    return squared(beams @ weights).sum(axis=(-1, -2))
