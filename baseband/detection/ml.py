"""``ml``: the nearest point of the joint constellation, and exact LLRs."""

from dataclasses import replace

import numpy as np

from baseband.arrays import Complex, Real
from baseband.detection.detector import Detector, Stages, StreamDetector
from baseband.detection.model import LinearModel
from baseband.detection.search import joint_llrs, nearest_point


class MaximumLikelihood(Detector):
    """``argmin ‖y − H M s‖²`` over all symbol vectors ``s``."""

    name = "ml"
    joint = True

    def prepare(self, model: LinearModel, stream: int, labels_only: bool = False) -> StreamDetector:
        return nearest_point(model, stream)

    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        scale = model.noise[:, None, None] ** -0.5
        responses = (model.channel @ model.weights * scale).swapaxes(1, 2)
        sent_bits = model.bits_per_symbol * model.weights.any(axis=1)
        return joint_llrs(model, received * scale.astype(np.float32), responses, sent_bits, stream)

    def stages(self, model: LinearModel, received: Complex, stream: int) -> Stages:
        """The matched filter's output, and the same with all other streams subtracted."""
        alone = replace(model, weights=model.weights * (np.arange(model.streams) == stream))
        symbols = [nearest_point(each, stream)(received, 0)[1] for each in (alone, model)]
        return symbols, np.full((len(model.noise), 1), -1)
