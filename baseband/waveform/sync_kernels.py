"""The compiled loops of the frame search. ``sync.py`` says what they are for."""

import math

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.waveform.header import HEADER_BITS
from baseband.waveform.layout import GROUP, PREAMBLE_SYMBOLS, SYNC_SIGNS
from baseband.waveform.ofdm import angle, unit

# The search looks at this many positions in each half of the sync word.
STEPS = 8
# Each threshold is this many times the rms of its statistic on noise alone. The header's CRC
# decides in the end, so they only set how much time goes to false candidates.
_THRESHOLD = 3.0
_HALVES = len(SYNC_SIGNS)


@kernel(fastmath={"reassoc", "contract"})
def row_means(samples: Complex, start: int, end: int) -> Complex:
    """``samples[:, start:end].mean(axis=1)``, which numpy computes without SIMD."""
    means = np.empty(len(samples), np.complex64)
    for antenna in range(len(samples)):
        total = 0j
        for at in range(start, end):
            total += samples[antenna, np.uint64(at)]
        means[antenna] = total * (1 / (end - start))
    return means


@kernel(fastmath={"reassoc", "contract"})
def lagged_sums(samples: Complex, means: Complex, half: int) -> tuple[Complex, Real]:
    """Running sums of ``x[n + half] · conj(x[n])`` and of ``|x[n]|²``, over all antennas.

    Entry ``b`` sums ``b`` blocks of ``half / STEPS`` samples.
    """
    step = half // STEPS
    blocks = samples.shape[1] // step
    lagged, energy = np.zeros(blocks + 1, np.complex128), np.zeros(blocks + 1)
    for block in range(blocks):
        # The last samples have no later ones. Only their energy is ever read.
        lag = half if block < blocks - STEPS else 0
        product, total = np.complex64(0), np.float32(0)
        for antenna in range(len(samples)):
            for at in range(block * step, (block + 1) * step):
                early = samples[antenna, np.uint64(at)] - means[antenna]
                late = samples[antenna, np.uint64(at + lag)] - means[antenna]
                product += late * early.conjugate()
                total += power(early)
        lagged[block + 1], energy[block + 1] = lagged[block] + product, energy[block] + total
    return lagged, energy


@kernel(fastmath={"reassoc", "contract"})
def find_candidates(
    lagged: Complex, energy: Real, half: int, strictness: float
) -> tuple[Integer, Real]:
    """Where sync words may start, and their carrier offsets.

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
    starts, offsets, count = np.empty(blocks, np.int64), np.empty(blocks), 0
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
    return starts[:count], offsets[:count]


@kernel(inner=True)
def _match(lagged: Complex, block: int) -> complex:
    return 2 * lagged[block + 2 * STEPS] - lagged[block] - lagged[block + 4 * STEPS]


@kernel(fastmath={"contract"})
def align(bins: Complex, lower: Integer, known: Complex) -> tuple[int, float]:
    """The offset in subcarriers, and the phase from one to the next: NaN if this is no frame.

    Neighbours in a group have nearly one channel, so their product is known except for one phase.
    That phase gives the delay.

    Args:
        lower: The subcarriers that share a group with the next.
        known: ``[lower, 2]``, the conjugates of their products, on both reference symbols.
    """
    antennas, size, _ = bins.shape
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
    bins: Complex, occupied: Integer, known: Complex, late: float
) -> tuple[Complex, float]:
    """``[antennas, symbols, occupied]`` without delay, reference and drift; and that drift.

    Args:
        known: ``[occupied, symbols]``, the conjugates of the reference values.
        late: The delay, in radians from one subcarrier to the next.
    """
    antennas, count = len(bins), len(occupied)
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
def read_chips(values: Complex, data: Integer) -> Real:
    """Match the header symbols to their group's channel, and add up the repeats of each bit."""
    chips = np.zeros(HEADER_BITS)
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
    return chips


@kernel
def noise_variance(values: Complex, data: Integer, chips: Real) -> float:
    """The scatter over the preamble's symbols, after it removes the header's signs in place."""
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
