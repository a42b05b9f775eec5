"""BPSK and square QAM with unit energy and the Gray labels of 3GPP TS 38.211, section 5.1.

A *label* is a symbol's bits read as one number, first bit highest. BPSK is ±(1 + j)/√2, the two
diagonal points of QPSK.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Bits, Complex, Integer, Real
from baseband.errors import InputError

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
MODULATIONS = {bits: name for name, bits in BITS_PER_SYMBOL.items()}


def labels_to_bits(labels: Bits, width: int) -> Bits:
    """``[..., symbols]`` labels as ``[..., symbols * width]`` bits."""
    table = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)[:, 8 - width :]
    return np.take(table, labels, axis=0).reshape(*labels.shape[:-1], labels.shape[-1] * width)


def bits_to_labels(bits: Bits, width: int) -> Bits:
    """``[..., symbols * width]`` bits as ``[..., symbols]`` labels."""
    labels = bits[..., ::width].astype(np.uint8)
    for position in range(1, width):
        labels = labels + labels + bits[..., position::width]
    return labels


@cache
def constellation(width: int) -> Complex:
    """The ``2**width`` points, indexed by label. Even bits set I and odd bits set Q."""
    if width == 1:
        return constellation(2)[::3]
    labels = np.arange(2**width, dtype=np.uint8)
    signs = 1.0 - 2.0 * labels_to_bits(labels, width).reshape(-1, width // 2, 2)
    level = signs[:, -1]
    for depth in range(1, width // 2):
        level = signs[:, -1 - depth] * (2**depth - level)
    points = (level[:, 0] + 1j * level[:, 1]) / np.sqrt(2 * (2**width - 1) / 3)
    points = points.astype(np.complex64)
    points.flags.writeable = False
    return points


def half_spacing(bits_per_symbol: Integer) -> Real:
    """Half the distance between neighbouring levels of I or Q. BPSK has the levels of QPSK."""
    return np.sqrt(1.5 / (2.0 ** np.maximum(bits_per_symbol, 2) - 1))


def modulate(bits: ArrayLike, modulation: str = "qpsk") -> Complex:
    """Map ``[..., symbols * bits_per_symbol]`` bits to ``[..., symbols]`` QAM symbols.

    Args:
        bits: Zeros and ones.
        modulation: ``"bpsk"``, ``"qpsk"``, ``"16qam"``, ``"64qam"`` or ``"256qam"``.

    Returns:
        complex64 symbols with unit mean energy, and the Gray labels of 3GPP TS 38.211.

    >>> (modulate([0, 0, 0, 1], "16qam") * 10**0.5).round(3).tolist()
    [(1+3j)]
    """
    if modulation not in BITS_PER_SYMBOL:
        raise InputError(f"modulation is {modulation!r}; use one of {', '.join(BITS_PER_SYMBOL)}")
    width = BITS_PER_SYMBOL[modulation]
    values = np.atleast_1d(bits)
    if values.shape[-1] % width:
        raise InputError(f"{modulation} needs a multiple of {width} bits, not {values.shape[-1]}")
    if not ((values == 0) | (values == 1)).all():
        raise InputError("bits must be 0 or 1")
    return constellation(width)[bits_to_labels(values.astype(np.uint8), width)]
