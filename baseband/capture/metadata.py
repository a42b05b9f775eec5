"""SigMF metadata: the core keys that reading needs are checked, and other keys are kept."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SkipValidation, ValidationError
from pydantic_core import from_json

from baseband.capture.samples import MAX_CHANNELS, file_bytes
from baseband.errors import InputError
from baseband.notices import Notice, notice
from baseband.text import read_text

EXTENSION = "pdma"
EXTENSION_VERSION = "1.3.0"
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
    channels: Index | None = Field(None, alias="core:num_channels", ge=1, le=MAX_CHANNELS)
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

    @property
    def listed_samples(self) -> int:
        """The least count of samples that the capture segments need."""
        if not self.segments:
            return 0
        last = self.segments[-1]
        count = last.other_keys.get(f"{EXTENSION}:sample_count")
        return last.start - self.header.first_sample + (count if isinstance(count, int) else 0)


def read_metadata(path: Path) -> Metadata:
    """Read and check a ``.sigmf-meta`` file."""
    document, warnings = read_json(path)
    if not isinstance(document, dict):
        raise InputError("the metadata is not a JSON object; check that it is a SigMF file")
    try:
        metadata = Metadata.model_validate(document | {"warnings": warnings})
    except ValidationError as error:
        raise metadata_error(error) from None
    _check_version("SigMF", metadata.header.version, _SIGMF_MAJOR)
    for extension in metadata.header.extensions:
        if extension.name.strip().lower() == EXTENSION:
            ours = int(EXTENSION_VERSION.partition(".")[0])
            _check_version(f"the {EXTENSION} extension", extension.version, ours)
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


def read_json(path: Path) -> tuple[Any, list[Notice]]:
    """The document in a file of metadata, with a warning if its end was repaired."""
    file_bytes(path)
    text = read_text(path, MAX_METADATA_BYTES)
    try:
        return from_json(text), []
    except ValueError as error:
        fault = str(error)
    try:
        torn = "the metadata is cut short ({fault}); its complete entries are used"
        return from_json(_whole_segments(text)), [notice("metadata-cut", torn, fault=fault)]
    except ValueError:
        raise InputError(
            f"the metadata is cut short or is not JSON: {fault}; correct it, or restore the file"
        ) from None


def _whole_segments(text: str) -> str:
    """A file of our writer, up to its last complete capture segment. Any other file gives "".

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
        from_json(kept[last_line:])
    except ValueError:
        kept = kept[:last_line].rstrip(",")
    return kept + "]}"
