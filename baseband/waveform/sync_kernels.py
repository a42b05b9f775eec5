"""The compiled loops of the frame search. ``sync.py`` says what they are for."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.waveform.header import HEADER_BITS
from baseband.waveform.layout import GROUP, PREAMBLE_SYMBOLS, SYNC_SIGNS

# The search looks at this many positions in each half of the sync word.
STEPS = 8
# Each threshold is this many times the rms of its statistic on noise alone. The header's CRC has
# the last word, so they only set how much time goes to false leads.
_THRESHOLD = 3.0
_HALVES = len(SYNC_SIGNS)


class Preamble(NamedTuple):
    """What the kernels know of a layout. Header symbols are even, and reference symbols odd.

    Attributes:
        window: The samples from a frame's start to its first FFT window.
        early: By how many samples each window opens before its symbol.
        occupied: The subcarriers in use, and ``data`` the positions in it that carry the header.
        reference: ``[PREAMBLE_SYMBOLS, occupied]``, the values that multiply the head.
        neighbours: The positions in ``occupied`` that share a group with the next subcarrier.
        twiddles: The FFT's factors, and ``reversal`` its order of input.
    """

    size: int
    prefix: int
    gap: int
    window: int
    early: int
    occupied: Integer
    data: Integer
    reference: Complex
    neighbours: Integer
    twiddles: Complex
    reversal: Integer


@kernel(fastmath={"reassoc", "contract"})
def find_candidates(
    samples: Complex, half: int, strictness: float, starts: Integer, offsets: Real
) -> int:
    """Fill in where sync words may start, with their carrier offsets, and return how many.

    The halves of the sync word repeat, whatever the channel. Their signs make the lagged products
    go + + − −, so that a steady tone or DC sums to nothing. An offset is in cycles a sample,
    modulo two subcarriers. ``strictness`` is a factor on the usual threshold.
    """
    step, span = half // STEPS, _HALVES * STEPS
    blocks = samples.shape[1] // step
    # Sums over all blocks before each one.
    lagged, energy = np.zeros(blocks + 1, np.complex128), np.zeros(blocks + 1)
    for antenna in range(len(samples)):
        row = samples[antenna]
        mean = _mean(row, 0, len(row))
        product, incoming = 0j, 0.0
        for block in range(blocks):
            later = half if block + STEPS < blocks else 0
            for index in range(block * step, (block + 1) * step):
                value = row[np.uint64(index)] - mean
                product += (row[np.uint64(index + later)] - mean) * value.conjugate()
                incoming += power(value)
            lagged[block + 1] += product
            energy[block + 1] += incoming

    least = strictness * max(_THRESHOLD / math.sqrt(4 * half), 0.1) * 4 / _HALVES
    # In strong noise a side lobe can outgrow the peak, so a lenient search keeps both.
    count, reach = 0, span // 2 if strictness >= 1 else STEPS
    for block in range(blocks - span + 1):
        match = _match(lagged, block)
        size = power(match)
        if not size > (least * (energy[block + span] - energy[block])) ** 2:
            continue
        for other in range(max(block - reach, 0), min(block + reach, blocks - span) + 1):
            rival = power(_match(lagged, other))
            if rival > size or (rival == size and other < block):
                break
        else:
            starts[count], offsets[count] = block * step, cmath.phase(match) / (2 * math.pi * half)
            count += 1
    return count


@kernel(inner=True)
def _match(lagged: Complex, block: int) -> complex:
    return 2 * lagged[block + 2 * STEPS] - lagged[block] - lagged[block + 4 * STEPS]


@kernel
def acquire(
    samples: Complex, start: int, cfo: float, preamble: Preamble, dc: Complex, chips: Real
) -> tuple[int, float, float, float]:
    """Follow one lead, filling in ``dc`` ``[antennas]`` and the soft header bits ``chips``.

    Returns:
        The frame's start, its fraction of a sample, the carrier offset, and the noise variance,
        which is below zero if there is no frame here.
    """
    nothing = (0, 0.0, 0.0, -1.0)
    if not _fits(samples, start, preamble):
        return nothing
    bins = np.zeros((len(samples), PREAMBLE_SYMBOLS, preamble.size), np.complex128)
    for antenna in range(len(samples)):
        dc[antenna] = _mean(
            samples[antenna], start + preamble.prefix, start + preamble.gap - preamble.prefix
        )
    _transform(samples, start, cfo, dc, preamble, bins)
    shift, delay = _align(bins, preamble, np.zeros((2, preamble.size), np.complex128))
    if math.isnan(delay):
        return nothing
    cfo += shift / preamble.size
    start, delay = start + round(delay), delay - round(delay)
    values = np.zeros((len(samples), PREAMBLE_SYMBOLS, len(preamble.occupied)), np.complex128)
    cfo = read_head(samples, start, delay, cfo, preamble, dc, values)
    if math.isnan(cfo):
        return nothing
    _read_chips(values, preamble, chips)
    return start, delay, cfo, noise_variance(values, preamble, chips)


@kernel
def read_head(
    samples: Complex, start: int, delay: float, cfo: float, preamble: Preamble, dc: Complex,
    values: Complex,
) -> float:  # fmt: skip
    """Fill ``values`` as ``_steady`` does. Return the finer offset, or NaN for a cut head."""
    if not _fits(samples, start, preamble):
        return math.nan
    bins = np.zeros((len(samples), PREAMBLE_SYMBOLS, preamble.size), np.complex128)
    _transform(samples, start, cfo, dc, preamble, bins)
    slope = _steady(bins, delay, preamble, values)
    return cfo + slope / (2 * math.pi * (preamble.size + preamble.prefix))


@kernel(inner=True)
def _fits(samples: Complex, start: int, preamble: Preamble) -> bool:
    end = (
        start
        + preamble.window
        + PREAMBLE_SYMBOLS * (preamble.size + preamble.prefix)
        - preamble.prefix
    )
    return start + preamble.prefix >= 0 and end <= samples.shape[1]


@kernel(inner=True)
def _transform(
    samples: Complex, start: int, cfo: float, dc: Complex, preamble: Preamble, bins: Complex
) -> None:
    """The head's symbols less DC and carrier offset, as ``ofdm.to_bins`` gives them."""
    step = _unit(-2 * math.pi * cfo)
    for antenna in range(len(samples)):
        for symbol in range(PREAMBLE_SYMBOLS):
            row, offset = bins[antenna, symbol], symbol * (preamble.size + preamble.prefix)
            phasor = _unit(-2 * math.pi * cfo * offset) * preamble.size**-0.5
            for index in range(preamble.size):
                value = samples[antenna, start + preamble.window + offset + index] - dc[antenna]
                row[preamble.reversal[index]] = value * phasor
                phasor *= step
            _butterflies(row, preamble.twiddles)


@kernel(inner=True)
def _butterflies(row: Complex, twiddles: Complex) -> None:
    """A radix-2 FFT in place, of input in bit-reversed order. numba cannot call scipy's."""
    span, stride = 1, len(twiddles)
    while stride:
        for first in range(0, len(row), 2 * span):
            for index in range(span):
                even, odd = row[first + index], row[first + index + span] * twiddles[index * stride]
                row[first + index], row[first + index + span] = even + odd, even - odd
        span, stride = 2 * span, stride // 2


@kernel(inner=True)
def _align(bins: Complex, preamble: Preamble, pairs: Complex) -> tuple[int, float]:
    """The offset in subcarriers and the delay in samples, which is NaN if this is no frame.

    Neighbours in a group see nearly one channel, so their product is known but for one phase,
    and that phase is the delay.
    """
    wrap = preamble.size - 1
    for antenna in range(len(bins)):
        for which in range(2):
            row = bins[antenna, 2 * which + 1]
            for index in range(preamble.size):
                pairs[which, index] += row[(index + 1) & wrap] * row[index].conjugate()
    best, best_shift, best_chance = 0j, 0, 0.0
    for shift in range(-preamble.size // 4, preamble.size // 4 + 1, 2):
        match, chance = 0j, 0.0
        for which in range(2):
            known = preamble.reference[2 * which + 1]
            for index in range(len(preamble.neighbours)):
                lower = preamble.neighbours[index]
                pair = pairs[which, (preamble.occupied[lower] + shift) & wrap]
                match += pair * (known[lower + 1].conjugate() * known[lower])
                chance += power(pair)
        if power(match) > power(best):
            best, best_shift, best_chance = match, shift, chance
    if not power(best) > _THRESHOLD**2 * best_chance:
        return 0, math.nan
    phase = cmath.phase(best * _unit(2 * math.pi * preamble.early / preamble.size))
    return best_shift, -phase * preamble.size / (2 * math.pi)


@kernel(inner=True)
def _steady(bins: Complex, delay: float, preamble: Preamble, values: Complex) -> float:
    """Fill ``values`` with the head less delay, reference and drift of phase; return that drift."""
    antennas, _, count = values.shape
    rise = 0j
    for place in range(count):
        carrier = preamble.occupied[place]
        ramp = _unit(2 * math.pi * (delay + preamble.early) * carrier / preamble.size)
        for antenna in range(antennas):
            for symbol in range(PREAMBLE_SYMBOLS):
                factor = ramp * preamble.reference[symbol, place].conjugate()
                values[antenna, symbol, place] = bins[antenna, symbol, carrier] * factor
            rise += values[antenna, 3, place] * values[antenna, 1, place].conjugate()
    slope = cmath.phase(rise) / 2
    for symbol in range(PREAMBLE_SYMBOLS):
        phasor = _unit(-slope * symbol)
        for antenna in range(antennas):
            for place in range(count):
                values[antenna, symbol, place] *= phasor
    return slope


@kernel(inner=True)
def _read_chips(values: Complex, preamble: Preamble, chips: Real) -> None:
    """Match the header symbols to their group's channel, and add up the repeats of each bit."""
    for antenna in range(len(values)):
        for index in range(len(preamble.data)):
            place, channel = preamble.data[index], 0j
            for member in range(place - place % GROUP, place - place % GROUP + GROUP):
                channel += values[antenna, 1, member] + values[antenna, 3, member]
            for symbol in range(0, PREAMBLE_SYMBOLS, 2):
                chip = (values[antenna, symbol, place] * channel.conjugate()).real
                chips[(symbol // 2 * len(preamble.data) + index) % HEADER_BITS] += chip


@kernel
def noise_variance(values: Complex, preamble: Preamble, chips: Real) -> float:
    """The scatter over the head's symbols, once the header's signs are off."""
    antennas, _, count = values.shape
    scatter = 0.0
    for antenna in range(antennas):
        for symbol in range(0, PREAMBLE_SYMBOLS, 2):
            for index in range(len(preamble.data)):
                if chips[(symbol // 2 * len(preamble.data) + index) % HEADER_BITS] < 0:
                    values[antenna, symbol, preamble.data[index]] *= -1
        for place in range(count):
            mean = 0j
            for symbol in range(PREAMBLE_SYMBOLS):
                mean += values[antenna, symbol, place] * (1 / PREAMBLE_SYMBOLS)
            for symbol in range(PREAMBLE_SYMBOLS):
                scatter += power(values[antenna, symbol, place] - mean)
    return scatter / (antennas * count * (PREAMBLE_SYMBOLS - 1))


@kernel(inner=True, fastmath={"reassoc"})
def _mean(row: Complex, first: int, end: int) -> complex:
    total = 0j
    for index in range(first, end):
        total += row[np.uint64(index)]
    return total * (1 / (end - first))


@kernel(inner=True)
def _unit(radians: float) -> complex:
    return complex(math.cos(radians), math.sin(radians))
