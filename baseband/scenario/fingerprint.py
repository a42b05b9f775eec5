"""A hash of what a function does: its code, and the values and helpers that it refers to.

It is taken from the objects in memory, since a notebook's function has no file, and a module's
file may have changed since it was imported. Installed libraries count by name alone.

A plug-in may change objects as it runs, such as a cache or counter, and still be the same plug-in.
So ``keep_fingerprint`` maps its hash after a run to its hash before the run. Any later edit gives a
hash that is not in that map.

Stored checkpoints hold these hashes, so what ``_members`` returns must never change.
"""

import hashlib
import pickle
import sys
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PACKAGES = ("baseband", "hw")
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_SCALARS = (str, bytes, int, float, complex, type(None))
# From the hash of a plug-in that has run to the hash that it had before.
_BEFORE_RUNNING: dict[str, str] = {}


def fingerprint(function: Callable[..., Any]) -> str:
    """A SHA-256 that is the same in any process, until something that ``function`` uses changes."""
    present = _present_hash(function)
    return _BEFORE_RUNNING.get(present, present)


def keep_fingerprint(function: Callable[..., Any], before: str) -> None:
    """Have ``function`` keep the fingerprint ``before``. Only its own calls may have changed it."""
    _BEFORE_RUNNING[_present_hash(function)] = before


def is_users_own(module: str | None) -> bool:
    """Whether a module is a script, a notebook or a file beside them, and not a library."""
    if module in sys.builtin_module_names or str(module).partition(".")[0] in _PACKAGES:
        return False
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    installed = file.startswith(_LIBRARY_FOLDERS) or "site-packages" in file
    return module == "__main__" or not installed


def _present_hash(root: Any) -> str:
    """A hash of ``root`` and all that it refers to, in a fixed order."""
    digest = hashlib.sha256()
    pending = [root]
    seen: dict[int, Any] = {}  # holds the objects, so that no id is used twice
    while pending:
        value = pending.pop()
        if isinstance(value, _SCALARS):
            digest.update(ascii(value).encode())
        elif id(value) not in seen or isinstance(value, tuple):
            seen[id(value)] = value
            digest.update(type(value).__name__.encode())
            pending += _members(value)
    return digest.hexdigest()


def _members(value: Any) -> list[Any]:
    """What ``value`` holds or refers to directly."""
    match value:
        case FunctionType():
            cells = _closure(value)
            if not is_users_own(value.__module__):
                return [value.__module__, value.__qualname__, *filter(callable, cells)]
            used = [value.__globals__.get(name) for name in _names(value.__code__)]
            return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *used]
        case CodeType():
            return [value.co_code, *value.co_names, *value.co_consts]
        case MethodType():
            return [value.__func__, value.__self__]
        case partial():
            return [value.func, value.args, value.keywords]
        case property():
            return [value.fget]
        case ModuleType():
            return _attributes(value) if is_users_own(value.__name__) else [value.__name__]
        case type():
            own = is_users_own(value.__module__)
            return [*value.__bases__, *_attributes(value)] if own else [value.__qualname__]
        case dict():
            return list(value.items())
        case list() | tuple():
            return [len(value), *value]
        case set() | frozenset():
            return sorted(map(ascii, value))
        case np.ndarray() if not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()]
    # Any other object: what it decorates, its attributes, or what pickling keeps of it.
    with suppress(Exception, SystemExit):
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        if is_users_own(type(value).__module__) and hasattr(value, "__dict__"):
            return [type(value), vars(value)]
        return [hashlib.sha256(pickle.dumps(value)).digest()]
    return []


def _attributes(holder: Any) -> list[Any]:
    return [
        (name, value)
        for name, value in vars(holder).items()
        if not name.startswith("__") or isinstance(value, FunctionType)
    ]


def _names(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _closure(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            values.append(cell.cell_contents)
    return values
