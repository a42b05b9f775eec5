"""The outer loop: margins that follow the acknowledgements, so that the BLER meets its target.

Each user has two. The margin "alone" is for when it cancels all other streams. The margin
"sharing" is for when other streams remain as interference, whose nulls a real bench fills in. With
one margin, what a scheme learnt from sharing would also slow a user who is served alone, and the
scheme could fall behind TDMA.
"""

from typing import Self

import numpy as np

from baseband.arrays import Mask, Real
from baseband.notices import Notice, notice
from baseband.records import Record

# A sounding in which all of a user's codewords fail raises its margin by this much.
_STEP_DB = 0.8
_MOST_STEP_FACTOR = 3
# About the error of a sounding's own measure of the noise.
_USUAL_DB = 0.5
_LOWEST_DB = -3.0
_HIGHEST_DB = 40.0
# A margin that was not used for this many soundings falls as fast as one with no errors.
_LONG_IDLE = 100
# A margin above this is more than the error of the forecast, and gets a warning.
_LARGE_DB = 3.0

_ALONE, _SHARING = 0, 1


class Margins(Record):
    """How much worse each user does than its sounding predicts.

    Each list is ``[alone, sharing][users]``.

    Attributes:
        streak: The soundings in a row with a BLER over the target, or if negative under it.
        idle: The soundings since the margin was last used.
    """

    db: list[list[float]]
    streak: list[list[int]]
    idle: list[list[int]]

    @classmethod
    def new(cls, users: int) -> Self:
        zeros = [[0] * users] * 2
        return cls(db=[[_USUAL_DB] * users] * 2, streak=zeros, idle=zeros)

    @property
    def latest_db(self) -> list[float]:
        """The margin that each user last used."""
        rows = np.argmin(self.idle, axis=0)
        return [round(self.db[row][user], 2) for user, row in enumerate(rows)]

    def after(self, blers: Real, sharing: Mask, can_gain: Mask, target: float) -> Self:
        """The margins after one sounding. Arrays are by user.

        Args:
            blers: NaN for a user who was sent nothing. Its margins fall, so that it is tried again.
            can_gain: Whether a lower margin could have given a faster stream.
        """
        used = np.array([~sharing, sharing]) & ~np.isnan(blers)
        steps = _STEP_DB * (np.where(used, blers, 0) - target) / (1 - target)
        idle = np.where(used, 0, np.add(self.idle, 1))
        direction = np.where(used, np.sign(steps).astype(int), 0)
        streak = np.where(direction * self.streak < 0, 0, self.streak) + direction

        # A streak that chance would seldom give shows that the bench has changed: step faster.
        factor = np.where(streak < -2 / target, 2, np.clip(streak, 1, _MOST_STEP_FACTOR))
        steps *= np.where(used, factor, idle / _LONG_IDLE)
        # Such a change probably hits a user alone too, so that margin takes half of the step.
        changed = used[_SHARING] & (streak[_SHARING] > 1)
        steps[_ALONE] = np.where(changed, steps[_SHARING] / 2, steps[_ALONE])

        lowest = np.where(used & can_gain, _LOWEST_DB, np.minimum(self.db, _USUAL_DB))
        alone, shared = np.clip(self.db + steps, lowest, _HIGHEST_DB)
        # Sharing is never easier than being alone. The margin in use moves the other one.
        alone = np.where(used[_SHARING], np.minimum(alone, shared), alone)
        db = [alone.tolist(), np.maximum(alone, shared).tolist()]
        return type(self)(db=db, streak=streak.tolist(), idle=idle.tolist())

    def warnings(self) -> list[Notice]:
        high = [str(user + 1) for user, db in enumerate(self.db[_SHARING]) if db > _LARGE_DB]
        if not high:
            return []
        template = (
            "the margin of user(s) {users} has risen, to at most {margin_db:.0f} dB, so frames "
            "do that much worse than soundings predict; look for interference or distortion"
        )
        highest_db = max(self.db[_SHARING])
        return [notice("large-margin", template, users=", ".join(high), margin_db=highest_db)]
