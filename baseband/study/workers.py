"""Where work runs: in this process, in processes of its own, or on a Dask cluster."""

import gc
import operator
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, TypeVar

from baseband.errors import InputError, RunError
from baseband.version import __version__

Item = TypeVar("Item")
Answer = TypeVar("Answer")

MAX_WORKERS = 1024
_ATTEMPTS = 3
_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 60
# On Windows, Ctrl-C does not end a wait that has no time limit.
_POLL_S = 0.2
_MOST_EARLY = 3

_Child = subprocess.Popen[bytes]
_early: list[_Child] = []


class Pool:
    """Runs a function over items. This base does so in the calling thread."""

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        """``function(item)`` for each item, in order. An exception is raised at its item's turn.

        Items are taken only a few ahead of the answers, so they may come from a generator that
        looks at the answers so far. The function must be importable (or a ``functools.partial``
        of one), and items and answers must pickle. If a worker dies, its item is run again.
        """
        return map(function, items)

    def share(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        """As ``map``, but the calling thread may be one of the workers.

        It has all its imports already, so it works while the others are still starting.
        """
        return self.map(function, items)


@contextmanager
def worker_pool(workers: int | None = None, scheduler: str | None = None) -> Iterator[Pool]:
    """A pool, whose unfinished work is dropped when the block ends.

    Args:
        workers: The number of local processes; by default one for each core. With 1, the work
            stays in this process. Processes start only when there is work for them.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers is for this machine and --scheduler for a cluster; give one")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}")
    count = workers or local_cores()
    if scheduler is None and count == 1:
        yield Pool()
        return
    pool = _Processes(count) if scheduler is None else _Cluster(scheduler)
    try:
        yield pool
    finally:
        pool.close()


@contextmanager
def starting_early(module: str, workers: int | None) -> Iterator[None]:
    """Have the processes of a later ``Pool.share`` import ``module`` while this one does."""
    try:
        _early.extend(
            _spawn(module) for _ in range(min((workers or local_cores()) - 1, _MOST_EARLY))
        )
        yield
    finally:
        while _early:
            _reap(_early.pop())


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Keep the garbage collector from searching modules, as they load and ever after."""
    enabled, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
        if enabled:
            gc.enable()


def local_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_order(
    submit: Callable[[Any], Any],
    answer: Callable[[Any], Any],
    items: Iterable[Any],
    ahead: Callable[[], int],
) -> Iterator[Any]:
    futures: deque[Any] = deque()
    for item in items:
        futures.append(submit(item))
        while len(futures) >= ahead():
            yield answer(futures.popleft())
    while futures:
        yield answer(futures.popleft())


class _Processes(Pool):
    """Child interpreters, each fed through its pipes by one thread.

    Unlike ``multiprocessing``, this never runs the user's script again, outlives the death of a
    child, and leaves no child behind when the parent is killed.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads: list[ThreadPoolExecutor] = []
        self._children: dict[int, _Child] = {}
        self._starting = threading.Lock()
        self._closed = False
        self._own = self._new_threads(count)
        self._others: ThreadPoolExecutor | None = None

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        return _in_order(
            lambda item: self._own.submit(self._call, pickle.dumps((function, item))),
            _result,
            items,
            lambda: 2 * self._count,
        )

    def share(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        # A thread takes no item until its child is ready, or all answers would wait for that one.
        threads = self._others or self._new_threads(
            self._count - 1, lambda: self._prepare(function)
        )
        self._others = threads
        waiting: deque[tuple[Future[Answer], Item]] = deque()
        done_here: dict[Future[Answer], tuple[Any, Exception | None]] = {}

        def submit(item: Item) -> Future[Answer]:
            waiting.append((threads.submit(self._call, pickle.dumps((function, item))), item))
            return waiting[-1][0]

        def answer(due: Future[Answer]) -> Answer:
            while waiting and (waiting[0][0] is due or not due.done()):
                future, item = waiting.popleft()
                if future.cancel():
                    done_here[future] = _outcome(function, item)
            return _unpacked(*done_here.pop(due)) if due.cancelled() else _result(due)

        return _in_order(submit, answer, items, lambda: 2 * self._count + 1)

    def close(self) -> None:
        with self._starting:
            self._closed = True
            for child in list(self._children.values()):
                child.kill()
        for threads in self._threads:
            threads.shutdown(cancel_futures=True)
        for child in self._children.values():
            _reap(child)

    def _new_threads(
        self, count: int, first: Callable[[], None] | None = None
    ) -> ThreadPoolExecutor:
        self._threads.append(ThreadPoolExecutor(count, initializer=first))
        return self._threads[-1]

    def _prepare(self, function: Callable[..., Any]) -> None:
        """Wait until this thread's child has imported ``function``. A fault will show again."""
        with suppress(Exception):
            self._call(pickle.dumps((_set_path, sys.path)))
            self._call(pickle.dumps((callable, function)))

    def _call(self, request: bytes) -> Any:
        for _ in range(_ATTEMPTS):
            child = self._child()
            assert child.stdin and child.stdout
            try:
                pickle.dump(request, child.stdin)
                child.stdin.flush()
                answer, error = pickle.load(child.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                _reap(self._children.pop(threading.get_ident()))
                continue
            return _unpacked(answer, error)
        raise RunError(
            f"a worker died {_ATTEMPTS} times on the same work, last with status "
            f"{child.returncode}; if memory is short, use fewer --workers"
        )

    def _child(self) -> _Child:
        with self._starting:
            if self._closed:
                raise RunError("the workers were stopped")
            if threading.get_ident() not in self._children:
                self._children[threading.get_ident()] = _early.pop() if _early else _spawn()
            return self._children[threading.get_ident()]


def _spawn(module: str = __name__) -> _Child:
    one_thread = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    # Ctrl-C is for the parent, which ends the children.
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {__name__} as w; w._serve({module!r})"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | one_thread | {"PYTHONPATH": os.pathsep.join(sys.path)},
        **apart,
    )


def _set_path(path: list[str]) -> None:
    sys.path[:] = path


def _result(future: Future[Answer]) -> Answer:
    while not future.done():
        wait([future], _POLL_S)
    return future.result()


def _reap(child: _Child) -> None:
    child.kill()
    with suppress(OSError), child:
        pass


def _serve(module: str) -> None:
    """A child's life: answer requests until the parent closes the pipe, or dies."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    with lasting_imports():
        import_module(module)
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            pickle.dump(_run_pickled(pickle.load(sys.stdin.buffer)), answers)
            answers.flush()
    os._exit(0)


class _Cluster(Pool):
    """Dask distributed, which gives a lost worker's tasks to the others by itself."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--scheduler needs Dask; install it with: pip install 'dask[distributed]'"
            ) from None
        remedy = "give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
        if not address.strip():
            raise InputError(f"--scheduler is empty; {remedy}")
        try:
            self._client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(f"--scheduler {address}: {error}; {remedy}") from None
        except OSError:
            raise RunError(f"no Dask scheduler answers at {address}; {remedy}") from None
        self._address = address
        self._threads = 0

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        self._check_workers()
        return _in_order(
            lambda item: self._guarded(
                self._client.submit, _run_pickled, pickle.dumps((function, item)), pure=False
            ),
            self._wait,
            items,
            lambda: 2 * self._threads + 1,
        )

    def close(self) -> None:
        self._client.close()

    def _check_workers(self) -> None:
        """Wait for a worker, and see that all of them would compute what this process would."""
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
        except TimeoutError:
            raise RunError(
                f"the cluster has had no worker for {_WORKER_TIMEOUT_S} s; start one with "
                f"`dask worker {self._address}`, and run again"
            ) from None
        versions = self._guarded(self._client.run, _version, on_error="return")
        for worker, version in versions.items():
            if version != __version__ and not isinstance(version, OSError):
                found = version if isinstance(version, str) else "none"
                raise RunError(
                    f"the Dask worker {worker} needs lsa-pdma {__version__}, and has {found}; "
                    "install the same version there"
                )
        self._threads = max(sum(self._guarded(self._client.nthreads).values()), 1)

    def _wait(self, future: Any) -> Any:
        while True:
            try:
                answer, error = self._guarded(future.result, timeout=_CONNECT_TIMEOUT_S)
            except TimeoutError:
                self._check_workers()
                continue
            return _unpacked(answer, error)

    def _guarded(self, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """``call(...)``, with the many ways in which Dask reports a lost cluster made one."""
        try:
            return call(*arguments, **options)
        except TimeoutError:
            raise
        except Exception as error:
            raise RunError(
                f"the cluster at {self._address} failed ({type(error).__name__}: {error}); "
                "see its logs, and run again"
            ) from None


def _version() -> str:
    return __version__


def _run_pickled(request: bytes) -> tuple[Any, Exception | None]:
    return _outcome(lambda _: operator.call(*pickle.loads(request)), None)


def _outcome(function: Callable[[Item], Answer], item: Item) -> tuple[Any, Exception | None]:
    """The work's answer, or its own exception, which must not be taken for a worker's failure."""
    try:
        return function(item), None
    except Exception as error:
        return None, error


def _unpacked(answer: Any, error: Exception | None) -> Any:
    if error is not None:
        raise error
    return answer
