"""Starting the JESD204 links of ADRV9009 boards, through the Linux driver's state machine.

A start resets the chips, calibrates them at their carrier, and synchronises them. The boards of an
array pause at each stage that uses the shared clock, and are then resumed together.
"""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

from hw.errors import RadioError
from hw.radios.connection import Connection, RefusedError

# The driver answers a start or a calibration only once it has finished.
START_SECONDS = 60
_CLOCK_PAUSE_S = 0.1
_POLL_PAUSE_S = 0.01


class MachineState(NamedTuple):
    """The stage that a board's state machine is in. ``error`` is 0 or a negative errno."""

    name: str
    paused: bool
    error: int

    def __str__(self) -> str:
        if self.error:
            return f"error {self.error} in the stage {self.name}"
        return f"{'paused' if self.paused else 'stopped'} in the stage {self.name}"


_LINK_UP = MachineState("opt_post_running_stage", paused=False, error=0)


def has_state_machine(board: Connection) -> bool:
    """Older drivers lack its attributes, and older device trees leave them unreadable."""
    return board.read_if_possible(_control(board, "ctrl")) is not None


def state_of(board: Connection) -> MachineState:
    error, paused, name = (board.read(_control(board, key)) for key in ("error", "paused", "state"))
    return MachineState(str(name), bool(paused), int(error))


def link_down(board: Connection) -> str:
    """The message for a board whose chips answer only EBUSY."""
    stage = state_of(board) if has_state_machine(board) else None
    cause = f" ({stage})" if stage else ""
    remedy = "check its reference clock and FMC card, and restart the board"
    if board.role.joined:
        remedy = (
            "check the cables from the clock board, and that the board that controls it is first "
            "in radio.transmitters; then restart all boards"
        )
    elif stage and stage.paused:
        remedy = "list it in radio.transmitters with its array, or boot a single-board device tree"
    return f"{board.label} has its JESD204 link down{cause}; {remedy}"


def restart(boards: Sequence[Connection]) -> None:
    """Start the link of one board, or the links of an array, whose primary is first in ``boards``.

    The transmitters come up powered, at the device tree's gain.
    """
    with ExitStack() as stack:
        for board in boards:
            stack.enter_context(board.longer_timeout(START_SECONDS))
            _command(board, "ctrl", 0)
        # Clocks that are stopped from the bottom up, and woken from the top down, start in step.
        if len(boards) > 1:
            for board, sleep in reversed(_clock_tree(boards)):
                board.originals.setdefault(sleep, 0)  # If this is cut short, closing wakes it.
                board.write(sleep, 1)
        _wake_clocks(boards)
        for board in boards:
            _command(board, "ctrl", 1)
        _pass_stages(boards)


def _wake_clocks(boards: Sequence[Connection]) -> None:
    for board, sleep in _clock_tree(boards):
        if board.has(sleep) and not board.holds(sleep, 0):
            time.sleep(_CLOCK_PAUSE_S)
            board.write(sleep, 0)


def _clock_tree(boards: Sequence[Connection]) -> list[tuple[Connection, str]]:
    """Each clock chip's board and its sleep switch, from the top of the tree down."""
    return [(board, f"{clock}/sleep_request") for board in boards for clock in board.role.clocks]


def _pass_stages(boards: Sequence[Connection]) -> None:
    """Resume the boards whenever all pause in one stage. Each stage has ``radio.timeout_s``."""
    timeout_s = boards[0].role.radio.timeout_s
    deadline_s = time.monotonic() + timeout_s
    passed: set[MachineState] = set()
    while True:
        late = time.monotonic() > deadline_s
        stages = {board: state_of(board) for board in boards}
        for board, stage in stages.items():
            if stage.error:
                raise RadioError(link_down(board))
            if stage == _LINK_UP and len(boards) > 1 and not passed:
                raise RadioError(
                    f"{board.label} started its JESD204 link without waiting for the other "
                    f"boards, so it is not synchronised with them; boot each board of an array "
                    "with its multi-SOM device tree (see docs/bench.md)"
                )
        stage, *others = set(stages.values())
        if not others and stage == _LINK_UP:
            return
        if not others and stage.paused and stage not in passed:
            passed.add(stage)
            # The primary sends the pulses of each stage, so the other boards must be ready first.
            for board in reversed(boards):
                _command(board, "resume", 1)
            deadline_s = time.monotonic() + timeout_s
        elif late:
            stuck = [f"{each.label} is {at}" for each, at in stages.items() if at != _LINK_UP]
            raise RadioError(
                f"the JESD204 link did not come up within radio.timeout_s: {', and '.join(stuck)}; "
                "check the clocks and their cables, and restart the boards"
            )
        else:
            time.sleep(_POLL_PAUSE_S)


def _command(board: Connection, key: str, value: int) -> None:
    """Write to the state machine. These attributes do not read back what was written."""
    try:
        board.send(_control(board, key), str(value))
    except RefusedError:
        raise RadioError(link_down(board)) from None


def _control(board: Connection, key: str) -> str:
    return f"{board.role.board.top_phy}/jesd204_fsm_{key}"
