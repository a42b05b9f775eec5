"""A demodulated frame as the detectors take it: in blocks of vectors that share one channel.

A block is a subcarrier. With perfect CSI on a channel that moves, each vector is a block of its
own, in the order in which the vectors were sent.
"""

import numpy as np

from baseband.arrays import Integer
from baseband.coding.successive import Observation
from baseband.detection.detector import Detection
from baseband.link.framing import codeword_elements
from baseband.waveform.demodulator import Demodulated
from baseband.waveform.description import FrameDescription
from baseband.waveform.layout import FrameLayout


def in_blocks(frame: Demodulated, description: FrameDescription) -> Observation:
    """``y``, ``G_k F``, ``M`` and the noise of each block."""
    received, weights = frame.received, description.carrier_weights
    if frame.symbol_channels is None:
        return Observation(
            received, frame.channel, weights, frame.noise_variance, frame.payload_noise
        )
    _, antennas, symbols = received.shape
    return Observation(
        received.transpose(2, 0, 1).reshape(-1, antennas, 1),
        np.concatenate(frame.symbol_channels),
        np.tile(weights, (symbols, 1, 1)),
        frame.noise_variance,
    )


def codeword_places(observed: Observation, layout: FrameLayout) -> tuple[Integer, Integer]:
    """The block of each symbol of each codeword, and its place in that block."""
    carrier, symbol = codeword_elements(layout)
    place, block = np.divmod(symbol * len(layout.data) + carrier, len(observed.received))
    return block, place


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
