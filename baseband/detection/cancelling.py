"""What ``sic`` and ``mmse-sic`` share. They differ only in the steps that they plan."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from baseband.arrays import Bits, Complex, Integer, Real
from baseband.detection.detector import Detector, Stages, StreamDetector
from baseband.detection.model import LinearModel
from baseband.detection.soft import cancelling_llrs
from baseband.detection.steps import SicSteps, step_detector


class CancellingDetector(Detector):
    """Filters, slices and subtracts."""

    cancelling = True

    @abstractmethod
    def _plan(self, model: LinearModel, wanted: int) -> SicSteps:
        """The steps to one stream."""

    def steps(self, model: LinearModel, wanted: int) -> SicSteps:
        return model.once((self.name, wanted), lambda: self._plan(model, wanted))

    def prepare(self, model: LinearModel, stream: int) -> StreamDetector:
        return step_detector(model, self.steps(model, stream), stream)

    def decisions(self, model: LinearModel, stream: int) -> Callable[[Complex, int], Bits]:
        detector = step_detector(model, self.steps(model, stream), stream, labels_only=True)
        return lambda received, first: detector(received, first)[0]

    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        return cancelling_llrs(model, received, partial(self.steps, model), stream)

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
