"""Conversions between the SNR, which is also Es/N0, and Eb/N0."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Real
from baseband.errors import InputError


def snr_to_ebn0_db(
    snr_db: ArrayLike, bits_per_symbol: ArrayLike, code_rate: ArrayLike = 1.0
) -> Real:
    """``Eb/N0 = SNR / Σ (bits per symbol × code rate)``, summed over all streams that are sent.

    The energy of the pilots and the cyclic prefix is not counted, and the CRC counts as data.

    Args:
        snr_db: The total radiated power over the noise on one subcarrier, in dB.
        bits_per_symbol: One number, or one for each stream.
        code_rate: One number, or one for each stream.

    >>> round(float(snr_to_ebn0_db(10, [2, 2], code_rate=0.5)), 2)
    6.99
    """
    return np.asarray(snr_db, dtype=float) - _bits_db(bits_per_symbol, code_rate)


def ebn0_to_snr_db(
    ebn0_db: ArrayLike, bits_per_symbol: ArrayLike, code_rate: ArrayLike = 1.0
) -> Real:
    """``SNR = Eb/N0 × Σ (bits per symbol × code rate)``: the inverse of ``snr_to_ebn0_db``.

    >>> round(float(ebn0_to_snr_db(7, 2)), 2)
    10.01
    """
    return np.asarray(ebn0_db, dtype=float) + _bits_db(bits_per_symbol, code_rate)


def _bits_db(bits_per_symbol: ArrayLike, code_rate: ArrayLike) -> float:
    bits, rates = np.asarray(bits_per_symbol, dtype=float), np.asarray(code_rate, dtype=float)
    if not (bits.size and (bits > 0).all() and ((rates > 0) & (rates <= 1)).all()):
        raise InputError("bits_per_symbol must be above 0, and code_rate above 0 and at most 1")
    return float(10 * np.log10((bits * rates).sum()))
