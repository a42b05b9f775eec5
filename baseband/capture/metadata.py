"""SigMF metadata: the core keys that reading needs, checked, and our extension's keys as found."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SkipValidation, ValidationError
from pydantic_core import PydanticSerializationError, to_json

from baseband.capture.samples import MAX_CHANNELS, file_bytes
from baseband.errors import InputError
from baseband.notices import Notice, notice
from baseband.text import read_text

EXTENSION = "pdma"
EXTENSION_VERSION = "1.2.0"
MAX_METADATA_BYTES = 256 << 20

META_ENDING, DATA_ENDING = ".sigmf-meta", ".sigmf-data"

_SIGMF_MAJOR = 1
# How the writer starts an entry of "captures" or "annotations". Each has one line to itself.
ENTRY_START = '{"core:sample_start":'


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return value


Index = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_not_boolean)]
Rate = Annotated[float, Field(gt=0, le=1e12), BeforeValidator(_not_boolean)]


class _Object(BaseModel):
    model_config = ConfigDict(extra="allow", allow_inf_nan=False)

    @property
    def other_keys(self) -> dict[str, Any]:
        """The keys that are not fields, such as those of extensions."""
        return self.model_extra or {}


class Extension(_Object):
    name: str
    version: str


class SigmfHeader(_Object):
    """The ``global`` object."""

    datatype: str = Field(alias="core:datatype")
    version: str = Field("1.1.0", alias="core:version")
    sample_rate_hz: Rate | None = Field(None, alias="core:sample_rate")
    channels: Annotated[Index, Field(ge=1, le=MAX_CHANNELS)] = Field(1, alias="core:num_channels")
    sha512: str | None = Field(None, alias="core:sha512")
    dataset: str | None = Field(None, alias="core:dataset")
    first_sample: Index = Field(0, alias="core:offset")
    trailing_bytes: Index = Field(0, alias="core:trailing_bytes")
    # Early SigMF kept an object here. No recording of ours does.
    extensions: Annotated[
        list[Extension], BeforeValidator(lambda value: [] if isinstance(value, dict) else value)
    ] = Field([], alias="core:extensions")


class Segment(_Object):
    """An entry of ``captures``: the start of a stretch of contiguous samples."""

    start: Index = Field(0, alias="core:sample_start")
    header_bytes: Index = Field(0, alias="core:header_bytes")


class Metadata(BaseModel):
    """A metadata file. Annotations are only hints, so they are not kept."""

    header: SigmfHeader = Field(alias="global")
    segments: list[Segment] = Field([], alias="captures")
    warnings: SkipValidation[list[Notice]] = []

    @property
    def is_ours(self) -> bool:
        """Whether it uses our extension."""
        return any(key.startswith(f"{EXTENSION}:") for key in self.header.other_keys)


def read_metadata(path: Path) -> Metadata:
    """Read and check a ``.sigmf-meta`` file."""
    file_bytes(path)
    try:
        text = read_text(path, MAX_METADATA_BYTES)
    except InputError as error:
        raise InputError(str(error).replace(str(path), "the metadata")) from None
    document, warnings = _parse(text)
    if not isinstance(document, dict):
        raise InputError("the metadata is not a JSON object; check that it is a SigMF file")
    try:
        to_json(document.get("global"))  # Parts of it go into results.
        metadata = Metadata.model_validate(document | {"warnings": warnings})
    except ValidationError as error:
        raise metadata_error(error) from None
    except PydanticSerializationError:
        raise InputError(
            "the metadata has text that is not Unicode, or is nested too deeply; restore the file"
        ) from None
    _check_version("SigMF", metadata.header.version, _SIGMF_MAJOR)
    for extension in metadata.header.extensions:
        if extension.name.strip().lower() == EXTENSION:
            ours = int(EXTENSION_VERSION.partition(".")[0])
            _check_version(f"the {EXTENSION} extension", extension.version, ours)
    _check_spelling(metadata.header)
    return metadata


def metadata_error(error: ValidationError, prefix: str = "") -> InputError:
    """The first fault that pydantic found in a part of the metadata, as one message."""
    fault = error.errors()[0]
    key = prefix + ".".join(map(str, fault["loc"]))
    if fault["type"] == "missing":
        return InputError(f"the metadata lacks {key}; add it, or restore the file")
    cause = fault["msg"].removeprefix("Value error, ")
    value = fault["input"]
    shown = "" if isinstance(value, dict | list) else f" is {repr(value)[:60]}"
    return InputError(
        f"in the metadata, {key}{shown}: {cause[0].lower()}{cause[1:]}; correct it, or restore "
        "the file"
    )


def _check_version(what: str, version: str, newest: int) -> None:
    match = re.match(r"\s*[vV]?(\d{1,9})", version)
    if match is None:
        raise InputError(f"the version of {what} is {version[:40]!r}; write it as in 1.0.0")
    if int(match[1]) > newest:
        raise InputError(
            f"the metadata has version {version[:40]} of {what}, newer than the {newest}.x that "
            "this program reads; upgrade lsa-pdma"
        )


def _check_spelling(header: SigmfHeader) -> None:
    """An optional key that is nearly right must not pass for an absent one."""
    known = {field.alias for field in SigmfHeader.model_fields.values()}
    for key in header.other_keys:
        meant = key.strip().lower()
        if meant in known:
            raise InputError(f"the metadata has the key {key!r}; SigMF spells it {meant!r}")


def _parse(text: str) -> tuple[Any, list[Notice]]:
    try:
        return _load(text), []
    except json.JSONDecodeError as error:
        line = error.lineno
        place = f"column {error.colno}: {error.msg.removesuffix(' at')}"
    try:
        torn = "the metadata is cut short or torn at line {line}; its whole entries are used"
        return _load(_whole_segments(text)), [notice("metadata-cut", torn, line=line)]
    except json.JSONDecodeError:
        raise InputError(
            f"the metadata is cut short or is not JSON: line {line}, {place}; correct it, or "
            "restore the file"
        ) from None


def _load(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (InputError, json.JSONDecodeError):
        raise
    except (RecursionError, ValueError):
        raise InputError(
            "the metadata is nested too deeply, or has an absurdly long number; restore the file"
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if members.setdefault(key, value) is not value and members[key] != value:
            raise InputError(f"the metadata gives {key[:60]!r} two values; keep one")
    return members


def _whole_segments(text: str) -> str:
    """A file of our writer, up to its last whole capture segment. Of any other file, nothing.

    A cut, or a kill in the middle of a write, spoils only the last entry of a list. Damage before
    that is not repaired: it would drop frames from the middle of a run.
    """
    start = text.find(f'\n "captures": [\n{ENTRY_START}')
    if start < 0:
        return ""
    end = text.find("\n ]", start)
    kept = text[: end if end >= 0 else None].rstrip(", \n")
    last_line = kept.rindex("\n")
    try:
        _load(kept[last_line:])
    except json.JSONDecodeError:
        kept = kept[:last_line].rstrip(",")
    return kept + "]}"
