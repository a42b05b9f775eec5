"""The transmit chain, from bits to samples."""

from collections.abc import Sequence

import numpy as np

from baseband.arrays import Bits, Complex
from baseband.link.framing import stream_labels
from baseband.modulation.qam import constellation
from baseband.waveform.description import FrameDescription
from baseband.waveform.header import FrameHeader
from baseband.waveform.modulator import ofdm_frame, onto_carriers, with_beam_pilots


def transmit(
    data: Sequence[Bits], beams: Complex, description: FrameDescription, header: FrameHeader
) -> Complex:
    """One data frame, ``[tx_ports, length]``, with unit power on each occupied subcarrier.

    Args:
        data: What each stream carries, shaped as ``data_shape`` says.
        beams: ``F``, ``[carriers, tx_ports, beams]``.
    """
    layout, bits_per_symbol = description.layout, description.bits_per_symbol
    weights = description.carrier_weights.astype(np.complex64)

    # Encode each stream, and map it to QAM: s
    labels = [stream_labels(bits, description, header.number, i) for i, bits in enumerate(data)]
    symbols = [constellation(bits_per_symbol[i]).take(each) for i, each in enumerate(labels)]
    streams = onto_carriers(np.array(symbols), layout)

    # Superpose the streams on the beams by the pattern, equation (4): t = M s
    on_beams = with_beam_pilots(weights @ streams, layout)

    # Form the beams, equation (2): x = F t
    on_ports = beams.astype(np.complex64) @ on_beams

    return ofdm_frame(on_ports, layout, header)
