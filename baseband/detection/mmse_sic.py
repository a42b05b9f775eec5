"""``mmse-sic``: ordered MMSE cancellation on ``G F M``."""

from baseband.arrays import Complex
from baseband.detection.cancelling import CancellingDetector
from baseband.detection.faint_beams import without_faint_beams
from baseband.detection.model import LinearModel, ModelArrays, workspace
from baseband.detection.steps import SicSteps, empty_steps
from baseband.kernels.jit import kernel
from baseband.kernels.solves import NULL, inner_product, mmse_rows, stream_responses


class MmseSic(CancellingDetector):
    """Decide the stream with the best MMSE SINR, subtract it, and go on until the wanted one."""

    name = "mmse-sic"

    def _plan(self, model: LinearModel, wanted: int) -> SicSteps:
        steps = empty_steps(model, model.streams)
        model = without_faint_beams(model, wanted, noise_margin=2.0, least_snr=0.0)
        work = workspace(3, model.streams, model.rx)
        basis = workspace(model.rx, model.streams + model.rx)
        _plan_mmse_sic(model.arrays, wanted, work, basis, steps)
        return steps


@kernel
def _plan_mmse_sic(
    model: ModelArrays, wanted: int, work: Complex, basis: Complex, steps: SicSteps
) -> None:
    """Fill ``steps``. ``left`` holds the responses of the streams that are not yet cancelled."""
    channel, weights, noise, _ = model
    order, taps = steps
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
