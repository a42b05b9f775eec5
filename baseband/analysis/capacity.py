"""The limit of all schemes: dirty-paper coding, computed on the dual uplink.

With the users in order of falling weight, the highest weighted sum of rates is the maximum of::

    Σ_k (w_k − w_k+1) log2 det(I + Σ_j≤k G_jᴴ Q_j G_j),    Σ_j tr Q_j = 1

This is concave in the ``Q_j``, so the tangent plane at any point gives an upper bound.
"""

import numpy as np

from baseband.arrays import Complex, Real
from baseband.kernels.cholesky import add_row, whiten
from baseband.kernels.jit import kernel
from baseband.kernels.lbfgs import Ascent, finish, new_ascent, next_point
from baseband.kernels.solves import power

_EVALUATIONS = 300
_TOLERANCE = 1e-8
_FAST = {"reassoc", "contract"}


def capacities(channels: Complex, weights: Real | None = None) -> Real:
    """The highest weighted sum in bit/s/Hz at unit power, for each of ``[..., users, rx, tx]``.

    The value is an upper bound, which is too high by about 0.01%.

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
    slopes = np.empty((len(rows), users, rx, rx), np.complex128)
    factor, gradient = np.empty((2, users, rx, rx), np.complex128)
    scratch = np.empty((rows.shape[-1] + rx + 1, rows.shape[-1]), np.complex128)
    ascent = new_ascent(factor, gradient)
    intercepts = _maximise(rows, steps, slopes, ascent, (factor, gradient, scratch))
    # The tangent plane is highest with all the power on the largest eigenvalue of any slope.
    bound = intercepts + np.linalg.eigvalsh(slopes)[..., -1].max(axis=1)
    return np.asarray(bound.reshape(batch) * weights.max() / np.log(2))


@kernel
def _maximise(channels: Complex, steps: Real, slopes: Complex, ascent: Ascent, work: tuple) -> Real:
    """Optimise the ``L_j`` of ``Q_j = L_j L_jᴴ``. Returns each tangent plane's value at Q = 0."""
    factor, intercepts = work[0], np.empty(len(channels))
    for n in range(len(channels)):
        for k, a, b in np.ndindex(factor.shape):
            factor[k, a, b] = a == b
        for _ in range(_EVALUATIONS):
            value, _ = _evaluate(channels[n], steps, slopes[n], work)
            if not next_point(ascent, value, _TOLERANCE * value):
                break
        finish(ascent)
        value, along = _evaluate(channels[n], steps, slopes[n], work)
        intercepts[n] = value - along
    return intercepts


@kernel(inner=True, fastmath=_FAST)
def _evaluate(channels: Complex, steps: Real, slopes: Complex, work: tuple) -> tuple[float, float]:
    """The objective in nats, and ``Σ tr(S Q)``. Fills its slopes ``S`` by Q, and its gradient."""
    factor, gradient, scratch = work
    users, rx, tx = channels.shape
    root, white, row = scratch[:tx], scratch[tx : tx + rx], scratch[-1]
    total_power = 0.0
    for k, a, b in np.ndindex(users, rx, rx):
        total_power += power(factor[k, a, b])
        slopes[k, a, b] = 0
    for a, b in np.ndindex(tx, tx):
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
    for k, a, b in np.ndindex(users, rx, rx):
        total = 0j
        for c in range(rx):
            total += slopes[k, a, c] * factor[k, c, b]
        gradient[k, a, b] = total * (2 / total_power)
        along += (total * factor[k, a, b].conjugate()).real / total_power
    for k, a, b in np.ndindex(users, rx, rx):
        gradient[k, a, b] -= factor[k, a, b] * (2 * along / total_power)
    return value, along
