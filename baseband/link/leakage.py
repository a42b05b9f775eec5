"""Leakage: the power that a user receives from the beams that have a null at that user."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log10

import numpy as np

from baseband.arrays import Real
from baseband.notices import Notice, notice
from baseband.waveform.demodulator import Demodulated
from baseband.waveform.description import FrameDescription

# A leak is a fault when it is this many times what the errors of estimation can give.
_TOLERANCE = 3.0


@dataclass(frozen=True)
class Leak:
    """Powers over the noise at one antenna, in one frame or summed over several.

    Attributes:
        own: The power of the beams that are meant to reach the user.
        leaked: The power of the beams that have a null at the user.
        error: The part of ``leaked`` that is the error of the receiver's own estimate.
        allowed: The leakage that a sounding's noise causes with a least-squares estimate.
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
    def unexplained(self) -> bool:
        return self.leaked > _TOLERANCE * (self.error + self.allowed)


def leak_warning(user: int, leak: Leak) -> Notice:
    """The warning for an unexplained leak at a user, who counts from 1."""
    return notice(
        "beam-leakage",
        "user {user}'s leakage from the other beams is {leakage_db:.0f} dB, and noise explains at "
        "most {explained_db:.0f} dB, so they are not nulled; either the CSI is old (lower "
        "link.feedback_delay_s or waveform.sounding_interval, or use an adaptive.scheme), or the "
        "TX ports change phase between buffers (run `pdma doctor --transmit`), or soundings were "
        "missed",
        user=user,
        leakage_db=10 * log10(leak.ratio),
        explained_db=10 * log10((leak.error + leak.allowed) / max(leak.own, 1e-20)),
    )


def leak_at(
    user: int, frame: Demodulated, beam_gain: Real, description: FrameDescription
) -> Leak | None:
    """The leak in one frame, from each beam's gain, if any beam has a null at this user."""
    if description.nulled is None:
        return None
    # There are few beams, so lists are faster than arrays.
    has_null = description.nulled[:, user].tolist()
    beams: Sequence[int] = range(len(has_null))
    if description.groups is not None:  # other clusters' beams were formed without this user
        foreign = description.weights[..., description.other_groups_streams(user)].any(axis=(0, 2))
        beams = np.flatnonzero(~foreign).tolist()
    nulled = [beam for beam in beams if has_null[beam]]
    meant = [beam for beam in beams if not has_null[beam]]
    if not (nulled and meant):
        return None
    layout, gains, errors = description.layout, beam_gain.tolist(), frame.channel_error.tolist()
    per_beam = layout.per_tooth(sounding=True) / layout.training_symbols(sounding=True)
    return Leak(
        own=sum(gains[beam] for beam in meant),
        leaked=sum(gains[beam] for beam in nulled),
        error=sum(errors[beam] for beam in nulled),
        allowed=len(nulled) * per_beam,
        beams=len(nulled),
    )
