"""What ``sic`` and ``mmse-sic`` share. They differ only in the steps that they plan.

LLRs that trust each cancellation are too large after a wrong decision. LLRs that treat a strong QAM
interferer as Gaussian noise are too small. So each other stream is treated in one of three ways:

- If its eye is wide open, the detector's decision is subtracted.
- If it is above the noise, the likelihood is summed over its symbols, for the strongest streams.
- Otherwise it counts as Gaussian noise.
"""

from abc import abstractmethod

import numpy as np

from baseband.arrays import Complex, Integer, Mask, Real
from baseband.detection.detector import Detector, Stages, StreamDetector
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


class CancellingDetector(Detector):
    """Filters, slices and subtracts."""

    cancelling = True

    @abstractmethod
    def _plan(self, model: LinearModel, wanted: int) -> SicSteps:
        """The steps to one stream."""

    def steps(self, model: LinearModel, wanted: int) -> SicSteps:
        return model.once((self.name, wanted), lambda: self._plan(model, wanted))

    def prepare(self, model: LinearModel, stream: int, labels_only: bool = False) -> StreamDetector:
        return step_detector(model, self.steps(model, stream), stream, labels_only=labels_only)

    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        """LLRs from what the detector's filters let through."""
        steps = self.steps(model, stream)
        remaining = received
        responses = model.channel @ model.weights
        for other in np.setdiff1d(steps.order, (-1, stream)).tolist():
            earlier = self.steps(model, other)
            safe = (steps.order == other).any(axis=1) & _is_safe(model, earlier, other)
            if safe.any():
                labels = self.decisions(model, other)(received, 0)
                decided = constellation(int(model.bits_per_symbol[other]))[labels]
                known = responses[:, :, other] * safe[:, None]
                remaining = remaining - known.astype(np.complex64)[:, :, None] * decided[:, None, :]
                responses[safe, :, other] = 0
        view = _filter_space(steps, model.rx) * model.noise[:, None, None] ** -0.5
        responses = view @ responses
        summed = _summed_streams(responses, model.bits_per_symbol, stream)
        gaussian = responses * ~summed[:, None, :]
        whiten = whitener(gaussian @ gaussian.conj().swapaxes(1, 2))
        return joint_llrs(
            model,
            (whiten @ view).astype(np.complex64) @ remaining,
            (whiten @ (responses * summed[:, None, :])).swapaxes(1, 2),
            model.bits_per_symbol * summed,
            stream,
        )

    def stages(self, model: LinearModel, received: Complex, stream: int) -> Stages:
        order, taps = self.steps(model, stream)
        cancelled = _cancelled_streams(order, stream, by_column=self.in_stream_order)
        symbols = []
        for stage in range(cancelled.shape[1] + 1):
            # The wanted stream's steps leave in the streams that later stages cancel.
            pending = (cancelled[:, stage:, None] == np.arange(model.streams)).any(axis=1)
            left_in = (order == stream)[:, :, None] & pending[:, None, :]
            so_far = SicSteps(order, taps.copy())
            so_far.taps[:, :, model.rx :][left_in] = 0
            symbols.append(step_detector(model, so_far, stream)(received, 0)[1])
        return symbols, cancelled


def _cancelled_streams(order: Integer, wanted: int, *, by_column: bool) -> Integer:
    """The other streams of each block's steps, once each, padded with −1."""
    cancelled = np.full(order.shape, -1)
    most = 0
    for block, steps in enumerate(order.tolist()):
        streams = [stream for stream in dict.fromkeys(steps) if stream not in (-1, wanted)]
        cancelled[block, : len(streams)] = sorted(streams) if by_column else streams
        most = max(most, len(streams))
    return cancelled[:, :most]


def _filter_space(steps: SicSteps, rx: int) -> Complex:
    """The projection, ``[blocks, rx, rx]``, onto the span of the steps' filters."""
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
