"""All that programs may rely on, a line each in interface.txt. Lines are added, never changed."""

import dataclasses
import inspect
import pydoc
from pathlib import Path
from typing import get_args

import typer.main
from pydantic import BaseModel

import baseband
import hw
from baseband.cli.main import app
from baseband.experiments.saved import RESULT_KINDS, result_class
from baseband.scenario.loading import PRESETS

PINNED = Path(__file__).with_name("interface.txt")


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({where}: {parameter.name}{default})"


def python_names():
    for package in (baseband, hw):
        for member in package.__all__:
            name, thing = f"{package.__name__}.{member}", getattr(package, member)
            yield name
            if inspect.isfunction(thing):
                yield from parameters(name, thing)
            else:
                yield from class_members(name, thing)


def class_members(name, kind):
    if dataclasses.is_dataclass(kind):
        yield from parameters(name, kind)
    for member, value in inspect.getmembers(kind):
        function = value.fget if isinstance(value, property) else value
        ours = inspect.isfunction(function) and function.__module__.startswith(("baseband", "hw"))
        # Only virtual_lab makes a VirtualLab.
        own_init = not dataclasses.is_dataclass(kind) and kind is not hw.VirtualLab
        made = member == "__init__" and own_init
        if ours and (made or not member.startswith("_")):
            yield from parameters(f"{name}.{member}", function)


def tables_in(annotation):
    if (
        inspect.isclass(annotation)
        and not get_args(annotation)
        and issubclass(annotation, BaseModel)
    ):
        yield annotation
    for argument in get_args(annotation):
        yield from tables_in(argument)


def fields(prefix, model):
    """Dotted fields. A scenario's keys are listed with their defaults, which files rely on."""
    for key, field in model.model_fields.items():
        inner = [] if key == "scenario" else list(tables_in(field.annotation))
        plain = prefix.startswith("scenario") and not inner and not field.is_required()
        yield f"{prefix}.{key}" + (f" = {field.default!r}" if plain else "")
        for table in inner:
            yield from fields(f"{prefix}.{key}", table)


def interface():
    yield from python_names()
    for name, command in typer.main.get_command(app).commands.items():
        yield f"pdma {name}"
        yield from (f"pdma {name} {flag}" for option in command.params for flag in option.opts)
    yield from (f"preset {name}" for name in PRESETS)
    yield from fields("scenario", baseband.Scenario)
    for kind in RESULT_KINDS:
        yield from fields(f"result {kind}", result_class(kind))


def test_nothing_that_was_released_has_changed():
    assert set(PINNED.read_text(encoding="utf-8").splitlines()) - set(interface()) == set()


def test_all_that_is_public_is_pinned():
    assert set(interface()) - set(PINNED.read_text(encoding="utf-8").splitlines()) == set()


def test_help_is_short():
    for package in (baseband, hw):
        for name in package.__all__:
            lines = pydoc.render_doc(getattr(package, name), renderer=pydoc.plaintext).splitlines()
            assert len(lines) < 120, name
            assert max(map(len, lines)) < 700, name


def test_the_manual_names_all_that_is_public():
    manual = (PINNED.parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    names = baseband.__all__ + hw.__all__
    assert [name for name in names if f"{name}`" not in manual] == []
