"""The information that Gray QAM carries in Gaussian noise, when each bit is decoded by itself."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from baseband.arrays import Real, squared
from baseband.modulation.qam import constellation, labels_to_bits

_SNRS_DB = np.arange(-30, 40, 0.25)
_NODES = 32


def bit_information(snrs: Real, bits_per_symbol: Iterable[int]) -> Real:
    """The mutual information of BICM in a coded bit, ``[modulations, ...]``, at these linear SNRs.

    >>> bit_information(np.array([0.0, 1.0, 1e3]), [2]).round(3).tolist()
    [[0.0, 0.486, 1.0]]
    """
    snrs_db = 10 * np.log10(snrs + 1e-30)
    return np.array([np.interp(snrs_db, _SNRS_DB, _table(bits), 0.0) for bits in bits_per_symbol])


@cache
def _table(bits_per_symbol: int) -> Real:
    """By Gauss–Hermite quadrature on one axis, which carries half of the bits, or BPSK's one."""
    bits = max(bits_per_symbol // 2, 1)
    points = constellation(2 * bits).astype(complex) * (2 * bits / bits_per_symbol) ** 0.5
    levels, first = np.unique(points.real, return_index=True)
    labels = labels_to_bits(first.astype(np.uint8), 2 * bits).reshape(len(levels), -1)[:, ::2]
    nodes, shares = np.polynomial.hermite.hermgauss(_NODES)
    apart = 10 ** (_SNRS_DB[:, None, None, None] / 20) * (levels[:, None] - levels)[:, None]
    likelihoods = np.exp(-squared(apart + nodes[:, None]))  # [snr, sent, node, level]
    agreeing = likelihoods @ (labels[:, None] == labels).astype(float)  # [snr, sent, node, bit]
    equivocation = np.log2(likelihoods.sum(axis=3, keepdims=True) / agreeing)
    return np.asarray(1 - equivocation.mean(axis=(1, 3)) @ shares / np.sqrt(np.pi))
