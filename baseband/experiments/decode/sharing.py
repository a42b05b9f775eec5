"""Sharing out the work on one recording: its checksum to a thread, and its frames to workers."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

from baseband.capture.samples import SampleFile
from baseband.errors import InputError
from baseband.study.workers import Pool

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Fewer samples than this, over all channels, are decoded before a worker has started.
MIN_SAMPLES_FOR_WORKERS = 1 << 24


class Sharing:
    """Runs checks beside the work, and stops the work as soon as one of them fails."""

    def __init__(self) -> None:
        self._pool = Pool()
        self._checks: list[Future[None]] = []

    def start_check(self, check: Callable[[], None]) -> None:
        """Run ``check`` on a thread of its own."""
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
    def working_on(self, file: SampleFile, pool: Pool) -> Iterator[None]:
        """Use ``pool`` if the file is long. A failed check explains any error of the block."""
        if file.count * file.channels >= MIN_SAMPLES_FOR_WORKERS:
            self._pool = pool
        try:
            yield
        except Exception:
            self.wait_for_checks()
            raise

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
        """``function(item)`` for each item, in order."""
        pool = self._pool
        try:
            pickle.dumps((function, items[:1]))
        except (TypeError, InputError):  # An open HDF5 file cannot be sent to a worker.
            pool = Pool()
        for answer in pool.map(function, items):
            for check in self._checks:
                if check.done():
                    check.result()
            yield answer
