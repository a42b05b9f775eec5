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
    """Detect each of ``streams``, less the codewords of those before it that passed their CRC."""
    layout, bits_per_symbol = description.layout, description.bits_per_symbol
    residual, weights, found = observed.received, observed.weights.copy(), []
    for stream, data, passed in zip(streams.tolist(), decoded.data, decoded.passed, strict=True):
        model = residual, observed.channel, weights, observed.noise_variance
        found.append(detector(*model, bits_per_symbol, [stream]))
        if stream != streams[-1] and passed.any():
            known = np.resize(passed.repeat(layout.vectors // len(passed)), layout.vectors)
            symbols = constellation(bits_per_symbol[stream])[
                stream_labels(data, description, number, stream)
            ]
            sent = (symbols * known).reshape(-1, 1, len(residual)).T
            residual = residual - observed.responses()[..., stream, None] * sent
            weights[..., stream] = 0
    parts = zip(*([each.labels, each.symbols, each.variance] for each in found), strict=True)
    labels, symbols, variance = (np.concatenate(part, axis=1) for part in parts)
    return Detection(labels, symbols * (variance < _SWITCHED_OFF)[..., None], variance)
