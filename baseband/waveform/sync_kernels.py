"""The compiled loops of the frame search. ``sync.py`` says what they are for."""

import math
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.waveform.header import HEADER_BITS
from baseband.waveform.layout import GROUP, PREAMBLE_SYMBOLS, SYNC_SIGNS
from baseband.waveform.ofdm import angle, transform, unit

# The search looks at this many positions in each half of the sync word.
STEPS = 8
# Each threshold is this many times the rms of its statistic on noise alone. The header's CRC
# decides in the end, so they only set how much time goes to false candidates.
_THRESHOLD = 3.0
_HALVES = len(SYNC_SIGNS)
# So many samples are multiplied and summed at a time, in the cache. It is a multiple of any block.
_CHUNK = 1024


class Preamble(NamedTuple):
    """What the kernels know of a layout's preamble.

    Attributes:
        step: The samples in a symbol, and ``fft`` the tables for its transform.
        known: ``[occupied, symbols]``, the conjugates of the reference values.
        lower: The subcarriers that share a group with the next.
        products: ``[lower, 2]``, the conjugates of their products, on both reference symbols.
    """

    step: int
    fft: tuple[Complex, Integer]
    occupied: Integer
    known: Complex
    lower: Integer
    products: Complex


@kernel
def sum_lagged(samples: Complex, means: Complex, half: int, lagged: Complex, energy: Real) -> None:
    """Running sums of ``x[n + half] · conj(x[n])`` and of ``|x[n]|²``, over all antennas.

    ``lagged`` and ``energy`` are zeroed. Entry ``b`` sums ``b`` blocks of ``half / STEPS`` samples.
    """
    step = half // STEPS
    total = (len(energy) - 1) * step
    work, spare = np.zeros(3 * _CHUNK, np.float32), np.zeros(3 * _CHUNK, np.float32)
    for antenna in range(len(samples)):
        row, product, incoming, first = samples[antenna], 0j, 0.0, 0
        while first < total:
            # The last samples have no later ones. Only their energy is ever read.
            lag, end = (half, total - half) if first < total - half else (0, total)
            count = min(_CHUNK, end - first)
            rows = work[:count], work[count : 2 * count], work[2 * count :]
            _multiply(row[first:], row[first + lag :], means[antenna], rows)
            sums, other, blocks = work, spare, count
            while blocks * step > count:
                blocks >>= 1
                _add_pairs(sums, other[: 3 * blocks])
                sums, other = other, sums
            for block in range(blocks):
                product += complex(sums[block], sums[blocks + block])
                incoming += sums[2 * blocks + block]
                lagged[np.uint64(first // step + block + 1)] += product
                energy[np.uint64(first // step + block + 1)] += incoming
            first += count


@kernel(inner=True, fastmath={"contract"})
def _multiply(early: Complex, late: Complex, mean: complex, rows: tuple[Real, Real, Real]) -> None:
    """Fill the rows with I and Q of the lagged product, and with the energy."""
    real, imag, size = rows
    for at in range(len(real)):
        x, y = early[at].real - mean.real, early[at].imag - mean.imag
        a, b = late[at].real - mean.real, late[at].imag - mean.imag
        real[at], imag[at], size[at] = a * x + b * y, b * x - a * y, x * x + y * y


@kernel(inner=True)
def _add_pairs(values: Real, sums: Real) -> None:
    for at in range(len(sums)):
        sums[at] = values[np.uint64(2 * at)] + values[np.uint64(2 * at + 1)]


@kernel(fastmath={"reassoc", "contract"})
def find_candidates(
    lagged: Complex, energy: Real, half: int, strictness: float, starts: Integer, offsets: Real
) -> int:
    """Fill in where sync words may start, with their carrier offsets, and return how many.

    The halves of the sync word repeat, whatever the channel. Their signs make the lagged products
    go + + − −, so that a steady tone or DC sums to nothing. An offset is in cycles a sample,
    modulo two subcarriers. ``strictness`` is a factor on the usual threshold.
    """
    span = _HALVES * STEPS
    blocks = len(energy) - 1
    chance = _THRESHOLD / math.sqrt(4 * half)
    least = strictness * max(chance, 0.1) * 4 / _HALVES
    # In strong noise a side lobe can outgrow the peak, so a lenient search keeps both.
    reach = span // 2 if strictness >= 1 else STEPS
    count = 0
    for block in range(blocks - span + 1):
        match = _match(lagged, block)
        own, needed = power(match), least * (energy[block + span] - energy[block])
        if not own > needed * needed:
            continue
        for other in range(block - reach, block + reach + 1):
            if 0 <= other <= blocks - span:
                rival = power(_match(lagged, other))
                if rival > own or (rival == own and other < block):
                    break
        else:
            starts[count] = block * (half // STEPS)
            offsets[count] = angle(match) / (2 * math.pi * half)
            count += 1
    return count


@kernel(inner=True)
def _match(lagged: Complex, block: int) -> complex:
    return 2 * lagged[block + 2 * STEPS] - lagged[block] - lagged[block + 4 * STEPS]


@kernel
def _preamble_bins(
    samples: Complex, first: int, dc: Complex, cfo: float, preamble: Preamble
) -> Complex:
    bins = np.empty((len(samples), len(preamble.fft[1]), PREAMBLE_SYMBOLS), np.complex64)
    transform(samples, (first, preamble.step), dc, cfo, preamble.fft, bins)
    return bins


@kernel(fastmath={"contract"})
def align(
    samples: Complex, first: int, dc: Complex, cfo: float, preamble: Preamble
) -> tuple[int, float]:
    """The offset in subcarriers, and the phase from one to the next: NaN if this is no frame.

    Neighbours in a group see nearly one channel, so their product is known except for one phase.
    That phase is the delay. The first FFT window opens at ``first``.
    """
    bins = _preamble_bins(samples, first, dc, cfo, preamble)
    antennas, size, _ = bins.shape
    lower, known = preamble.lower, preamble.products
    pairs = np.zeros((size, 2), np.complex128)
    for antenna in range(antennas):
        for index in range(size):
            for which in range(2):
                upper = complex(bins[antenna, (index + 1) & (size - 1), 2 * which + 1])
                pairs[index, which] += upper * bins[antenna, index, 2 * which + 1].conjugate()
    best, best_shift, chance = 0j, 0, 0.0
    for shift in range(-size // 4, size // 4 + 1, 2):
        match = 0j
        for index in range(len(lower)):
            at = np.uint64((lower[index] + shift) & (size - 1))
            match += pairs[at, 0] * known[index, 0] + pairs[at, 1] * known[index, 1]
        if power(match) > power(best):
            best, best_shift = match, shift
    for index in range(len(lower)):
        at = np.uint64((lower[index] + best_shift) & (size - 1))
        chance += power(pairs[at, 0]) + power(pairs[at, 1])
    is_frame = power(best) > _THRESHOLD**2 * chance
    return best_shift, (angle(best) if is_frame else math.nan)


@kernel
def derotate_preamble(
    samples: Complex, first: int, dc: Complex, cfo: float, preamble: Preamble, late: float
) -> tuple[Complex, float]:
    """``[antennas, symbols, occupied]`` without delay, reference and drift; and that drift.

    ``late`` is the delay, in radians from one subcarrier to the next. The rest is as for ``align``.
    """
    bins = _preamble_bins(samples, first, dc, cfo, preamble)
    occupied, known = preamble.occupied, preamble.known
    antennas, count = len(samples), len(occupied)
    values = np.empty((antennas, PREAMBLE_SYMBOLS, count), np.complex128)
    rise = 0j
    for antenna in range(antennas):
        for carrier in range(count):
            earlier = bins[antenna, occupied[carrier], 1] * known[carrier, 1]
            rise += bins[antenna, occupied[carrier], 3] * known[carrier, 3] * earlier.conjugate()
    slope = angle(rise) / 2
    step = unit(-slope)
    for carrier in range(count):
        factor = unit(late * occupied[carrier])
        for symbol in range(PREAMBLE_SYMBOLS):
            for antenna in range(antennas):
                value = bins[antenna, occupied[carrier], symbol]
                values[antenna, symbol, carrier] = value * (factor * known[carrier, symbol])
            factor *= step
    return values, slope


@kernel
def read_chips(values: Complex, data: Integer, chips: Real) -> None:
    """Match the header symbols to their group's channel, and add up the repeats of each bit."""
    for antenna in range(len(values)):
        for index in range(len(data)):
            carrier = data[index]
            channel = 0j
            group_start = carrier - carrier % GROUP
            for member in range(group_start, group_start + GROUP):
                channel += values[antenna, 1, member] + values[antenna, 3, member]
            for repeat in range(3):
                chip = (values[antenna, 2 * repeat, carrier] * channel.conjugate()).real
                chips[(repeat * len(data) + index) % HEADER_BITS] += chip


@kernel
def noise_variance(values: Complex, data: Integer, chips: Real) -> float:
    """The scatter over the preamble's symbols, once the header's signs are off ``values``."""
    antennas, _, count = values.shape
    scatter = 0.0
    for antenna in range(antennas):
        for repeat in range(3):
            for index in range(len(data)):
                sign = math.copysign(1.0, chips[(repeat * len(data) + index) % HEADER_BITS])
                values[antenna, 2 * repeat, data[index]] *= sign
        for carrier in range(count):
            mean = 0j
            for symbol in range(PREAMBLE_SYMBOLS):
                mean += values[antenna, symbol, carrier] * (1 / PREAMBLE_SYMBOLS)
            for symbol in range(PREAMBLE_SYMBOLS):
                scatter += power(values[antenna, symbol, carrier] - mean)
    return scatter / (antennas * count * (PREAMBLE_SYMBOLS - 1))
