"""Whether the beams that were formed to miss a user do miss it."""

from dataclasses import dataclass
from operator import add
from typing import Self

from baseband.arrays import squared
from baseband.waveform.demodulator import Demodulated
from baseband.waveform.description import FrameDescription

# A leak is a fault when it is this many times what the errors of estimation can give.
_TOLERANCE = 3.0


@dataclass(frozen=True)
class Leak:
    """Powers over the noise at one antenna, in one frame or summed over several.

    Attributes:
        own: Of the beams that are meant to reach the user, and ``leaked`` of the others.
        error: The part of ``leaked`` that is the error of the receiver's own estimate.
        allowed: What the noise of a sounding leaks, if no estimator takes any of it out.
        beams: How many beams ``leaked`` is of.
    """

    own: float
    leaked: float
    error: float
    allowed: float
    beams: int

    def plus(self, other: Self | None) -> Self:
        if other is None:
            return self
        return type(self)(*map(add, vars(self).values(), vars(other).values()))

    @property
    def ratio(self) -> float:
        return self.leaked / max(self.own, 1e-20)

    @property
    def unexplained(self) -> bool:
        return self.leaked > _TOLERANCE * (self.error + self.allowed)


def leak_at(user: int, frame: Demodulated, description: FrameDescription) -> Leak | None:
    """The leak in one frame, if some beams were formed to miss this user."""
    if description.nulled is None:
        return None
    nulled, layout = description.nulled[:, user], description.layout
    if nulled.all() or not nulled.any():
        return None
    power, beams = squared(frame.channel).mean(axis=(0, 1), dtype=float), int(nulled.sum())
    allowed = beams * layout.tx_ports / layout.training_symbols(sounding=True)
    error = float(frame.channel_error[nulled].sum())
    return Leak(float(power[~nulled].sum()), float(power[nulled].sum()), error, allowed, beams)
