"""The table of detectors, and ``detect``."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from baseband.arrays import Integer
from baseband.detection.detector import Detection, Detector
from baseband.detection.ml import MaximumLikelihood
from baseband.detection.mmse_sic import MmseSic
from baseband.detection.sic import Sic
from baseband.errors import InputError

DETECTORS: dict[str, Detector] = {
    detector.name: detector for detector in (Sic(), MmseSic(), MaximumLikelihood())
}


def detect(
    received: ArrayLike,
    channel: ArrayLike,
    weights: ArrayLike,
    noise_variance: ArrayLike,
    widths: Sequence[int] | Integer,
    wanted: Sequence[int] | Integer,
    detector: str = "sic",
    *,
    soft: bool = False,
) -> Detection:
    """Detect the wanted streams of ``s`` in ``y = H M s + w``. Leading axes broadcast.

    - ``"sic"`` is the paper's receiver. It applies the filter of equation (6). On each beam of the
      stream, it slices and subtracts the earlier streams. It then combines the beams by SINR (10).
    - ``"mmse-sic"`` is ordered MMSE cancellation on ``H M``, best SINR first.
    - ``"ml"`` takes the nearest point of the joint constellation.

    Args:
        received: ``y``, ``[..., rx, vectors]``.
        channel: ``H = G_k F``, ``[..., rx, beams]``.
        weights: ``M``, ``[..., beams, streams]``, in the order of cancellation. A column of
            zeros is a stream that is not sent, or that the caller has already subtracted.
        noise_variance: The variance of ``w`` at one antenna, a number or ``[...]``.
        widths: Bits per symbol for each stream: 1, 2, 4, 6 or 8.
        wanted: The streams to return, counted from 0.
        detector: ``"sic"``, ``"mmse-sic"`` or ``"ml"``.
        soft: Also give LLRs. They account for wrong cancellations, so their signs can have fewer
            errors than ``labels``.

    Returns:
        The labels, symbol estimates and any LLRs of the ``wanted`` streams.

    >>> import numpy as np
    >>> weights = [[0.8**0.5, 0.2**0.5]]
    >>> received = np.dot(weights, [[1 + 1j], [-1 + 1j]]) / 2**0.5
    >>> detect(received, [[1]], weights, 0.01, widths=[2, 2], wanted=[0, 1]).labels.tolist()
    [[0], [2]]
    """
    if detector not in DETECTORS:
        raise InputError(f"detector is {detector!r}; use one of {', '.join(DETECTORS)}")
    return DETECTORS[detector](
        received, channel, weights, noise_variance, widths, wanted, soft=soft
    )
