"""The limit of all schemes: dirty-paper coding, worked out on the dual uplink.

With the users in order of falling weight, the highest weighted sum of rates is the maximum of::

    Σ_k (w_k − w_k+1) log2 det(I + Σ_j≤k G_jᴴ Q_j G_j),    Σ_j tr Q_j = 1

That is concave in the ``Q_j``, so any point also gives a bound on the maximum, from its gradient.
"""

import numpy as np

from baseband.arrays import Complex, Real, squared
from baseband.kernels.cholesky import add_row, whiten
from baseband.kernels.jit import kernel
from baseband.kernels.lbfgs import Ascent, finish, new_ascent, next_point
from baseband.kernels.solves import power

_EVALUATIONS = 300
_TOLERANCE = 1e-8
_FAST = {"reassoc", "contract"}


def capacities(channels: Complex, weights: Real | None = None) -> Real:
    """The highest weighted sum in bit/s/Hz at unit power, for each of ``[..., users, rx, tx]``.

    It is the bound from the gradient, so it is never too low, and too high by about 0.01%.

    >>> capacities(np.array([[[1.0]], [[3**0.5]]])).round(3).tolist()
    2.0
    """
    *batch, users, rx, tx = channels.shape
    weights = np.ones(users) if weights is None else np.asarray(weights, float)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    users = len(order)
    steps = -np.diff(np.append(weights[order], 0)) / weights.max()
    rows: Complex = channels[..., order, :, :].reshape(-1, users * rx, tx).astype(np.complex128)
    if tx > users * rx:  # only the span of the users' channels counts
        rows = np.asarray(np.linalg.qr(rows.conj().mT, mode="r")).conj().mT
    rows = np.ascontiguousarray(rows).reshape(len(rows), users, rx, rows.shape[-1])
    factors = np.tile(np.eye(rx, dtype=np.complex128), (len(rows), users, 1, 1))
    slopes = np.empty_like(factors)
    factor, gradient = np.empty((2, users, rx, rx), np.complex128)
    scratch = np.empty((rows.shape[-1] + rx + 1, rows.shape[-1]), np.complex128)
    points = factors.view(float).reshape(len(rows), 2 * factor.size)
    ascent = new_ascent(factor, gradient)
    values = _maximise(rows, steps, points, slopes, ascent, (factor, gradient, scratch))
    used = np.einsum("nkab,nkac,nkcb->n", factors.conj(), slopes, factors).real
    used /= squared(factors).sum(axis=(1, 2, 3))
    bound = values + np.linalg.eigvalsh(slopes)[..., -1].max(axis=1) - used
    return np.asarray(bound.reshape(batch) * weights.max() / np.log(2))


@kernel
def _maximise(
    channels: Complex, steps: Real, points: Real, slopes: Complex, ascent: Ascent, work: tuple
) -> Real:
    """Optimise each channel's point, the ``L_j`` of ``Q_j = L_j L_jᴴ``. Return the objectives."""
    values = np.empty(len(channels))
    for n in range(len(channels)):
        for i in range(points.shape[1]):
            ascent.point[i] = points[n, i]
        for _ in range(_EVALUATIONS):
            value = _evaluate(channels[n], steps, slopes[n], work)
            if not next_point(ascent, value, _TOLERANCE * value):
                break
        finish(ascent)
        values[n] = _evaluate(channels[n], steps, slopes[n], work)
        for i in range(points.shape[1]):
            points[n, i] = ascent.point[i]
    return values


@kernel(inner=True, fastmath=_FAST)
def _evaluate(channels: Complex, steps: Real, slopes: Complex, work: tuple) -> float:
    """The objective in nats. Fills its derivatives by ``Q``, ``slopes``, and by ``L``."""
    factor, gradient, scratch = work
    users, rx, tx = channels.shape
    root, white, row = scratch[:tx], scratch[tx : tx + rx], scratch[-1]
    total_power = 0.0
    for k in range(users):
        for a in range(rx):
            for b in range(rx):
                total_power += power(factor[k, a, b])
                slopes[k, a, b] = 0
    for a in range(tx):
        for b in range(tx):
            root[a, b] = a == b

    # Take the users into the Cholesky factor of I + Σ Gᴴ Q G, one at a time.
    value = 0.0
    for k in range(users):
        for b in range(rx):
            row[:] = 0
            for a in range(rx):
                entry = factor[k, a, b].conjugate() * total_power**-0.5
                for port in range(tx):
                    row[port] += entry * channels[k, a, port]
            add_row(root, row)
        if steps[k] == 0:
            continue
        for port in range(tx):
            value += 2 * steps[k] * np.log(root[port, port].real)
        for j in range(k + 1):
            for a in range(rx):
                for port in range(tx):
                    white[a, port] = channels[j, a, port]
                whiten(root, white[a])
            for a in range(rx):
                for b in range(rx):
                    total = 0j
                    for port in range(tx):
                        total += white[a, port] * white[b, port].conjugate()
                    slopes[j, a, b] += steps[k] * total

    # The power is fixed, so the gradient has no part along L itself.
    along = 0.0
    for k in range(users):
        for a in range(rx):
            for b in range(rx):
                total = 0j
                for c in range(rx):
                    total += slopes[k, a, c] * factor[k, c, b]
                gradient[k, a, b] = total * (2 / total_power)
                along += (total * factor[k, a, b].conjugate()).real / total_power
    for k in range(users):
        for a in range(rx):
            for b in range(rx):
                gradient[k, a, b] -= factor[k, a, b] * (2 * along / total_power)
    return value
