"""The linear MMSE receiver, which takes all other streams for Gaussian noise.

An adaptive link chooses its rates for this receiver, and cancels whole codewords around it.
"""

import numpy as np

from baseband.arrays import Complex, Real, squared
from baseband.detection.detector import Detector, StreamDetector
from baseband.detection.ml import MaximumLikelihood
from baseband.detection.model import LinearModel, linear_model
from baseband.detection.spatial_filter import whitener

_ALONE = MaximumLikelihood()


class LinearMmse(Detector):
    """Filter the stream into ``z = √SINR · s + w``, and detect it there by itself."""

    name = "mmse"

    def prepare(self, model: LinearModel, stream: int) -> StreamDetector:
        filters, scalar = _filtered(model, stream)
        detector = _ALONE.prepare(scalar, 0)
        return lambda y, first: detector(filters[first : first + len(y)] @ y, first)

    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        filters, scalar = _filtered(model, stream)
        return _ALONE.llrs(scalar, filters @ received, 0)


def _filtered(model: LinearModel, stream: int) -> tuple[Complex, LinearModel]:
    """The filters ``[blocks, 1, rx]``, and the model of what comes out of them."""

    def compute() -> tuple[Complex, LinearModel]:
        deviation = np.sqrt(model.noise)[:, None, None]
        responses = model.channel @ model.weights / deviation
        others = np.delete(responses, stream, axis=2)
        whiten = whitener(others @ others.conj().mT)
        own = whiten @ responses[:, :, stream, None]
        gain = np.sqrt(squared(own).sum(axis=1, keepdims=True))
        filters = own.conj().mT @ whiten / (deviation * np.maximum(gain, 1e-30))
        scalar = linear_model(gain, np.ones((1, 1)), 1.0, model.bits_per_symbol[[stream]])
        return filters.astype(np.complex64), scalar

    return model.once((LinearMmse.name, stream), compute)
