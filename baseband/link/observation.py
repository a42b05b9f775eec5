"""A demodulated frame as the detectors take it: in blocks of vectors that share one channel.

A block is a subcarrier. Where the receiver follows a channel that moves, each vector is a block of
its own, in the order in which the vectors were sent.
"""

import numpy as np

from baseband.arrays import Integer
from baseband.coding.codewords import split_frame
from baseband.coding.successive import Decoded, Observation
from baseband.detection.detector import Detection, Detector
from baseband.link.framing import stream_labels
from baseband.modulation.qam import constellation
from baseband.waveform.demodulator import Demodulated
from baseband.waveform.description import FrameDescription
from baseband.waveform.layout import FrameLayout

# A plan may switch a stream off on some carriers, where an unbiased estimate is only scaled noise.
_SWITCHED_OFF = 10.0


def in_blocks(frame: Demodulated, description: FrameDescription) -> Observation:
    """``y``, ``G_k F``, ``M`` and the noise of each block."""
    received, weights = frame.received, description.carrier_weights
    noise, rise = frame.noise_variance, frame.payload_noise
    if frame.motion_noise is not None:
        rise = rise * (1 - frame.motion_share) + frame.motion_noise / noise
    if frame.symbol_channels is None:
        return Observation(received, frame.channel, weights, noise, rise)
    # Each symbol is scaled to the same noise, since a detector may take only one variance.
    scale = (rise**-0.5).astype(np.float32)
    channels = frame.symbol_channels * scale[:, None, None, None]
    return Observation(
        in_sent_order(received * scale),
        channels.reshape(-1, *channels.shape[2:]),
        np.tile(weights, (len(scale), 1, 1)),
        noise,
    )


def in_sent_order(values: np.ndarray) -> np.ndarray:
    """``[carriers, rows, symbols]`` with a block for each vector, as ``[vectors, rows, 1]``."""
    return values.transpose(2, 0, 1).reshape(-1, values.shape[1], 1)


def codeword_places(observed: Observation, layout: FrameLayout) -> tuple[Integer, Integer]:
    """The block of each symbol of each codeword, and its place in that block."""
    codewords, symbols = split_frame(layout.vectors)
    vectors = np.arange(codewords * symbols).reshape(codewords, symbols)
    place, block = np.divmod(vectors, len(observed.received))
    return block, place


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


def by_carrier(detection: Detection, layout: FrameLayout) -> Detection:
    """A detection in blocks, as ``[carriers, streams, symbols]``."""
    if len(detection.labels) == len(layout.data):
        return detection
    shape = layout.symbols, len(layout.data), -1
    return Detection(
        detection.labels.reshape(shape).transpose(1, 2, 0),
        detection.symbols.reshape(shape).transpose(1, 2, 0),
        detection.variance.reshape(shape).mean(axis=0),
    )
