"""The outer loop: margins that follow the acknowledgements, so that the BLER meets its target.

A margin covers what the forecast of the channel misses, such as interference or distortion.
"""

from math import isnan
from typing import Any, Self

import numpy as np
from pydantic import model_validator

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


class Margins(Record):
    """How much worse each user does than its forecast. Lists are by user.

    Attributes:
        streak: The soundings in a row with a BLER over the target, or if negative under it.
        idle: The soundings since the margin was last used.
    """

    db: list[float]
    streak: list[int]
    idle: list[int]

    @classmethod
    def new(cls, users: int) -> Self:
        return cls(db=[_USUAL_DB] * users, streak=[0] * users, idle=[0] * users)

    @model_validator(mode="before")
    @classmethod
    def _from_two_margins(cls, stored: Any) -> Any:
        """An old checkpoint has two margins for each user. Keep the one that was used last."""
        if not isinstance(stored, dict) or np.ndim(stored.get("idle", [])) != 2:
            return stored
        latest = np.argmin(stored["idle"], axis=0)
        return {name: np.choose(latest, rows).tolist() for name, rows in stored.items()}

    @property
    def latest_db(self) -> list[float]:
        """The margins as a result gives them."""
        return [round(db, 2) for db in self.db]

    def after(self, blers: Real, can_gain: Mask, target: float) -> Self:
        """The margins after one sounding. Arrays are by user.

        Args:
            blers: NaN for a user who was sent nothing. Its margin falls, so that it is tried again.
            can_gain: Whether a lower margin could have given a faster stream.
        """
        users = zip(self.db, self.streak, self.idle, blers.tolist(), can_gain.tolist(), strict=True)
        after = type(self)(db=[], streak=[], idle=[])
        for db, streak, idle, bler, gains in users:
            lowest = min(db, _USUAL_DB)
            if isnan(bler):
                idle += 1
                step = _step_db(0.0, target) * idle / _LONG_IDLE
            else:
                idle, direction = 0, (bler > target) - (bler < target)
                streak = direction if direction * streak < 0 else streak + direction
                # A streak that chance would seldom give shows that the bench has changed.
                factor = 2 if streak < -2 / target else min(max(streak, 1), _MOST_STEP_FACTOR)
                step = _step_db(bler, target) * factor
                if gains:
                    lowest = _LOWEST_DB
            after.db.append(min(max(db + step, lowest), _HIGHEST_DB))
            after.streak.append(streak)
            after.idle.append(idle)
        return after

    def warnings(self) -> list[Notice]:
        high = [str(user + 1) for user, db in enumerate(self.db) if db > _LARGE_DB]
        if not high:
            return []
        template = (
            "the margin of user(s) {users} has risen, to at most {margin_db:.0f} dB, so frames "
            "do that much worse than soundings predict; look for interference or distortion"
        )
        return [notice("large-margin", template, users=", ".join(high), margin_db=max(self.db))]


def _step_db(bler: float, target: float) -> float:
    return _STEP_DB * (bler - target) / (1 - target)
