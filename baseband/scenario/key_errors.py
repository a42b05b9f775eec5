"""Validation errors, reworded to name the key, the cause and the remedy."""

import difflib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    """One message for the first fault that ``error`` found in the tables of ``model``."""
    faults = error.errors()
    # A misspelt key explains other faults, such as a missing one.
    fault = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
    if isinstance(fault["input"], list):
        # A key that takes a value or a list fails as both. Report on the list's entry.
        entries = (other for other in faults if _key_of(other).startswith(f"{_key_of(fault)}."))
        fault = next(entries, fault)
    key, value, context = _key_of(fault), fault["input"], fault.get("ctx", {})
    shown = repr(value)
    found = f"{key} is {shown if len(shown) <= 60 else shown[:57] + '...'}"
    match fault["type"]:
        case "extra_forbidden":
            return f"{key} is not a known key; {_nearest(key, model)}"
        case "missing":
            return f"{key} is missing; add it"
        case "model_type" | "dict_type":
            return f"{found}, but must be a table of keys"
        case "tuple_type":
            return f"{found}, but must be a list in [brackets]"
        case "literal_error" if _is_quoted_number(value, context["expected"]):
            return f"{found}; write the number without quotes"
        case "value_error" if isinstance(value, dict):  # from the check of a whole table
            return f"{key}: {context['error']}" if key else str(context["error"])
        case "value_error":
            return f"{found}; {context['error']}"
        case "int_type" | "int_parsing" | "int_from_float":
            return f"{found}; it must be a whole number"
        case "bool_type" | "bool_parsing":
            return f"{found}; it must be true or false"
    reason = fault["msg"].replace("Input should be", "it must be").partition(", unable to")[0]
    return f"{found}; {reason}"


def _is_quoted_number(value: Any, choices: str) -> bool:
    """Whether ``value`` is the text of a number among ``choices``, such as ``"1, 2 or 4"``."""
    return str(value).isdecimal() and str(value) in choices.replace(",", " ").split()


def _key_of(fault: ErrorDetails) -> str:
    """The dotted key, with list entries counted from 1 and without the names of types."""
    return ".".join(
        str(part + 1) if isinstance(part, int) else part
        for part in fault["loc"]
        if isinstance(part, int) or not part.endswith("]")
    )


def _nearest(key: str, model: type[BaseModel]) -> str:
    """Advice that names the known key nearest to ``key``. Keys of the same table come first."""
    *parents, name = key.lower().split(".")
    table = model
    for parent in parents:
        if parent in table.model_fields:
            table = next(_tables_in(table.model_fields[parent].annotation), table)
    own = {field: ".".join([*parents, field]) for field in table.model_fields}
    anywhere = {
        inner: f"{section}.{inner}"
        for section, field in model.model_fields.items()
        for other in _tables_in(field.annotation)
        for inner in other.model_fields
    }
    anywhere |= {top: top for top in model.model_fields}
    for choices, cutoff in ((own, 0.75), (anywhere, 0.85), (own, 0.55), (anywhere, 0.6)):
        near = difflib.get_close_matches(name, list(choices), n=1, cutoff=cutoff)
        near = near or [choice for choice in choices if choice.startswith(f"{name}_")]
        if near:
            return f"did you mean {choices[near[0]]}?"
    return f"the keys there are {', '.join(own)}"


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The models in a type such as ``dict[str, Device]``."""
    if get_args(annotation):
        for argument in get_args(annotation):
            yield from _tables_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
