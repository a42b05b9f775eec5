"""What every result has in common."""

import json
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from baseband import display
from baseband.environment import ENVIRONMENT, Environment
from baseband.files import write_whole
from baseband.records import Record
from baseband.scenario.plugins import PluginRecord
from baseband.scenario.schema import Scenario
from baseband.version import __version__

RESULT_FORMAT = 1

Row = dict[str, Any]


class Result(Record):
    """The outcome of one experiment, with all that is needed to run it again.

    Attributes:
        environment: The code that made it. ``None`` in a result from before version 0.3.0.
    """

    format: int = RESULT_FORMAT
    kind: str
    version: str = __version__
    environment: Environment | None = None
    seed: int
    scenario: Scenario
    plugins: list[PluginRecord] = Field(default_factory=list)
    warnings: list[Annotated[str, BeforeValidator(str)]] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _with_environment(cls, fields: Any) -> Any:
        """Name this code in a new result. A stored result has a version, and keeps what it says."""
        if isinstance(fields, dict) and "version" not in fields:
            return {"environment": ENVIRONMENT} | fields
        return fields

    def __repr__(self) -> str:
        return display.render(self, "text")

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return display.render(self, "html")

    def to_json(self) -> str:
        """The result as JSON text, which ``load_result`` reads back."""
        return _laid_out(json.loads(self.model_dump_json()))

    def rows(self) -> list[Row]:
        """Flat rows of numbers and text, all with the same keys, as ``pandas.DataFrame`` takes."""
        raise NotImplementedError

    def save(self, path: str | Path) -> None:
        """Write the result as JSON. A failed write leaves an earlier file as it was."""
        write_whole(Path(path), self.to_json() + "\n")


def user_row(point: Row, user: Record) -> Row:
    """A point's figures and one user's. A name that both have gets ``user_`` for the user's."""
    row = dict(point)
    for name, value in user:
        row[f"user_{name}" if name in point else name] = value
    return row


def _laid_out(value: object, indent: str = "") -> str:
    """JSON with a line for each field, but one line for a list of numbers or a row of a table."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(inner + line for line in lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        nested = any(isinstance(item, dict | list) for item in value[0].values())
        lines = [_laid_out(row, inner) if nested else json.dumps(row) for row in value]
        return "[\n" + ",\n".join(inner + line for line in lines) + f"\n{indent}]"
    return json.dumps(value)
