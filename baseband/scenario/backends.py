"""Old names of what is now in ``baseband.link.bench``."""  # SHIM: the whole file

from importlib import import_module
from types import SimpleNamespace
from typing import Any

from hw.fields import Plugin


def _link(module: str) -> Any:
    return import_module(f"baseband.link.{module}")


def reference_power(scenario: Any) -> Any:
    return _link("checks").reference_power(scenario)


def check_radios(scenario: Any) -> None:
    _link("checks").check_radios(scenario)


def open_lab(scenario: Any, first_port: int = 0) -> Any:
    return _link("bench").Bench.open_lab(scenario, first_port)


def open_backend(scenario: Any, virtual: bool = False) -> Any:
    return _link("bench").Bench.of(scenario, virtual).open(scenario)


def backend_kind(name: str, virtual: bool = False) -> Any:
    emulator = name == "emulator" and not virtual
    boards = virtual or not (emulator or isinstance(name, Plugin))
    return SimpleNamespace(emulator=emulator, boards=boards)


BACKENDS = {
    name: SimpleNamespace(open=lambda scenario, name=name: _link("bench").BACKENDS[name](scenario))
    for name in ("emulator", "pluto", "adrv9009")
}
