"""The loops behind ``subcarriers``. ``values`` is ``[carriers, antennas, symbols]``."""

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.kernels.tiles import FUSED
from baseband.waveform.layout import PREAMBLE_SYMBOLS
from baseband.waveform.ofdm import unit


@kernel(fastmath=FUSED)
def derotated(
    bins: Complex, carriers: Integer, phase: Real, late: float, drift: float, scale: Real
) -> Complex:
    """``values[k, a, l] = scale[a] · bins[a, k, l] · exp(j k (late − drift · l) − j phase[l])``."""
    count, antennas, symbols = len(carriers), len(bins), len(phase)
    values = np.empty((count, antennas, symbols), np.complex64)
    factors, steps = np.zeros(symbols, np.complex128), np.zeros(symbols, np.complex128)
    carrier = carriers[0]
    for symbol in range(symbols):
        steps[symbol] = unit(late - drift * symbol)
        factors[symbol] = unit((late - drift * symbol) * carrier - phase[symbol])
    for index in range(count):
        while carrier < carriers[index]:
            carrier += 1
            for symbol in range(symbols):
                factors[symbol] *= steps[symbol]
        for antenna in range(antennas):
            source, gain = bins[antenna, carrier], scale[antenna]
            for symbol in range(symbols):
                factor = np.complex64(factors[symbol] * gain)
                values[index, antenna, symbol] = source[symbol] * factor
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
