"""The 5G NR LDPC code for a given length and rate: 3GPP TS 38.212, sections 5.3.2 and 5.4.2."""

from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from baseband.arrays import Integer
from baseband.errors import InputError

CORE_ROWS = 4
_UNSENT_COLUMNS = 2
_MESSAGE_COLUMNS = {1: 22, 2: 10}
_MAX_LIFTING = 384

# Table 5.3.2-1: every lifting size in rising order, with the index of its set of shifts.
_LIFTINGS = sorted(
    (base << doublings, index)
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= _MAX_LIFTING
)


class LdpcCode(NamedTuple):
    """A lifted base graph, cut down to the rows whose parity bits are sent.

    The *full word* has ``lifting`` bits for each column: the message, filler zeros up to
    ``message_columns``, then parity. Check ``z`` of a row sums bit ``(z + shift) % lifting`` of
    each of the row's columns.

    Attributes:
        k: Message bits, any CRC included.
        row_starts: ``[rows + 1]``, where each row begins in ``columns`` and ``shifts``.
        columns: ``[edges]``, rising within a row.
        shifts: ``[edges]``.
        sent: ``[n]``, the position in the full word of each bit that is sent.
    """

    k: int
    lifting: int
    message_columns: int
    row_starts: Integer
    columns: Integer
    shifts: Integer
    sent: Integer

    @property
    def n(self) -> int:
        """Bits in a codeword as it is sent."""
        return len(self.sent)


@lru_cache(maxsize=1024)
def ldpc_code(k: int, n: int, symbol_bits: int = 1) -> LdpcCode:
    """The code that sends ``k`` bits as ``n``, with redundancy version 0.

    Args:
        symbol_bits: Bits per QAM symbol, for the interleaver of section 5.4.2.2, which puts the
            message on each symbol's best protected bits. 1 leaves the order as it is.

    >>> ldpc_code(1024, 2048).lifting
    104
    """
    if not 0 < k < n or n % symbol_bits:
        raise InputError(
            f"an LDPC code needs 0 < k < n, n a multiple of {symbol_bits}; not {k} and {n}"
        )
    graph = 2 if k <= 292 or (k <= 3824 and k <= 0.67 * n) or k <= 0.25 * n else 1
    message_columns = _MESSAGE_COLUMNS[graph]
    if k > message_columns * _MAX_LIFTING:
        raise InputError(
            f"an LDPC codeword at rate {k / n:.2f} holds {message_columns * _MAX_LIFTING} bits at "
            f"most, not {k}; split the message"
        )
    filled = message_columns if graph == 1 else _filled_columns_of_graph_2(k)
    lifting, shift_set = next(entry for entry in _LIFTINGS if filled * entry[0] >= k)

    table = _base_graph(graph)
    positions = np.arange(_UNSENT_COLUMNS * lifting, (table[:, 1].max() + 1) * lifting)
    circular_buffer = positions[(positions < k) | (positions >= message_columns * lifting)]
    sent = np.resize(circular_buffer, n).reshape(symbol_bits, -1).T.ravel()

    rows = max(CORE_ROWS, sent.max() // lifting + 1 - message_columns)
    table = table[table[:, 0] < rows]
    return LdpcCode(
        k=k,
        lifting=lifting,
        message_columns=message_columns,
        row_starts=np.searchsorted(table[:, 0], np.arange(rows + 1)),
        columns=table[:, 1].copy(),
        shifts=table[:, 2 + shift_set] % lifting,
        sent=sent.astype(np.uint16),
    )


def _filled_columns_of_graph_2(k: int) -> int:
    """``K_b`` of section 5.2.2."""
    for most_bits, columns in (192, 6), (560, 8), (640, 9):
        if k <= most_bits:
            return columns
    return 10


@cache
def _base_graph(number: int) -> Integer:
    """``[edges, 10]``: row, column, and the shift in each of the eight sets."""
    text = files("baseband.coding").joinpath(f"base_graph_{number}.txt").read_text("utf-8")
    return np.loadtxt(text.splitlines(), dtype=np.int64)
