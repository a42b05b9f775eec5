"""The cache of compiled kernels. It uses numba's internals.

If those have changed, a kernel gets no cache and compiles in each process. It never runs old code.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


def attach_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Have the numba dispatcher of ``function`` keep its machine code on disk, or raise."""
    compiled._cache = _Cache(function)


class _Cache(FunctionCache):
    """numba's cache, which also expires when an imported module changes, and never fails a run."""

    _cache_file: Any

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Under another name, numba would go on using its own index, which knows no digest.
        if not isinstance(self._cache_file, IndexDataCacheFile):
            raise TypeError("numba's cache has changed")
        # The digest is in the file names, so that a process never reads old code through an
        # index that another one has just renewed.
        self._stem = self._impl.filename_base
        self._current = f"{self._stem}.{_source_digest(function.__module__)}"
        self._cache_file = IndexDataCacheFile(
            cache_path=self.cache_path,
            filename_base=self._current,
            source_stamp=self._impl.locator.get_source_stamp(),
        )

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return super().load_overload(*arguments, **keywords)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments, **keywords)
            for path in Path(self.cache_path).glob(f"{self._stem}.*.nb[ic]"):
                if not path.name.startswith(self._current):
                    path.unlink()


@cache
def _source_digest(module: str) -> str:
    """A hash of a module's source, the decorator's, and all that it imports from its package."""
    package = module.partition(".")[0]
    folders = getattr(sys.modules.get(package), "__path__", None)
    if not folders:
        return "0"
    root = Path(next(iter(folders))).parent
    sources = {"the decorator": Path(__file__).with_name("jit.py").read_bytes()}
    pending = [module]
    while pending:
        name = pending.pop()
        if name in sources or name.partition(".")[0] != package:
            continue
        path = root.joinpath(*name.split(".")).with_suffix(".py")
        sources[name] = path.read_bytes() if path.is_file() else b""
        for parent, members, plain in _IMPORT.findall(sources[name]):
            pending.append((parent or plain).decode())
            for member in re.findall(rb"\w+", members):  # which may be a module too
                pending.append((parent + b"." + member).decode())
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:16]
