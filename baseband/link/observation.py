"""A demodulated frame as the detectors take it: in blocks of vectors that share one channel.

A block is a subcarrier. Where the receiver follows a moving channel, each vector is a block, in the
order of sending. Frames that are detected together put their blocks one after another.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from baseband.arrays import Integer
from baseband.coding.codewords import split_frame
from baseband.coding.successive import Decoded
from baseband.detection.detector import Detection, Detector, FunctionDetector
from baseband.detection.observation import Observation
from baseband.link.framing import stream_labels
from baseband.modulation.qam import constellation
from baseband.waveform.demodulator import Demodulated
from baseband.waveform.description import FrameDescription
from baseband.waveform.layout import FrameLayout

# A plan may switch a stream off on some carriers. An unbiased estimate there is only scaled noise,
# with a variance above this.
_SWITCHED_OFF = 10.0

# A frame's place in its batch, the frame, and its description.
Member = tuple[int, Demodulated, FrameDescription]


def detected_together(
    frames: Sequence[Demodulated | None],
    descriptions: Sequence[FrameDescription],
    users: Sequence[Sequence[int]],
    detector: Detector,
) -> list[tuple[int, list[Member]]]:
    """Each user, with the frames that one call of the detector can take.

    A frame goes alone if it is coded, if its channel is followed, or if the detector is a plug-in.
    """
    groups: dict[tuple[int, object], list[Member]] = {}
    for at, (frame, description) in enumerate(zip(frames, descriptions, strict=True)):
        if frame is None:
            continue
        followed = frame.symbol_channels is not None
        alone = description.coded or followed or isinstance(detector, FunctionDetector)
        for user in users[at]:
            key = at if alone else description.stream_roles
            groups.setdefault((user, key), []).append((at, frame, description))
    return [(user, members) for (user, _), members in groups.items()]


def joined_blocks(members: Sequence[Member]) -> Observation:
    """``in_blocks`` of all the frames. With several, there is a noise variance for each block."""
    parts = [in_blocks(frame, description) for _, frame, description in members]
    if len(parts) == 1:
        return parts[0]
    noise: Any = np.repeat([part.noise_variance for part in parts], len(parts[0].received))
    return Observation(
        np.concatenate([part.received for part in parts]),
        np.concatenate([part.channel for part in parts]),
        np.concatenate([part.weights for part in parts]),
        noise,
    )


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
    channels = channels.reshape(-1, *channels.shape[2:])
    return Observation(in_sent_order(received * scale), channels, weights, noise)


def in_sent_order(values: np.ndarray) -> np.ndarray:
    """``[carriers, rows, symbols]`` with a block for each vector, as ``[vectors, rows, 1]``."""
    return values.transpose(2, 0, 1).reshape(-1, values.shape[1], 1)


@lru_cache(maxsize=16)
def codeword_places(vectors: int, blocks: int) -> tuple[Integer, Integer]:
    """The block of each symbol of each codeword, and its place in that block."""
    codewords, symbols = split_frame(vectors)
    place, block = np.divmod(np.arange(codewords * symbols).reshape(codewords, symbols), blocks)
    return block, place


def detect_in_turn(
    observed: Observation,
    decoded: Decoded,
    streams: Integer,
    description: FrameDescription,
    number: int,
    detector: Detector,
) -> Detection:
    """Detect each of ``streams`` after subtracting the earlier streams' codewords that passed."""
    vectors, bits_per_symbol = description.layout.vectors, description.bits_per_symbol
    found = []
    for stream, data, passed in zip(streams.tolist(), decoded.data, decoded.passed, strict=True):
        found.append(detector.detection_of(observed, bits_per_symbol, stream))
        if stream != streams[-1] and passed.any():
            labels = stream_labels(data, description, number, stream)
            known = np.resize(passed.repeat(vectors // len(passed)), vectors)
            sent = constellation(bits_per_symbol[stream]).take(labels) * known
            by_block = sent.reshape(-1, 1, len(observed.received)).T
            residual = observed.received - observed.responses[..., stream, None] * by_block
            observed = observed.without(np.arange(len(bits_per_symbol)) == stream, residual)
    labels = np.concatenate([each.labels for each in found], axis=1)
    symbols = np.concatenate([each.symbols for each in found], axis=1)
    variance = np.concatenate([each.variance for each in found], axis=1)
    symbols[variance >= _SWITCHED_OFF] = 0
    return Detection(labels, symbols, variance)


def by_frame(detection: Detection, frames: int, layout: FrameLayout) -> list[Detection]:
    """The detection of ``joined_blocks``, as ``[carriers, streams, symbols]`` for each frame."""
    if frames == 1:
        return [by_carrier(detection, layout)]
    fields = detection.labels, detection.symbols, detection.variance
    return list(map(Detection, *(each.reshape(frames, -1, *each.shape[1:]) for each in fields)))


def by_carrier(detection: Detection, layout: FrameLayout) -> Detection:
    """The detection of one frame's blocks, as ``[carriers, streams, symbols]``."""
    if len(detection.labels) == len(layout.data):
        return detection
    shape = layout.symbols, len(layout.data), -1
    return Detection(
        detection.labels.reshape(shape).transpose(1, 2, 0),
        detection.symbols.reshape(shape).transpose(1, 2, 0),
        detection.variance.reshape(shape).mean(axis=0),
    )
