"""The optimiser's starts: regularised zero forcing, for many schedules at once.

    p_s = (S I + Σ_j h_jᴴ h_j)⁻¹ a_sᴴ

There are ``S`` streams, and ``h_j`` is the channel of stream ``j`` to its owner. The sum leaves out
the users who decode a shared stream. The aim ``a_s`` is the sum of the directions of all decoders.
"""

from functools import cache

import numpy as np

from baseband.arrays import Complex, Integer, Mask, energy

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
    owners, modes = rows[..., 0], rows[..., 1]
    directions = _unit(channels)
    own = directions[:, owners, modes].swapaxes(0, 1)
    streams = own.shape[2]
    if starts == 1 and decoders.sum() == len(decoders):  # one private stream avoids nobody
        return own.conj()
    # Add each other decoder's direction to a stream's aim, with one phase for the whole band.
    aims = own.copy()
    others = decoders & (owners[..., None] != np.arange(decoders.shape[2]))
    for user in np.flatnonzero(others.any(axis=(0, 1))):
        n, s = others[..., user].nonzero()
        theirs = directions[:, user, modes[n, s]].swapaxes(0, 1)
        overlaps = np.vecdot(theirs, aims[n, :, s]).sum(axis=1) + 1e-30
        aims[n, :, s] += theirs * (overlaps / abs(overlaps))[:, None, None]
    own_channels = channels[:, owners, modes].swapaxes(0, 1)
    beams = _unit(_avoiding_others(own_channels, aims, owners, decoders))
    ratios, shares = _RATIOS[:starts], _SHARES[:starts]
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


def _avoiding_others(channels: Complex, aims: Complex, owners: Integer, decoders: Mask) -> Complex:
    """``S p_s = a_sᴴ − Hᴴ (S I + H Hᴴ)⁻¹ H a_sᴴ``, whose solve does not grow with the antennas."""
    sent = decoders.any(axis=2)[:, None, :, None]
    channels = channels * sent
    gram, overlaps = channels @ channels.conj().mT, channels @ aims.conj().mT
    # The small term keeps the solve finite where rounding would lose S.
    ridge = np.eye(owners.shape[1]) * (sent.sum(axis=2, keepdims=True) + 1e-15 * gram.real)
    parts = np.linalg.solve(gram + ridge, overlaps)
    n, s = (decoders.sum(axis=2) > 1).nonzero()
    if len(n):  # a shared stream does not avoid its own decoders
        avoided = ~decoders[n[:, None], s[:, None], owners[n]][:, None, :, None]
        fewer = gram[n] * (avoided & avoided.mT) + ridge[n]
        parts[n, :, :, s] = np.linalg.solve(fewer, overlaps[n, :, :, s, None] * avoided)[..., 0]
    return aims.conj() - parts.mT @ channels.conj()
