"""Each user's SNR and BER as they change, for someone who is moving antennas."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from statistics import fmean

from rich.live import Live

from baseband.experiments.run import LinkRun
from baseband.link.results import FrameResult, UserResult
from baseband.report.table import TextTable, megabits, number
from baseband.report.terminal import console

RECENT_FRAMES = 8
_BAR_CELLS = 15
_DB_A_CELL = 3


def live_table(users: Sequence[UserResult], recent: Sequence[FrameResult]) -> TextTable:
    """Means over the ``recent`` frames, beside the totals of the run."""
    rows = []
    for user in users:
        own = [frame for frame in recent if frame.user == user.user]
        found = [frame for frame in own if frame.bits]
        snr_db = _mean(found, "snr_db")
        cells = min(max(round((snr_db or 0) / _DB_A_CELL), 0), _BAR_CELLS)
        level = own[-1].status if own and not found else "█" * cells
        rows.append(
            {
                "user": str(user.user),
                "level": level.ljust(_BAR_CELLS),
                "SNR dB": number(snr_db, ".1f"),
                "EVM dB": number(_mean(found, "evm_db"), ".1f"),
                "leak dB": number(_mean(found, "leakage_db"), ".0f"),
                "CFO Hz": number(_mean(found, "cfo_hz"), "+.0f"),
                "BER": number(_mean(found, "ber"), ".1e"),
                "run BER": number(user.ber, ".1e"),
                "found": str(user.frames_found),
                "lost": str(user.frames_lost),
                "Mbit/s": megabits(user.goodput_bps),
                "MCS": next((frame.mcs for frame in reversed(own) if frame.mcs), "-"),
            }
        )
    title = f"From SNR to BER: means of the last {RECENT_FRAMES} frames. Ctrl-C stops the run."
    return TextTable.of_rows(rows, optional=("leak dB", "Mbit/s", "MCS"), left=2, title=title)


def _mean(frames: Sequence[FrameResult], name: str) -> float | None:
    values = [getattr(frame, name) for frame in frames if getattr(frame, name) is not None]
    return fmean(values) if values else None


@contextmanager
def live_view(run: LinkRun) -> Iterator[Callable[[int, int], None]]:
    """A progress callback that redraws the table on stderr, or in a pipe prints it each second."""
    screen = console(stderr=True)
    pause_s = 0.2 if screen.is_terminal else 1.0
    next_draw_s = 0.0

    def show(done: int, total: int) -> None:
        nonlocal next_draw_s
        if time.monotonic() < next_draw_s:
            return
        next_draw_s = time.monotonic() + pause_s
        users = run.users()
        recent = list(islice(reversed(run.frames), RECENT_FRAMES * len(users)))[::-1]
        if screen.is_terminal:
            live.update(live_table(users, recent), refresh=True)
        else:
            screen.print(live_table(users, recent))

    with Live(console=screen, auto_refresh=False, transient=True) as live:
        yield show
