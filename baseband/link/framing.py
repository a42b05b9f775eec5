"""How each stream's bits are placed in a frame. Receivers know this, but not the data."""

from functools import lru_cache

import numpy as np

from baseband.arrays import Bits
from baseband.coding.codewords import StreamCode, data_bits, split_frame
from baseband.modulation.qam import bits_to_labels
from baseband.waveform.description import FrameDescription
from baseband.waveform.layout import known_bits


@lru_cache(maxsize=4)
def stream_codes(description: FrameDescription, number: int) -> list[StreamCode]:
    """How each stream is coded in data frame ``number``, which counts from 0."""
    codewords, symbols = split_frame(description.layout.vectors)
    streams = zip(description.code_rates, description.bits_per_symbol, strict=True)
    codes = []
    for stream, (rate, bits) in enumerate(streams):
        scrambling = known_bits(
            f"lsa-pdma scrambling {number} {stream}", codewords * symbols * bits
        )
        codes.append(StreamCode.at_rate(rate, bits, scrambling.reshape(codewords, -1)))
    return codes


def data_shape(description: FrameDescription, stream: int) -> tuple[int, ...]:
    """What a stream carries in a frame: ``[bits]``, or with a code ``[codewords, data bits]``."""
    vectors, bits = description.layout.vectors, description.bits_per_symbol[stream]
    if not description.coded:
        return (vectors * bits,)
    codewords, symbols = split_frame(vectors)
    return codewords, data_bits(symbols, bits, description.code_rates[stream])


def stream_labels(data: Bits, description: FrameDescription, number: int, stream: int) -> Bits:
    """The QAM labels ``[vectors]`` that carry one stream's data."""
    if not description.coded:
        return bits_to_labels(data, description.bits_per_symbol[stream])
    coded = stream_codes(description, number)[stream].encode(data).ravel()
    return np.resize(coded, description.layout.vectors)  # the few left over repeat the first
