"""Faults that a test can plan for a board."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from hw.errors import SettingError

Fault = Literal[
    "stall", "drop", "restart", "short-read", "overflow", "stale", "ignore-setting",
    "underflow", "late-close", "phase-jump", "interference", "dead-receiver", "no-dds",
]  # fmt: skip
Occasion = Literal["receive", "send", "set", "close", "poll"]

_OCCASIONS: dict[Fault, tuple[Occasion, ...]] = {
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
class _Plan:
    fault: Fault
    times: int
    after: int


@dataclass
class Faults:
    """The faults that are still to strike one board."""

    _plans: list[_Plan] = field(default_factory=list)

    def plan(self, fault: Fault, times: int, after: int) -> None:
        """Let ``after`` occasions pass, and then strike on the next ``times``."""
        if fault not in _OCCASIONS:
            raise SettingError(f"{fault!r} is no fault; choose from {', '.join(get_args(Fault))}")
        if times < 1 or after < 0:
            raise SettingError("a fault needs times of at least 1, and after of at least 0")
        self._plans.append(_Plan(fault, times, after))

    def strike(self, occasion: Occasion) -> set[Fault]:
        """The faults that are due now."""
        due = set()
        for plan in self._plans:
            if occasion in _OCCASIONS[plan.fault] and plan.times:
                if plan.after:
                    plan.after -= 1
                else:
                    plan.times -= 1
                    due.add(plan.fault)
        return due
