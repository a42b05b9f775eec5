"""The loops of the demodulator. ``values`` is ``[carriers, antennas, symbols]``."""

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.kernels.tiles import FUSED
from baseband.waveform.layout import PREAMBLE_SYMBOLS
from baseband.waveform.ofdm import unit


@kernel
def pilot_rows(bins: Complex, subcarriers: Integer, known: Complex) -> Complex:
    """``TrackingPilots.rows``. ``known`` is the conjugate reference, ``[pilots, symbols]``."""
    antennas, (pilots, symbols) = len(bins), known.shape
    rows = np.empty((symbols, antennas * pilots), np.complex128)
    for antenna in range(antennas):
        for pilot in range(pilots):
            source = bins[antenna, subcarriers[pilot]]
            for symbol in range(symbols):
                rows[symbol, antenna * pilots + pilot] = source[symbol] * known[pilot, symbol]
    return rows


@kernel(fastmath=FUSED)
def derotated(
    bins: Complex, carriers: Integer, phase: Real, late: float, drift: float, scale: Real
) -> Complex:
    """``values[k, a, l] = scale[a] · bins[a, k, l] · exp(j k (late − drift · l) − j phase[l])``."""
    count, antennas, symbols = len(carriers), len(bins), len(phase)
    values = np.empty((count, antennas, symbols), np.complex64)
    # The factors of one subcarrier, and their steps to the next. I and Q lie apart, for SIMD.
    real, imag = np.empty(symbols), np.empty(symbols)
    step_real, step_imag = np.empty(symbols), np.empty(symbols)
    carrier = carriers[0]
    for symbol in range(symbols):
        step = unit(late - drift * symbol)
        factor = unit((late - drift * symbol) * carrier - phase[symbol])
        step_real[symbol], step_imag[symbol] = step.real, step.imag
        real[symbol], imag[symbol] = factor.real, factor.imag
    for index in range(count):
        while carrier < carriers[index]:
            carrier += 1
            for symbol in range(symbols):
                x, y, a, b = real[symbol], imag[symbol], step_real[symbol], step_imag[symbol]
                real[symbol], imag[symbol] = x * a - y * b, x * b + y * a
        for antenna in range(antennas):
            source, target, gain = bins[antenna, carrier], values[index, antenna], scale[antenna]
            for symbol in range(symbols):
                factor = complex(np.float32(real[symbol] * gain), np.float32(imag[symbol] * gain))
                target[symbol] = source[symbol] * factor
    return values


@kernel(fastmath=FUSED)
def measure_references(
    values: Complex, known: Complex, chips: Real, rise: Real, scale: Real
) -> tuple[int, Real, Complex]:
    """Measure the preamble and the last symbol.

    Args:
        known: ``[carriers, symbols]``, the conjugates of the reference values.
        chips: The header's signs, for one header symbol after another.
        rise: The factor by which each symbol's noise is raised. A quiet symbol has 1.

    Returns:
        How many of the preamble's symbols are quiet. Their summed squared distances from their
        mean, ``[carriers]``. The mean of the preamble's reference symbols and the last symbol,
        ``[2, antennas, carriers]``, both without ``scale``.
    """
    count, antennas, symbols = values.shape
    scatter = np.zeros(count)
    ends = np.zeros((2, antennas, count), np.complex128)
    quiet = 0
    for index in range(count):
        for antenna in range(antennas):
            unscale = 1 / scale[antenna]
            total, energy, quiet = 0j, 0.0, 0
            for symbol in range(PREAMBLE_SYMBOLS):
                value = complex(values[index, antenna, symbol]) * known[index, symbol]
                if symbol & 1:  # a reference symbol
                    ends[0, antenna, index] += value * (unscale / 2)
                else:
                    value *= chips[(symbol >> 1) * count + index]
                if rise[symbol] == 1:
                    total += value
                    energy += power(value)
                    quiet += 1
            scatter[index] += energy - power(total) / quiet
            last = values[index, antenna, symbols - 1] * known[index, symbols - 1]
            ends[1, antenna, index] = last * unscale
    return quiet, scatter, ends


@kernel
def stream_power(channels: Complex, weights: Complex) -> Real:
    """``[streams]``, the mean of ``|H M|²`` over ``[blocks, carriers, antennas, beams]``."""
    blocks, carriers, antennas, beams = channels.shape
    total = np.zeros(weights.shape[2])
    for block, carrier, antenna, stream in np.ndindex(blocks, carriers, antennas, len(total)):
        response = 0j
        for beam in range(beams):
            response += channels[block, carrier, antenna, beam] * weights[carrier, beam, stream]
        total[stream] += power(response) * (1 / (blocks * carriers * antennas))
    return total
