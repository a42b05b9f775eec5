"""How many beams share a pilot symbol, and how good the estimates will then be.

Fewer pilot symbols leave more air time for payload. They also carry less energy, and sample the
band more coarsely. The transmitter weighs the two on the ``G F`` that its sounding predicts. The
symbol-level link takes the same choice and the same errors from here.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from baseband.arrays import Complex, Real, squared
from baseband.precoding.plan import TransmitPlan
from baseband.waveform.estimation import Estimator
from baseband.waveform.layout import COMBS, PILOT_REPEATS, FrameLayout
from baseband.waveform.smoothing import polynomial_basis


@dataclass(frozen=True, eq=False)
class BeamPilots:
    """The pilots of the frames that carry one plan.

    Attributes:
        errors: ``[users, beams]``, the error variance in each entry of a receiver's ``G_k F``,
            over that of the noise. It is for one block of pilots on a channel that stands still.
        noise: ``[users]``, the factor by which those errors raise a receiver's noise.
    """

    layout: FrameLayout
    errors: Real
    noise: Real


class PilotChooser:
    """Chooses the pilots for the frames of an adaptive link.

    All ``channels`` are ``[carriers, users, rx, tx]`` over the noise deviation. They are on every
    data subcarrier, on evenly spread ones, or on one if the channel is flat.

    Args:
        estimator: That of the receivers, or ``None`` if they have perfect CSI.
    """

    def __init__(self, layout: FrameLayout, estimator: Estimator | None) -> None:
        self._layout = layout
        self._perfect = estimator is None

    def choose(self, plan: TransmitPlan, channels: Complex) -> BeamPilots:
        """The pilots with which a plan for one channel carries the most."""
        effective = channels @ plan.beams[0][:, None]
        weights, owners = plan.carrier_weights[0], plan.owners[0]
        arriving = squared(effective @ weights[:, None]).sum(axis=2).mean(axis=0)
        snrs = arriving[owners, np.arange(len(owners))]
        beam_power = squared(weights).sum(axis=2).mean(axis=0)
        tails = self._tails(effective)
        options = []
        for layout in self._layouts(len(beam_power)):
            errors = self._errors(tails, layout, sounding=False)
            options.append(BeamPilots(layout, errors, 1 + errors @ beam_power))

        def bits(option: BeamPilots) -> float:
            return option.layout.symbols * np.log2(1 + snrs / option.noise[owners]).sum()

        return max(options, key=bits)

    def cost_per_beam(self, channels: Complex) -> float:
        """The share of the air time that a beam's pilots will take, before there is a plan."""
        return 1 / (3 * self._layout.body_symbols)

    def sounding_errors(self, channels: Complex) -> Real:
        """``[users]``, the error variance that a sounding leaves in each entry of ``channels``."""
        return self._errors(self._tails(channels), self._layout, sounding=True).mean(axis=1)

    def _layouts(self, beams: int) -> list[FrameLayout]:
        lengths = {PILOT_REPEATS * beams, *(ceil(beams / comb) for comb in COMBS)}
        fitting = [each for each in sorted(lengths) if each <= self._layout.most_pilot_symbols]
        return [self._layout.with_beams(beams, each) for each in fitting]

    def _tails(self, channels: Complex) -> Real:
        """``[users, ports, terms]``, the power that a fit of 1, 2, ... terms leaves out."""
        count = len(channels)
        if count == 1:
            return np.zeros((channels.shape[1], channels.shape[3], 1))
        points = self._layout.carriers if count == len(self._layout.data) else range(count)
        basis = polynomial_basis(tuple(points), float)
        power = squared(np.moveaxis(channels, 0, -1) @ basis).mean(axis=1) / count
        return power.sum(axis=-1, keepdims=True) - power.cumsum(axis=-1)

    def _errors(self, tails: Real, layout: FrameLayout, *, sounding: bool) -> Real:
        comb = layout.comb(sounding=sounding)
        pilots = len(layout.data) // comb
        variance = layout.per_tooth(sounding=sounding) / layout.training_symbols(sounding=sounding)
        left_out = tails if comb == 1 else 2 * tails[..., : pilots // 2]
        terms = 1.4 + np.arange(left_out.shape[-1])
        return (left_out + terms * variance / pilots).min(axis=-1) * (not self._perfect)
