"""Faults that a test can plan for a board."""

from dataclasses import dataclass
from typing import Literal

from hw.errors import SettingError

Event = Literal["receive", "send", "set", "close", "poll"]

# The events at which each fault can happen.
_EVENTS: dict[str, tuple[Event, ...]] = {
    "stall": ("receive", "send"),
    "drop": ("receive", "send"),
    "restart": ("receive", "send"),
    "short-read": ("receive",),
    "overflow": ("receive",),
    "stale": ("receive",),
    "ignore-setting": ("set",),
    "underflow": ("poll",),
    "late-close": ("close",),
    "phase-jump": ("send",),
    "interference": ("receive",),
    "dead-receiver": ("receive",),
    "no-dds": (),
}


@dataclass
class PlannedFault:
    """A fault that lets ``after`` of its events pass, and then happens at the next ``times``."""

    name: str
    times: int
    after: int
    events_seen: int = 0

    def __post_init__(self) -> None:
        if self.name not in _EVENTS:
            raise SettingError(f"{self.name!r} is no fault; choose from {', '.join(_EVENTS)}")
        if self.times < 1 or self.after < 0:
            raise SettingError("a fault needs times of at least 1, and after of at least 0")

    def happens_at(self, event: Event) -> bool:
        """Count an event, and say whether the fault happens at it."""
        if event not in _EVENTS[self.name]:
            return False
        self.events_seen += 1
        return self.after < self.events_seen <= self.after + self.times
