"""A user filters against the streams of other user groups, and never cancels them.

Those streams count as Gaussian noise. A filter makes the total noise white again. Any detector then
works on the ``y = H M s + w`` of the user's group alone.
"""

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Complex, Integer, Real
from baseband.detection.detector import Detector, Stages, StreamDetector
from baseband.detection.model import LinearModel, linear_model


def rejection_filter(interference: Complex, noise_variance: ArrayLike = 1.0) -> Complex:
    """``W`` with ``Wᴴ W = (I + E Eᴴ / σ²)⁻¹``, for the responses ``E``, ``[..., rx, streams]``.

    ``W (E s + w)`` is white, with the variance ``σ²``. ``E Eᴴ`` is not formed, since at a high SNR
    its rounding error would be larger than the noise.
    """
    rows = interference.conj().mT / np.sqrt(noise_variance)[..., None, None]
    rx = rows.shape[-1]
    identity = np.broadcast_to(np.eye(rx), (*rows.shape[:-2], rx, rx))
    triangle = np.asarray(np.linalg.qr(np.concatenate([rows, identity], axis=-2), mode="r"))
    return np.linalg.inv(triangle).conj().mT


def within_groups(detector: Detector, groups: ArrayLike | None, owners: ArrayLike) -> Detector:
    """The detector for a plan with each user's group, if there are groups, and each stream's owner.

    The plans of a batch all send a given stream from the same cluster, so any one of them will do.
    """
    if groups is None:
        return detector
    return GroupDetector(detector, np.asarray(groups)[np.asarray(owners)])


class GroupDetector(Detector):
    """Shows another detector only the beams and streams of the wanted stream's cluster."""

    clusters: Integer

    def __init__(self, detector: Detector, clusters: Integer) -> None:
        self.name, self.joint, self.clusters = detector.name, detector.joint, clusters
        self._detector = detector

    def prepare(self, model: LinearModel, stream: int, labels_only: bool = False) -> StreamDetector:
        filters, group, streams = self._group(model, stream)
        detector = self._detector.prepare(group, streams.index(stream), labels_only)
        return lambda y, first: detector(filters[first : first + len(y)] @ y, first)

    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        filters, group, streams = self._group(model, stream)
        return self._detector.llrs(group, filters @ received, streams.index(stream))

    def stages(self, model: LinearModel, received: Complex, stream: int) -> Stages | None:
        filters, group, streams = self._group(model, stream)
        stages = self._detector.stages(group, filters @ received, streams.index(stream))
        if stages is None:
            return None
        symbols, cancelled = stages
        return symbols, np.where(cancelled < 0, -1, np.take(streams, cancelled))

    def _group(self, model: LinearModel, stream: int) -> tuple[Complex, LinearModel, list[int]]:
        """The filters ``W``, the model after them, and the streams that are in that model."""
        inside = self.clusters == self.clusters[stream]
        others = model.weights[:, :, ~inside]
        filters = rejection_filter(model.channel @ others, model.noise)
        beams = ~np.asarray(others.any(axis=(0, 2)))
        scale = len(np.unique(self.clusters)) ** 0.5  # the cluster's share of the power counts as 1
        channel = filters @ model.channel[:, :, beams] / scale
        weights = model.weights[:, beams][:, :, inside] * scale
        group = linear_model(channel, weights, model.noise, model.bits_per_symbol[inside])
        return filters.astype(np.complex64), group, np.flatnonzero(inside).tolist()
