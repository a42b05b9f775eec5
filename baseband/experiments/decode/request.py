"""What the user asks of a decode. It is checked once for all files."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from baseband.acquisition.manifest import Manifest, read_manifest
from baseband.capture.metadata import DATA_ENDING, META_ENDING, read_metadata
from baseband.capture.opening import naming, one_member
from baseband.capture.recording import ReadOptions
from baseband.capture.samples import checked_channels, number_type
from baseband.capture.sigmf_reader import partner
from baseband.errors import InputError
from baseband.experiments.saved_channel import ChannelSaver
from baseband.scenario.loading import Overrides, load_scenario
from baseband.scenario.plugins import load_plugins
from baseband.scenario.schema import value_of
from hw.fields import Hertz

# The keys that a decode may change. A recording never loads a plug-in, so each key also has the
# built-in part that replaces one.
RECEIVER_KEYS = {"link.detector": "mmse-sic", "link.estimator": "polynomial"}

_RATE: TypeAdapter[float] = TypeAdapter(Annotated[Hertz, Field(gt=0, le=1e12)])
_OFFSET: TypeAdapter[float] = TypeAdapter(Annotated[Hertz, Field(ge=-1e12, le=1e12)])


@dataclass(frozen=True, eq=False)
class DecodeRequest:
    """The checked arguments of ``decode_capture``.

    Attributes:
        manifest: What was sent, for a recording that does not say.
        receiver_parts: The new values of ``RECEIVER_KEYS``.
        users: The users to score, counted from 0. An empty list means all.
    """

    reading: ReadOptions
    manifest: Manifest | None
    receiver_parts: dict[str, Any]
    users: list[int]
    join: bool = False
    saver: ChannelSaver | None = None
    workers: int | None = 1


def read_options(
    datatype: str | None,
    channels: int | None,
    variable: str | None,
    skip_checksum: bool,
    sample_rate_hz: float | str | None,
    offset_hz: float | str | None,
) -> ReadOptions:
    """Check these arguments of ``decode_capture``. A frequency may be text with a unit."""
    with naming("--channels"):
        checked_channels(1 if channels is None else channels)
    with naming("--datatype"):
        number_type("cf32" if datatype is None else datatype)
    rate = _hertz(_RATE, "--sample-rate", sample_rate_hz, 'a rate above 0, as in 4e6 or "4 MS/s"')
    offset = _hertz(_OFFSET, "--offset", offset_hz, 'a frequency, as in -750e3 or "2 MHz"')
    return ReadOptions(datatype, channels, variable, skip_checksum, rate, offset)


def _hertz(parser: TypeAdapter[float], option: str, given: object, wanted: str) -> float | None:
    try:
        return None if given is None else parser.validate_python(given)
    except ValidationError:
        raise InputError(f"{option} is {given!r}; give {wanted}") from None


def decode_request(
    reading: ReadOptions,
    description: str | Path | None,
    overrides: Overrides | None,
    users: Iterable[int] | None,
) -> DecodeRequest:
    """Check these arguments of ``decode_capture``."""
    listed = [user - 1 for user in users or ()]
    if min(listed, default=0) < 0 or len(set(listed)) < len(listed):
        raise InputError("--user counts from 1; give each user once")
    changes = dict(overrides) if isinstance(overrides, Mapping) else list(overrides or ())
    keys = [change.partition("=")[0].strip() for change in changes]
    for key in keys:
        if key not in RECEIVER_KEYS:
            raise InputError(
                f"cannot set {key}: the recording fixes what was sent, and decoding can change "
                f"only {' and '.join(RECEIVER_KEYS)}"
            )
    asked = load_plugins(load_scenario({}, changes))
    manifest = None if description is None else _described(Path(description))
    return DecodeRequest(reading, manifest, {key: value_of(asked, key) for key in keys}, listed)


def _described(path: Path) -> Manifest:
    """What was sent, from the metadata of an export or a run. Its samples are not needed."""
    with naming(f"--description {path}"):
        exported = path / f"tx{META_ENDING}"
        with one_member([exported if exported.is_file() else path], str(path)) as member:
            (found,) = member.paths
            if found.suffix.lower() in (DATA_ENDING, ".ci16", ".mat"):
                found = partner(found, META_ENDING)
            metadata = read_metadata(found)
        if not metadata.is_ours:
            raise InputError(
                "it does not describe PDMA frames; name the folder that `pdma export` or "
                "`pdma run --record` wrote"
            )
        return read_manifest(metadata)
