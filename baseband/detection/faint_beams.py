"""Which beams the cancelling detectors treat as nulled.

The estimate of a nulled beam is about as strong as the noise, whatever the SNR. The MMSE filter
would use that direction to exchange bounded interference for Gaussian noise. ``sic`` would add that
beam's noise to its output. Both can close an open eye, and so cause an error floor.
"""

from dataclasses import replace

import numpy as np

from baseband.arrays import Real
from baseband.detection.model import LinearModel, ModelArrays
from baseband.kernels.jit import kernel
from baseband.kernels.solves import inner_product, power
from baseband.modulation.qam import half_spacing

_FAINT = 1e-2


def without_faint_beams(
    model: LinearModel, wanted: int, *, noise_margin: float, least_snr: float
) -> LinearModel:
    """The model with zeros in ``G F`` for faint beams, or ``model`` itself if it has none.

    Let ``d`` be half the finest spacing of levels that arrives on the wanted stream's best beam. A
    beam with 20 dB less gain is faint if its power is 20 dB below ``d²``, or below
    ``noise_margin · σ²``. No beam is faint while ``rx · d² / σ²`` is below ``least_snr``.
    """
    if model.rx == 1:  # one antenna has no second direction, and so no floor
        return model
    copy = replace(model, channel=model.channel.copy())
    spacings = half_spacing(model.bits_per_symbol)
    changed = _zero_faint_beams(copy.arrays, spacings, wanted, noise_margin, least_snr)
    return copy if changed else model


@kernel
def _zero_faint_beams(
    model: ModelArrays, spacings: Real, wanted: int, noise_margin: float, least_snr: float
) -> bool:
    """Change the channel in place, and return whether a beam was dropped."""
    channel, weights, noise, _ = model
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
        if rx * finest < least_snr * noise[block]:
            continue

        for beam in range(beams):
            if gains[beam] >= _FAINT * best_gain:
                continue
            arriving = gains[beam] * inner_product(weights[block, beam], weights[block, beam]).real
            if arriving < _FAINT * finest or arriving < noise_margin * noise[block]:
                for antenna in range(rx):
                    channel[block, antenna, beam] = 0
                changed = True
    return changed
