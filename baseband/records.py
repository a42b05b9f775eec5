"""The base of every part of a result."""

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """A part of a result. It becomes a JSON object, in which NaN and infinity are ``null``."""

    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="null")


class UserBer(Record):
    """A user, counted from 1, and its BER with the 95% interval. With no bits there is none."""

    user: int
    bits: int
    errors: int
    ber: float | None
    ber_low: float | None
    ber_high: float | None
