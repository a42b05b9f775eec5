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
from functools import cache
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

# A worker loads each plug-in once for all of its tasks.
_IN_WORKER: dict[tuple[str, str], Callable[..., Any]] = {}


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
        checked_call, contract = CONTRACTS[key]
        try:
            return checked_call(self._call, *arguments, **options)
        except ContractError as error:
            raise RunError(f"{key} = {name} {error}; it {contract}") from error.__cause__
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
            identity = repr(self.record), self.fingerprint
            if identity not in _IN_WORKER:
                _IN_WORKER[identity] = _load_in_worker(self)
            self.function = _IN_WORKER[identity]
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
    run_once = cache(_module)  # plug-ins from one file share that file's variables
    named = {key: name for key, name in named_plugins(scenario).items() if key in keys}
    loaded = {key: Plugin(name, _load(key, name, run_once)) for key, name in named.items()}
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
    if _member(sys.modules.get(module), path) is not function:
        name += f"#{fingerprint(function)[:6]}"
    return Plugin(name, function)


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


def _load(key: str, name: Plugin, load_module: Callable[..., ModuleType]) -> LoadedPlugin:
    given = name.function
    if isinstance(given, LoadedPlugin):  # from an earlier experiment; its file may have changed
        given = given.unchecked() if given.given else None
    if given is not None:
        digest = fingerprint(given)
        record = PluginRecord(key=key, name=name, sha256=digest)
        return LoadedPlugin(record, digest, given, given=True)
    place, _, member = name.rpartition(":")
    if "#" in member:
        raise InputError(f"{key} = {name} was a function given from Python; give it again")
    if place.endswith(".py") and not Path(place).exists():
        raise InputError(
            f"{key} = {name}: No such file; a path is relative to the scenario's file, or with "
            "--set to the current folder"
        )
    try:
        source = Path(place).read_bytes() if place.endswith(".py") else None
        module = load_module(place, source)
        function = _member(module, member)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{key} = {name}: loading it raised {describe_exception(error)}; check the name "
            "and the code"
        ) from error
    if not callable(function):
        defined = ", ".join(_defined_names(module)) or "none"
        raise InputError(
            f"{key} = {name}: there is no function {member} there; it defines {defined}"
        )
    digest = fingerprint(function)
    record = PluginRecord(key=key, name=name, sha256=_source_hash(module, source) or digest)
    return LoadedPlugin(record, digest, function, source)


def _module(place: str, source: bytes | None) -> ModuleType:
    """Import a module, or run a file's ``source`` as one. It may import the files beside it."""
    folder = str(Path.cwd() if source is None else Path(place).parent)
    if folder not in sys.path:
        sys.path.append(folder)  # last, so that it hides no installed module
    invalidate_caches()
    if source is None:
        return import_module(place)
    module = ModuleType(f"pdma_plugin_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__ = place
    sys.modules[module.__name__] = module
    exec(compile(source, place, "exec"), vars(module))
    return module


def _member(module: ModuleType | None, dotted_name: str) -> Any:
    with suppress(AttributeError):
        return attrgetter(dotted_name)(module)
    return None


def _defined_names(module: ModuleType) -> Iterator[str]:
    for name, value in vars(module).items():
        if getattr(value, "__module__", "") == module.__name__ and not name.startswith("__"):
            yield name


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


def _load_in_worker(plugin: LoadedPlugin) -> Callable[..., Any]:
    """The function of a plug-in that came from another process."""
    record = plugin.record
    place, _, member = record.name.rpartition(":")
    try:
        if plugin._pickled is not None:
            return pickle.loads(plugin._pickled)
        module = _module(place, plugin.source)
        if _source_hash(module, plugin.source) == record.sha256:
            return attrgetter(member)(module)
        cause = "its module differs there; install the same version on each worker"
    except (Exception, SystemExit) as error:
        cause = describe_exception(error)
    raise RunError(f"a worker cannot load {record.key} = {record.name}: {cause}")
