"""Beamformers: from the selected users' ``G``, ``[..., beams, rx, tx]``, to ``F``.

Channels are over the noise deviation at unit radiated power. A beam may have any length.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, squared
from baseband.errors import InputError
from baseband.kernels.jit import kernel
from baseband.kernels.side_by_side import BLOCKS, gather, scatter, wide_space, widened
from baseband.kernels.solves import mmse_basis, power

# Keeps the solve finite when two selected users have the same channel. The rows have unit norm
# by then, so this is far below any rounding of complex64 channels.
_RIDGE = 1e-14


@dataclass(frozen=True)
class Beamformer:
    """A way to form beams.

    Attributes:
        check: Refuses ``(beams, rx_antennas, tx_antennas)`` on which it cannot work.
        nulls: Whether each beam is known to have a null at the other beams' selected users, on
            all their antennas. Only checks and closed forms use this; a plan reads ``G F``.
        leaks: Whether the other beams reach a selected user in full, however high the SNR.
    """

    name: str
    form: Callable[[Complex], Complex]
    check: Callable[[int, int, int], None] = lambda beams, rx_antennas, tx_antennas: None
    nulls: bool = False
    leaks: bool = False


def zf_beams(channels: ArrayLike, *, normalize: bool = True) -> Complex:
    """The zero-forcing beams ``F`` of equation (1).

    ``G_C`` stacks the selected users' channels, and ``F_C = G_Cᴴ (G_C G_Cᴴ)⁻¹``. Beam ``n`` is the
    sum of the columns of ``F_C`` that belong to its user.

    Args:
        channels: ``[..., beams, rx, tx]``, the channel of each beam's selected user.
        normalize: Give each beam unit norm. The paper does not, and so inverts the path loss.

    Returns:
        ``[..., tx, beams]``.

    >>> abs(zf_beams([[[1, 0]], [[1, 1]]], normalize=False)).round(6).tolist()
    [[1.0, 0.0], [1.0, 1.0]]
    """
    selected = np.asarray(channels, dtype=np.complex128)
    if selected.ndim < 3:
        raise InputError(f"channels must be [..., beams, rx, tx], not {list(selected.shape)}")
    count, rx_antennas, tx_antennas = selected.shape[-3:]
    check_antennas(count, rx_antennas, tx_antennas, only_zf=True)
    beams = _inverse(selected, 0.0)
    return unit_beams(beams) if normalize else beams


def rzf_beams(channels: Complex) -> Complex:
    """Equation (1) with ``(G_C G_Cᴴ + α I)⁻¹``. The MMSE choice of α is the number of rows."""
    return _inverse(channels, channels.shape[-3] * channels.shape[-2])


def mrt_beams(channels: Complex) -> Complex:
    """Maximum-ratio transmission: ``f_n`` is the first right singular vector of ``G_n``."""
    return _best_directions(channels)[..., 0, :].conj().mT


def eigen_zf_beams(channels: Complex) -> Complex:
    """Equation (1) on the rows ``u_nᴴ G_n``, with ``u_n`` each user's best receive direction."""
    return _inverse(_best_directions(channels), 0.0)


def unit_beams(beams: Complex) -> Complex:
    """``F`` with columns of unit norm."""
    powers = np.einsum("...tb->...b", squared(beams))[..., None, :]
    return beams * (1 / np.maximum(np.sqrt(powers), 1e-100))


def check_antennas(
    beams: int, rx_antennas: int, tx_antennas: int, *, only_zf: bool = False
) -> None:
    """Refuse an array on which equation (1) has no solution.

    Args:
        only_zf: No other beamformer may be used, so the message does not suggest one.
    """
    needed = beams * rx_antennas
    if needed <= tx_antennas:
        return
    remedies = [f"array.tx_antennas = {needed}"]
    if beams <= tx_antennas:
        remedies.append(f"array.rx_antennas = {tx_antennas // beams}")
    if not only_zf:
        other = "eigen-zf" if beams <= tx_antennas else "rzf"
        remedies.append(f'pattern.beamformer = "{other}"')
    raise InputError(
        f"zero forcing needs beams × rx_antennas = {beams} × {rx_antennas} = {needed} TX "
        f"antennas, and there are {tx_antennas}; set {', or '.join(remedies)}"
    )


def _check_beams(beams: int, rx_antennas: int, tx_antennas: int) -> None:
    if beams > tx_antennas:
        raise InputError(
            f"eigen-zf needs a TX antenna for each of {beams} beams, and there are {tx_antennas}; "
            f'set array.tx_antennas = {beams}, or pattern.beamformer = "rzf"'
        )


def _inverse(channels: Complex, regulariser: float) -> Complex:
    """``G_Cᴴ (G_C G_Cᴴ + regulariser · I)⁻¹``, with each user's columns summed."""
    *batch, beams, rx, tx = channels.shape
    count = beams * rx
    rows = np.require(channels, np.complex128, ("C", "W")).reshape(-1, count, tx)
    formed = np.empty((len(rows), tx, beams), np.complex128)
    spaces = wide_space(tx, count), wide_space(count, tx + count), wide_space(count)
    _many_inverses(rows, float(regulariser), spaces, formed)
    return formed.reshape(*batch, tx, beams)


@kernel
def _many_inverses(channels: Complex, regulariser: float, spaces: tuple, beams: Complex) -> None:
    """Each row is scaled so that its regulariser is 1. A weak user then loses no precision."""
    rows, basis, scales = widened(spaces[0]), widened(spaces[1]), widened(spaces[2])
    shares = rows[0]  # reused, once the basis is made
    blocks, tx, count = beams.shape
    rx = len(scales) // count
    for first in range(0, blocks, BLOCKS):
        for row in range(len(scales)):
            diagonal = regulariser + 1e-200
            for port in range(tx):
                rows[port, row] = gather(channels, first, row * tx + port)
                diagonal += power(rows[port, row])
            scales[row] = 1 / math.sqrt(regulariser + _RIDGE * diagonal)
            for port in range(tx):
                rows[port, row] *= scales[row].real
        mmse_basis(rows, 1.0, basis)
        for beam in range(count):  # F = Q₁ᴴ Q₂ (the scales of the beam's own rows)
            for row in range(beam * rx, len(scales)):
                share = 0j
                for own in range(beam * rx, (beam + 1) * rx):
                    share += basis[row, tx + own] * scales[own].real
                shares[row] = share
            for port in range(tx):
                entry = 0j
                for row in range(beam * rx, len(scales)):
                    entry += basis[row, port].conjugate() * shares[row]
                scatter(beams, first, port * count + beam, entry)


def _best_directions(channels: Complex) -> Complex:
    """``uᴴ G`` as ``[..., 1, tx]``, for the first left singular vector ``u`` of each ``G``."""
    best = np.linalg.eigh(channels @ channels.conj().mT)[1][..., -1:]
    # A singular vector's phase is free. Tying it to one antenna keeps a beam smooth across
    # subcarriers, which the receivers' estimators rely on.
    best = best * np.exp(-1j * np.angle(best[..., :1, :]))
    return best.conj().mT @ channels


def _ports(channels: Complex) -> Complex:
    *batch, beams, _, tx = channels.shape
    return np.broadcast_to(np.eye(tx, beams, dtype=np.complex128), (*batch, tx, beams))


# Without a sounding, port n sends beam n.
UNSTEERED = Beamformer("unsteered", _ports, leaks=True)
ZERO_FORCING = Beamformer("zf", partial(zf_beams, normalize=False), check_antennas, nulls=True)
BEAMFORMERS = {
    "zf": ZERO_FORCING,
    "rzf": Beamformer("rzf", rzf_beams),
    "mrt": Beamformer("mrt", mrt_beams, leaks=True),
    "eigen-zf": Beamformer("eigen-zf", eigen_zf_beams, _check_beams),
}
