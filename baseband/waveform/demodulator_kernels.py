"""The loops behind ``demodulator``. ``values`` is ``[carriers, antennas, symbols]``."""

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.kernels.tiles import FUSED
from baseband.waveform.layout import PREAMBLE_SYMBOLS
from baseband.waveform.ofdm import unit


@kernel(fastmath=FUSED)
def derotate(
    bins: Complex, carriers: Integer, phase: Real, late: float, drift: float, scale: Real,
    factors: Complex, steps: Complex, values: Complex,
) -> None:  # fmt: skip
    """``values[k, a, l] = scale[a] · bins[a, k, l] · exp(j k (late − drift · l) − j phase[l])``.

    ``factors`` and ``steps`` are work space, with one complex128 for each symbol.
    """
    count, antennas, symbols = values.shape
    for symbol in range(symbols):
        steps[symbol] = unit(late - drift * symbol)
        factors[symbol] = unit((late - drift * symbol) * carriers[0] - phase[symbol])
    carrier = carriers[0]
    for index in range(count):
        while carrier < carriers[index]:
            carrier += 1
            for symbol in range(symbols):
                factors[symbol] *= steps[symbol]
        for antenna in range(antennas):
            source, target, gain = bins[antenna, carrier], values[index, antenna], scale[antenna]
            for symbol in range(symbols):
                factor = factors[symbol]
                scaled = complex(np.float32(factor.real * gain), np.float32(factor.imag * gain))
                target[symbol] = source[symbol] * scaled


@kernel(fastmath=FUSED)
def measure_known(
    values: Complex, known: Complex, chips: Real, rise: Real, scale: Real, scatter: Real,
    ends: Complex,
) -> int:  # fmt: skip
    """Measure the preamble and the last symbol, and return how many of the preamble's are quiet.

    Args:
        known: ``[carriers, symbols]``, the conjugates of the reference values.
        chips: The header's signs, for one header symbol after another.
        rise: That of each symbol's noise. A quiet one has 1.
        scatter: ``[carriers]`` zeros, for the quiet symbols' squared distances from their mean.
        ends: ``[2, antennas, carriers]`` zeros, for the mean of the preamble's reference symbols
            and for the last symbol, both without ``scale``.
    """
    count, antennas, symbols = values.shape
    quiet = 0
    for index in range(count):
        for antenna in range(antennas):
            total, energy, quiet, unscale = 0j, 0.0, 0, 1 / scale[antenna]
            for symbol in range(PREAMBLE_SYMBOLS):
                value = complex(values[index, antenna, symbol]) * known[index, symbol]
                if symbol & 1:
                    ends[0, antenna, index] += value * (unscale / 2)
                else:
                    value *= chips[(symbol >> 1) * count + index]
                if rise[symbol] == 1:
                    total, energy, quiet = total + value, energy + power(value), quiet + 1
            scatter[index] += energy - power(total) / quiet
            last = values[index, antenna, symbols - 1] * known[index, symbols - 1]
            ends[1, antenna, index] = last * unscale
    return quiet
