"""The precoder with the highest weighted sum of rates, given who decodes which stream.

User ``k`` decodes its streams in order, each through an MMSE filter, and subtracts it::

    SINR_sk = e_sᴴ (n_k I + Σ_j e_j e_jᴴ)⁻¹ e_s,    e_s = G_k p_s,    n_k = 1 + ε_k Σ_i ‖p_i‖²

Here ``j`` runs over the streams that ``k`` has not yet decoded, and ``i`` over those that it never
decodes. These leak in through the error of ``G_k``, whose variance is ``ε_k``. A codeword spans the
band, so a stream's rate is the least, over its decoders, of a mean over the carriers.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Mask, Real
from baseband.kernels.jit import kernel
from baseband.kernels.lbfgs import Ascent, finish, new_ascent, next_point
from baseband.kernels.solves import inner_product, power

# In bits: the minimum of a stream's rates is smoothed over this range, so that it has a gradient.
_SOFTNESS = 0.02
_FAST = {"reassoc", "contract"}


@dataclass(frozen=True)
class RateCurve:
    """What a stream carries: ``slope · log2(1 + SINR / gap)``. The defaults are Shannon's.

    Attributes:
        least: A stream that would carry fewer bits per symbol than this is not sent.
        most: No stream carries more bits than this.
        pilot_cost: The share of the air time that each beam's pilots take.
        tolerance: The optimiser stops when its steps gain fewer bits than this.
    """

    slope: float = 1.0
    gap: float = 1.0
    least: float = 1e-12
    most: float = 1e3
    pilot_cost: float = 0.0
    most_streams: int = 64
    tolerance: float = 2e-5


SHANNON = RateCurve()


class Downlink(NamedTuple):
    """The streams to be sent, in the order of decoding, and the channels that carry them.

    Attributes:
        channels: ``[carriers, users, rx, tx]``, over the noise deviation.
        errors: ``ε``, ``[users]``.
        decoders: ``[streams, users]``.
        weights: ``[streams]``, of a size near 1.
    """

    channels: Complex
    errors: Real
    decoders: Mask
    weights: Real


class _Iterate(NamedTuple):
    """A precoder, ``[carriers, streams, tx]``, with its gradient and what the users receive.

    Attributes:
        responses: ``e_s``, ``[carriers, users, streams, rx]``, as are the MMSE ``filters``.
        rates: ``[streams, users]``, the rate at which each user can decode each stream.
        prices: ``[streams, users]``, the objective's derivative by a carrier's ``ln(gap + SINR)``.
    """

    precoder: Complex
    gradient: Complex
    responses: Complex
    filters: Complex
    rates: Real
    prices: Real
    sinrs: Real
    scratch: Complex


def optimise(
    downlink: Downlink, start: Complex, curve: RateCurve, evaluations: int
) -> tuple[Complex, Real, Real]:
    """Find a local optimum, at unit power on each carrier.

    Args:
        downlink: Its ``decoders`` and ``weights`` may have a first axis of separate problems.
        start: The precoder to start from, ``[carriers, streams, tx]``, after the same first axis.
        evaluations: The most steps to take. With 0, ``start`` is only scaled and measured.

    Returns:
        The precoder and each stream's rate, and the SINRs ``[carriers, users, streams]`` of the
        last problem.
    """
    carriers, users, rx, tx = downlink.channels.shape
    streams = start.shape[-2]
    batch = Downlink(
        np.ascontiguousarray(downlink.channels, np.complex128),
        np.ascontiguousarray(downlink.errors, float),
        np.ascontiguousarray(downlink.decoders).reshape(-1, streams, users),
        np.ascontiguousarray(downlink.weights, float).reshape(-1, streams),
    )
    precoders = np.array(start, np.complex128, order="C").reshape(-1, carriers, streams, tx)
    rates = np.empty(batch.weights.shape)
    now = _Iterate(
        precoder=np.empty((carriers, streams, tx), np.complex128),
        gradient=np.empty((carriers, streams, tx), np.complex128),
        responses=np.empty((carriers, users, streams, rx), np.complex128),
        filters=np.empty((carriers, users, streams, rx), np.complex128),
        rates=np.empty((streams, users)),
        prices=np.empty((streams, users)),
        sinrs=np.zeros((carriers, users, streams)),
        scratch=np.empty((max(streams, rx), rx), np.complex128),
    )
    in_nats = curve.slope / np.log(2), float(curve.gap), float(curve.most)
    ascent = new_ascent(now.precoder, now.gradient)
    flat = precoders.view(float).reshape(len(precoders), -1)
    _maximise_each(batch, in_nats, now, ascent, (evaluations, curve.tolerance), (flat, rates))
    by_carrier = flat.reshape(len(flat) * carriers, -1)
    by_carrier /= np.sqrt(np.vecdot(by_carrier, by_carrier) + 1e-300)[:, None]
    return precoders.reshape(start.shape), rates.reshape(downlink.weights.shape), now.sinrs


@kernel
def _maximise_each(
    batch: Downlink, curve: tuple, now: _Iterate, ascent: Ascent, stop: tuple, results: tuple
) -> None:
    """Optimise each problem's precoder in place, and fill in its rates.

    Args:
        curve: The slope for nats, the gap and the highest rate.
        stop: The most steps, and the tolerance.
        results: The precoders as rows of real numbers, and the rates ``[problems, streams]``.
    """
    steps, tolerance = stop
    precoders, rates = results
    for n in range(len(precoders)):
        downlink = Downlink(batch.channels, batch.errors, batch.decoders[n], batch.weights[n])
        for i in range(len(ascent.point)):
            ascent.point[i] = precoders[n, i]
        for _ in range(steps):
            _filter(downlink, now)
            value = _weighted_sum(downlink, curve, now, rates[n])
            _gradient(downlink, curve[1], now)
            if not next_point(ascent, value, tolerance):
                break
        if steps:
            finish(ascent)
        _filter(downlink, now)
        _weighted_sum(downlink, curve, now, rates[n])
        for i in range(len(ascent.point)):
            precoders[n, i] = ascent.point[i]


@kernel(inner=True, fastmath=_FAST)
def _unit_scale(precoder: Complex) -> float:
    total = 1e-300
    for stream in range(len(precoder)):
        for port in range(precoder.shape[1]):
            total += power(precoder[stream, port])
    return total**-0.5


@kernel(inner=True, fastmath=_FAST)
def _filter(downlink: Downlink, now: _Iterate) -> None:
    """Fill in each ``e_s``, and for the streams that a user decodes the filter and the SINR."""
    channels, errors, decoders, _ = downlink
    carriers, users, rx, tx = channels.shape
    streams = len(decoders)
    precoder = now.precoder
    inverse = now.scratch  # of the covariance of noise and interference
    for user in range(users):
        if not max(decoders[:, user]):
            continue
        for carrier in range(carriers):
            e, w = now.responses[carrier, user], now.filters[carrier, user]
            scale = _unit_scale(precoder[carrier])
            leaking = 0.0
            for s in range(streams):
                if not decoders[s, user]:
                    for port in range(tx):
                        leaking += power(precoder[carrier, s, port] * scale)
            for a in range(rx):
                for b in range(rx):
                    inverse[a, b] = (a == b) / (1 + errors[user] * leaking)
                for s in range(streams):
                    total = 0j
                    for port in range(tx):
                        total += channels[carrier, user, a, port] * precoder[carrier, s, port]
                    e[s, a] = total * scale
            # Sherman–Morrison: add the streams that are never decoded, and then the others.
            for decoded in (False, True):
                for s in range(streams - 1, -1, -1):
                    if decoders[s, user] != decoded:
                        continue
                    for a in range(rx):
                        total = 0j
                        for b in range(rx):
                            total += inverse[a, b] * e[s, b]
                        w[s, a] = total
                    sinr = max(inner_product(e[s], w[s]).real, 0.0)
                    now.sinrs[carrier, user, s] = sinr if decoded else 0.0
                    for a in range(rx):
                        factor = w[s, a] * (1 / (1 + sinr))
                        for b in range(rx):
                            inverse[a, b] -= factor * w[s, b].conjugate()


@kernel(inner=True)
def _weighted_sum(downlink: Downlink, curve: tuple, now: _Iterate, stream_rates: Real) -> float:
    """The objective, with a soft minimum over decoders. Fills in the rates and the prices."""
    _, _, decoders, weights = downlink
    sinrs, rates, prices = now.sinrs, now.rates, now.prices
    slope, gap, most = curve
    carriers, users, streams = sinrs.shape
    value = 0.0
    for s in range(streams):
        least = most
        for user in range(users):
            rates[s, user] = prices[s, user] = 0.0
            if decoders[s, user]:
                for carrier in range(carriers):
                    rates[s, user] += np.log(1 + sinrs[carrier, user, s] / gap) * slope / carriers
                least = min(least, rates[s, user])
        stream_rates[s] = least
        total = np.exp(max((least - most) / _SOFTNESS, -50.0))
        for user in range(users):
            if decoders[s, user]:
                prices[s, user] = np.exp((least - rates[s, user]) / _SOFTNESS)
                total += prices[s, user]
        for user in range(users):
            prices[s, user] *= weights[s] * slope / carriers / total
        value += weights[s] * (least - _SOFTNESS * np.log(total))
    return value


@kernel(inner=True, fastmath=_FAST)
def _gradient(downlink: Downlink, gap: float, now: _Iterate) -> None:
    """The objective's gradient. The filters are optimal, so they can be held as ``e`` varies."""
    channels, errors, decoders, _ = downlink
    carriers, users, rx, tx = channels.shape
    streams = len(decoders)
    d_responses = now.scratch
    now.gradient[:] = 0
    for carrier in range(carriers):
        g, p = now.gradient[carrier], now.precoder[carrier]
        scale = _unit_scale(p)
        for user in range(users):
            if not max(decoders[:, user]):
                continue
            e, w = now.responses[carrier, user], now.filters[carrier, user]
            d_noise = 0.0
            d_responses[:] = 0
            for s in range(streams):
                price = now.prices[s, user] / (gap + now.sinrs[carrier, user, s])
                if price == 0:
                    continue
                d_noise -= price * inner_product(w[s], w[s]).real
                for j in range(streams):
                    if j < s and decoders[j, user]:  # cancelled already
                        continue
                    factor = price + 0j if j == s else -price * inner_product(w[s], e[j])
                    for a in range(rx):
                        d_responses[j, a] += factor * w[s, a]
            for j in range(streams):
                if not decoders[j, user]:
                    for port in range(tx):
                        g[j, port] += p[j, port] * (d_noise * errors[user] * scale)
                for a in range(rx):
                    for port in range(tx):
                        gain = channels[carrier, user, a, port]
                        g[j, port] += gain.conjugate() * d_responses[j, a]
        # The power is fixed, so the gradient has no part along the precoder itself.
        along = 0.0
        for s in range(streams):
            along += inner_product(g[s], p[s]).real
        for s in range(streams):
            for port in range(tx):
                g[s, port] = (g[s, port] - p[s, port] * (along * scale * scale)) * (2 * scale)
