"""The receive chain, from samples to bits. It never sees what was sent."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from baseband.arrays import Complex, Integer
from baseband.coding.successive import Decoded, decode_streams
from baseband.detection.detector import Detection
from baseband.link.framing import stream_codes
from baseband.link.observation import by_carrier, codeword_places, detect_in_turn, in_blocks
from baseband.scenario.parts import Receiver
from baseband.waveform.demodulator import Demodulated, demodulate_data
from baseband.waveform.description import FrameDescription
from baseband.waveform.moving_channel import MovingChannel
from baseband.waveform.sync import Sync


@dataclass(frozen=True, eq=False)
class ReceivedFrame:
    """One frame as one user received it.

    Attributes:
        streams: The streams that it decodes, in the order of ``detection`` and ``decoded``.
        detection: Its labels are the bits of a link without a code.
        decoded: The data of a coded link.
    """

    demodulated: Demodulated
    streams: Integer
    detection: Detection
    decoded: Decoded | None


def receive(
    samples: Complex,
    sync: Sync,
    description: FrameDescription,
    users: Sequence[int],
    receiver: Receiver,
    true_channel: Complex | MovingChannel | None = None,
) -> Iterator[ReceivedFrame]:
    """The data frame at ``sync`` in ``[antennas, count]`` samples, for each user of that receiver.

    Args:
        true_channel: With perfect CSI only, ``G_k F`` over the noise deviation.

    Raises:
        BrokenFrame: Samples are missing from the frame.
    """
    # Remove the offsets, take the FFT and estimate G_k F, for equation (3): y = G_k F M s + w
    frame = demodulate_data(samples, sync, description, receiver.estimator, true_channel)
    whole, number = in_blocks(frame, description), sync.header.number

    for user in users:
        streams, decoded = description.streams_decoded_by(user), None

        # Treat the streams of other user groups as noise
        observed = whole.filtered_against(description.other_groups_streams(user))
        model = observed.received, observed.channel, observed.weights, observed.noise_variance

        # With a code, decode from LLRs, and cancel whole codewords where that is needed
        if description.coded:
            codes = stream_codes(description, number)
            places = codeword_places(observed, description.layout)
            decoded = decode_streams(observed, places, codes, streams, receiver.detector)

        # Filter, equations (6) and (7), and cancel the other users symbol by symbol, (9)
        if decoded is None or not receiver.by_codeword:
            detection = receiver.detector(*model, description.bits_per_symbol, streams)
        else:
            detection = detect_in_turn(
                observed, decoded, streams, description, number, receiver.detector
            )

        yield ReceivedFrame(frame, streams, by_carrier(detection, description.layout), decoded)
