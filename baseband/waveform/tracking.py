"""Following phase and sample clock through a frame, from the tracking pilots.

Pilots come as ``[antennas, symbols, pilots]`` with their known values taken off, so that each
antenna and pilot would hold one constant on an ideal link.
"""

from dataclasses import dataclass

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.waveform.ofdm import phasor
from baseband.waveform.smoothing import smooth_phase
from baseband.waveform.tracking_kernels import fit_phases, has_break, remove_drift

# Noise is never taken to be further below the pilots than single precision can show.
_NOISE_FLOOR = 1e-10


class BrokenFrame(Exception):
    """The frame's head is good, but samples are missing or overwritten further on.

    The payload after that is misplaced, and its bit errors would say nothing of the link.
    """


@dataclass(frozen=True, eq=False)
class Track:
    """Symbol ``l`` on subcarrier ``k`` is turned by ``phase[l] + drift · l · k`` radians.

    Attributes:
        slope: The mean rise of ``phase`` from one symbol to the next.
        noise_variance: ``[antennas]``, all on a pilot that this model does not explain: noise,
            distortion, and change of the channel within the frame.
    """

    phase: Real
    drift: float
    slope: float
    noise_variance: Real

    def correction(self, subcarriers: Integer) -> Complex:
        """The ``[symbols, subcarriers]`` factors that undo it."""
        ramp = np.outer(np.arange(len(self.phase)) * -self.drift, subcarriers)
        return phasor(ramp - self.phase[:, None])


def track(pilots: Complex, subcarriers: Integer, preamble_noise_variance: float) -> Track:
    """Fit one constant for each antenna and pilot, one phase for each symbol, and one drift.

    Raises:
        BrokenFrame: The pilots jump by more than the noise in the frame's head explains.
    """
    antennas, symbols, count = pilots.shape
    rows = np.ascontiguousarray(pilots.transpose(1, 0, 2), np.complex128).reshape(symbols, -1)
    drift = remove_drift(rows, subcarriers, np.zeros(count, complex))
    sums = np.zeros((symbols + 1, rows.shape[1]), complex)
    if not np.isfinite(rows).all() or has_break(rows, preamble_noise_variance, sums):
        raise BrokenFrame
    constants, noisy, misfit = rows[0].copy(), np.empty(symbols), np.zeros(rows.shape[1])
    fit_phases(rows, constants, np.empty(symbols, complex), noisy, misfit)
    energy = np.vdot(constants, constants).real
    # The fit used up one value of each column and half a value of each row.
    freedom = (symbols - 1) * (count - 0.5 / antennas)
    noise_variance = misfit.reshape(antennas, count).sum(axis=1) / freedom
    noise_variance = np.maximum(noise_variance, _NOISE_FLOOR * energy / len(constants))
    phase = smooth_phase(noisy, noise_variance.sum() / (2 * antennas * energy))
    centred = np.arange(symbols) - (symbols - 1) / 2
    return Track(phase, drift, float(centred @ phase / (centred @ centred)), noise_variance)


def check_tail(preamble: Complex, tail: Complex, noise_variance: float) -> None:
    """Raise ``BrokenFrame`` unless the last reference symbol is still like the first two.

    This sees what the pilots cannot: a drop that turns them all alike, and one buried in noise.

    Args:
        preamble: The mean of the head's reference symbols, tracked, with their known values off.
        tail: The last symbol, likewise.
    """
    energies = np.array([np.vdot(preamble, preamble).real, np.vdot(tail, tail).real], dtype=float)
    noise = noise_variance * np.array([0.5, 1])
    first, last = np.maximum(energies - noise * tail.size, 0)
    # The tail may have faded, but not to silence: that is the next frame's gap, come early.
    expected = np.sqrt(first * max(last, min(first, 4 * noise_variance * tail.size)))
    deviation = np.sqrt(energies @ noise[::-1] / 2)
    if abs(np.vdot(preamble, tail)) < expected / 2 - deviation:
        raise BrokenFrame
