"""The LDPC decoder: layered belief propagation in 16-bit integers.

The ``lifting`` checks of a row share no bit, so they are updated side by side, and one codeword
decodes as fast as each of a thousand. A column's posterior LLRs are stored twice, end to end, so
that any cyclic shift of them is one contiguous run. They are written back as the row saw them,
and ``rotations`` remembers by how much each column is then shifted.
"""

from typing import Any, NamedTuple

import numpy as np

from baseband.arrays import Bits, Integer, Real
from baseband.coding.graph import LdpcCode
from baseband.errors import InputError
from baseband.kernels.jit import kernel
from baseband.kernels.lanes import LANES, any_negative, every, load, store, with_sign

ITERATIONS = 20

STEPS_PER_NAT = 32
# A column has 30 checks at most, so that a posterior LLR always fits 16 bits. A check must be able
# to outweigh the channel, or a wrong parity bit with only one check would never be corrected.
CHANNEL_LIMIT = 20 * STEPS_PER_NAT
MESSAGE_LIMIT = 30 * STEPS_PER_NAT
# ln(1 + e^−x) is taken as ln 2 − min(ln 2, x / 4).
LN_2 = 22


def ldpc_decode(
    llrs: Real, code: LdpcCode, iterations: int = ITERATIONS, scrambling: Bits | None = None
) -> Bits:
    """The ``[..., k]`` messages behind ``[..., n]`` LLRs, ``ln P(0) / P(1)``.

    A word stops early once it passes every check. One that never does gives its best guess, so
    only a CRC shows whether a message is right. An LLR that is NaN counts as 0.

    Args:
        scrambling: ``[..., n]``, the bits that were added to the codewords, if any.
    """
    if llrs.shape[-1] != code.n:
        raise InputError(f"this code takes codewords of {code.n} LLRs, not {llrs.shape[-1]}")
    values = np.ascontiguousarray(llrs, np.float32).ravel()
    flips = np.zeros(len(values), np.uint8) if scrambling is None else scrambling.ravel()
    steps = np.empty((len(values) // code.n, code.n), np.int16)
    _quantise(values, flips, steps.ravel())
    messages = np.empty((len(steps), code.k), dtype=np.uint8)
    _decode(steps, code, iterations, messages)
    return messages.reshape(*llrs.shape[:-1], code.k)


@kernel
def _quantise(llrs: Real, flips: Bits, steps: Integer) -> None:
    """Fill ``steps`` with the LLRs as whole numbers, and change the sign where ``flips`` is 1."""
    limit = np.float32(CHANNEL_LIMIT)
    for i in range(len(llrs)):
        value = llrs[i] * np.float32(STEPS_PER_NAT)
        value = np.float32(0) if np.isnan(value) else value
        value = value if value < limit else limit
        value = value if value > -limit else -limit
        steps[i] = np.int32(np.rint(-value if flips[i] else value))


class _DecoderMemory(NamedTuple):
    """What the decoder works in. A column or an edge takes ``padded`` int16 places."""

    padded: int  # the lifting size, rounded up to whole SIMD steps
    posteriors: Integer
    rotations: Integer
    replies: Integer  # each edge's last message from its check
    inputs: Integer  # the messages into the row that is being updated
    before: Integer  # for each edge of that row, the box-plus of the edges before it


@kernel
def _decode(llrs: Integer, code: LdpcCode, iterations: int, messages: Bits) -> None:
    k, lifting, message_columns, row_starts, columns, _, sent = code
    column_count = message_columns + len(row_starts) - 1
    padded = (lifting + LANES - 1) // LANES * LANES
    channel = np.empty(column_count * lifting, np.int32)
    posteriors = np.empty(column_count * 2 * padded, np.int16)
    rotations = np.empty(column_count, np.int64)
    replies = np.empty(len(columns) * padded, np.int16)
    inputs = np.empty(column_count * padded, np.int16)
    before = np.empty(column_count * LANES, np.int16)
    memory = _DecoderMemory(padded, posteriors, rotations, replies, inputs, before)
    in_use = np.empty(padded, np.int16)
    for z in range(padded):
        in_use[z] = -1 if z < lifting else 0

    for codeword in range(len(llrs)):
        channel[:] = 0
        channel[k : message_columns * lifting] = MESSAGE_LIMIT
        for bit in range(len(sent)):
            channel[sent[bit]] += llrs[codeword, bit]
        for column in range(column_count):
            incoming = channel[column * lifting :]
            doubled = posteriors[column * 2 * padded :]
            again = doubled[lifting:]
            for z in range(lifting):
                doubled[z] = again[z] = max(-MESSAGE_LIMIT, min(incoming[z], MESSAGE_LIMIT))
        rotations[:] = 0
        replies[:] = 0

        for _iteration in range(iterations):
            _update_rows(code, memory)
            if _checks_hold(code, memory, in_use):
                break

        for column in range((k + lifting - 1) // lifting):
            final = posteriors[column * 2 * padded + lifting - rotations[column] :]
            decided = messages[codeword, column * lifting :]
            for z in range(min(lifting, len(decided))):
                decided[z] = final[z] < 0


@kernel(inner=True)
def _update_rows(code: LdpcCode, memory: _DecoderMemory) -> None:
    """One iteration: each row updates its check messages, and at once the posterior LLRs."""
    _, lifting, _, row_starts, columns, shifts, _ = code
    padded, posteriors, rotations, replies, inputs, before = memory
    limit = every(MESSAGE_LIMIT)
    for row in range(len(row_starts) - 1):
        first = row_starts[row]
        degree = row_starts[row + 1] - first
        for j in range(degree):
            edge = first + j
            start = _shifted_start(rotations, columns[edge], shifts[edge], lifting, padded)
            rotations[columns[edge]] = shifts[edge]
            for z in range(0, padded, LANES):
                extrinsic = load(posteriors, start + z) - load(replies, edge * padded + z)
                store(inputs, j * padded + z, extrinsic)

        # Downwards, so that the second copy of the posteriors overwrites the first one's padding.
        for z in range(padded - LANES, -1, -LANES):
            signs = load(inputs, z)
            running = min(abs(signs), limit)
            for j in range(1, degree):
                store(before, j * LANES, running)
                value = load(inputs, j * padded + z)
                signs = signs ^ value
                running = _box_plus(running, min(abs(value), limit))
            for j in range(degree - 1, -1, -1):
                value = load(inputs, j * padded + z)
                if j == degree - 1:
                    size = load(before, j * LANES)
                    running = min(abs(value), limit)
                elif j > 0:
                    size = _box_plus(load(before, j * LANES), running)
                    running = _box_plus(running, min(abs(value), limit))
                else:
                    size = running
                reply = with_sign(size, signs ^ value)
                store(replies, (first + j) * padded + z, reply)
                start = columns[first + j] * 2 * padded + z
                store(posteriors, start, value + reply)
                store(posteriors, start + lifting, value + reply)


@kernel(inner=True)
def _box_plus(a: Any, b: Any) -> Any:
    """The size of the LLR of the sum of two bits whose LLRs have sizes ``a`` and ``b``.

    That is ``min(a, b) + ln(1 + e^−(a + b)) − ln(1 + e^−|a − b|)``.
    """
    ln_2, quarter = every(LN_2), every(2)
    return min(a, b) - min(ln_2, (a + b) >> quarter) + min(ln_2, abs(a - b) >> quarter)


@kernel(inner=True)
def _checks_hold(code: LdpcCode, memory: _DecoderMemory, in_use: Integer) -> bool:
    _, lifting, _, row_starts, columns, shifts, _ = code
    padded, posteriors, rotations = memory.padded, memory.posteriors, memory.rotations
    for row in range(len(row_starts) - 1):
        for z in range(0, padded, LANES):
            parity = every(0)
            for edge in range(row_starts[row], row_starts[row + 1]):
                start = _shifted_start(rotations, columns[edge], shifts[edge], lifting, padded)
                parity = parity ^ load(posteriors, start + z)
            if any_negative(parity & load(in_use, z)):
                return False
    return True


@kernel(inner=True)
def _shifted_start(rotations: Integer, column: int, shift: int, lifting: int, padded: int) -> int:
    """Where in the posteriors ``column`` begins, as a row with this ``shift`` sees it."""
    rotation = shift - rotations[column]
    return int(column * 2 * padded + (rotation + lifting if rotation < 0 else rotation))
