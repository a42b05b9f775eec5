"""Which beams the cancelling detectors treat as nulled.

The estimate of a nulled beam is about as strong as the noise, whatever the SNR. The MMSE filter
would use that direction to exchange bounded interference for Gaussian noise. ``sic`` would add that
beam's noise to its output. Both can close an open eye, and so cause an error floor.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Real
from baseband.detection.model import LinearModel
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, power
from baseband.modulation.qam import half_spacing

_FAINT = 1e-2


class FaintRule(NamedTuple):
    """When a beam is dropped whose gain is 20 dB below that of the wanted stream's best beam.

    Let ``d`` be half the finest spacing of levels that arrives on the best beam. The faint beam is
    dropped if its power is 20 dB below ``d²``, or below ``noise_margin · σ²``. No beam is dropped
    while ``rx · d² / σ²`` is below ``least_snr``.
    """

    noise_margin: float
    least_snr: float


def without_faint_beams(model: LinearModel, wanted: int, rule: FaintRule) -> LinearModel:
    """The model with zeros in ``G F`` for the beams that ``rule`` drops, or ``model`` itself."""
    if model.rx == 1:  # one antenna has no second direction, and so no floor
        return model
    channel = model.channel.copy()
    spacings = half_spacing(model.bits_per_symbol)
    changed = _zero_faint_beams(channel, model.weights, model.noise, spacings, wanted, rule)
    return replace(model, channel=channel) if changed else model


@kernel
def _zero_faint_beams(
    channel: Complex, weights: Complex, noise: Real, spacings: Real, wanted: int, rule: FaintRule
) -> bool:
    """Change ``channel`` in place, and return whether a beam was dropped."""
    blocks, rx, beams = channel.shape
    changed, gains = False, np.empty(beams)
    for block in range(blocks):
        best, best_gain = 0, 0.0
        for beam in range(beams):
            gains[beam] = inner_product(channel[block, :, beam], channel[block, :, beam]).real / rx
            if weights[block, beam, wanted] != 0 and gains[beam] > best_gain:
                best, best_gain = beam, gains[beam]

        finest = np.inf  # d²
        for stream in range(len(spacings)):
            arriving = best_gain * power(weights[block, best, stream]) * spacings[stream] ** 2
            if 0 < arriving < finest:
                finest = arriving
        if rx * finest < rule.least_snr * noise[block]:
            continue

        for beam in range(beams):
            if gains[beam] >= _FAINT * best_gain:
                continue
            arriving = gains[beam] * inner_product(weights[block, beam], weights[block, beam]).real
            if arriving < _FAINT * finest or arriving < rule.noise_margin * noise[block]:
                for antenna in range(rx):
                    channel[block, antenna, beam] = 0
                changed = True
    return changed
