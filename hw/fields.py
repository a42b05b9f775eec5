"""Building blocks of settings tables: values as people type them, and strict checks."""

import re
from collections.abc import Callable, Collection
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, PlainValidator

from hw.short_help import Model

_PREFIXES = {"": 1.0, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3}
_LARGE_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "g": 1e9}


class Section(Model):
    """One table of settings. Unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed, not true or false")
    return value


def _with_unit(units: str, prefixes: dict[str, float], example: str) -> Callable[[Any], Any]:
    number = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    form = re.compile(rf"({number})\s*({'|'.join(prefixes)})(?i:{units})?")

    def parse(value: Any) -> Any:
        if not isinstance(value, str):
            return _no_boolean(value)
        match = form.fullmatch(value.strip().replace("−", "-"))
        if match is None:
            raise ValueError(f"write a number, with a decimal point and a unit as in {example}")
        return float(f"{float(match[1]) * prefixes[match[2]]:.15g}")  # 50 ns is 5e-8, exactly

    return parse


def _keyword(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return re.sub(r"[\s_]+", "-", value.strip().lower())


Count = Annotated[int, BeforeValidator(_no_boolean)]
Number = Annotated[float, BeforeValidator(_no_boolean)]
Hertz = Annotated[float, BeforeValidator(_with_unit("hz|s/s|sps", _LARGE_PREFIXES, '"2.4 GHz"'))]
Seconds = Annotated[float, BeforeValidator(_with_unit("s", _PREFIXES, '"50 ns"'))]
Decibels = Annotated[float, BeforeValidator(_with_unit("db", {"": 1.0}, '"20 dB"'))]
# Marks a choice among words that ignores letter case, and takes "_" or " " in place of "-".
KEYWORD = BeforeValidator(_keyword)


class Plugin(str):
    """The name of a user's own part, ``"lab.py:name"`` or ``"package.module:name"``.

    The name is only text. Nothing in ``hw`` imports the plug-in that it names.

    Attributes:
        function: The part itself, once it has been loaded, or if it was given from Python.
    """

    function: Callable[..., Any] | None

    def __new__(cls, name: str, function: Callable[..., Any] | None = None) -> Self:
        plugin = super().__new__(cls, name)
        plugin.function = function
        return plugin


def function_name(function: Callable[..., Any]) -> str:
    """``module:name`` of a function, of the one inside a ``partial``, or of an object's class."""
    function = getattr(function, "func", function)
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', None) or '__main__'}:{named.__qualname__}"


def part(built_in: Collection[str]) -> PlainValidator:
    """Marks a key that takes one of these names, the name of a plug-in, or a function."""

    def check(value: Any) -> str:
        if isinstance(value, Plugin):
            return value
        if callable(value):
            return Plugin(function_name(value), value)
        if isinstance(value, str) and _keyword(value) in built_in:
            return _keyword(value)
        if isinstance(value, str) and re.fullmatch(r".+:[^:/\\\s]+", value.strip()):
            return Plugin(value.strip())
        names = ", ".join(map(repr, built_in))
        raise ValueError(f"it must be {names}, or your own as 'lab.py:name' or 'module:name'")

    return PlainValidator(check, json_schema_input_type=str)
