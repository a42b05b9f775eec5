"""The decorator for every compiled loop: numba, cached on disk, with the GIL released."""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, inner: bool = False, **options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, inner: bool = False, **options: Any) -> Any:
    """Compile a function on its first call. Use as ``@kernel`` or ``@kernel(fastmath=True)``.

    Division by zero gives infinity or NaN, as in numpy. Where no cache can be written, the
    function is compiled again in each process.

    Args:
        inner: The function is only called by other kernels, and makes no arrays. It then needs
            no wrapper for Python and no reference counts, and compiles in about half the time.
        options: Passed to ``numba.njit``.
    """
    if function is None:
        return partial(kernel, inner=inner, **options)
    settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    if inner:
        settings |= {"no_cpython_wrapper": True, "_nrt": False}
    compiled = numba.njit(**settings | options)(function)
    if not inner:
        with suppress(RuntimeError, OSError):  # numba found no folder that it may write to
            compiled._cache = _Cache(function)
    return compiled


class _Cache(FunctionCache):
    """numba's cache, which also expires when an imported module changes, and never fails a run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # The digest is in the file names, so that a process never reads old code through an
        # index that another one has just renewed.
        digest = _source_digest(function.__module__)
        self._stem = self._impl.filename_base
        self._current = f"{self._stem}.{digest}"
        self._cache_file = IndexDataCacheFile(
            self.cache_path, self._current, self._impl.locator.get_source_stamp()
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
            for path in Path(self.cache_path).glob(f"{self._stem}.*.nb[ic]"):
                if not path.name.startswith(self._current):
                    path.unlink()


@cache
def _source_digest(module: str) -> str:
    """A hash of a module's source, and of all that it imports from its own top-level package."""
    package = module.partition(".")[0]
    folders = getattr(sys.modules.get(package), "__path__", None)
    if not folders:
        return "0"
    root = Path(next(iter(folders))).parent
    sources: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name in sources or name.partition(".")[0] != package:
            continue
        path = root.joinpath(*name.split(".")).with_suffix(".py")
        sources[name] = path.read_bytes() if path.is_file() else b""
        for parent, members, plain in _IMPORT.findall(sources[name]):
            pending.append((parent or plain).decode())
            pending += [
                (parent + b"." + member).decode() for member in re.findall(rb"\w+", members)
            ]
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:16]
