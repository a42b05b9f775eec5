"""What the diagnostics keep: a summary of every frame, and the signals of a few frames."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from baseband.arrays import Complex, Integer, Real
from baseband.link.payload import Sent
from baseband.waveform.demodulator import Demodulated
from baseband.waveform.description import FrameDescription


class FrameSummary(NamedTuple):
    """What the diagnostics add up.

    Attributes:
        carrier_errors: ``[carriers]``, the bit errors on each, and ``errors`` their sum.
        carrier_error_power: ``[carriers]``, the mean squared error of the soft symbols.
        beam_gain: With ``user_power`` and ``pattern_power``, as in ``UserDiagnostics``.
    """

    errors: int
    carrier_errors: Integer
    carrier_error_power: Real
    beam_gain: Real
    user_power: Real
    pattern_power: Real


@dataclass(frozen=True, eq=False)
class FrameDetail:
    """The frame's signals.

    Attributes:
        samples: ``[antennas, count]``, the frame as it was received.
        symbols: ``[carriers, symbols]``, the detector's output for the user's first stream.
    """

    samples: Complex
    demodulated: Demodulated
    sent: Sent
    symbols: Complex

    @property
    def description(self) -> FrameDescription:
        return self.sent.description


# A frame of a recording need not be held, since it can be received again.
DetailSource = FrameDetail | Callable[[], FrameDetail]


def detail_from(source: DetailSource) -> FrameDetail:
    return source if isinstance(source, FrameDetail) else source()
