"""The filter and the detectors, written slowly and literally, for one channel at a time."""

from itertools import product

import numpy as np
from scipy.special import logsumexp

from baseband.modulation.qam import constellation


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def transmit(rng, channel, weights, noise, widths, vectors):
    """Random labels ``[..., streams, vectors]``, and what is received of them."""
    batch = channel.shape[:-2]
    labels = np.stack([rng.integers(2**w, size=(*batch, vectors)) for w in widths], axis=-2)
    symbols = np.stack([constellation(w)[labels[..., i, :]] for i, w in enumerate(widths)], axis=-2)
    clean = channel @ weights @ symbols
    return labels, (clean + np.sqrt(noise) * gaussian(rng, *clean.shape)).astype(np.complex64)


def nearest_label(values, width):
    return np.abs(values[..., None] - constellation(width)).argmin(axis=-1)


def mmse_filter(h, m, noise):
    a = m @ m.conj().T
    return np.linalg.inv(h @ a @ h.conj().T + noise * np.eye(len(h))) @ h @ a


def sic(y, h, m, noise, widths, wanted):
    v = mmse_filter(h, m, noise)
    combined, total = 0, 0
    for n in np.flatnonzero(m[:, wanted]):
        gains = v[:, n].conj() @ h
        if gains[n] == 0:
            continue
        rest = np.sum(np.abs(np.delete(gains, n)) ** 2) + noise * np.linalg.norm(v[:, n]) ** 2
        h2 = abs(gains[n]) ** 2 / rest
        z = v[:, n].conj() @ y / gains[n]
        for j in np.flatnonzero(m[n, :wanted]):
            z = z - m[n, j] * constellation(widths[j])[nearest_label(z / m[n, j], widths[j])]
        sinr = h2 * abs(m[n, wanted]) ** 2 / (1 + h2 * np.sum(np.abs(m[n, wanted + 1 :]) ** 2))
        combined, total = combined + sinr * z / m[n, wanted], total + sinr
    return nearest_label(combined / total, widths[wanted])


def mmse_sic(y, h, m, noise, widths, wanted):
    e = h @ m
    left = [j for j in range(len(widths)) if e[:, j].any()]
    while True:
        filters, sinrs = [], []
        for j in left:
            others = e[:, [i for i in left if i != j]]
            w = np.linalg.inv(others @ others.conj().T + noise * np.eye(len(h))) @ e[:, j]
            sinrs.append((w.conj() @ e[:, j]).real)
            filters.append(w.conj() / sinrs[-1])
        best = int(np.argmax(sinrs))
        j = left.pop(best)
        labels = nearest_label(filters[best] @ y, widths[j])
        if j == wanted:
            return labels
        y = y - np.outer(e[:, j], constellation(widths[j])[labels])


def _joint(y, h, m, widths):
    labels = np.array(list(product(*(range(2**w) for w in widths)))).T
    points = (
        h @ m @ np.array([constellation(w)[row] for w, row in zip(widths, labels, strict=True)])
    )
    return labels, (np.abs(y[:, :, None] - points[:, None, :]) ** 2).sum(axis=0)


def ml(y, h, m, noise, widths, wanted):
    labels, distances = _joint(y, h, m, widths)
    return labels[wanted, distances.argmin(axis=1)]


def exact_llrs(y, h, m, noise, widths, wanted):
    labels, distances = _joint(y, h, m, widths)
    ones = [labels[wanted] >> place & 1 == 1 for place in reversed(range(widths[wanted]))]
    likelihood = -distances / noise
    return np.transpose(
        [
            logsumexp(likelihood[:, ~one], axis=1) - logsumexp(likelihood[:, one], axis=1)
            for one in ones
        ]
    )


DETECTORS = {"sic": sic, "mmse-sic": mmse_sic, "ml": ml}
