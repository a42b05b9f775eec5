"""A hash of what a function does: its code, and the values and helpers that it refers to.

It is taken from the objects in memory, since a notebook's function has no file, and a module's
file may have changed since it was imported. Installed libraries count by name alone.

A plug-in may change objects as it runs, such as a memo or a counter. That does not make it another
plug-in. So ``StateWatch`` notes what a call changes, and the hash takes the earlier contents. If
anything else changes such an object, the hash takes its present contents again.

Stored checkpoints hold these hashes, so what ``_members`` returns must never change.
"""

import hashlib
import pickle
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PACKAGES = ("baseband", "hw")
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_SCALARS = (str, bytes, int, float, complex, type(None))
# These first calls are checked for a change in any object. Later calls are checked only for the
# objects that have changed before, so a plug-in without state runs at full speed.
_FULLY_WATCHED_CALLS = 4
# A memo may grow very large, so a call's check reads only this many of the entries that it gained.
_SAMPLED_ENTRIES = 64


@dataclass(frozen=True)
class _State:
    """An object that a plug-in's calls have changed.

    Attributes:
        value: The object, which is held so that its ``id`` is not used again.
        original: Its members before the first change.
        latest: Its ``_sample`` after the last call.
        plugin: The name of the plug-in that was called last.
    """

    value: Any
    original: list[Any]
    latest: list[Any]
    plugin: str


_STATES: dict[int, _State] = {}


def fingerprint(function: Callable[..., Any]) -> str:
    """A SHA-256 that is the same in any process, until something that ``function`` uses changes."""
    digest = hashlib.sha256()
    for value in _reachable(function):
        text = ascii(value) if isinstance(value, _SCALARS) else type(value).__name__
        digest.update(text.encode())
    return digest.hexdigest()


class StateWatch:
    """Notes which objects a plug-in changes when it is called."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self._name = str(name)
        self._calls = 0
        objects = [
            value
            for value in _reachable(function)
            if not isinstance(value, (*_SCALARS, tuple, CodeType))
        ]
        # Another plug-in in the same module may read a global that this one changes.
        self._objects = {id(value): value for value in objects + _functions_beside(objects)}
        # A file gets new objects each time that it is loaded. Free those of its earlier load.
        for key, state in list(_STATES.items()):
            if state.plugin == name and key not in self._objects:
                del _STATES[key]

    @contextmanager
    def calling(self) -> Iterator[None]:
        """Wraps one call of the plug-in."""
        self._calls += 1
        known = _STATES.keys() & self._objects.keys()
        watched = self._objects if self._calls <= _FULLY_WATCHED_CALLS else known
        before = {key: _original_members(self._objects[key]) for key in watched}
        try:
            yield
        finally:
            for key, original in before.items():
                value = self._objects[key]
                if key in known or not _same(_members(value), original):
                    _STATES[key] = _State(value, original, _sample(value, original), self._name)


def is_users_own(module: str | None) -> bool:
    """Whether a module is a script, a notebook or a file beside them, and not a library."""
    if module in sys.builtin_module_names or str(module).partition(".")[0] in _PACKAGES:
        return False
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    installed = file.startswith(_LIBRARY_FOLDERS) or "site-packages" in file
    return module == "__main__" or not installed


def _reachable(root: Any) -> Iterator[Any]:
    """``root`` and all that it refers to, in a fixed order."""
    pending = [root]
    seen: dict[int, Any] = {}  # holds the objects, so that no id is used twice
    while pending:
        value = pending.pop()
        if isinstance(value, _SCALARS):
            yield value
        elif id(value) not in seen or isinstance(value, tuple):
            seen[id(value)] = value
            yield value
            pending += _original_members(value)


def _functions_beside(objects: list[Any]) -> list[FunctionType]:
    """All functions of the user's modules that have a function among ``objects``."""
    namespaces = {
        id(value.__globals__): value.__globals__
        for value in objects
        if isinstance(value, FunctionType) and is_users_own(value.__module__)
    }
    return [
        value
        for namespace in namespaces.values()
        for value in namespace.values()
        if isinstance(value, FunctionType) and value.__globals__ is namespace
    ]


def _original_members(value: Any) -> list[Any]:
    """The members of ``value``, without the changes that plug-ins made to it."""
    state = _STATES.get(id(value))
    if state is not None and _same(_sample(value, state.original), state.latest):
        return state.original
    return _members(value)


def _sample(value: Any, original: list[Any]) -> list[Any]:
    """Enough of an object to see that it was edited, at a cost that does not grow with a memo."""
    entries = len(original) + _SAMPLED_ENTRIES
    match value:
        case dict():
            return [len(value), *islice(value, entries), *islice(value.values(), entries)]
        case list() | set() | deque():
            return [len(value), *islice(value, entries)]
        case np.ndarray():
            return [value.flat[:: value.size // _SAMPLED_ENTRIES + 1].tobytes()]
    return _members(value)


def _same(first: Any, second: Any) -> bool:
    """Whether two lists of members hold equal scalars, and otherwise the very same objects."""
    if type(first) is not type(second):
        return False
    if isinstance(first, list | tuple):
        if len(first) != len(second):
            return False
        return all(
            one is other or _same(one, other) for one, other in zip(first, second, strict=True)
        )
    return isinstance(first, _SCALARS) and bool(first == second)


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


@lru_cache(maxsize=256)
def _names(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _closure(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            values.append(cell.cell_contents)
    return values
