"""Following phase and sample clock through a frame, from the tracking pilots.

Pilots come as ``[antennas, pilots, symbols]`` with their known values taken off, so that each
antenna and pilot would hold one constant on an ideal link. On a channel that moves, each fades.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from baseband.arrays import Complex, Integer, Real, energy, middle, squared
from baseband.waveform.fading import Motion, fit_fade, mean_rotation
from baseband.waveform.interference import FAINTEST, noise_limit, raised_noise
from baseband.waveform.layout import PREAMBLE_SYMBOLS, REFERENCE_SYMBOLS
from baseband.waveform.smoothing import smooth_phase
from baseband.waveform.tracking_kernels import (
    fit_phases,
    has_break,
    measure_drift,
    measure_steps,
    remove_drift,
    slow_misfit,
)

# Noise is never taken to be further below the pilots than single precision can show.
_NOISE_FLOOR = 1e-10
# A phase with a larger variance than this may be unwrapped wrongly by its neighbour alone.
_SAFE_PHASE_VARIANCE = 0.03
# Drift is read over this many symbols, which keeps it unambiguous up to about 900 ppm.
_DRIFT_LAG = 32
# The drift that a clock error of 30 ppm gives.
_USUAL_DRIFT = 2.4e-4
# A change of the channel this far below the pilots counts as noise. A radio's own faults give such.
_LEAST_MOTION = 1e-4
# Eight pilots that fade independently are this well correlated about once in 1e5 frames.
_ALIKE = 0.9
# In variances of one symbol's phase: the energy that noise leaves in a smoothed phase, at most.
_CHANCE_BENDS = 20


class BrokenFrame(Exception):
    """The frame's preamble is good, but samples are missing or overwritten further on.

    The payload after that is misplaced, and its bit errors would say nothing of the link.
    """


class Drift(NamedTuple):
    """In radians a symbol and subcarrier. ``used`` is 0 if the error would outweigh it."""

    measured: float
    used: float


@dataclass(frozen=True, eq=False)
class Track:
    """Symbol ``l`` on subcarrier ``k`` is rotated by ``phase[l] + drift · l · k`` radians.

    Attributes:
        slope: The mean rise of ``phase`` from one symbol to the next.
        noise_variance: ``[antennas]``, all on a pilot that this model does not explain: noise,
            distortion, and interference between subcarriers. Bursts and fading are left out.
        symbol_noise: ``[symbols]``, by what factor interference raises that; 1 where there is none.
        signal: The power of a pilot at one antenna.
        mean_noise: The mean of ``noise_variance``.
        motion: How the channel fades, if it does. ``faded`` is then the pilots without their noise,
            ``[symbols, antennas · pilots]``.
    """

    phase: Real
    drift: Drift
    slope: float
    noise_variance: Real
    symbol_noise: Real
    signal: float
    mean_noise: float
    motion: Motion | None = None
    faded: Complex | None = None

    def with_common_phase(self) -> Self:
        """The same, with the phase that the fading pilots share counted in ``phase`` too."""
        if self.faded is None:
            return self
        steps = np.angle(np.vecdot(self.faded[:-1], self.faded[1:]))
        return replace(self, phase=self.phase + np.append(0, np.cumsum(steps)))

    def straightened(self, values: int) -> Self:
        """The same, without bends in ``phase`` that the noise of so many pilot values could give.

        Such a bend is far below the pilots' noise, but not below that of a payload with array gain.
        """
        centred = np.arange(len(self.phase)) - (len(self.phase) - 1) / 2
        bends = self.phase - self.phase.mean() - self.slope * centred
        by_chance = _CHANCE_BENDS * self.mean_noise / (2 * values * self.signal)
        return replace(self, phase=self.phase - bends * by_chance / max(bends @ bends, by_chance))


def track(
    pilots: Complex,
    subcarriers: Integer,
    preamble_noise: float,
    power: float,
    *,
    must_fade: bool = False,
) -> Track:
    """Fit one constant for each antenna and pilot, one phase for each symbol, and one drift.

    If the pilots fade, each gets a smooth curve in place of its constant.

    Args:
        preamble_noise: With ``power``, the noise and the whole signal on one subcarrier.
        must_fade: The frame does not fit a still channel, so it is broken unless it fades.

    Raises:
        BrokenFrame: The pilots jump, or are gone, by more than noise and interference explain.
    """
    antennas, count, symbols = pilots.shape
    values = antennas * count
    raw = pilots.reshape(values, symbols).T.astype(np.complex128, order="C")
    least = FAINTEST * power
    rows, drift, rise, usual = _without_drift(raw, subcarriers, preamble_noise, least, _DRIFT_LAG)
    clean = rows if rise is None else rows[rise == 1]
    constants, misfit = np.zeros(values, complex), np.zeros(values)
    noisy: Real = np.empty(len(clean))
    phasors = np.empty(len(clean), complex)
    fit_phases(clean, constants, phasors, noisy, misfit)
    signal = np.vdot(constants, constants).real
    # Noise averages out over a few symbols, and a change of the channel does not.
    span = min(len(clean) // 3, 8)
    slow = slow_misfit(clean, constants, phasors, span)
    chance = noise_limit(values * (len(clean) // span)) * np.add.reduce(misfit) / clean.size
    if must_fade or slow > chance + span * _LEAST_MOTION * signal / values:
        fading = _track_fading(raw, subcarriers, preamble_noise, least)
        if fading is not None:
            return fading
    if must_fade:
        raise BrokenFrame
    # A burst comes and goes. After dropped samples, the pilots never return to what they were.
    level = rows if rise is None else clean * phasors.conj()[:, None]
    if has_break(level, max(preamble_noise, usual), np.zeros((len(clean) + 1, values), complex)):
        raise BrokenFrame

    # The fit used up one value of each column and half a value of each row.
    freedom = (len(clean) - 1) * (count - 0.5 / antennas)
    noise_variance = np.add.reduce(misfit.reshape(antennas, count), axis=1) / freedom
    noise_variance = np.maximum(noise_variance, _NOISE_FLOOR * signal / values)
    noise = np.add.reduce(noise_variance) / antennas
    variance = noise / (2 * signal)
    if rise is not None or variance > _SAFE_PHASE_VARIANCE:
        quiet = np.arange(symbols) if rise is None else np.flatnonzero(rise == 1)
        noisy = _unwrapped(clean @ constants.conj(), quiet, symbols, variance)
    phase = smooth_phase(noisy, variance * (1 + 3 * variance))  # a noisy phase has wider tails
    raised = np.ones(symbols)
    if rise is not None:
        left = squared(rows - np.exp(1j * phase)[:, None] * constants).mean(axis=1)
        _check_pilots_remain(rows[rise > 1], constants, left[rise > 1])
        raised = np.where(rise > 1, np.maximum(left / noise, 2), 1)
    slope = float(_line_fit(symbols).dot(phase))
    return Track(phase, drift, slope, noise_variance, raised, signal / values, noise)


def _track_fading(
    raw: Complex, subcarriers: Integer, preamble_noise: float, least: float
) -> Track | None:
    """As ``track``. ``None`` if the pilots do not fade after all."""
    symbols, values = raw.shape
    every, antennas = np.arange(symbols), values // len(subcarriers)
    # A fade makes the steps over two symbols larger than those over one. Noise and bursts do not.
    one, two = (middle(squared(raw[lag:] - raw[:-lag]).mean(axis=1)) / 2 for lag in (1, 2))
    least += max(two - one, 0)
    rows, coarse, rise, _ = _without_drift(raw, subcarriers, preamble_noise, least, 2)
    hit = np.zeros(symbols, bool) if rise is None else rise > 1
    quiet, on_values = every[~hit], np.tile(subcarriers, antennas)
    slope, drift = mean_rotation(rows * ~hit[:, None], on_values)
    rows = rows * np.exp(-1j * np.outer(every, slope + drift * on_values))
    fade = fit_fade(rows[quiet], quiet)
    if fade is None:
        return None
    if fade.jumps:
        raise BrokenFrame
    phase = np.interp(every, quiet, fade.phase)
    faded = np.transpose([np.interp(every, quiet, each) for each in fade.channel.T])
    left = squared(rows - np.exp(1j * phase)[:, None] * faded)
    misfit = left[quiet].reshape(len(quiet), antennas, -1).mean(axis=2).sum(axis=0)
    noise_variance = misfit / (len(quiet) - fade.terms)
    noise, left = float(noise_variance.mean()), left.mean(axis=1)
    # Under a burst, the channel is known only within a radian of Doppler from a quiet symbol.
    apart = np.abs(np.subtract.outer(every[hit], quiet)).min(axis=1)
    near = every[hit][apart <= 1 / (2 * np.pi * fade.motion.doppler)]
    if len(near):
        _check_pilots_remain(rows[near], faded[near], left[near])
    return Track(
        phase=phase + slope * every,
        drift=Drift(coarse.used + drift, coarse.used + drift),
        slope=slope,
        noise_variance=noise_variance,
        symbol_noise=np.where(hit, np.maximum(left / noise, 2), 1),
        signal=float(squared(faded).mean()),
        mean_noise=noise,
        motion=fade.motion,
        faded=faded,
    )


def _without_drift(
    raw: Complex, subcarriers: Integer, preamble_noise: float, least: float, longest_lag: int
) -> tuple[Complex, Drift, Real | None, float]:
    """Take out the drift, trusting the symbols and pilots that are not interfered with.

    Noise is judged by the steps from one symbol to the next, which a slow fade does not raise.

    Returns:
        The rows with equal noise on each pilot, the drift, and if any symbol's noise is raised,
        each one's rise and the noise of the others.
    """
    symbols, values = raw.shape
    count = len(subcarriers)
    power = float(np.vdot(raw, raw).real) / raw.size
    if not math.isfinite(power):
        raise BrokenFrame
    ratio = preamble_noise / max(power - preamble_noise, preamble_noise / 100, 1e-300)
    rise = None
    by_symbol, by_value = _ones(symbols), _ones(values)
    rows, steps = np.empty(raw.shape, complex), np.empty(symbols + 1)
    for _ in range(3):
        drift = _drift(raw, subcarriers, rise, by_value, ratio, longest_lag)
        remove_drift(raw, subcarriers, drift.used, rows)
        pilot_steps = np.zeros(count)
        measure_steps(rows, by_symbol, by_value, steps, pilot_steps, np.empty(values))
        own = np.minimum(steps[:-1], steps[1:])
        rise = raised_noise(own, min(1.5 * count - 0.75, 12), least, 4 * preamble_noise)
        if rise is not None and np.count_nonzero(rise == 1) < PREAMBLE_SYMBOLS:
            rise = None
        by_pilot = raised_noise(pilot_steps, min(symbols / 3, 6), least)
        if rise is None and by_pilot is None:
            return rows, drift, None, 0.0
        by_symbol = _ones(symbols) if rise is None else rise
        by_value = _ones(values) if by_pilot is None else np.tile(by_pilot, values // count)
    rows /= np.sqrt(by_value)
    return rows, drift, rise, float(own[by_symbol == 1].mean())


def _drift(
    rows: Complex, subcarriers: Integer, rise: Real | None, by_value: Real, ratio: float, most: int
) -> Drift:
    """The drift over about ``most`` symbols. ``ratio`` is the pilots' noise over their signal."""
    symbols, count = len(rows), len(subcarriers)
    by_symbol = _ones(symbols) if rise is None else rise
    lag = min(2 * symbols // 3, most)
    if rise is not None:  # the lag that says most about the drift, from symbols that are not hit
        pairs = np.correlate(1 / rise, 1 / rise, "full")[symbols:][: 2 * most]
        lag = 1 + int(np.argmax(pairs * np.arange(1, len(pairs) + 1) ** 2))
    drift = measure_drift(rows, subcarriers, lag, by_symbol, by_value, np.zeros(count, complex))
    phase_variance = (ratio + ratio**2 / 2) * count / ((symbols - lag) * rows.shape[1])
    deviation = (phase_variance / int(subcarriers.dot(subcarriers))) ** 0.5 / lag
    sure = deviation < _USUAL_DRIFT or (abs(drift) > 2.5 * deviation and phase_variance < 0.3)
    return Drift(drift, drift if sure else 0.0)


@lru_cache(maxsize=16)
def _ones(count: int) -> Real:
    """The array is shared, and must not be changed."""
    return np.ones(count)


@lru_cache(maxsize=16)
def _line_fit(count: int) -> Real:
    """The weights that give the least-squares slope of so many values."""
    centred = np.arange(count) - (count - 1) / 2
    return centred / (centred @ centred)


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


def check_tail(preamble: Complex, tail: Complex, noise_variance: float, tracked: Track) -> None:
    """Raise ``BrokenFrame`` unless the last reference symbol is still like the first two.

    This sees what the pilots cannot: a drop that rotates them all alike, and one buried in noise.

    Args:
        preamble: The mean of its reference symbols, tracked, with their known values off.
        tail: The last symbol, likewise.
    """
    preamble_energy = float(np.vdot(preamble, preamble).real)
    tail_energy = float(np.vdot(tail, tail).real)
    by_symbol = tracked.symbol_noise.tolist()
    preamble_rise, tail_rise = sum(by_symbol[REFERENCE_SYMBOLS]) / 2, by_symbol[-1]
    preamble_noise = (noise_variance + (preamble_rise - 1) * tracked.mean_noise) / 2
    tail_noise = noise_variance + (tail_rise - 1) * tracked.mean_noise
    first = max(preamble_energy - preamble_noise * tail.size, 0)
    last = max(tail_energy - tail_noise * tail.size, 0)
    # The tail may have faded, but not to silence: that is the next frame's gap, come early.
    expected = math.sqrt(first * max(last, min(first, 4 * noise_variance * tail.size)))
    if max(preamble_rise, tail_rise) > 1:  # then the energies are mostly the burst's
        expected = min(first, tracked.signal * tail.size)
    if tracked.faded is not None:
        # Expect no more likeness than the pilots show. They are few, so they must be much alike.
        start, end = tracked.faded[2], tracked.faded[-1]
        match = abs(np.vdot(start, end))
        if match < _ALIKE * np.linalg.norm(start) * np.linalg.norm(end):
            return
        expected = min(math.sqrt(first * last), match * tail.size / len(end))
    deviation = math.sqrt((preamble_energy * tail_noise + tail_energy * preamble_noise) / 2)
    if abs(np.vdot(preamble, tail)) < min(expected / 2 - deviation, expected - 5 * deviation):
        raise BrokenFrame


def check_faded_tail(tail: Complex, neighbours: Integer, noise: float, tracked: Track) -> None:
    """Raise ``BrokenFrame`` unless the last symbol is a reference symbol, whatever its channel.

    With the known values off, neighbours that share a broadcast beam are then nearly equal.

    Args:
        tail: ``[antennas, carriers]``, as for ``check_tail``.
        neighbours: The carriers that share their beam with the next.
    """
    products = tail[:, neighbours + 1] * tail[:, neighbours].conj()
    power = float(squared(tail).mean())
    expected = min(power - noise, tracked.signal)  # any more than that is a burst's
    deviation = power / math.sqrt(2 * products.size)
    least = min(0.4 * expected, 0.9 * expected - 3.5 * deviation)
    # Silence may be a fade. After pilots that made no sense, it is the next frame's gap.
    if tracked.symbol_noise.max() > 1 or tracked.mean_noise > 1.3 * noise:
        least = max(least, min(3 * deviation, tracked.signal / 4))
    if abs(products.mean()) < least:
        raise BrokenFrame
