"""``sic``, the paper's detector: equations (6) to (10)."""

import numpy as np

from baseband.arrays import Complex, Real
from baseband.detection.cancelling import CancellingDetector
from baseband.detection.faint_beams import without_faint_beams
from baseband.detection.model import LinearModel
from baseband.detection.spatial_filter import beam_filters
from baseband.detection.steps import SicSteps, empty_steps
from baseband.kernels.jit import kernel
from baseband.kernels.solves import NULL, inner_product, power


class Sic(CancellingDetector):
    """After the filter (6), on each of a stream's beams, slice and subtract the earlier streams.

    Then combine the beams by their SINR, ``γ = p / (1/h² + Σ later p)`` of equation (10).
    """

    name = "sic"
    in_stream_order = True

    def _plan(self, model: LinearModel, wanted: int) -> SicSteps:
        # One step for each stream up to the wanted one, on each of the wanted stream's beams.
        used = np.asarray(model.weights.any(axis=0))[:, : wanted + 1]
        steps = empty_steps(model, int(used[used[:, wanted]].sum()))
        # At this SNR noise alone causes almost no error: Q(√50) is 1e-12. At a lower SNR a faint
        # beam still helps a little, and the detector stays exactly the paper's.
        model = without_faint_beams(model, wanted, noise_margin=0.0, least_snr=25.0)
        filters = model.once("filters", lambda: beam_filters(model))
        _plan_sic(model.channel, model.weights, model.noise, filters, wanted, steps)
        return steps


@kernel(fastmath=True)
def _plan_sic(
    channel: Complex, weights: Complex, noise: Real, filters: Complex, wanted: int, steps: SicSteps
) -> None:
    """Fill ``steps``. ``filters`` are the columns of ``V``, ``[blocks, beams, rx]``."""
    order, taps = steps
    blocks, rx, beams = channel.shape
    for block in range(blocks):
        step = 0
        total_sinr = 0.0
        for beam in range(beams):
            amplitudes, row = weights[block, beam], filters[block, beam]
            if amplitudes[wanted] == 0:
                continue
            gain, leakage = 0j, 0.0
            for other in range(beams):
                response = 0j
                for antenna in range(rx):
                    response += row[antenna].conjugate() * channel[block, antenna, other]
                if other == beam:
                    gain = response
                else:
                    leakage += power(response)
            if power(gain) <= NULL * leakage:
                continue
            # 1 / h² of equation (8), and from it the SINR of equation (10).
            floor = (leakage + noise[block] * inner_product(row, row).real) / power(gain)
            for later in range(wanted + 1, len(amplitudes)):
                floor += power(amplitudes[later])
            sinr = power(amplitudes[wanted]) / floor
            total_sinr += sinr
            for stream in range(wanted + 1):
                if amplitudes[stream] == 0:
                    continue
                share = sinr if stream == wanted else 1.0
                scale = amplitudes[stream].conjugate() * (share / power(amplitudes[stream]))
                unbiased = scale * gain.conjugate() * (1 / power(gain))
                for antenna in range(rx):
                    taps[block, step, antenna] = row[antenna].conjugate() * unbiased
                for earlier in range(stream):
                    taps[block, step, rx + earlier] = -amplitudes[earlier] * scale
                order[block, step] = stream
                step += 1
        for done in range(step):
            if order[block, done] == wanted:
                for tap in range(taps.shape[2]):
                    taps[block, done, tap] *= 1 / total_sinr
