"""The base of every part of a result."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pydantic import ConfigDict

from hw.short_help import Model

_MOST_SHOWN = 16


class Record(Model):
    """A part of a result. It becomes a JSON object, in which NaN and infinity are ``null``."""

    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="null")

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        for name, value in super().__repr_args__():
            yield name, _Elided(len(value)) if _size(value) > _MOST_SHOWN else value


@dataclass(frozen=True)
class _Elided:
    """Replaces a long list in a ``repr``."""

    count: int

    def __repr__(self) -> str:
        return f"<list of {self.count}>"


def _size(value: object) -> int:
    return sum(map(_size, value)) if isinstance(value, list) else 1


class UserBer(Record):
    """A user, counted from 1, and its BER with the 95% interval. With no bits there is none.

    Attributes:
        ber_low: With ``ber_high``, for the long-run mean. It allows for fades that were not drawn,
            and for frames that were not found.
        ber_met_low: With ``ber_met_high``, for the channels that were drawn, in the frames found.
        ber_with_lost: The BER with each frame that was not found counted at one half.
    """

    user: int
    bits: int
    errors: int
    ber: float | None
    ber_low: float | None
    ber_high: float | None
    ber_met_low: float | None = None
    ber_met_high: float | None = None
    ber_with_lost: float | None = None
