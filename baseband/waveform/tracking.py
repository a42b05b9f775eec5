"""Following phase and sample clock through a frame, from the tracking pilots.

Pilots come as ``[frames, antennas, pilots, symbols]`` with their known values taken off, so that
each antenna and pilot would hold one constant on an ideal link. All frames are fitted with that
model together. Those that then show a burst, a tone or a fade go on one by one.
"""

import math
from contextlib import suppress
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
    Levelled,
    StillFit,
    averaging_span,
    fit_frames,
    level_frames,
)

# A phase with a larger variance than this may be unwrapped wrongly by its neighbour alone.
_SAFE_PHASE_VARIANCE = 0.03
# Drift is read over this many symbols, which keeps it unambiguous up to about 900 ppm.
_DRIFT_LAG = 32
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
    pilots: Complex, subcarriers: Integer, preamble_noise: Real, power: Real
) -> list[Track | None]:
    """Fit one constant for each antenna and pilot, one phase for each symbol, and one drift.

    If the pilots fade, each gets a smooth curve in place of its constant. A frame has ``None`` if
    its pilots jump, or are gone, by more than noise and interference explain.

    Args:
        preamble_noise: ``[frames]``. With ``power``, the noise and the whole signal on one
            subcarrier.
    """
    frames, antennas, count, symbols = pilots.shape
    values = antennas * count
    levelled, rise, usual = _without_drift(
        _as_rows(pilots), subcarriers, preamble_noise, power, _DRIFT_LAG
    )
    shapes = (frames, symbols), (frames, antennas), (frames, 6)
    fit = StillFit(np.zeros((frames, values), complex), *map(np.zeros, shapes))
    fit_frames(levelled.rows, rise, usual, fit)

    tracks: list[Track | None] = [None] * frames
    drifts, figures = levelled.drift.tolist(), fit.figures.tolist()
    still, variances = [], np.zeros(frames)
    for frame, (quiet, signal, noise, misfit, slow, jumps) in enumerate(figures):
        if math.isnan(drifts[frame][0]):
            continue
        span = averaging_span(int(quiet))
        chance = noise_limit(values * (int(quiet) // span)) * misfit
        if slow > chance + span * _LEAST_MOTION * signal / values:
            try:
                tracks[frame] = track_fading(
                    pilots[frame], subcarriers, preamble_noise[frame], power[frame]
                )
            except BrokenFrame:
                continue
        if tracks[frame] or jumps or not signal > 0:
            continue
        variance = noise / (2 * signal)
        if quiet < symbols or variance > _SAFE_PHASE_VARIANCE:
            times = np.flatnonzero(rise[frame] == 1)
            matches = levelled.rows[frame, times] @ fit.constants[frame].conj()
            fit.phase[frame] = _unwrapped(matches, times, symbols, variance)
        variances[frame] = variance * (1 + 3 * variance)  # a noisy phase has wider tails
        still.append(frame)

    phase = smooth_phase(fit.phase, variances)
    slopes = np.vecdot(phase, _line_fit(symbols)).tolist()
    for frame in still:
        quiet, signal, noise = figures[frame][:3]
        with suppress(BrokenFrame):
            if quiet < symbols:
                rows, constants, hit = levelled.rows[frame], fit.constants[frame], rise[frame] > 1
                left = squared(rows - np.exp(1j * phase[frame])[:, None] * constants).mean(axis=1)
                _check_pilots_remain(rows[hit], constants, left[hit])
                rise[frame, hit] = np.maximum(left[hit] / noise, 2)
            drift, by_antenna = Drift(*drifts[frame]), fit.noise_variance[frame]
            tracks[frame] = Track(
                phase[frame], drift, slopes[frame], by_antenna, rise[frame], signal / values, noise
            )
    return tracks


def track_fading(
    pilots: Complex, subcarriers: Integer, preamble_noise: float, power: float
) -> Track | None:
    """As ``track``, for one frame. ``None`` if its pilots do not fade after all.

    Raises:
        BrokenFrame: The pilots jump, or are gone.
    """
    raw = _as_rows(pilots)
    if not np.isfinite(raw).all():
        raise BrokenFrame
    symbols, values = raw.shape
    every, antennas = np.arange(symbols), values // len(subcarriers)
    # A fade makes the steps over two symbols larger than those over one. Noise and bursts do not.
    one, two = (middle(squared(raw[lag:] - raw[:-lag]).mean(axis=1)) / 2 for lag in (1, 2))
    power += max(two - one, 0) / FAINTEST
    levelled, rise, _ = _without_drift(
        raw[None], subcarriers, np.array([preamble_noise]), np.array([power]), 2
    )
    rows, coarse, hit = levelled.rows[0], Drift(*levelled.drift[0].tolist()), rise[0] > 1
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


def _as_rows(pilots: Complex) -> Complex:
    """``[..., symbols, antennas · pilots]``, as the kernels take them."""
    return pilots.reshape(*pilots.shape[:-3], -1, pilots.shape[-1]).mT.astype(complex, order="C")


def _without_drift(
    raw: Complex, subcarriers: Integer, preamble_noise: Real, power: Real, longest_lag: int
) -> tuple[Levelled, Real, Real]:
    """Take out the drift, trusting the symbols and pilots that are not interfered with.

    Noise is judged by the steps from one symbol to the next, which a slow fade does not raise.

    Returns:
        The rows with equal noise on each pilot. The rise of the noise, ``[frames, symbols]``. The
        noise of the symbols that are not raised, ``[frames]``.
    """
    frames, symbols, values = raw.shape
    shapes = (frames, 2), (frames, symbols), (frames, len(subcarriers))
    found = Levelled(np.zeros(raw.shape, complex), *map(np.zeros, shapes))
    lag = min(2 * symbols // 3, longest_lag)
    level_frames(raw, subcarriers, preamble_noise, lag, (_ones(symbols), _ones(values)), found)
    rise, usual = np.ones((frames, symbols)), preamble_noise.copy()
    for frame, levels in enumerate(zip(preamble_noise.tolist(), power.tolist(), strict=True)):
        rises, one = _rises(found, frame, *levels), slice(frame, frame + 1)
        for _ in range(2):
            if rises is None:
                break
            own = Levelled._make(each[one] for each in found)
            own.by_pilot.fill(0)
            best = lag if rises[0].max() == 1 else _best_lag(rises[0], longest_lag)
            level_frames(raw[one], subcarriers, preamble_noise[one], best, rises, own)
            rises = _rises(found, frame, *levels)
        if rises is not None:
            rise[frame] = rises[0]
            found.rows[frame] /= np.sqrt(rises[1])
            usual[frame] = max(usual[frame], found.by_symbol[frame, rises[0] == 1].mean())
    return found, rise, usual


def _rises(
    found: Levelled, frame: int, preamble_noise: float, power: float
) -> tuple[Real, Real] | None:
    """The rise of the noise on each symbol and on each value of a frame, if there is any."""
    _, symbols, values = found.rows.shape
    count, least = found.by_pilot.shape[1], FAINTEST * power
    freedom = min(1.5 * count - 0.75, 12)
    by_symbol = raised_noise(found.by_symbol[frame], freedom, least, 4 * preamble_noise)
    if by_symbol is not None and np.count_nonzero(by_symbol == 1) < PREAMBLE_SYMBOLS:
        by_symbol = None
    by_pilot = raised_noise(found.by_pilot[frame], min(symbols / 3, 6), least)
    if by_symbol is None and by_pilot is None:
        return None
    by_value = _ones(values) if by_pilot is None else np.tile(by_pilot, values // count)
    return _ones(symbols) if by_symbol is None else by_symbol, by_value


def _best_lag(rise: Real, about: int) -> int:
    """The lag that says most about the drift, from symbols that are not hit."""
    pairs = np.correlate(1 / rise, 1 / rise, "full")[len(rise) :][: 2 * about]
    return 1 + int(np.argmax(pairs * np.arange(1, len(pairs) + 1) ** 2))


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
