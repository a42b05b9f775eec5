"""The LDPC encoder."""

import numpy as np

from baseband.arrays import Bits
from baseband.coding.graph import CORE_ROWS, LdpcCode
from baseband.errors import InputError
from baseband.kernels.jit import kernel


def ldpc_encode(messages: Bits, code: LdpcCode) -> Bits:
    """``[..., k]`` bits as ``[..., n]`` codewords, rate-matched and interleaved."""
    if messages.shape[-1] != code.k:
        raise InputError(f"this code takes messages of {code.k} bits, not {messages.shape[-1]}")
    columns = code.message_columns + len(code.row_starts) - 1
    words = np.zeros((messages.size // code.k, columns * code.lifting), dtype=np.uint8)
    words[:, : code.k] = messages.reshape(-1, code.k)
    _fill_parity(words, code)
    return words.take(code.sent, axis=1).reshape(*messages.shape[:-1], code.n)


@kernel
def _fill_parity(words: Bits, code: LdpcCode) -> None:
    """Solve ``H c = 0`` for the parity bits of ``[codewords, full word]``, which start as zeros."""
    _, lifting, message_columns, row_starts, columns, shifts, _ = code
    # In the sum of the core rows all parity cancels, except one shift of its first column.
    odd_shift = 0
    for edge in range(row_starts[CORE_ROWS]):
        if columns[edge] == message_columns:
            odd_shift ^= shifts[edge]
    for codeword in range(len(words)):
        word = words[codeword]
        for edge in range(row_starts[CORE_ROWS]):
            if columns[edge] < message_columns:
                shift = (shifts[edge] - odd_shift) % lifting
                _add_shifted(word, lifting, message_columns, columns[edge], shift)
        # Each row then has one unknown, its last column, unshifted. The last core row has none.
        for row in range(len(row_starts) - 1):
            if row != CORE_ROWS - 1:
                last = row_starts[row + 1] - 1
                for edge in range(row_starts[row], last):
                    _add_shifted(word, lifting, columns[last], columns[edge], shifts[edge])


@kernel(inner=True)
def _add_shifted(word: Bits, lifting: int, target: int, source: int, shift: int) -> None:
    """Add column ``source``, rotated by ``shift``, to column ``target``."""
    total = word[target * lifting :]
    upper = word[source * lifting + shift :]
    for z in range(lifting - shift):
        total[z] ^= upper[z]
    total = total[lifting - shift :]
    lower = word[source * lifting :]
    for z in range(shift):
        total[z] ^= lower[z]
