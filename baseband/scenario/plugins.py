"""Loading a user's own parts. No other module runs code that a scenario names.

``load_scenario`` only reads names. An experiment calls ``load_plugins`` on the scenario that its
user gave it, and never on one that came from a recording or a result.
"""

import hashlib
import inspect
import pickle
import sys
import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module, invalidate_caches
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from baseband.errors import InputError, RunError
from baseband.notices import Notice, notice
from baseband.records import Record
from baseband.scenario.contracts import CONTRACTS, ContractError
from baseband.scenario.fingerprint import fingerprint, is_users_own, keep_fingerprint
from baseband.scenario.schema import Scenario, value_of, with_values
from hw.fields import Plugin, function_name


class PluginRecord(Record):
    """A plug-in that was used to make a result.

    Attributes:
        key: The scenario key that named the plug-in.
        name: As in ``"lab.py:name"``.
        sha256: The hash of its source file. For a function given from Python, the hash of its
            code and of the values that the code refers to.
    """

    key: str
    name: str
    sha256: str


@dataclass(eq=False)
class LoadedPlugin:
    """A plug-in whose results are checked. When it is pickled, its code goes with it to a worker.

    Attributes:
        fingerprint: A hash that also covers the helpers and data that the plug-in refers to.
        function: ``None`` in a worker, until the first call.
        source: The text of its file, if it was named by one.
        given: Whether it was given as a function, and so has no name to load.
    """

    record: PluginRecord
    fingerprint: str
    function: Callable[..., Any] | None
    source: bytes | None = None
    given: bool = False
    _pickled: bytes | None = None

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        key, name = self.record.key, self.record.name
        try:
            return CONTRACTS[key].checked_call(self._call, *arguments, **options)
        except ContractError as error:
            message = f"{key} = {name} {error}; it {CONTRACTS[key].wording}"
            raise RunError(message) from error.__cause__
        except SystemExit as error:
            raise RunError(
                f"{key} = {name} raised {describe_exception(error)}; a plug-in must not end the "
                "program, so remove that exit"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        if self.given and self._pickled is None:
            self._pickled = _by_value(self.function, self.record)
        return vars(self) | {"function": None}

    def unchecked(self) -> Callable[..., Any]:
        """The user's own function."""
        if self.function is None:
            self.function = _in_worker(self)
        return self.function

    def _call(self, *arguments: Any, **options: Any) -> Any:
        function = self.unchecked()
        # Copies, so that a plug-in which works in place cannot change the link's arrays.
        copies = [each.copy() if isinstance(each, np.ndarray) else each for each in arguments]
        try:
            return function(*copies, **options)
        except Exception as error:
            raise ContractError(f"raised {describe_exception(error)}") from error


def named_plugins(scenario: Scenario) -> dict[str, Plugin]:
    """The plug-ins that the scenario names, by key. They need not be loaded."""
    values = {key: value_of(scenario, key) for key in CONTRACTS}
    return {key: value for key, value in values.items() if isinstance(value, Plugin)}


def load_plugins(scenario: Scenario, keys: Collection[str] = CONTRACTS) -> Scenario:
    """The scenario with the plug-ins of these keys ready to call. This runs their files."""
    modules: dict[str, ModuleType] = {}
    named = {key: name for key, name in named_plugins(scenario).items() if key in keys}
    loaded = {key: Plugin(name, _load(key, name, modules)) for key, name in named.items()}
    return with_values(scenario, loaded)


def loaded_plugins(*scenarios: Scenario) -> list[LoadedPlugin]:
    """The plug-ins that are loaded in these scenarios, each once."""
    functions = [name.function for each in scenarios for name in named_plugins(each).values()]
    plugins = [function for function in functions if isinstance(function, LoadedPlugin)]
    return list({repr(plugin.record): plugin for plugin in plugins}.values())


def plugin_records(*scenarios: Scenario) -> list[PluginRecord]:
    """The ``plugins`` of a result of these scenarios."""
    return [plugin.record for plugin in loaded_plugins(*scenarios)]


@contextmanager
def keeping_fingerprints(*scenarios: Scenario) -> Iterator[None]:
    """Wraps an experiment. A plug-in that changes its own state keeps its fingerprint."""
    try:
        yield
    finally:
        for plugin in loaded_plugins(*scenarios):
            keep_fingerprint(plugin.unchecked(), plugin.fingerprint)


def changed_plugins(scenario: Scenario) -> list[Notice]:
    """For a scenario from a result, a warning for each plug-in whose hash is not the result's."""
    hashes = scenario._origin.plugin_hashes
    return [
        notice(
            "plugin-changed",
            "{key} = {name} differs from the plug-in that made the result, whose sha256 was "
            "{sha256}, so the counts may differ",
            key=record.key,
            name=record.name,
            sha256=hashes[record.key],
        )
        for record in plugin_records(scenario)
        if record.key in hashes and record.sha256 != hashes[record.key]
    ]


def plugin_from(function: Callable[..., Any]) -> Plugin:
    """A function as a plug-in named ``module:name``.

    A closure, a partial or an object cannot be found by that name, so a short hash is added to
    it. Two closures of one function are then two curves of a grid.
    """
    name = function_name(function)
    module, _, path = name.partition(":")
    with suppress(AttributeError):
        if attrgetter(path)(sys.modules.get(module)) is function:
            return Plugin(name, function)
    return Plugin(f"{name}#{fingerprint(function)[:6]}", function)


def describe_exception(error: BaseException) -> str:
    """An exception in words, with the last line of the user's code in its traceback.

    For an installed plug-in, the line is the first one outside this project.
    """
    own, installed = [], []
    for frame, line in traceback.walk_tb(error.__traceback__):
        module = str(frame.f_globals.get("__name__"))
        place = f" at {Path(frame.f_code.co_filename).name}, line {line}"
        if is_users_own(module):
            own.append(place)
        elif module.partition(".")[0] not in ("baseband", "hw", *sys.stdlib_module_names):
            installed.append(place)
    places = own[-1:] or installed[:1]
    return f"{type(error).__name__} ({error}){''.join(places)}"


def _load(key: str, name: Plugin, modules: dict[str, ModuleType]) -> LoadedPlugin:
    given = name.function
    if isinstance(given, LoadedPlugin):  # from an earlier experiment; its file may have changed
        given = given.unchecked() if given.given else None
    if given is not None:
        digest = fingerprint(given)
        record = PluginRecord(key=key, name=name, sha256=digest)
        return LoadedPlugin(record, digest, given, given=True)
    place, _, member = name.rpartition(":")
    try:
        if "#" in member:
            raise InputError("it was given as a function from Python; give that function again")
        source = _read(Path(place)) if place.endswith(".py") else None
        if place not in modules:
            modules[place] = _module(place, source)
        function = _member(modules[place], member)
    except InputError as error:
        raise InputError(f"{key} = {name}: {error}") from error.__cause__
    digest = fingerprint(function)
    sha256 = _source_hash(modules[place], source) or digest
    record = PluginRecord(key=key, name=name, sha256=sha256)
    return LoadedPlugin(record, digest, function, source)


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{error.strerror}; a path is relative to the scenario's file, or with --set to the "
            "current folder"
        ) from None


def _module(place: str, source: bytes | None) -> ModuleType:
    """Import a module, or run a file's ``source`` as one, with its neighbours importable."""
    try:
        if source is None:
            _search(Path.cwd())
            return import_module(place)
        _search(Path(place).parent)
        module = ModuleType(f"pdma_plugin_{hashlib.sha256(source).hexdigest()[:12]}")
        module.__file__ = place
        sys.modules[module.__name__] = module
        exec(compile(source, place, "exec"), vars(module))
        return module
    except (Exception, SystemExit) as error:
        remedy = "fix the file"
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if source is None and missing and f"{place}.".startswith(f"{missing}."):
            remedy = "check the module's name, or name a file, which ends in .py"
        raise InputError(f"loading it raised {describe_exception(error)}; {remedy}") from error


def _search(folder: Path) -> None:
    """Let imports find modules in ``folder``. It comes last, so it hides no installed module."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    invalidate_caches()


def _member(module: ModuleType, name: str) -> Callable[..., Any]:
    try:
        function = attrgetter(name)(module)
    except AttributeError:
        function = None
    except (Exception, SystemExit) as error:  # from a property, or the module's __getattr__
        raise InputError(f"loading it raised {describe_exception(error)}; fix the file") from error
    if callable(function):
        return function
    defined = [
        key
        for key, value in vars(module).items()
        if getattr(value, "__module__", "") == module.__name__ and not key.startswith("__")
    ]
    listed = ", ".join(defined) or "none"
    raise InputError(f"there is no function {name} there; it defines {listed}")


def _source_hash(module: ModuleType, source: bytes | None) -> str | None:
    with suppress(OSError, TypeError):
        return hashlib.sha256(source or Path(inspect.getfile(module)).read_bytes()).hexdigest()
    return None


def _by_value(function: Any, record: PluginRecord) -> bytes:
    """A function pickled with its code, since a worker cannot import a script or a notebook."""
    module = sys.modules.get(function_name(function).partition(":")[0])
    try:
        with ExitStack() as stack:
            if module is not None and is_users_own(module.__name__):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return cloudpickle.dumps(function)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{record.key} = {record.name} cannot be sent to a worker: "
            f"{describe_exception(error)}; put it in a file and name that, or use one worker"
        ) from error


_IN_WORKER: dict[tuple[str, str], Callable[..., Any]] = {}


def _in_worker(plugin: LoadedPlugin) -> Callable[..., Any]:
    """The function of a plug-in that came from another process. It is made once for all tasks."""
    record = plugin.record
    identity = repr(record), plugin.fingerprint
    if identity not in _IN_WORKER:
        try:
            _IN_WORKER[identity] = _rebuilt(plugin)
        except (Exception, SystemExit) as error:
            cause = error if isinstance(error, InputError) else describe_exception(error)
            raise RunError(f"a worker cannot load {record.key} = {record.name}: {cause}") from error
    return _IN_WORKER[identity]


def _rebuilt(plugin: LoadedPlugin) -> Callable[..., Any]:
    if plugin._pickled is not None:
        return pickle.loads(plugin._pickled)
    place, _, member = plugin.record.name.rpartition(":")
    module = _module(place, plugin.source)
    if _source_hash(module, plugin.source) != plugin.record.sha256:
        raise InputError("its module differs there; install the same version on each worker")
    return _member(module, member)
