"""The faults that a test can inject, and when each of them happens."""

from collections.abc import Iterator
from itertools import chain, repeat

from hw.errors import SettingError

_LINK_FAULTS = ("stall", "drop", "restart", "lost")
# The faults that can happen at each kind of event.
_FAULTS = {
    "send": (*_LINK_FAULTS, "phase-jump", "phase-step", "slip", "stray-pulse"),
    "receive": (*_LINK_FAULTS, "short-read", "overflow", "stale", "interference", "dead-receiver"),
    "set": ("ignore-setting", "lost"),
    "poll": ("underflow",),
    "close": ("late-close",),
    "pulse": ("missed-pulse",),
    "stage": ("fsm-error", "fsm-stall"),
}
# A board restarts with one of these, and keeps it.
_PLUTO_FIRMWARE = ("antsdr", "no-tdd", "tdd-resets-tx")
_ADRV9009_FIRMWARE = ("no-fsm", "no-ext-sync", "jesd-down")
FIRMWARE_FAULTS = ("no-dds", "no-serial", *_PLUTO_FIRMWARE, *_ADRV9009_FIRMWARE)


class Faults:
    """One board's faults. ``firmware`` holds those of ``FIRMWARE_FAULTS`` that it has."""

    def __init__(self) -> None:
        self.firmware: set[str] = set()
        # Each fault, and whether it happens at each of its coming events.
        self._plans: list[tuple[str, Iterator[bool]]] = []

    def add(self, fault: str, times: int, after: int) -> None:
        """As ``VirtualLab.inject``."""
        names = dict.fromkeys(chain(*_FAULTS.values(), FIRMWARE_FAULTS))
        if fault not in names:
            raise SettingError(f"{fault!r} is not a known fault; choose from {', '.join(names)}")
        if times < 1 or after < 0:
            raise SettingError("a fault needs times of at least 1, and after of at least 0")
        if fault in FIRMWARE_FAULTS:
            self.firmware.add(fault)
        else:
            self._plans.append((fault, chain(repeat(False, after), repeat(True, times))))

    def at(self, event: str) -> set[str]:
        """Count an event, and return the names of the faults that happen at it."""
        return {name for name, plan in self._plans if name in _FAULTS[event] and next(plan, False)}
