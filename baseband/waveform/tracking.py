"""Following phase and sample clock through a frame, from the tracking pilots.

Pilots come as ``[antennas, symbols, pilots]`` with their known values taken off, so that each
antenna and pilot would hold one constant on an ideal link.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.waveform.interference import FAINTEST, raised_noise
from baseband.waveform.layout import PREAMBLE_SYMBOLS, REFERENCE_SYMBOLS
from baseband.waveform.ofdm import phasor
from baseband.waveform.smoothing import smooth_phase
from baseband.waveform.tracking_kernels import (
    fit_phases,
    has_break,
    measure_drift,
    measure_steps,
    remove_drift,
)

# Noise is never taken to be further below the pilots than single precision can show.
_NOISE_FLOOR = 1e-10
# A phase with a larger variance than this may be unwrapped wrongly by its neighbour alone.
_SAFE_PHASE_VARIANCE = 0.03
# Drift is read over this many symbols, which keeps it unambiguous up to about 900 ppm.
_DRIFT_LAG = 32
# That of 30 ppm.
_USUAL_DRIFT = 2.4e-4


class BrokenFrame(Exception):
    """The frame's head is good, but samples are missing or overwritten further on.

    The payload after that is misplaced, and its bit errors would say nothing of the link.
    """


class Drift(NamedTuple):
    """In radians a symbol and subcarrier. None is ``used`` if its error would outweigh it."""

    measured: float
    used: float


@dataclass(frozen=True, eq=False)
class Track:
    """Symbol ``l`` on subcarrier ``k`` is turned by ``phase[l] + drift · l · k`` radians.

    Attributes:
        slope: The mean rise of ``phase`` from one symbol to the next.
        noise_variance: ``[antennas]``, all on a pilot that this model does not explain: noise,
            distortion, and change of the channel within the frame. Interference is left out.
        symbol_noise: ``[symbols]``, by what factor interference raises that; 1 where there is none.
        signal: The power of a pilot at one antenna.
    """

    phase: Real
    drift: Drift
    slope: float
    noise_variance: Real
    symbol_noise: Real
    signal: float

    def correction(self, subcarriers: Integer) -> Complex:
        """The ``[symbols, subcarriers]`` factors that undo it."""
        ramp = np.outer(np.arange(len(self.phase)) * -self.drift.used, subcarriers)
        return phasor(ramp - self.phase[:, None])


def track(pilots: Complex, subcarriers: Integer, head_noise: float, power: float) -> Track:
    """Fit one constant for each antenna and pilot, one phase for each symbol, and one drift.

    Args:
        head_noise: With ``power``, the noise and the whole signal on one subcarrier.

    Raises:
        BrokenFrame: The pilots jump, or are gone, by more than noise and interference explain.
    """
    antennas, symbols, count = pilots.shape
    raw = np.ascontiguousarray(pilots.transpose(1, 0, 2), np.complex128).reshape(symbols, -1)
    if not np.isfinite(raw).all():
        raise BrokenFrame
    rows, drift, rise, usual = _without_drift(raw, subcarriers, head_noise, FAINTEST * power)
    quiet = np.flatnonzero(rise == 1)
    clean, disturbed = rows[quiet], len(quiet) < symbols
    constants, misfit = clean[:PREAMBLE_SYMBOLS].sum(axis=0), np.zeros(rows.shape[1])
    noisy: Real = np.empty(len(quiet))
    phasors = np.empty(len(quiet), complex)
    fit_phases(clean, constants, phasors, noisy, misfit)
    # A burst comes and goes. After dropped samples, the pilots never return to what they were.
    sums = np.zeros((len(quiet) + 1, rows.shape[1]), complex)
    if has_break(
        clean * phasors.conj()[:, None] if disturbed else rows, max(head_noise, usual), sums
    ):
        raise BrokenFrame

    energy = np.vdot(constants, constants).real
    # The fit used up one value of each column and half a value of each row.
    freedom = (len(quiet) - 1) * (count - 0.5 / antennas)
    noise_variance = misfit.reshape(antennas, count).sum(axis=1) / freedom
    noise_variance = np.maximum(noise_variance, _NOISE_FLOOR * energy / len(constants))
    variance = noise_variance.sum() / (2 * antennas * energy)
    if disturbed or variance > _SAFE_PHASE_VARIANCE:
        noisy = _unwrapped(clean @ constants.conj(), quiet, symbols, variance)
    phase = smooth_phase(noisy, variance * (1 + 3 * variance))  # a noisy phase has wider tails
    if disturbed:
        left = squared(rows - np.exp(1j * phase)[:, None] * constants).mean(axis=1)
        _check_pilots_remain(rows[rise > 1], constants, left[rise > 1])
        rise = np.where(rise > 1, np.maximum(left / noise_variance.mean(), 2), 1)
    centred = np.arange(symbols) - (symbols - 1) / 2
    slope = float(centred @ phase / (centred @ centred))
    return Track(phase, drift, slope, noise_variance, rise, energy / len(constants))


def _without_drift(
    raw: Complex, subcarriers: Integer, head_noise: float, least: float
) -> tuple[Complex, Drift, Real, float]:
    """Take out the drift, heeding the symbols and pilots that are not interfered with.

    Noise is judged by the steps from one symbol to the next, which a slow fade does not raise.

    Returns:
        The rows with equal noise on each pilot, the drift, the rise of each symbol's noise, and
        if any is raised the noise of the others.
    """
    (symbols, values), count = raw.shape, len(subcarriers)
    by_symbol: Real = np.ones(symbols)
    by_value: Real = np.ones(values)
    steps, pilot_steps = np.empty(symbols + 1), np.empty(count)
    for _ in range(3):
        rows, drift = raw.copy(), _drift(raw, subcarriers, by_symbol, by_value, head_noise)
        remove_drift(rows, subcarriers, drift.used)
        measure_steps(rows, by_symbol, by_value, steps, pilot_steps, np.empty(values))
        own = np.minimum(steps[:-1], steps[1:])
        by_symbol = raised_noise(own, min(1.5 * count - 0.75, 12), least, 4 * head_noise)
        if np.count_nonzero(by_symbol == 1) < PREAMBLE_SYMBOLS:
            by_symbol[:] = 1
        by_value = raised_noise(pilot_steps, min(symbols / 3, 6), least)
        if by_symbol.max() == by_value.max() == 1:
            return rows, drift, by_symbol, 0.0
        by_value = np.tile(by_value, values // count)
    return rows / np.sqrt(by_value), drift, by_symbol, float(own[by_symbol == 1].mean())


def _drift(
    rows: Complex, subcarriers: Integer, by_symbol: Real, by_value: Real, noise: float
) -> Drift:
    symbols, count = len(rows), len(subcarriers)
    lag = min(2 * symbols // 3, _DRIFT_LAG)
    if by_symbol.max() > 1:  # the lag with the most to tell, between symbols that are not hit
        pairs = np.correlate(1 / by_symbol, 1 / by_symbol, "full")[symbols:][: 2 * _DRIFT_LAG]
        lag = 1 + int(np.argmax(pairs * np.arange(1, len(pairs) + 1) ** 2))
    drift = measure_drift(rows, subcarriers, lag, by_symbol, by_value, np.zeros(count, complex))
    ratio = noise / max(np.vdot(rows, rows).real / rows.size - noise, noise / 100, 1e-300)
    phase_variance = (ratio + ratio**2 / 2) * count / ((symbols - lag) * rows.shape[1])
    deviation = (phase_variance / (subcarriers @ subcarriers)) ** 0.5 / lag
    sure = deviation < _USUAL_DRIFT or (abs(drift) > 2.5 * deviation and phase_variance < 0.3)
    return Drift(drift, drift * sure)


def _unwrapped(matches: Complex, quiet: Integer, symbols: int, variance: float) -> Real:
    """The phase of every symbol, from the ``quiet`` ones, unwrapped against their running mean."""
    slope = np.angle(np.vdot(matches[:-1] * (np.diff(quiet) == 1), matches[1:]))
    level = matches * np.exp(-1j * slope * quiet)
    reach = int(min(2 * variance / _SAFE_PHASE_VARIANCE, 8))
    mean = np.convolve(level, np.ones(2 * reach + 1))[reach : reach + len(level)]
    phase = np.unwrap(np.angle(mean)) + np.angle(level * mean.conj())
    every = np.arange(symbols)
    return np.interp(every, quiet, phase) + slope * every


def _check_pilots_remain(rows: Complex, constants: Complex, noise: Real) -> None:
    """Interference adds to the pilots. Samples of another place or time take theirs."""
    energy = np.vdot(constants, constants).real
    weights = 2 * energy / noise
    shares = np.abs(rows @ constants.conj()) / energy
    silent = squared(rows).sum(axis=1) < energy / 8
    if silent.any() or weights @ shares / weights.sum() < 1 - max(0.4, 4 / weights.sum() ** 0.5):
        raise BrokenFrame


def check_tail(head: Complex, tail: Complex, noise_variance: float, tracked: Track) -> None:
    """Raise ``BrokenFrame`` unless the last reference symbol is still like the first two.

    This sees what the pilots cannot: a drop that turns them all alike, and one buried in noise.

    Args:
        head: The mean of the head's reference symbols, tracked, with their known values off.
        tail: The last symbol, likewise.
    """
    energies = np.array([np.vdot(head, head).real, np.vdot(tail, tail).real], dtype=float)
    rise = np.array([tracked.symbol_noise[REFERENCE_SYMBOLS].mean(), tracked.symbol_noise[-1]])
    noise = (noise_variance + (rise - 1) * tracked.noise_variance.mean()) * [0.5, 1]
    first, last = np.maximum(energies - noise * tail.size, 0)
    # The tail may have faded, but not to silence: that is the next frame's gap, come early.
    expected = np.sqrt(first * max(last, min(first, 4 * noise_variance * tail.size)))
    if rise.max() > 1:  # then the energies are mostly the burst's
        expected = min(first, tracked.signal * tail.size)
    deviation = np.sqrt(energies @ noise[::-1] / 2)
    if abs(np.vdot(head, tail)) < min(expected / 2 - deviation, expected - 5 * deviation):
        raise BrokenFrame
