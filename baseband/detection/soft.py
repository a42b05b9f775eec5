"""Calibrated LLRs for the cancelling detectors.

LLRs that trust each cancellation are too sure where one went wrong, and LLRs that take a strong
QAM interferer for Gaussian noise are too timid. So each other stream is treated in one of 3 ways:

- a decision of the detector whose eye is wide open is subtracted;
- a stream that stands out of the noise is summed over, symbol by symbol;
- the rest, and the weakest of those when there are too many, count as Gaussian noise.
"""

from collections.abc import Callable

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real
from baseband.detection.model import LinearModel
from baseband.detection.search import joint_llrs
from baseband.detection.spatial_filter import whitener
from baseband.detection.steps import SicSteps, step_detector
from baseband.modulation.qam import constellation, half_spacing

# The cancelling detectors sum over at most this many bits of other streams.
_SUMMED_BITS = 10
# Below this ratio to the noise, a stream counts as Gaussian.
_FAINT = 0.25
# A decision is safe when the worst interference leaves this many standard deviations of noise.
_SAFE_MARGIN = 5.0


def cancelling_llrs(
    model: LinearModel, received: Complex, steps_to: Callable[[int], SicSteps], wanted: int
) -> Real:
    """LLRs, ``[blocks, vectors, symbol_bits]``, from what the detector's filters let through."""
    steps = steps_to(wanted)
    remaining = received
    responses = model.channel @ model.weights
    for stream in np.setdiff1d(steps.order, (-1, wanted)).tolist():
        earlier = steps_to(stream)
        safe = (steps.order == stream).any(axis=1) & _is_safe(model, earlier, stream)
        if safe.any():
            labels = step_detector(model, earlier, stream, labels_only=True)(received, 0)[0]
            decided = constellation(int(model.bits_per_symbol[stream]))[labels]
            known = responses[:, :, stream] * safe[:, None]
            remaining = remaining - known.astype(np.complex64)[:, :, None] * decided[:, None, :]
            responses[safe, :, stream] = 0
    view = _filter_space(steps, model.rx) * model.noise[:, None, None] ** -0.5
    responses = view @ responses
    summed = _summed_streams(responses, model.bits_per_symbol, wanted)
    gaussian = responses * ~summed[:, None, :]
    whiten = whitener(gaussian @ gaussian.conj().swapaxes(1, 2))
    return joint_llrs(
        model,
        (whiten @ view).astype(np.complex64) @ remaining,
        (whiten @ (responses * summed[:, None, :])).swapaxes(1, 2),
        model.bits_per_symbol * summed,
        wanted,
    )


def _filter_space(steps: SicSteps, rx: int) -> Complex:
    """The projection, ``[blocks, rx, rx]``, onto all that the steps' filters look at."""
    rows = steps.taps[:, :, :rx]
    rows = rows / np.maximum(np.linalg.norm(rows, axis=2, keepdims=True), 1e-300)
    strengths, vectors = np.linalg.eigh(rows.conj().swapaxes(1, 2) @ rows)
    vectors = vectors * (strengths > 1e-12)[:, None, :]
    return vectors @ vectors.conj().swapaxes(1, 2)


def _is_safe(model: LinearModel, steps: SicSteps, wanted: int) -> Mask:
    """For each block, whether every decision up to ``wanted`` is almost certainly right."""
    rx = model.rx
    own = steps.order == wanted
    output = (steps.taps * own[:, :, None]).sum(axis=1, keepdims=True)
    taps = np.where(own[:, :, None], output, steps.taps)
    residue = taps[:, :, :rx] @ model.channel @ model.weights + taps[:, :, rx:]
    residue -= steps.order[:, :, None] == np.arange(model.streams)
    margin = half_spacing(model.bits_per_symbol)
    outermost = margin * (2 ** ((model.bits_per_symbol + 1) // 2) - 1)
    worst = (abs(residue.real) + abs(residue.imag)) @ outermost
    deviation = np.linalg.norm(taps[:, :, :rx], axis=2) * np.sqrt(model.noise / 2)[:, None]
    open_eye = margin[steps.order] - worst > _SAFE_MARGIN * deviation
    return np.logical_and(own.any(axis=1), (open_eye | (steps.order < 0)).all(axis=1))


def _summed_streams(responses: Complex, bits_per_symbol: Integer, wanted: int) -> Mask:
    """``[blocks, streams]``: the wanted stream, and the strongest others that fit the budget."""
    strength = (abs(responses) ** 2).sum(axis=1)
    strength[:, wanted] = 0
    ranking = np.argsort(-strength, axis=1, kind="stable")
    fits = np.empty(strength.shape, dtype=bool)
    np.put_along_axis(
        fits, ranking, bits_per_symbol[ranking].cumsum(axis=1) <= _SUMMED_BITS, axis=1
    )
    summed = fits & (strength > _FAINT)
    summed[:, wanted] = True
    return summed
