"""What acquisition finds out about a recording. Its caller puts that into words."""

from enum import Enum, auto
from typing import Any, NamedTuple


class Fault(Enum):
    """The kinds of finding."""

    # The recording is decoded in spite of these.
    UNLISTED_SAMPLES = auto()
    SAMPLES_MOVED = auto()
    ROWS_ARE_BUFFERS = auto()
    ONE_RECEIVER_ASSUMED = auto()
    HALF_SAMPLE_SLIP = auto()
    IQ_SWAPPED = auto()
    OTHER_RATE = auto()
    OTHER_OFFSET = auto()
    ADJACENT_SIGNAL = auto()
    PAST_BAND_EDGE = auto()
    REPEATED_SAMPLES = auto()
    FOREIGN_FRAMES = auto()
    EMPTY_ENDS = auto()

    # These explain why there is no frame.
    RATE_OUT_OF_RANGE = auto()
    NO_WHOLE_FRAME = auto()

    # These come in a ``BadRecording``.
    OFFSET_OUT_OF_RANGE = auto()
    TOO_MANY_CHANNELS = auto()
    ANTENNAS_NOT_SIMULTANEOUS = auto()
    INTERLEAVED_SLIP = auto()
    WRONG_DATATYPE = auto()
    WRONG_CHANNEL_COUNT = auto()
    WRONG_FIRST_BYTE = auto()
    INTERLEAVED_OR_FASTER = auto()
    ONLY_FOREIGN_FRAMES = auto()


class Finding(NamedTuple):
    """A fault and its measurements. Users and channels in ``values`` count from 0."""

    fault: Fault
    values: dict[str, Any]


def finding(fault: Fault, **values: Any) -> Finding:
    """A finding with its values as keywords."""
    return Finding(fault, values)


class BadRecording(Exception):
    """The recording cannot be decoded as it was described, or would give wrong counts."""

    def __init__(self, fault: Fault, **values: Any) -> None:
        super().__init__(fault)
        self.finding = Finding(fault, values)
