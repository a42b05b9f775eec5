"""Whether the beams that were formed to miss a user do miss it."""

from dataclasses import dataclass
from itertools import compress

from baseband.arrays import Real
from baseband.waveform.demodulator import Demodulated
from baseband.waveform.description import FrameDescription

# A leak is a fault when it is this many times what the errors of estimation can give.
_TOLERANCE = 3.0


@dataclass(frozen=True)
class Leak:
    """Powers over the noise at one antenna, in one frame or summed over several.

    Attributes:
        own: The power of the beams that are meant to reach the user.
        leaked: The power of the beams that were formed to miss the user.
        error: The part of ``leaked`` that is the error of the receiver's own estimate.
        allowed: What the noise of a sounding leaks, if no estimator takes any of it out.
        beams: How many beams ``leaked`` is summed over.
    """

    own: float
    leaked: float
    error: float
    allowed: float
    beams: int

    def __add__(self, other: "Leak") -> "Leak":
        return Leak(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    @property
    def ratio(self) -> float:
        return self.leaked / max(self.own, 1e-20)

    @property
    def explained_ratio(self) -> float:
        """The most of ``ratio`` that the errors of estimation explain."""
        return (self.error + self.allowed) / max(self.own, 1e-20)

    @property
    def unexplained(self) -> bool:
        return self.leaked > _TOLERANCE * (self.error + self.allowed)


def leak_at(
    user: int, frame: Demodulated, beam_gain: Real, description: FrameDescription
) -> Leak | None:
    """The leak in one frame, from each beam's gain, if any beam was formed to miss this user."""
    if description.nulled is None:
        return None
    nulled = description.nulled[:, user].tolist()
    beams = sum(nulled)
    if beams in (0, len(nulled)):
        return None
    layout = description.layout
    gains = beam_gain.tolist()
    own = sum(gain for gain, missed in zip(gains, nulled, strict=True) if not missed)
    error = sum(compress(frame.channel_error.tolist(), nulled))
    allowed = beams * layout.tx_ports / layout.training_symbols(sounding=True)
    return Leak(own, sum(compress(gains, nulled)), error, allowed, beams)
