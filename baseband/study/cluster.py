"""Workers on a Dask cluster."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from baseband.environment import THIS_CODE
from baseband.errors import InputError, RunError
from baseband.study.remote_call import reply_to
from baseband.study.workers import Answer, Item, Pool

_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 60


class Cluster(Pool):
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
        futures: deque[Any] = deque()
        for item in items:
            request = pickle.dumps((function, item))
            futures.append(self._guarded(self._client.submit, reply_to, request, pure=False))
            while len(futures) > 2 * self._threads:
                yield self._wait(futures.popleft())
        while futures:
            yield self._wait(futures.popleft())

    def close(self) -> None:
        self._client.close()

    def _check_workers(self) -> None:
        """Wait for a worker, and check that every worker has the same code as this process."""
        try:
            self._client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
        except TimeoutError:
            raise RunError(
                f"the cluster has had no worker for {_WORKER_TIMEOUT_S} s; start one with "
                f"`dask worker {self._address}`, and run again"
            ) from None
        installed = self._guarded(self._client.run, _installed, on_error="return")
        for worker, theirs in installed.items():
            # An OSError means that the worker has just left.
            if theirs != THIS_CODE and not isinstance(theirs, OSError):
                found = theirs if isinstance(theirs, str) else "none"
                raise RunError(
                    f"the Dask worker {worker} needs {THIS_CODE}, and has {found}; "
                    "install the same version there, and restart it"
                )
        self._threads = max(sum(self._guarded(self._client.nthreads).values()), 1)

    def _wait(self, future: Any) -> Any:
        while True:
            try:
                reply = self._guarded(future.result, timeout=_CONNECT_TIMEOUT_S)
            except TimeoutError:
                self._check_workers()
            else:
                return reply.unpack()

    def _guarded(self, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """``call(...)``. Dask reports a lost cluster in many ways, which all become one error."""
        try:
            return call(*arguments, **options)
        except TimeoutError:
            raise
        except Exception as error:
            raise RunError(
                f"the cluster at {self._address} failed ({type(error).__name__}: {error}); "
                "see its logs, and run again"
            ) from None


def _installed() -> str:
    return THIS_CODE
