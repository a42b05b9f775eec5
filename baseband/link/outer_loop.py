"""The outer loop: margins that follow the acknowledgements, so that the BLER meets its target."""

from typing import Any, Self

import numpy as np
from pydantic import model_validator

from baseband.arrays import Mask, Real
from baseband.notices import Notice, notice
from baseband.records import Record

# A sounding in which all of a user's codewords fail raises its margin by this much.
_STEP_DB = 0.8
_MOST_STEP_FACTOR = 3
# The usual margin is about the error of a sounding's estimate of the noise.
_LOWEST_DB, _USUAL_DB, _HIGHEST_DB = -3.0, 0.5, 40.0
# A margin that was not used for this many soundings falls as fast as one with no errors.
_LONG_IDLE = 100
# A margin above this is more than the error of the forecast, and gets a warning.
_LARGE_DB = 3.0


class Margins(Record):
    """How far each user's SINR is below its forecast. Lists are by user.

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
        served = ~np.isnan(blers)
        idle = np.where(served, 0, np.add(self.idle, 1))
        direction = np.sign(np.where(served, blers - target, 0)).astype(int)
        streak = np.where(direction * self.streak < 0, 0, self.streak) + direction
        # A streak that is unlikely by chance shows that the bench has changed.
        factor = np.where(streak < -2 / target, 2, streak.clip(1, _MOST_STEP_FACTOR))
        step = _STEP_DB * (np.where(served, blers, 0) - target) / (1 - target)
        step *= np.where(served, factor, idle / _LONG_IDLE)
        lowest = np.where(served & can_gain, _LOWEST_DB, np.minimum(self.db, _USUAL_DB))
        db = (self.db + step).clip(lowest, _HIGHEST_DB)
        return type(self)(db=db.tolist(), streak=streak.tolist(), idle=idle.tolist())

    def warnings(self) -> list[Notice]:
        high = [str(user + 1) for user, db in enumerate(self.db) if db > _LARGE_DB]
        if not high:
            return []
        template = (
            "the margin of user(s) {users} has risen to as much as {margin_db:.0f} dB, so frames "
            "are that much worse than soundings predict; look for interference or distortion"
        )
        return [notice("large-margin", template, users=", ".join(high), margin_db=max(self.db))]
