"""How many beams share a pilot symbol, and how good the estimates will then be.

Fewer pilot symbols leave more air time for payload. They also carry less energy, and sample the
band more coarsely. The transmitter weighs the two on the ``G F`` that its sounding predicts. The
symbol-level link takes the same choice and the same errors from here.

The errors are those of a polynomial fit across the band: the noise in the terms that it keeps, the
power of the terms that it drops, and the aliasing of a comb.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.precoding.plan import TransmitPlan
from baseband.waveform.comb import tooth_of
from baseband.waveform.estimation import Estimator, known_noise, polynomial_estimate
from baseband.waveform.layout import COMBS, PILOT_REPEATS, FrameLayout
from baseband.waveform.smoothing import polynomial_basis

# The tracking pilots give the phase at the end of a frame only roughly. Over the payload, its error
# variance is this factor over their SNR, summed over the frame's symbols and the user's antennas.
_TRACKING_ERROR = 0.85
# A term that a comb cannot resolve is missing, and part of it appears as other terms.
_FOLDED = 1.5


@dataclass(frozen=True, eq=False)
class BeamPilots:
    """The pilots of the frames that carry one plan.

    Attributes:
        errors: ``[users, beams]``, the error variance in each entry of a receiver's ``G_k F``,
            over that of the noise, on a channel that stands still.
        noise: ``[users]``, the factor by which those errors raise a receiver's noise.
    """

    layout: FrameLayout
    errors: Real
    noise: Real


class _Load(NamedTuple):
    """What the pilots have to serve.

    Attributes:
        spectrum: ``[users, beams, terms]``, the power of ``G_k F`` in each polynomial.
        snrs: ``[streams]``, each one's SNR at its owner.
        broadcast_snrs: ``[users]``, that of the tracking pilots, summed over the antennas.
    """

    spectrum: Real
    beam_power: Real
    owners: Integer
    snrs: Real
    broadcast_snrs: Real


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
        self._least_terms = _terms_on_flat(estimator or polynomial_estimate, layout.fft_size)

    def choose(self, plan: TransmitPlan, channels: Complex) -> BeamPilots:
        """The pilots with which a plan for one channel carries the most."""
        effective = channels @ plan.beams[0][:, None]
        weights, owners = plan.carrier_weights[0], plan.owners[0]
        arriving = effective[:, owners] @ weights.mT[..., None]
        load = _Load(
            self._spectrum(effective),
            beam_power=squared(weights).sum(axis=2).mean(axis=0),
            owners=owners,
            snrs=squared(arriving).sum(axis=(2, 3)).mean(axis=0),
            broadcast_snrs=squared(channels).sum(axis=2).mean(axis=(0, 2)),
        )
        layout, errors = self._best(load)
        errors = errors * self._has_errors
        return BeamPilots(layout, errors, 1 + errors @ load.beam_power)

    def cost_per_beam(self, channels: Complex) -> float:
        """The share of the air time that a beam's pilots will take, before there is a plan.

        It is that for as many beams as the frame allows for, each of which is a single TX port.
        """
        beams, users = self._layout.beams, channels.shape[1]
        snrs = squared(channels).sum(axis=2).mean(axis=(0, 2))
        owners = np.arange(beams) % users
        spectrum = self._spectrum(channels[..., :beams])
        load = _Load(spectrum, np.full(beams, 1 / beams), owners, snrs[owners], snrs)
        layout, _ = self._best(load)
        return (1 - layout.symbols / layout.body_symbols) / beams

    def sounding_errors(self, channels: Complex) -> Real:
        """``[users]``, the error variance that a sounding leaves in each entry of ``channels``."""
        errors = self._errors(self._spectrum(channels), self._layout, sounding=True)
        return errors.mean(axis=1) * self._has_errors

    def _best(self, load: _Load) -> tuple[FrameLayout, Real]:
        """The layout with the most bits in a frame by Shannon's formula, and its errors."""

        def bits(option: tuple[FrameLayout, Real]) -> float:
            layout, errors = option
            snrs = load.snrs / (1 + errors @ load.beam_power)[load.owners]
            if layout.pilot_blocks == 1:  # a closing block would give the phase again
                energy = load.broadcast_snrs[load.owners] * layout.body_symbols
                snrs = snrs / (1 + snrs * _TRACKING_ERROR / (energy + 1e-30))
            return layout.symbols * float(np.log2(1 + snrs).sum())

        layouts = _layouts(self._layout, len(load.beam_power))
        errors = [self._errors(load.spectrum, each, sounding=False) for each in layouts]
        return max(zip(layouts, errors, strict=True), key=bits)

    def _errors(self, spectrum: Real, layout: FrameLayout, *, sounding: bool) -> Real:
        """``[users, ports]``, the error with the best number of terms."""
        comb = layout.comb(sounding=sounding)
        tooth = tooth_of(layout.fft_size, comb, 0)
        variance = layout.per_tooth(sounding=sounding) / layout.training_symbols(sounding=sounding)
        if not sounding and layout.pilot_blocks > 1:
            variance /= 2  # the receiver has a block on either side
        terms = min(spectrum.shape[-1], len(tooth.pilots))
        kept = np.arange(terms) + self._least_terms
        noise = variance * tooth.noise_after(kept / len(tooth.pilots))
        aliasing = tooth.aliasing[: spectrum.shape[-1]]
        dropped = spectrum * np.maximum(aliasing, 1 if comb == 1 else _FOLDED)
        mended = (dropped - spectrum * aliasing)[..., :terms].cumsum(axis=-1)
        return dropped.sum(axis=-1) + (noise - mended).min(axis=-1)

    def _spectrum(self, channels: Complex) -> Real:
        """``[users, ports, terms]``, the power in each polynomial. The constant counts as 0."""
        count, carriers = len(channels), self._layout.carriers
        varying = np.moveaxis(channels - channels.mean(axis=0), 0, -1)
        points = tuple(carriers.tolist()) if count == len(carriers) else range(count)
        if count == 1:
            return squared(varying).mean(axis=1)
        spectrum = squared(varying @ polynomial_basis(points, float)).mean(axis=1) / count
        return spectrum if count == len(carriers) else _unfolded(spectrum, varying, len(carriers))


def _unfolded(spectrum: Real, varying: Complex, terms: int) -> Real:
    """The spectrum of the whole band, from that of a few carriers, where its higher terms alias.

    Those are taken to fall geometrically, as for an exponential delay profile. The correlation
    between neighbours is then ``1 / (1 + (2π · spacing · mean delay)²)``, which gives their scale.
    """
    count = varying.shape[-1]
    power = np.vdot(varying, varying).real + 1e-30
    correlation = abs(np.vdot(varying[..., :-1], varying[..., 1:])) / power * count / (count - 1)
    mean_term = 0.3 * count * np.sqrt(1 / np.clip(correlation, 0.05, 0.999) - 1)
    resolved = count // 2
    falling = np.exp(-np.arange(terms - resolved) / mean_term)
    rest = spectrum[..., resolved:].sum(axis=-1, keepdims=True) * falling / falling.sum()
    return np.concatenate([spectrum[..., :resolved], rest], axis=-1)


@lru_cache(maxsize=256)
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
def _terms_on_flat(estimator: Estimator, fft_size: int) -> float:
    """The noise that an estimator leaves on a flat channel, in that of one polynomial term."""
    carriers = FrameLayout(fft_size).carriers
    noise = known_noise((2, 16, len(carriers)))
    level = np.float32(4)  # 12 dB over the noise
    better, _ = estimator(level + noise, carriers, 1.0)
    return max(float(squared(better - level).mean()) * len(carriers), 1)
