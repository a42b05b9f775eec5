"""The 24-bit CRC that decides whether a codeword was delivered."""

import numpy as np

from baseband.arrays import Bits, Integer, Mask
from baseband.kernels.jit import kernel

CRC_BITS = 24
_POLYNOMIAL = 0x1864CFB  # CRC24A of 3GPP TS 38.212, section 5.1
_REGISTER = 2**CRC_BITS - 1


def attach_crc(data: Bits) -> Bits:
    """``[..., bits]`` followed by their CRC24A, inverted.

    The plain CRC of zeros is zero, and a decoder turns silence into zeros. With the inversion, the
    all-zero word fails.
    """
    return np.concatenate([data.astype(np.uint8, copy=False), _crc(data)], axis=-1)


def crc_passes(checked: Bits) -> Mask:
    """Whether each of ``[..., bits + 24]`` is a word that ``attach_crc`` could have made."""
    return np.asarray((_crc(checked[..., :-CRC_BITS]) == checked[..., -CRC_BITS:]).all(axis=-1))


def _crc(data: Bits) -> Bits:
    """The inverted CRC ``[..., 24]`` of ``[..., bits]``."""
    *batch, length = data.shape
    packed = np.ascontiguousarray(np.packbits(data.reshape(-1, length), axis=1))
    return _divide(packed, length).reshape(*batch, CRC_BITS)


def _byte_remainders() -> Integer:
    """For each byte, the remainder of that byte followed by 24 zeros."""
    remainders = np.arange(256) << (CRC_BITS - 8)
    for _ in range(8):
        remainders = (remainders << 1) ^ (remainders >> (CRC_BITS - 1)) * _POLYNOMIAL
    return remainders


_REMAINDERS = _byte_remainders()


@kernel
def _divide(packed: Bits, length: int) -> Bits:
    """Divide ``length`` bits a byte at a time. The last byte may be short."""
    crc = np.empty((len(packed), CRC_BITS), np.uint8)
    for row in range(len(packed)):
        remainder = 0
        for byte in range(packed.shape[1]):
            bits = min(8, length - 8 * byte)
            leading = ((remainder >> (CRC_BITS - 8)) ^ packed[row, byte]) >> (8 - bits)
            remainder = ((remainder << bits) & _REGISTER) ^ _REMAINDERS[leading]
        for bit in range(CRC_BITS):
            crc[row, bit] = ~remainder >> (CRC_BITS - 1 - bit) & 1
    return crc
