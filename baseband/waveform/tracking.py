"""Following the phase and the sample clock through a frame, from the tracking pilots."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from baseband.arrays import Complex, Integer, Real, energy, middle, squared
from baseband.waveform.fading import Motion, fit_fade, mean_rotation
from baseband.waveform.interference import FAINTEST
from baseband.waveform.smoothing import smooth_phase
from baseband.waveform.tracking_kernels import fit_still, without_drift

# A phase with a larger variance than this cannot be unwrapped safely against one neighbour.
_SAFE_PHASE_VARIANCE = 0.03
# Drift is measured over this many symbols, which keeps it unambiguous up to about 900 ppm.
_DRIFT_LAG = 32
# The most energy that noise leaves in a smoothed phase, in variances of one symbol's phase.
_CHANCE_BENDS = 20


class BrokenFrame(Exception):
    """The frame's preamble is good, but samples are missing or overwritten further on.

    The payload after that point is misplaced, and its bit errors would say nothing of the link.
    """


class TrackingPilots(NamedTuple):
    """The tracking pilots of one frame, divided by their known values.

    Attributes:
        rows: ``[symbols, antennas · pilots]``. On an ideal link, each column is constant.
        subcarriers: ``[pilots]``.
        noise: The noise on one subcarrier, from the preamble.
        power: The signal and noise on one subcarrier.
    """

    rows: Complex
    subcarriers: Integer
    noise: float
    power: float


@dataclass(frozen=True, eq=False)
class Track:
    """Symbol ``l`` on subcarrier ``k`` is rotated by ``phase[l] + drift · l · k`` radians.

    Attributes:
        drift: ``measured_drift``, or 0 if the error of that measurement would be the larger.
        slope: The mean rise of ``phase`` from one symbol to the next.
        noise_variance: ``[antennas]``, what this model leaves unexplained on a pilot: noise,
            distortion, and interference between subcarriers. Bursts and fading are left out.
        symbol_noise: ``[symbols]``, the factor by which bursts raise that noise, or 1.
        signal: The power of a pilot at one antenna.
        motion: How the channel fades, if it does.
        faded: With ``motion``, the pilots without their noise, ``[symbols, antennas · pilots]``.
    """

    phase: Real
    drift: float
    measured_drift: float
    slope: float
    noise_variance: Real
    symbol_noise: Real
    signal: float
    motion: Motion | None = None
    faded: Complex | None = None

    @property
    def mean_noise(self) -> float:
        return sum(self.noise_variance.tolist()) / len(self.noise_variance)

    def with_common_phase(self) -> Self:
        """The same track, with the phase that the fading pilots share added to ``phase``."""
        if self.faded is None:
            return self
        steps = np.angle(np.vecdot(self.faded[:-1], self.faded[1:]))
        return replace(self, phase=self.phase + np.append(0, np.cumsum(steps)))

    def straightened(self, values: int) -> Self:
        """The same track, without bends in ``phase`` that the noise of so many pilots can cause.

        Such a bend is far below the pilots' noise, but not below that of a payload with array gain.
        """
        centred = np.arange(len(self.phase)) - (len(self.phase) - 1) / 2
        bends = self.phase - self.phase.mean() - self.slope * centred
        by_chance = _CHANCE_BENDS * self.mean_noise / (2 * values * self.signal)
        return replace(self, phase=self.phase - bends * by_chance / max(bends @ bends, by_chance))


def track(pilots: TrackingPilots) -> Track:
    """Fit one constant to each column of the pilots, one phase to each symbol, and one drift.

    If the pilots fade, each column gets a smooth curve in place of its constant.

    Raises:
        BrokenFrame: The pilots jump or vanish, by more than noise and interference explain.
    """
    rows, drifts, rise, usual_noise = without_drift(*pilots, _DRIFT_LAG)
    if math.isnan(drifts[1]):
        raise BrokenFrame
    is_hit = max(rise.tolist()) > 1
    clean = rows[rise == 1] if is_hit else rows
    fit = fit_still(clean, len(pilots.subcarriers), usual_noise, is_hit)
    constants, phase, by_antenna, signal, moves, jumps = fit
    if moves and (fade := track_fading(pilots)):
        return fade
    if jumps or not signal > 0:
        raise BrokenFrame

    noise = sum(by_antenna.tolist()) / len(by_antenna)
    variance = noise / (2 * signal)
    if is_hit or variance > _SAFE_PHASE_VARIANCE:
        phase = _unwrapped(clean @ constants.conj(), np.flatnonzero(rise == 1), len(rows), variance)
    # A noisy phase has wider tails than a Gaussian.
    phase, slope = smooth_phase(phase, variance * (1 + 3 * variance))
    if is_hit:
        hit = rise > 1
        left = squared(rows - np.exp(1j * phase)[:, None] * constants).mean(axis=1)[hit]
        _check_pilots_remain(rows[hit], constants, left)
        rise[hit] = np.maximum(left / noise, 2)
    return Track(phase, *drifts, slope, by_antenna, rise, signal / len(constants))


def track_fading(pilots: TrackingPilots) -> Track | None:
    """As ``track``, with a smooth curve for each column. ``None`` if the pilots do not fade."""
    raw = pilots.rows
    every, antennas = np.arange(len(raw)), raw.shape[1] // len(pilots.subcarriers)
    # A fade makes the steps over two symbols larger than those over one. Noise and bursts do not.
    one, two = (middle(squared(raw[lag:] - raw[:-lag]).mean(axis=1)) / 2 for lag in (1, 2))
    power = pilots.power + max(two - one, 0) / FAINTEST
    rows, (coarse, measured), rise, _ = without_drift(*pilots._replace(power=power), 2)
    if math.isnan(measured):
        raise BrokenFrame
    hit, subcarriers = rise > 1, np.tile(pilots.subcarriers, antennas)
    quiet = every[~hit]
    slope, fine = mean_rotation(rows * ~hit[:, None], subcarriers)
    rows = rows * np.exp(-1j * np.outer(every, slope + fine * subcarriers))
    fade = fit_fade(rows[quiet], quiet)
    if fade is None:
        return None
    if fade.jumps:
        raise BrokenFrame

    phase = np.interp(every, quiet, fade.phase)
    faded = np.transpose([np.interp(every, quiet, each) for each in fade.channel.T])
    left = squared(rows - np.exp(1j * phase)[:, None] * faded)
    misfit = left[quiet].reshape(len(quiet), antennas, -1).mean(axis=2).sum(axis=0)
    noise, left = misfit / (len(quiet) - fade.terms), left.mean(axis=1)
    # Under a burst, the channel is known only within a radian of Doppler from a quiet symbol.
    apart = np.abs(np.subtract.outer(every[hit], quiet)).min(axis=1)
    near = every[hit][apart <= 1 / (2 * np.pi * fade.motion.doppler)]
    if len(near):
        _check_pilots_remain(rows[near], faded[near], left[near])
    rise = np.where(hit, np.maximum(left / noise.mean(), 2), 1)
    phase, drift, signal = phase + slope * every, coarse + fine, float(squared(faded).mean())
    return Track(phase, drift, drift, slope, noise, rise, signal, fade.motion, faded)


def _unwrapped(matches: Complex, quiet: Integer, symbols: int, variance: float) -> Real:
    """The phase of every symbol, from the ``quiet`` ones, unwrapped against their running mean."""
    slope = np.angle(np.vdot(matches[:-1] * (np.diff(quiet) == 1), matches[1:]))
    level = matches * np.exp(-1j * slope * quiet)
    reach = int(min(2 * variance / _SAFE_PHASE_VARIANCE, 8))
    mean = np.convolve(level, np.ones(2 * reach + 1))[reach : reach + len(level)]
    phase = np.unwrap(np.angle(mean)) + np.angle(level * mean.conj())
    every = np.arange(symbols)
    return np.interp(every, quiet, phase) + slope * every


def _check_pilots_remain(rows: Complex, expected: Complex, noise: Real) -> None:
    """Interference adds to the pilots. After dropped or overwritten samples, they are gone."""
    signal = energy(expected, axis=-1)
    weights = 2 * signal / noise
    shares = np.abs(np.vecdot(expected, rows)) / signal
    silent = energy(rows, axis=1) < signal / 8
    if silent.any() or weights @ shares / weights.sum() < 1 - max(0.4, 4 / weights.sum() ** 0.5):
        raise BrokenFrame
