"""Sharing out the work on one recording, once it has proved long enough to be worth it."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from time import perf_counter
from typing import TypeVar

from baseband.errors import InputError
from baseband.study.workers import Pool, local_cores, worker_pool

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# A worker takes a second or two to start, so less work than this is done sooner without any.
WORTH_WORKERS_S = 4.0


class Sharing:
    """Works in this process, and times itself, until the rest is better shared with workers.

    Answers are the same either way. Without a pool, all is done in the calling thread.
    """

    def __init__(self, pool: Pool | None = None) -> None:
        self._pool = pool
        self._stack = ExitStack()
        self._started = False
        self._checks: list[Future[None]] = []

    def map(
        self, function: Callable[[Item], Answer], items: Sequence[Item], part: float = 1.0
    ) -> Iterator[Answer]:
        """``function(item)`` for each item, in order.

        Args:
            part: Roughly what fraction this is of all the work that is still to come.
        """
        pool, last_s = self._pool, 0.0
        for done, item in enumerate(items):
            if pool and self._started:
                if _can_be_sent(function, item):
                    for answer in pool.share(function, items[done:]):
                        self._raise_failed_check()
                        yield answer
                    return
                pool = None
            began = perf_counter()
            answer = function(item)
            # The quicker of two, since one may have had to load or compile kernels.
            took_s = perf_counter() - began
            left_s, last_s = min(took_s, last_s) * (len(items) - done - 1), took_s
            self._started |= left_s >= part * WORTH_WORKERS_S
            self._raise_failed_check()
            yield answer

    def alongside(self, check: Callable[[], None]) -> None:
        """Run a check while the work goes on, if more than one core may be used."""
        if self._pool is None:
            check()
            return
        outcome: Future[None] = Future()

        def run() -> None:
            try:
                check()
                outcome.set_result(None)
            except Exception as error:
                outcome.set_exception(error)

        self._checks.append(outcome)
        threading.Thread(target=run, daemon=True).start()  # Ctrl-C does not wait for it

    def wait_for_checks(self) -> None:
        """Raise the error of any that fails."""
        for check in self._checks:
            check.result()

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Wait for the checks after a block. Their error explains any that the block raised."""
        try:
            with self._stack:
                yield
        except Exception:
            self.wait_for_checks()
            raise
        self.wait_for_checks()

    def _raise_failed_check(self) -> None:
        for check in self._checks:
            if check.done():
                check.result()


@contextmanager
def sharing_among(workers: int | None) -> Iterator[Sharing]:
    """With so many local workers at most; by default one for each core."""
    with worker_pool(workers) as pool:
        yield Sharing(pool if (workers or local_cores()) > 1 else None)


def in_groups(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    """``items``, so many at a time."""
    return [items[first : first + size] for first in range(0, len(items), size)]


def _can_be_sent(*work: object) -> bool:
    """An open HDF5 file cannot, nor can a plug-in that holds one."""
    try:
        pickle.dumps(work)
    except (TypeError, InputError):
        return False
    return True
