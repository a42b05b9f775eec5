"""The receive chain, from samples to bits. It never sees what was sent."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from baseband.arrays import Integer
from baseband.coding.successive import Decoded, decode_streams
from baseband.detection.detector import Detection
from baseband.detection.other_groups import within_groups
from baseband.link.framing import stream_codes
from baseband.link.observation import (
    by_frame,
    codeword_places,
    detect_in_turn,
    detected_together,
    joined_blocks,
)
from baseband.scenario.parts import Receiver
from baseband.waveform.demodulator import Demodulated, FoundFrame, demodulate_frames


@dataclass(frozen=True, eq=False)
class ReceivedFrame:
    """One frame as one user received it.

    Attributes:
        place: The frame's place in its batch.
        streams: The streams that the user decodes, in the order of ``detection`` and ``decoded``.
        detection: Its labels are the bits of a link without a code.
        decoded: The data of a coded link.
    """

    place: int
    user: int
    demodulated: Demodulated
    streams: Integer
    detection: Detection
    decoded: Decoded | None


def receive(
    frames: Sequence[FoundFrame], users: Sequence[Sequence[int]], receiver: Receiver
) -> Iterator[ReceivedFrame]:
    """Receive a batch of data frames of one layout, each for the ``users`` listed for it.

    A frame from which samples are missing is left out.
    """
    # Remove the offsets, take the FFT and estimate G_k F, for equation (3): y = G_k F M s + w
    demodulated = demodulate_frames(frames, receiver.estimator)
    descriptions = [frame.description for frame in frames]

    for user, members in detected_together(demodulated, descriptions, users, receiver.detector):
        first, _, description = members[0]
        observed, number = joined_blocks(members), frames[first].sync.header.number
        streams, decoded = description.streams_decoded_by(user), None

        # Treat the streams of other user groups as noise
        detector = within_groups(receiver.detector, description.groups, description.owners)

        # With a code, decode from LLRs, and cancel whole codewords where that is needed
        if description.coded:
            codes = stream_codes(description, number)
            places = codeword_places(description.layout.vectors, len(observed.received))
            decoded = decode_streams(observed, places, codes, streams, detector)

        # Filter, equations (6) and (7), and cancel the other users symbol by symbol, (9)
        if decoded is None or not receiver.by_codeword:
            detection = detector(*observed.model(), description.bits_per_symbol, streams)
        else:
            detection = detect_in_turn(observed, decoded, streams, description, number, detector)

        detections = by_frame(detection, len(members), description.layout)
        for (place, frame, _), own in zip(members, detections, strict=True):
            yield ReceivedFrame(place, user, frame, streams, own, decoded)
