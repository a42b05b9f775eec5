"""How many beams share a pilot symbol, and how good the estimates will then be.

Fewer pilot symbols leave more air time for payload. They also carry less energy, and sample the
band more coarsely. The transmitter weighs the two on the ``G F`` that its sounding predicts. The
symbol-level link takes the same choice and the same errors from here.

The errors are those of a polynomial fit across the band: the noise in the terms that it keeps, the
power of the terms that it drops, and the aliasing of a comb.
"""

from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, energy, evenly_spread, squared
from baseband.precoding.plan import TransmitPlan
from baseband.waveform.comb import tooth_of
from baseband.waveform.estimation import Estimator, polynomial_estimate
from baseband.waveform.layout import COMBS, PILOT_REPEATS, FrameLayout

# The tracking pilots give the phase at the end of a frame only roughly. Over the payload, its error
# variance is 0.85 over their SNR, summed over the frame's symbols and the user's antennas. One
# draw of that error holds for a whole frame, so rates must use its 95th percentile.
_TRACKING_ERROR = 0.85 * 3.0
# The mean delays of the profiles that can represent a channel, over the FFT size.
_MEAN_DELAYS = np.geomspace(3e-4, 0.1, 32)
_LONGEST_DELAY = 0.2


class BeamPilots(NamedTuple):
    """The pilots of the frames that carry one plan.

    Attributes:
        errors: ``[users, beams]``, the error variance in each entry of a receiver's ``G_k F``,
            over that of the noise, on a still channel.
        noise: ``[users]``, the factor by which those errors raise a receiver's noise.
    """

    layout: FrameLayout
    errors: Real
    noise: Real


class _Options(NamedTuple):
    """Ways to lay out the pilots. Each field has an entry for each way.

    Attributes:
        fit_noises: The noise in a fit of 1, 2, ... terms.
        tracking: The error variance of the tracked phase, times the tracking pilots' SNR.
    """

    layouts: list[FrameLayout]
    combs: list[int]
    fit_noises: list[Real]
    tracking: Real


class PilotChooser:
    """Chooses the pilots for the frames of an adaptive link.

    All ``channels`` are ``[carriers, users, rx, tx]`` over the noise deviation. They are on every
    data subcarrier, on evenly spread ones, or on one if the channel is flat.

    Args:
        estimator: That of the receivers, or ``None`` if they have perfect CSI. The pilots are then
            those of the default estimator, and have no error.
    """

    def __init__(self, layout: FrameLayout, estimator: Estimator | None) -> None:
        self._layout = layout
        self._has_errors = estimator is not None
        self._estimator = estimator or polynomial_estimate

    def choose(self, plan: TransmitPlan, channels: Complex) -> BeamPilots:
        """The pilots with which a plan for one channel carries the most."""
        effective = channels @ plan.beams[0][:, None]
        weights, owners = plan.carrier_weights[0], plan.owners[0]
        arriving = effective[:, owners] @ weights.mT[..., None]
        beam_power = energy(weights, axis=2).sum(axis=0) / len(channels)
        snrs = energy(arriving, axis=2).sum(axis=(0, 2)) / len(channels)
        layout, errors = self._best(effective, beam_power, owners, snrs, _broadcast_snrs(channels))
        errors = errors * self._has_errors
        return BeamPilots(layout, errors, 1 + errors @ beam_power)

    def cost_per_beam(self, channels: Complex) -> float:
        """The share of the air time that a beam's pilots will take, before there is a plan.

        It assumes the most beams that the frame was sized for, with a single TX port in each.
        """
        beams, users = self._layout.beams, channels.shape[1]
        snrs = _broadcast_snrs(channels)
        owners, power = np.arange(beams) % users, np.full(beams, 1 / beams)
        layout, _ = self._best(channels[..., :beams], power, owners, snrs[owners], snrs)
        return (1 - layout.symbols / layout.body_symbols) / beams

    def sounding_errors(self, channels: Complex) -> Real:
        """``[users]``, the error variance that a sounding leaves in each entry of ``channels``."""
        options = _options(self._layout, None, self._estimator, channels.shape[2])
        return _errors(channels, options)[0].mean(axis=1) * self._has_errors

    def _best(
        self, effective: Complex, beam_power: Real, owners: Integer, snrs: Real, broadcast: Real
    ) -> tuple[FrameLayout, Real]:
        """The layout with the most bits in a frame by Shannon's formula, and its errors.

        Args:
            effective: ``G_k F``, ``[carriers, users, rx, beams]``.
            snrs: ``[streams]``, each stream's SNR at its owner.
            broadcast: ``[users]``, the SNR of the tracking pilots, summed over the antennas.
        """
        options = _options(self._layout, len(beam_power), self._estimator, effective.shape[2])
        errors = _errors(effective, options)
        snrs = snrs / (1 + errors @ beam_power)[:, owners]
        phase_errors = options.tracking[:, None] / (broadcast[owners] + 1e-30)
        rates = np.log2(1 + snrs / (1 + snrs * phase_errors)).sum(axis=1)
        best = (rates * [layout.symbols for layout in options.layouts]).argmax()
        return options.layouts[best], errors[best]


def _broadcast_snrs(channels: Complex) -> Real:
    carriers, _, _, tx = channels.shape
    return energy(channels, axis=3).sum(axis=(0, 2)) / (carriers * tx)


def _errors(channels: Complex, options: _Options) -> Real:
    """``[options, users, ports]``, the error with the best number of terms."""
    carriers, users, _, ports = channels.shape
    if carriers == 1:  # one term is enough
        return np.multiply.outer([each[0] for each in options.fit_noises], np.ones((users, ports)))
    left_out = _left_out(channels, options.layouts[0], set(options.combs))
    by_option = zip(options.combs, options.fit_noises, strict=True)
    return np.array([(left_out[comb] + noise).min(axis=-1) for comb, noise in by_option])


def _left_out(channels: Complex, layout: FrameLayout, combs: set[int]) -> dict[int, Real]:
    """For each comb, ``[users, ports, terms]``: the error without noise of 1, 2, ... terms."""
    count = len(channels)
    varying = np.ascontiguousarray(np.moveaxis(channels - channels.mean(axis=0), 0, -1), "c8")
    size = layout.fft_size
    if count == len(layout.data):
        return {comb: tooth_of(size, comb, 0).left_out(varying).mean(axis=1) for comb in combs}
    # A few carriers cannot show what lies between them. Take the profile that is as rough on them.
    mean_delay = _MEAN_DELAYS[np.abs(_model_roughness(size, count) - _roughness(varying)).argmin()]
    power = squared(varying).mean(axis=(1, 3))[..., None]
    return {comb: power * _model_left_out(size, comb, mean_delay) for comb in combs}


def _roughness(varying: Complex) -> float:
    """The power of the steps from one of ``[..., carriers]`` to the next, over that of all."""
    return float(squared(np.diff(varying)).mean() / (squared(varying).mean() + 1e-30))


def _model_paths(fft_size: int, mean_delay: float) -> Complex:
    """``[paths, carriers]`` of a two-sided exponential profile, minus their means, with power 1."""
    delays = np.linspace(-1, 1, 64) * min(10 * mean_delay, _LONGEST_DELAY)
    cycles = np.outer(delays, FrameLayout(fft_size).carriers)
    paths = np.exp(2j * np.pi * cycles - np.abs(delays[:, None]) / (2 * mean_delay))
    paths -= paths.mean(axis=1, keepdims=True)
    return paths / np.sqrt(squared(paths).sum(axis=0).mean())


@lru_cache(maxsize=8)
def _model_roughness(fft_size: int, count: int) -> Real:
    profiles = (_model_paths(fft_size, mean_delay) for mean_delay in _MEAN_DELAYS)
    return np.array([_roughness(each[:, evenly_spread(each.shape[1], count)]) for each in profiles])


@lru_cache(maxsize=256)
def _model_left_out(fft_size: int, comb: int, mean_delay: float) -> Real:
    return tooth_of(fft_size, comb, 0).left_out(_model_paths(fft_size, mean_delay)).sum(axis=0)


@lru_cache(maxsize=256)
def _options(frame: FrameLayout, beams: int | None, estimator: Estimator, rx: int) -> _Options:
    """The options for a data frame with so many beams, or with ``None`` for a sounding."""
    sounding = beams is None
    layouts = [frame] if beams is None else _layouts(frame, beams)
    combs, noises, tracking = [layout.comb(sounding=sounding) for layout in layouts], [], []
    for layout, comb in zip(layouts, combs, strict=True):
        variance = layout.per_tooth(sounding=sounding) / layout.training_symbols(sounding=sounding)
        # With several blocks, the receiver has one on either side, and they give the phase too.
        repeated = not sounding and layout.pilot_blocks > 1
        tooth = tooth_of(frame.fft_size, comb, 0)
        terms = _terms_on_flat(estimator, frame.fft_size, rx) + np.arange(len(tooth.pilots))
        noise = variance * tooth.noise_after(terms / len(terms))
        noises.append(noise / 2 if repeated else noise)
        tracking.append(0.0 if repeated else _TRACKING_ERROR / layout.body_symbols)
    return _Options(layouts, combs, noises, np.array(tracking))


def _layouts(frame: FrameLayout, beams: int) -> list[FrameLayout]:
    """The ways to divide a frame that leave half of its payload, with the fewest pilots first."""
    layouts = []
    for symbols in sorted({PILOT_REPEATS * beams, *(ceil(beams / comb) for comb in COMBS)}):
        least = frame.least_blocks(symbols)
        for blocks in sorted({least, max(least, 2)}):
            if frame.has_room(symbols, blocks):
                layouts.append(frame.with_beams(beams, symbols, blocks))
    return layouts


@lru_cache(maxsize=8)
def _terms_on_flat(estimator: Estimator, fft_size: int, antennas: int) -> float:
    """The noise that an estimator leaves on a flat channel, in that of one polynomial term."""
    carriers = FrameLayout(fft_size).carriers
    shape = antennas, 512 // antennas, len(carriers), 2
    noise = (np.random.default_rng(0).normal(size=shape) @ [0.5**0.5, 0.5**0.5 * 1j]).astype("c8")
    level = np.float32(4)  # 12 dB over the noise
    better, _ = estimator(level + noise, carriers, 1.0)
    return max(float(squared(better - level).mean()) * len(carriers), 1)
