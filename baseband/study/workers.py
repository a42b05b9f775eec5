"""Where work runs: in this process, in child processes, or on a Dask cluster."""

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TypeVar

from baseband.errors import InputError, RunError
from baseband.study.remote_call import reply_to

Item = TypeVar("Item")
Answer = TypeVar("Answer")

MAX_WORKERS = 1024
_ATTEMPTS = 3
# On Windows, Ctrl-C does not end a wait that has no time limit.
_POLL_S = 0.2

_Child = subprocess.Popen[bytes]


class Pool:
    """Runs a function over items. This base class does so in the calling thread."""

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        """``function(item)`` for each item, in order. An exception is raised at its item's turn.

        Items are taken only a few ahead of the answers. The function must be importable (or a
        ``functools.partial`` of one), and items and answers must pickle. If a worker dies, its
        item is run again.
        """
        return map(function, items)

    def close(self) -> None:
        """Drop the unfinished work, and end the workers."""


@contextmanager
def worker_pool(workers: int | None = None, scheduler: str | None = None) -> Iterator[Pool]:
    """A pool, whose unfinished work is dropped when the block ends.

    Args:
        workers: The number of local processes, this one included; by default one for each core.
            The others start only when there is work for them.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers is for this machine and --scheduler for a cluster; give one")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}")
    count = workers or local_cores()
    pool = Pool()
    if scheduler is not None:
        from baseband.study.cluster import Cluster

        pool = Cluster(scheduler)
    elif count > 1:
        pool = _Processes(count)
    try:
        yield pool
    finally:
        pool.close()


def local_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass
class _Job:
    """One item. Its ``answer`` comes from a child, unless the caller has taken the job back."""

    item: Any
    answer: Future[Any]


class _Processes(Pool):
    """The calling thread, and child interpreters that are each fed through pipes by one thread.

    The caller has all its imports already, so it works while the children are still starting.
    Unlike ``multiprocessing``, this pool never runs the user's script again, survives the death of
    a child, and leaves no child behind when the parent is killed.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads: ThreadPoolExecutor | None = None
        self._children: dict[int, _Child] = {}
        self._starting = threading.Lock()
        self._closed = False

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        items = iter(items)
        first = list(islice(items, 2))
        if len(first) < 2:
            yield from map(function, first)
            return
        if self._threads is None:
            self._threads = ThreadPoolExecutor(
                self._count - 1, initializer=self._start_child, initargs=((function, first[0]),)
            )
        jobs: deque[_Job] = deque()
        for item in chain(first, items):
            request = pickle.dumps((function, item))
            jobs.append(_Job(item, self._threads.submit(self._call, request)))
            if len(jobs) > 2 * self._count:
                yield _next_answer(function, jobs)
        while jobs:
            yield _next_answer(function, jobs)

    def close(self) -> None:
        with self._starting:
            self._closed = True
            for child in list(self._children.values()):
                child.kill()
        if self._threads is not None:
            self._threads.shutdown(cancel_futures=True)
        for child in self._children.values():
            _reap(child)

    def _start_child(self, work: object) -> None:
        """Have the child import what ``work`` needs first, so that no job waits for imports."""
        with suppress(Exception):  # a fault shows again with the first job
            self._call(pickle.dumps((bool, work)))

    def _call(self, request: bytes) -> Any:
        for _ in range(_ATTEMPTS):
            child = self._child()
            assert child.stdin and child.stdout
            try:
                pickle.dump(request, child.stdin)
                child.stdin.flush()
                reply = pickle.load(child.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                _reap(self._children.pop(threading.get_ident()))
            else:
                return reply.unpack()
        raise RunError(
            f"a worker died {_ATTEMPTS} times on the same work, last with status "
            f"{child.returncode}; if memory is short, use fewer --workers"
        )

    def _child(self) -> _Child:
        with self._starting:
            if self._closed:
                raise RunError("the workers were stopped")
            if threading.get_ident() not in self._children:
                self._children[threading.get_ident()] = _spawn()
            return self._children[threading.get_ident()]


def _next_answer(function: Callable[[Any], Answer], jobs: deque[_Job]) -> Answer:
    """Remove the oldest job and return its answer. While waiting, do jobs that no child has."""
    oldest = jobs[0]
    for job in jobs:
        if oldest.answer.done():
            break
        if job.answer.cancel():
            job.answer = Future()
            try:
                job.answer.set_result(function(job.item))
            except Exception as error:
                job.answer.set_exception(error)
    while not oldest.answer.done():
        wait([oldest.answer], _POLL_S)
    return jobs.popleft().answer.result()


def _spawn() -> _Child:
    one_thread = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    # Ctrl-C is for the parent, which ends the children.
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | one_thread | {"PYTHONPATH": os.pathsep.join(sys.path)},
        **apart,
    )


def _reap(child: _Child) -> None:
    child.kill()
    with suppress(OSError), child:  # leaving the block closes the pipes, and waits for the child
        pass


def _serve() -> None:
    """Run in a child: answer requests until the parent closes the pipe, or dies."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the work prints must not get into the replies
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            pickle.dump(reply_to(pickle.load(sys.stdin.buffer)), replies)
            replies.flush()
    os._exit(0)
