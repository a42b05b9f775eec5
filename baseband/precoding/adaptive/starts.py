"""The optimiser's starts: regularised zero forcing, for many schedules at once.

    p_s = (S I + Σ_j h_jᴴ h_j)⁻¹ a_sᴴ

There are ``S`` streams, and ``h_j`` is the channel of stream ``j`` to its owner. The sum leaves out
the users who decode a shared stream. The aim ``a_s`` is the sum of the directions of all decoders.
These steps are kernels because numpy's overhead would slow a small design by a fifth.
"""

from functools import cache

import numpy as np

from baseband.arrays import Complex, Integer, Mask, energy
from baseband.kernels.jit import kernel

_FAST = {"reassoc", "contract"}
# Each start gives a stream this many times the power for each user who cancels it, and adds this
# share of a random mix of the owners' directions to its beam. The first is the usual start.
STARTS = ((4.0, 0.0), (50.0, 0.7), (1.0, 0.0), (4.0, 0.7), (50.0, 0.0), (2.0, 2.0), (10.0, 2.0))
_RATIOS, _SHARES = np.array(STARTS).T[..., None, None, None, None]
_MOST_LAYERS = 8


def start_precoders(channels: Complex, rows: Integer, decoders: Mask, starts: int) -> Complex:
    """The first ``starts`` of ``STARTS``, as ``[starts × schedules, carriers, streams, tx]``.

    Args:
        channels: ``[carriers, users, modes, tx]``.
        rows: ``[schedules, streams, 2]``, each stream's owner and mode.
        decoders: ``[schedules, streams, users]``. A stream with no decoder gets no power.
    """
    channels = np.ascontiguousarray(channels, np.complex128)
    directions = _unit(channels)
    own = directions[:, rows[..., 0], rows[..., 1]].swapaxes(0, 1)
    _, _, streams, tx = own.shape
    if starts == 1 and decoders.sum() == len(decoders):  # one private stream avoids nobody
        return own.conj()
    aims = own.copy()
    _aim_at_decoders(directions, rows, decoders, aims)
    beams = np.empty_like(aims)
    _avoid_others(channels, rows, decoders, aims, beams, np.empty((streams, tx), complex))
    ratios, shares = _RATIOS[:starts], _SHARES[:starts]
    beams = _unit(beams)
    if starts > 1:
        beams = _unit(beams + shares * _unit(_mixing(streams)[:starts, None, None] @ own.conj()))
    layers = decoders.sum(axis=2)[:, None, :, None] - 1
    amplitudes = ratios ** (np.minimum(layers, _MOST_LAYERS) / 2) * (layers >= 0)
    return np.asarray(beams * amplitudes).reshape(-1, *own.shape[1:])


@cache
def _mixing(streams: int) -> Complex:
    """Fixed random matrices. One matrix for all carriers keeps a start smooth across the band."""
    return np.random.default_rng(0).normal(size=(len(STARTS), streams, 2 * streams)).view(complex)


def _unit(vectors: Complex) -> Complex:
    return vectors / np.sqrt(energy(vectors, axis=-1)[..., None] + 1e-300)


@kernel(fastmath=_FAST)
def _aim_at_decoders(directions: Complex, rows: Integer, decoders: Mask, aims: Complex) -> None:
    """Add each other decoder's direction to a stream's aim, with one phase for the whole band."""
    schedules, carriers, streams, tx = aims.shape
    for n in range(schedules):
        for s in range(streams):
            for user in range(decoders.shape[2]):
                if user == rows[n, s, 0] or not decoders[n, s, user]:
                    continue
                theirs = directions[:, user, rows[n, s, 1]]
                overlap = 1e-30 + 0j
                for carrier in range(carriers):
                    for port in range(tx):
                        overlap += theirs[carrier, port].conjugate() * aims[n, carrier, s, port]
                phase = overlap * (1 / abs(overlap))
                for carrier in range(carriers):
                    for port in range(tx):
                        aims[n, carrier, s, port] += theirs[carrier, port] * phase


@kernel(fastmath=_FAST)
def _avoid_others(
    channels: Complex,
    rows: Integer,
    decoders: Mask,
    aims: Complex,
    beams: Complex,
    terms: Complex,
) -> None:
    """Fill in ``beams``. Private streams that follow each other share one inverse.

    The inverse is kept as ``I / S − Σ u uᴴ``, with one row ``u`` of ``terms`` for each ``h``
    (Sherman–Morrison). Its cost then grows with the antennas, and not with their square.
    """
    schedules, carriers, streams, _ = aims.shape
    for n in range(schedules):
        for carrier in range(carriers):
            was_shared, count, used = True, 0, 0
            for s in range(streams):
                count += decoders[n, s, rows[n, s, 0]]
            for s in range(streams):
                shared = False
                for user in range(decoders.shape[2]):
                    shared |= decoders[n, s, user] and user != rows[n, s, 0]
                if shared or was_shared:
                    used = 0
                    for j in range(streams):
                        owner, mode = rows[n, j, 0], rows[n, j, 1]
                        if decoders[n, j, owner] and not (shared and decoders[n, s, owner]):
                            _add_term(terms, used, count, channels[carrier, owner, mode])
                            used += 1
                was_shared = shared
                _solve(terms[:used], count, aims[n, carrier, s], beams[n, carrier, s])


@kernel(inner=True, fastmath=_FAST)
def _solve(terms: Complex, count: int, row: Complex, result: Complex) -> None:
    """Fill in ``result = (I / count − Σ u uᴴ) rowᴴ``."""
    for a in range(len(row)):
        result[a] = row[a].conjugate() * (1 / count)
    for u in terms:
        overlap = 0j
        for a in range(len(row)):
            overlap += u[a] * row[a]
        for a in range(len(row)):
            result[a] -= u[a] * overlap.conjugate()


@kernel(inner=True, fastmath=_FAST)
def _add_term(terms: Complex, used: int, count: int, row: Complex) -> None:
    """Turn the inverse of ``A`` into that of ``A + hᴴ h``: ``u = A⁻¹ hᴴ / √(1 + h A⁻¹ hᴴ)``."""
    u = terms[used]
    _solve(terms[:used], count, row, u)
    gain = 0.0
    for a in range(len(row)):
        gain += (row[a] * u[a]).real
    scale = (1 + max(gain, 0.0)) ** -0.5
    for a in range(len(row)):
        u[a] *= scale
