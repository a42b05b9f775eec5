"""``mmse-sic``: ordered MMSE cancellation on ``G F M``."""

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.detection.cancelling import CancellingDetector
from baseband.detection.model import LinearModel
from baseband.detection.steps import SicSteps
from baseband.kernels.jit import kernel
from baseband.kernels.solves import NULL, inner_product, mmse_rows, stream_responses

# A beam is taken for nulled when it is this far below the wanted stream's best one, and what it
# brings is as far below the finest constellation there, or no more than this many times the noise.
_FAINT = 1e-2
_NOISE_MARGIN = 2.0


class MmseSic(CancellingDetector):
    """Decide the stream with the best MMSE SINR, subtract it, and go on until the wanted one."""

    name = "mmse-sic"

    def _plan(self, model: LinearModel, wanted: int) -> SicSteps:
        steps = SicSteps.empty(model, wanted, model.streams)
        known = _without_faint_beams(model, wanted), model.weights, model.noise
        _plan_mmse_sic(*known, wanted, *model.solver_space(), steps.order, steps.taps)
        return steps


def _without_faint_beams(model: LinearModel, wanted: int) -> Complex:
    """``G F`` with zeros for the beams that are as good as nulled.

    An estimate leaves a nulled beam at about the level of the noise, whatever the SNR. The MMSE
    filter would use that direction to trade the later streams, which are bounded, for Gaussian
    noise, and so close an open eye. One antenna has no such direction.
    """
    if model.rx == 1:
        return model.channel
    gains, powers = squared(model.channel).mean(axis=1), squared(model.weights)
    own = gains * (powers[:, :, wanted] > 0)
    gain, on_beam = own.max(axis=1), powers[np.arange(len(own)), own.argmax(axis=1)]
    half_spacings = on_beam * 1.5 / (2.0 ** np.maximum(model.bits_per_symbol, 2) - 1)
    finest = gain * half_spacings.min(axis=1, where=on_beam > 0, initial=on_beam.max(initial=0))
    harmless = np.maximum(_NOISE_MARGIN * model.noise, _FAINT * finest)
    faint = (gains < _FAINT * gain[:, None]) & (gains * powers.sum(axis=2) < harmless[:, None])
    return model.channel * ~faint[:, None]


@kernel
def _plan_mmse_sic(
    channel: Complex, weights: Complex, noise: Real, wanted: int, work: Complex, basis: Complex,
    order: Integer, taps: Complex,
) -> None:  # fmt: skip
    """Ordered MMSE cancellation on ``G F M``: at each step, the stream with the best SINR."""
    responses, left, rows = work[0], work[1], work[2]
    streams, rx = responses.shape
    for block in range(len(channel)):
        total = stream_responses(channel[block], weights[block], responses)
        stream_responses(channel[block], weights[block], left)
        if inner_product(left[wanted], left[wanted]).real <= NULL * total:
            continue
        for step in range(streams):
            mmse_rows(left, noise[block], basis, rows)
            best, best_gain = wanted, 0.0
            for stream in range(streams):
                gain = inner_product(rows[stream], left[stream]).real  # SINR / (1 + SINR)
                if gain > best_gain * (1 + 1e-14):  # a tie goes to the earlier column
                    best, best_gain = stream, gain
            for antenna in range(rx):
                taps[block, step, antenna] = rows[best, antenna].conjugate() * (1 / best_gain)
            order[block, step] = best
            for done in range(step):
                earlier = order[block, done]
                for antenna in range(rx):
                    taps[block, step, rx + earlier] -= (
                        taps[block, step, antenna] * responses[earlier, antenna]
                    )
            if best == wanted:
                break
            for antenna in range(rx):
                left[best, antenna] = 0
