"""The modulation and code rate that a stream's SINRs can carry."""

from bisect import bisect_left
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baseband.analysis.information import bit_information
from baseband.arrays import Real
from baseband.coding.codewords import data_bits
from baseband.modulation.qam import BITS_PER_SYMBOL
from baseband.precoding.adaptive.optimiser import RateCurve

LEAST_CODEWORD_BITS = 64
CODE_RATES = np.arange(20, 93) / 100
# A smooth fit to what ``best_mcs`` gives, for an optimiser: from BPSK at 0.2 to 256-QAM at 0.92.
CODED_CURVE = RateCurve(slope=0.945, gap=1.33, least=0.24, most=7.4, tolerance=4e-4)


class Mcs(NamedTuple):
    """A modulation and coding scheme, with the data that it puts in one codeword."""

    data_bits: int
    bits_per_symbol: int
    code_rate: float


def best_mcs(sinrs: Real, symbols: int) -> Mcs | None:
    """The fastest MCS that all decoders of a stream can decode, if there is one.

    Args:
        sinrs: ``[carriers, decoders]``. A codeword has the mean of its carriers' information.
        symbols: The length of a codeword.
    """
    widths = BITS_PER_SYMBOL.values()
    informations = bit_information(sinrs, widths).sum(axis=1).min(axis=1) / len(sinrs)
    found = []
    for bits, information in zip(widths, informations.tolist(), strict=True):
        usable_rates = bisect_left(information_needed(bits, symbols), information)
        if usable_rates:
            rate = float(CODE_RATES[usable_rates - 1])
            found.append(Mcs(data_bits(symbols, bits, rate), bits, rate))
    best = max(found, key=lambda mcs: mcs.data_bits, default=None)
    return best if best and best.data_bits >= LEAST_CODEWORD_BITS else None


@lru_cache(maxsize=256)
def information_needed(bits_per_symbol: int, symbols: int) -> tuple[float, ...]:
    """For each of ``CODE_RATES``, the information in a coded bit at which 1 codeword in 20 fails.

    It is a fit to this code's thresholds in Gaussian noise, for 192 to 1024 symbols, within 0.015.
    """
    spread = CODE_RATES * (1 - CODE_RATES)
    shortness = 3 * np.sqrt(spread / (symbols * bits_per_symbol))
    needed = 0.987 * CODE_RATES + 0.034 + 0.055 * spread - 0.0019 * bits_per_symbol + shortness
    return tuple(np.maximum.accumulate(needed).tolist())
