"""The compiled loop behind ``scoring``."""

import numpy as np

from baseband.arrays import Bits, Complex, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power

_ONES = np.bitwise_count(np.arange(256, dtype=np.uint8))


@kernel
def add_misses(
    labels: Bits, symbols: Complex, place: int, sent: Bits, points: Complex, misses: Real
) -> None:
    """Add one stream's bit errors and squared errors on each carrier to ``[2, carriers]``.

    Args:
        labels: With ``symbols``, a detection ``[carriers, streams, symbols]``, which has the stream
            at ``place``.
        sent: ``[vectors]``, the labels of ``points`` that were sent, one OFDM symbol after another.
    """
    carriers, _, count = labels.shape
    for carrier in range(carriers):
        errors, energy = 0, 0.0
        for symbol in range(count):
            label = sent[np.uint64(symbol * carriers + carrier)]
            errors += _ONES[labels[carrier, place, symbol] ^ label]
            energy += power(symbols[carrier, place, symbol] - points[label])
        misses[0, carrier] += errors
        misses[1, carrier] += energy
