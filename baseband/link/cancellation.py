"""The symbols that a receiver sees when it cancels only what it has decoded."""

import numpy as np

from baseband.arrays import Integer
from baseband.coding.successive import Decoded, Observation
from baseband.detection.detector import Detection, Detector
from baseband.link.framing import stream_labels
from baseband.modulation.qam import constellation
from baseband.waveform.description import FrameDescription

# A plan may switch a stream off on some carriers, where an unbiased estimate is only scaled noise.
_SWITCHED_OFF = 10.0


def detect_in_turn(
    observed: Observation,
    decoded: Decoded,
    streams: Integer,
    description: FrameDescription,
    number: int,
    detector: Detector,
) -> Detection:
    """Detect each of ``streams`` after subtracting the earlier ones' codewords that passed."""
    vectors, bits_per_symbol = description.layout.vectors, description.bits_per_symbol
    residual = observed.received
    weights = observed.weights.copy()
    found = []
    for stream, data, passed in zip(streams.tolist(), decoded.data, decoded.passed, strict=True):
        model = residual, observed.channel, weights, observed.noise_variance
        found.append(detector(*model, bits_per_symbol, [stream]))
        if stream != streams[-1] and passed.any():
            labels = stream_labels(data, description, number, stream)
            known = np.resize(passed.repeat(vectors // len(passed)), vectors)
            sent = constellation(bits_per_symbol[stream])[labels] * known
            in_blocks = sent.reshape(-1, 1, len(residual)).T
            residual = residual - observed.responses()[..., stream, None] * in_blocks
            weights[..., stream] = 0
    labels = np.hstack([each.labels for each in found])
    symbols = np.hstack([each.symbols for each in found])
    variance = np.hstack([each.variance for each in found])
    return Detection(labels, symbols * (variance < _SWITCHED_OFF)[..., None], variance)
