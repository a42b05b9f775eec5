"""A user filters against the streams of other user groups, and never cancels them.

Those streams count as Gaussian noise. After a filter that makes all the noise white again, any
detector works on the group's own ``y = H M s + w``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Bits, Complex, Integer
from baseband.detection.detector import (
    Detection,
    Detector,
    Stages,
    StreamDetector,
    WrappingDetector,
)
from baseband.detection.model import LinearModel, linear_model


def rejection_filter(interference: Complex, noise_variance: ArrayLike = 1.0) -> Complex:
    """``W`` with ``Wᴴ W = (I + E Eᴴ / σ²)⁻¹``, for the responses ``E``, ``[..., rx, streams]``.

    ``W (E s + w)`` is white, with the variance ``σ²``. ``E Eᴴ`` is not formed, since at a high SNR
    its rounding would be larger than the noise.
    """
    rows = interference.conj().mT / np.sqrt(noise_variance)[..., None, None]
    rx = rows.shape[-1]
    identity = np.broadcast_to(np.eye(rx), (*rows.shape[:-2], rx, rx))
    triangle = np.asarray(np.linalg.qr(np.concatenate([rows, identity], axis=-2), mode="r"))
    return np.linalg.inv(triangle).conj().mT


class _Group(NamedTuple):
    """One group's part of a model.

    Attributes:
        filters: ``W``, ``[blocks, rx, rx]``.
        model: What comes out of the filters, with only the cluster's beams and the ``streams``.
    """

    filters: Complex
    model: LinearModel
    streams: list[int]


class GroupDetector(WrappingDetector):
    """A detector for several clusters, each with an equal run of the beams.

    The detector inside sees only the streams that the wanted stream's cluster sends.
    """

    def __init__(self, detector: Detector, clusters: int) -> None:
        self.name = detector.name
        self.joint = detector.joint
        self.cancelling = detector.cancelling
        self.in_stream_order = detector.in_stream_order
        self._detector = detector
        self._clusters = clusters

    def __call__(
        self,
        received: ArrayLike,
        channel: ArrayLike,
        weights: ArrayLike,
        noise_variance: ArrayLike,
        bits_per_symbol: Sequence[int] | Integer,
        wanted: Sequence[int] | Integer,
        *,
        soft: bool = False,
    ) -> Detection:
        """The ``wanted`` streams are of one group, and the arrays have one axis of blocks."""
        whole = linear_model(channel, weights, noise_variance, bits_per_symbol, np.shape(received))
        wanted = np.ravel(wanted).tolist()
        filters, model, streams = self._group(whole, wanted)
        places = [streams.index(stream) for stream in wanted]
        return self._detector(filters @ whole.blocks_of(received), *model.arrays, places, soft=soft)

    def prepare(self, model: LinearModel, stream: int) -> StreamDetector:
        filters, own, streams = self._group(model, [stream])
        detector = self._detector.prepare(own, streams.index(stream))
        return lambda y, first: detector(filters[first : first + len(y)] @ y, first)

    def decisions(self, model: LinearModel, stream: int) -> Callable[[Complex, int], Bits]:
        filters, own, streams = self._group(model, [stream])
        detector = self._detector.decisions(own, streams.index(stream))
        return lambda y, first: detector(filters[first : first + len(y)] @ y, first)

    def stages(self, model: LinearModel, received: Complex, stream: int) -> Stages | None:
        filters, own, streams = self._group(model, [stream])
        stages = self._detector.stages(own, filters @ received, streams.index(stream))
        if stages is None:
            return None
        symbols, cancelled = stages
        return symbols, np.where(cancelled < 0, -1, np.take(streams, cancelled))

    def _group(self, model: LinearModel, wanted: list[int]) -> _Group:
        """The group of the ``wanted`` streams. Its cluster's share of the power counts as 1."""
        size = model.weights.shape[1] // self._clusters
        carrying = np.asarray(model.weights[:, :, wanted].any(axis=2))
        beams = carrying.argmax(axis=1)[:, None] // size * size + np.arange(size)
        weights = np.take_along_axis(model.weights, beams[:, :, None], axis=1)
        weights[~carrying.any(axis=1)] = 0
        in_group = np.asarray(weights.any(axis=1))
        others = model.channel @ (model.weights * ~in_group[:, None])
        filters = rejection_filter(others, model.noise)
        channel = filters @ np.take_along_axis(model.channel, beams[:, None], axis=2)
        streams = np.union1d(np.flatnonzero(in_group.any(axis=0)), wanted).tolist()
        scale = self._clusters**0.5
        bits_per_symbol = model.bits_per_symbol[streams]
        own = linear_model(
            channel / scale, weights[:, :, streams] * scale, model.noise, bits_per_symbol
        )
        return _Group(filters.astype(np.complex64), own, streams)
