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
    factors, steps = np.zeros((2, symbols)), np.zeros((2, symbols))  # I and Q apart, for SIMD
    for symbol in range(symbols):
        step = unit(late - drift * symbol)
        factor = unit((late - drift * symbol) * carriers[0] - phase[symbol])
        steps[0, symbol], steps[1, symbol] = step.real, step.imag
        factors[0, symbol], factors[1, symbol] = factor.real, factor.imag
    carrier = carriers[0]
    for index in range(count):
        while carrier < carriers[index]:
            carrier += 1
            _advance(factors[0], factors[1], steps)
        for antenna in range(antennas):
            _rotate(bins[antenna, carrier], factors, scale[antenna], values[index, antenna])
    return values


@kernel(inner=True, fastmath=FUSED)
def _advance(real: Real, imag: Real, steps: Real) -> None:
    for at in range(len(real)):
        a, b, x, y = steps[0, at], steps[1, at], real[at], imag[at]
        real[at], imag[at] = a * x - b * y, a * y + b * x


@kernel(inner=True, fastmath=FUSED)
def _rotate(source: Complex, factors: Real, gain: float, target: Complex) -> None:
    for at in range(len(target)):
        a, b = np.float32(factors[0, at] * gain), np.float32(factors[1, at] * gain)
        x, y = source[at].real, source[at].imag
        target[at] = complex(a * x - b * y, a * y + b * x)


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
