"""Clock chips, and the JESD204 state machine that brings a board's ADRV9009s up.

Boards that form an array share one clock board. The primary's state machine requests its SYNC and
SYSREF pulses. A pulse reaches another board only if that board is waiting in the same state.
"""

import errno
import math
import time
from collections.abc import Callable

from hw.lab.adrv9009 import Adrv9009Chip
from hw.lab.faults import Faults
from hw.lab.tree import IioAttr, IioDevice, derived, refusal, switch, trigger

# A clock that is woken less than this long after its reference locks with a random phase.
LOCK_S = 0.05

# The states in which a board of an array pauses, and those that end with a pulse.
_PAUSES = (
    *(f"clk_sync_stage{number}" for number in (1, 2, 3)),
    "link_setup",
    *(f"opt_setup_stage{number}" for number in (1, 2, 3, 4, 5)),
    "clocks_enable",
    "link_enable",
)
_PULSED = {"clk_sync_stage2", "link_setup", "link_enable", *_PAUSES[4:7]}
# In this state the driver checks that its chips have had SYSREF.
_CHECKS_SYSREF = "opt_setup_stage2"
_IDLE, _DONE = "idle", "opt_post_running_stage"


class Clock(IioDevice):
    """An HMC7044, which locks to ``reference``. ``pulse`` is its SYSREF output.

    Attributes:
        woken_s: When it was last woken: 0 if never, and infinity while it sleeps.
    """

    def __init__(self, name: str, reference: "Clock | None", pulse: Callable[[], None]) -> None:
        super().__init__(name)
        self.reference = reference
        self.woken_s = 0.0
        self._pulse = pulse
        self._sleep = switch(0, self._follow_request)
        self.add("", sleep_request=self._sleep, sysref_request=trigger(self._give_pulse))
        self.add("DEBUG", direct_reg_access=IioAttr("", str, lambda _: "0x0"))

    def reset(self) -> None:
        """Take the state that it has after a boot."""
        self.woken_s, self._sleep.value = 0.0, 0

    def tree(self) -> list["Clock"]:
        """This clock, and those above it."""
        return [self, *self.reference.tree()] if self.reference else [self]

    def is_aligned(self) -> bool:
        """Whether each clock from the top of the tree down to this one was woken in its turn."""
        if not 0 < self.woken_s < math.inf:
            return False
        reference = self.reference
        if reference is None:
            return True
        return reference.is_aligned() and self.woken_s > reference.woken_s + LOCK_S

    def _follow_request(self) -> None:
        if self._sleep.value:
            self.woken_s = math.inf
        elif self.woken_s == math.inf:
            self.woken_s = time.perf_counter()

    def _give_pulse(self) -> None:
        if not self._sleep.value:
            self._pulse()


class StateMachine:
    """One board's state machine. On a board of an array it pauses, and must be resumed.

    Attributes:
        followers: The machines that get this one's pulses: all of an array's, for its primary.
        came_up: Called when the chips have been initialised.
    """

    def __init__(
        self, chips: list[Adrv9009Chip], clocks: list[Clock], faults: Faults, *, joined: bool
    ) -> None:
        self.followers: Callable[[], list[StateMachine]] = lambda: [] if joined else [self]
        self.came_up: Callable[[], None] = lambda: None
        self._chips, self._clocks, self._faults, self._joined = chips, clocks, faults, joined
        self._state, self._paused, self._error = _DONE, False, 0
        self._started_s = time.perf_counter()
        self._pulses: set[str] = set()
        if "jesd-down" in faults.firmware:
            self._state, self._error = _IDLE, -errno.EFAULT
        elif joined:
            self._state, self._paused = _PAUSES[0], True
        control = switch(0)
        control.written = lambda: self.start() if control.value else self._stop()
        control.show = lambda _: str(int(self.is_up()))
        for chip in chips:
            chip.is_up = self.is_up
            chip.add("", jesd204_fsm_ctrl=control)
            chip.add("", jesd204_fsm_resume=trigger(self._resume))
            chip.add("", jesd204_fsm_state=derived(lambda: self._state))
            chip.add("", jesd204_fsm_paused=derived(lambda: str(int(self._paused))))
            chip.add("", jesd204_fsm_error=derived(lambda: str(self._error)))

    def is_up(self) -> bool:
        """Whether the chips are initialised, and have had their clocks ever since."""
        return self._state == _DONE and self._has_had_clocks()

    def start(self) -> None:
        """Run from the first state."""
        self._stop()
        self._started_s = time.perf_counter()
        # A new round of pulses moves the clocks of every board that follows them.
        for machine in self.followers():
            machine._lose_sync()
        self._run(_PAUSES)

    def _stop(self) -> None:
        self._state, self._paused, self._error = _IDLE, False, 0
        self._lose_sync()

    def _lose_sync(self) -> None:
        self._pulses.clear()
        for chip in self._chips:
            chip.synchronised = False

    def _resume(self) -> None:
        if self._paused:
            self._paused = False
            self._run(_PAUSES[_PAUSES.index(self._state) + 1 :])

    def _run(self, states: tuple[str, ...]) -> None:
        for state in states:
            faults = self._faults.at("stage")
            if "fsm-stall" in faults:
                return
            if "fsm-error" in faults or not self._can_pass(state):
                self._state, self._error = _IDLE, -errno.EFAULT
                raise refusal(errno.EFAULT)
            self._state = state
            for machine in self.followers():
                if state in _PULSED and machine._state == state:
                    machine._pulses.add(state)
            if self._joined:
                self._paused = True
                return
        self._finish()

    def _can_pass(self, state: str) -> bool:
        if state == _CHECKS_SYSREF and not self._pulses:
            return False
        return self._has_had_clocks() and "jesd-down" not in self._faults.firmware

    def _has_had_clocks(self) -> bool:
        tree = (clock for lowest in self._clocks for clock in lowest.tree())
        return all(clock.woken_s <= self._started_s for clock in tree)

    def _finish(self) -> None:
        self._state = _DONE
        aligned = not self._joined or all(clock.is_aligned() for clock in self._clocks)
        for chip in self._chips:
            chip.initialise()
            chip.synchronised = aligned and self._pulses == _PULSED
        self.came_up()
