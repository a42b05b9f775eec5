"""The paper's rates, equations (8) to (11), and the rate that a receiver can achieve.

Noise has unit variance throughout, so powers are signal-to-noise ratios.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Integer, Mask, Real, squared
from baseband.detection.spatial_filter import spatial_filter
from baseband.kernels.cholesky import add_row, whiten
from baseband.kernels.jit import kernel

# Unnormalised beams give all selected users the same gain, so a user often receives a stream
# exactly as well as its owner does. The user can then decode the stream, in spite of rounding.
_TIE = 1e-9
# At this SNR the filter has reached its zero-forcing limit. Above it, rounding would spoil the
# filter, so no filter is designed for a higher SNR.
_MAX_FILTER_SNR = 1e13
# Each user takes a copy of M, so with many beams the users go a few at a time.
_VALUES_AT_ONCE = 2**20


def equivalent_gains(beam_channels: Complex, weights: Complex) -> Real:
    """``h²`` of equation (8): each user's gain on each beam, after the MMSE filter (6).

    With the filter ``v_n`` of beam ``n``, ``h² = |v_nᴴ G f_n|² / (Σ_i≠n |v_nᴴ G f_i|² + ‖v_n‖²)``.
    So the other beams count at unit power, as in the paper. Where ``v_n = 0``, the gain is 0.

    Args:
        beam_channels: ``G_k F``, ``[..., users, rx, beams]``.
        weights: ``M``, ``[..., beams, streams]``, which sets the filter through ``A = M Mᴴ``.

    Returns:
        ``[..., beams, users]``.

    >>> equivalent_gains(np.array([[[2.0]]]), np.ones((1, 1))).round(6).tolist()
    [[4.0]]
    """
    users = beam_channels.shape[-3]
    for_one_user = beam_channels[..., 0, 0, :].size * max(weights.shape[-2:])
    step = max(_VALUES_AT_ONCE // max(for_one_user, 1), 1)
    parts = (beam_channels[..., first : first + step, :, :] for first in range(0, users, step))
    return np.concatenate([_filtered_gains(part, weights) for part in parts], axis=-1)


def _filtered_gains(beam_channels: Complex, weights: Complex) -> Real:
    weight_power = np.einsum("...ij->...", squared(weights))
    strength = np.einsum("...ij->...", squared(beam_channels)) * weight_power[..., None]
    noise = np.maximum(1.0, strength / _MAX_FILTER_SNR)
    filters = spatial_filter(beam_channels, weights[..., None, :, :], noise)
    passed = squared(filters.conj().mT @ beam_channels)
    wanted = np.einsum("...nn->...n", passed)
    leaked = np.einsum("...ni,ni->...n", passed, 1 - np.eye(passed.shape[-1]))
    unwanted = leaked + np.einsum("...rn->...n", squared(filters))
    gains = np.divide(wanted, unwanted, out=np.zeros_like(wanted), where=unwanted > 0)
    return gains.mT


def sic_order(gains: Real) -> Integer:
    """The users of each beam, weakest first. Of equal gains, the earlier column is the weaker."""
    return np.argsort(gains, axis=-1, kind="stable")


def paper_rates(gains: ArrayLike, powers: ArrayLike) -> Real:
    """``log2(1 + γ)`` for the SINR (10) of the scalar channel (9). Their sum is equation (11).

    On each beam a user cancels the weaker users, so ``γ = h² p / (1 + h² Σ p_stronger)``.

    Args:
        gains: ``h²``, ``[..., beams, users]``.
        powers: ``b · p``, broadcast against ``gains``.

    Returns:
        Rates in bit/s/Hz, ``[..., beams, users]``.

    >>> paper_rates([[1.0, 3.0]], [[6.0, 1.0]]).round(6).tolist()
    [[2.0, 2.0]]
    """
    gains, powers = np.broadcast_arrays(np.asarray(gains, float), np.asarray(powers, float))
    strongest_first = sic_order(gains)[..., ::-1]
    ordered = np.take_along_axis(powers, strongest_first, axis=-1)
    stronger = np.zeros(gains.shape)
    np.put_along_axis(stronger, strongest_first[..., 1:], ordered[..., :-1].cumsum(-1), axis=-1)
    return np.log1p(gains * powers / (1 + gains * stronger)) / np.log(2)


def delivered_rates(beam_channels: Complex, weights: Complex, owners: ArrayLike) -> Real:
    """Each user's rate in bit/s/Hz, achievable with Gaussian codebooks.

    The streams are taken in order. A stream's owner first cancels each earlier stream that it can
    decode at that stream's rate. It then gets ``log2(1 + hᴴ (I + Σ g gᴴ)⁻¹ h)``, where ``h`` is the
    stream's response at the owner, and ``g`` are the responses of the streams that remain.

    Args:
        beam_channels: ``G_k F``, ``[..., users, rx, beams]``.
        weights: ``M``, ``[..., beams, streams]``.
        owners: ``[..., streams]``, the user of each stream, counted from 0.

    Returns:
        ``[..., users]``.

    >>> delivered_rates(np.sqrt([[[1.0]], [[3.0]]]), np.sqrt([[6.0, 1.0]]), [0, 1]).round(6)
    array([2., 2.])
    """
    batch = np.broadcast_shapes(beam_channels.shape[:-3], weights.shape[:-2])

    def flat(array: np.ndarray, axes: int, dtype: type) -> np.ndarray:
        whole = np.broadcast_to(array, (*batch, *array.shape[-axes:]))
        return np.array(whole, dtype=dtype, order="C").reshape(-1, *array.shape[-axes:])

    channels = flat(beam_channels, 3, complex)
    rates = np.zeros(channels.shape[:2])
    _deliver(channels, flat(weights, 2, complex), flat(np.asarray(owners), 1, np.int64), rates)
    return rates.reshape(*batch, -1)


@kernel
def _deliver(channels: Complex, weights: Complex, owners: Integer, rates: Real) -> None:
    drops, users, rx, beams = channels.shape
    streams = weights.shape[2]
    responses = np.empty((users, streams, rx), dtype=np.complex128)
    present = np.empty((users, streams), dtype=np.bool_)
    last = np.empty(users, dtype=np.int64)  # the last stream that each user must decode
    factor = np.empty((rx + 1, rx), dtype=np.complex128)
    for drop in range(drops):
        responses[:] = 0
        present[:] = False
        last[:] = -1
        for stream in range(streams):
            for beam in range(beams):
                weight = weights[drop, beam, stream]
                if weight == 0:
                    continue
                last[owners[drop, stream]] = stream
                for user in range(users):
                    present[user, stream] = True
                    for a in range(rx):
                        responses[user, stream, a] += channels[drop, user, a, beam] * weight

        for stream in range(streams):
            owner = owners[drop, stream]
            if not present[owner, stream]:
                continue
            sinr = _mmse_sinr(responses[owner], present[owner], stream, factor)
            rates[drop, owner] += np.log1p(sinr) / np.log(2.0)
            present[owner, stream] = False
            for user in range(users):
                if user != owner and last[user] > stream:
                    other_sinr = _mmse_sinr(responses[user], present[user], stream, factor)
                    present[user, stream] = other_sinr < sinr * (1 - _TIE)


def outages(effective: Complex, weights: Complex, owners: Integer, user_rates: Real) -> Mask:
    """``[batch, users]``: who cannot decode its own streams when all are sent at fixed rates.

    A user's streams share its rate equally. It cancels every other stream that it can decode at
    that stream's rate, as a mean over the carriers. A user who is sent nothing is in outage.

    Args:
        effective: ``G_k F``, ``[batch, carriers, users, rx, beams]``.
        weights: ``M``, ``[batch, carriers, beams, streams]``.
        owners: ``[batch, streams]``.
        user_rates: ``[users]``, in bit/s/Hz.
    """
    responses = np.ascontiguousarray((effective @ weights[:, :, None]).transpose(0, 2, 1, 4, 3))
    sent = np.count_nonzero(weights, axis=(1, 2)) > 0
    own = (owners[:, None] == np.arange(effective.shape[2])[:, None]) & sent[:, None]
    owner_streams = np.take_along_axis(own.sum(axis=2), owners, axis=1)
    rates = user_rates[owners] / np.maximum(owner_streams, 1)
    left = np.ones((*responses.shape[:3], owners.shape[1]), dtype=bool)
    _cancel_decodable(responses.astype(np.complex128), rates, left)
    return np.logical_or((left[:, :, 0] & own).any(axis=2), ~own.any(axis=2))


@kernel
def _cancel_decodable(responses: Complex, rates: Real, left: Mask) -> None:
    """Clear from ``left``, ``[batch, users, carriers, streams]``, all that each user can decode."""
    batch, users, carriers, streams, rx = responses.shape
    factor = np.empty((rx + 1, rx), dtype=np.complex128)
    for drop in range(batch):
        for user in range(users):
            received, present = responses[drop, user], left[drop, user]
            progress = True
            while progress:
                progress = False
                for stream in range(streams):
                    if not present[0, stream]:
                        continue
                    nats = 0.0
                    for carrier in range(carriers):
                        sinr = _mmse_sinr(received[carrier], present[carrier], stream, factor)
                        nats += np.log1p(sinr) / carriers
                    if nats >= rates[drop, stream] * np.log(2.0):
                        present[:, stream] = False
                        progress = True


@kernel(inner=True)
def _mmse_sinr(responses: Complex, present: Mask, wanted: int, factor: Complex) -> float:
    """``hᴴ (I + Σ g gᴴ)⁻¹ h``, with ``g`` the other ``[streams, rx]`` responses still present."""
    streams, rx = responses.shape
    for row in range(rx):
        for column in range(row, rx):
            factor[row, column] = row == column
    for stream in range(streams):
        if stream != wanted and present[stream]:
            for antenna in range(rx):
                factor[rx, antenna] = responses[stream, antenna]
            add_row(factor, factor[rx])
    for antenna in range(rx):
        factor[rx, antenna] = responses[wanted, antenna]
    return whiten(factor, factor[rx])


def jain_fairness(rates: Real) -> Real:
    """Jain's index over the last axis: 1 for equal rates, 1/K for one user, NaN for none."""
    spread = rates.shape[-1] * (rates**2).sum(axis=-1)
    nobody = np.full(spread.shape, np.nan)
    return np.divide(rates.sum(axis=-1) ** 2, spread, out=nobody, where=spread > 0)
