"""The ``pdma`` extension of SigMF: all that decoding and scoring need. See docs/formats.md.

The same models write the keys and check them when they are read.
"""

from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from baseband.capture.metadata import EXTENSION, Index, Metadata, metadata_error
from baseband.errors import InputError
from baseband.modulation.qam import MODULATIONS
from baseband.precoding.pattern import selected_users
from baseband.scenario.checks import MAX_FRAME_VALUES
from baseband.scenario.key_errors import explain
from baseband.scenario.plugins import PluginRecord, plugin_records
from baseband.scenario.schema import (
    SCENARIO_FORMAT,
    CodeRate,
    Scenario,
    bits_per_symbol_of,
    code_rates_of,
    is_adaptive,
    layout_of,
    pattern_of,
)
from baseband.waveform.description import FrameDescription
from baseband.waveform.header import NUMBER_BITS, TAG_BITS, FrameHeader
from baseband.waveform.layout import PILOT_REPEATS, FrameLayout, pilots_suit

MAX_EXPORT_FRAMES = 4096
# One for each beam and user of the largest array.
_MOST_STREAMS = 64 * 64

_Weight = Annotated[float, Field(ge=-1e6, le=1e6)]
_Count = Annotated[Index, Field(ge=1, le=4096)]


class _Keys(BaseModel):
    """Keys of the extension. Keys that a later minor version adds are ignored."""

    model_config = ConfigDict(
        allow_inf_nan=False, alias_generator=f"{EXTENSION}:{{}}".format, populate_by_name=True
    )

    def entry(self) -> dict[str, Any]:
        """The keys as a SigMF object holds them."""
        values = self.model_dump(mode="json", by_alias=True)
        return {key: value for key, value in values.items() if value is not None}

    @classmethod
    def read(cls, keys: dict[str, Any], within: str) -> Self:
        try:
            return cls.model_validate(keys)
        except ValidationError as error:
            raise metadata_error(error, f"{within}.") from None


class Payload(BaseModel):
    generator: Literal["shake128"]
    seed: Index


class StoredLayout(BaseModel):
    """A ``FrameLayout``. The defaults give the frame of versions before 1.3.0."""

    model_config = ConfigDict(extra="forbid")

    fft_size: int
    cyclic_prefix: int
    symbols: int
    tx_ports: int
    beams: _Count
    pilot_interval: _Count | None = None
    pilot_symbols: _Count | None = None
    pilot_blocks: _Count = 1
    sounding_comb: _Count = 1
    beams_in_turn: _Count = 1024


class GlobalKeys(_Keys):
    """The keys in ``global``. ``loop_frames`` is only in an export, which plays in a loop."""

    tag: Annotated[Index, Field(lt=2**TAG_BITS)]
    loop_frames: Annotated[Index, Field(ge=1, le=MAX_EXPORT_FRAMES)] | None = None
    layout: StoredLayout
    payload: Payload
    backend: dict[str, Any]
    fading: bool
    scenario: dict[str, Any]
    plugins: list[PluginRecord] | None = None


class StoredDescription(BaseModel):
    """A ``FrameDescription``. ``weights`` is ``[subbands][beams][streams][real, imaginary]``.

    Only an adaptive link stores ``code_rates``, ``decoders`` and the sizes of its pilots.
    """

    model_config = ConfigDict(allow_inf_nan=False)

    owners: list[Index]
    widths: list[Index]
    weights: list[list[list[tuple[_Weight, _Weight]]]]
    scale: list[Annotated[float, Field(ge=0, le=1e12)]]
    nulled: list[list[bool]] | None = None
    code_rates: list[CodeRate] | None = None
    decoders: list[list[Index]] | None = None
    pilot_symbols: _Count | None = None
    pilot_blocks: _Count | None = None
    groups: list[Index] | None = None


class SegmentKeys(_Keys):
    """The keys in a capture segment. Lists have one entry for each user.

    A description applies until the next segment that has a description.
    """

    sample_count: Annotated[Index, Field(ge=1, le=MAX_FRAME_VALUES)]
    sounding: bool = False
    number: Annotated[Index, Field(lt=2**NUMBER_BITS)] = 0
    arrival: list[Literal["found", "not found", "stale", "overflow"]] | None = None
    full_scale: list[float] | None = None
    gain_db: list[float | None] | None = None
    description: StoredDescription | None = None


@dataclass(frozen=True, eq=False)
class SentBurst:
    """A frame that was sent, and its burst. ``arrival`` is each user's status on the live link."""

    header: FrameHeader
    start: int
    count: int
    arrival: tuple[str, ...]

    @property
    def number(self) -> int:
        return self.header.number


@dataclass(frozen=True, eq=False)
class Manifest:
    """What was sent, according to the metadata of a run or an export.

    Attributes:
        layout: As it was recorded. This release may choose other pilots for the same scenario.
        frames: The data frames, in the order of their numbers, from 0.
        descriptions: One for each of the ``frames``.
    """

    scenario: Scenario
    keys: GlobalKeys
    layout: FrameLayout
    frames: list[SentBurst]
    descriptions: list[FrameDescription]
    soundings: list[SentBurst]

    @property
    def looped(self) -> bool:
        """Whether the frames were played in a loop, as those of an export are."""
        return self.keys.loop_frames is not None

    def has_header(self, header: FrameHeader) -> bool:
        """Whether a frame with this header was sent."""
        if header.tag != self.keys.tag:
            return False
        return not self.looped if header.sounding else header.number < len(self.frames)

    def data_number(self, header: FrameHeader) -> int:
        """A data frame's number, or for a sounding that of the data frame after it."""
        return header.number * (self.scenario.waveform.sounding_interval if header.sounding else 1)


def global_entry(
    scenario: Scenario,
    tag: int,
    backend: dict[str, Any],
    *,
    fading: bool = False,
    loop_frames: int | None = None,
) -> dict[str, Any]:
    """The keys of ``global`` that a run and an export share."""
    keys = GlobalKeys(
        tag=tag,
        loop_frames=loop_frames,
        layout=StoredLayout(**asdict(layout_of(scenario))),
        payload=Payload(generator="shake128", seed=scenario.seed),
        backend=backend,
        fading=fading,
        scenario=scenario.model_dump(mode="json"),
        plugins=plugin_records(scenario) or None,
    )
    return {"core:sample_rate": scenario.radio.sample_rate_hz} | keys.entry()


def stored(description: FrameDescription, *, adaptive: bool = False) -> StoredDescription:
    """``description`` with every digit, so that a decoder makes the decisions of the live link."""
    weights = np.stack([description.weights.real, description.weights.imag], axis=-1)
    entry = StoredDescription(
        owners=list(description.owners),
        widths=list(description.bits_per_symbol),
        weights=weights.tolist(),
        scale=description.scale.tolist(),
        nulled=None if description.nulled is None else description.nulled.tolist(),
        groups=None if description.groups is None else list(description.groups),
    )
    if adaptive:
        entry.code_rates = list(description.code_rates)
        entry.decoders = [np.flatnonzero(row).tolist() for row in description.decoders]
        entry.pilot_symbols = description.layout.pilot_symbols
        entry.pilot_blocks = description.layout.pilot_blocks
    return entry


def frame_annotation(start: int, count: int, header: FrameHeader) -> dict[str, Any]:
    """The annotation of one frame, for people and for other programs."""
    label = f"{'sounding' if header.sounding else 'frame'} {header.number + 1}"
    return {"core:sample_start": start, "core:sample_count": count, "core:label": label}


def read_manifest(metadata: Metadata) -> Manifest:
    """Check our keys of ``metadata``. No file, plug-in or address that they name is opened."""
    keys = GlobalKeys.read(metadata.header.other_keys, "global")
    scenario = _scenario(keys)
    manifest = Manifest(scenario, keys, _layout(keys, scenario), [], [], [])
    frames, users = manifest.frames, scenario.array.users
    description, end = None, 0
    for index, segment in enumerate(metadata.segments):
        if manifest.looped and description is not None:
            break  # Any more segments are those of a recorder that played the export.
        found = SegmentKeys.read(segment.other_keys, f"captures.{index}")
        place = f"in the metadata, captures.{index}"
        start = segment.start - metadata.header.first_sample
        if start < end:
            raise InputError(
                f"{place} has core:sample_start {start}, before the last segment ends at {end}; "
                "restore the file"
            )
        end = start + found.sample_count
        if found.description is not None:
            description = _description(found.description, manifest, place)
        arrival = tuple(found.arrival or ())
        if found.sounding:
            header = FrameHeader(sounding=True, number=found.number, tag=keys.tag)
            manifest.soundings.append(SentBurst(header, start, found.sample_count, arrival))
            continue
        if description is None:
            raise InputError(f"{place} lacks {EXTENSION}:description; restore the file")
        if not manifest.looped and (found.number != len(frames) or len(arrival) != users):
            raise InputError(
                f"{place} must be data frame {len(frames)}, with an arrival for each of "
                f"{users} users; restore the file"
            )
        for _ in range(keys.loop_frames or 1):
            header = FrameHeader(sounding=False, number=len(frames), tag=keys.tag)
            frames.append(SentBurst(header, start, found.sample_count, arrival))
            manifest.descriptions.append(description)
    if not frames:
        raise InputError("the metadata lists no data frame: the run ended before its first one")
    return manifest


def _scenario(keys: GlobalKeys) -> Scenario:
    place = f"in the metadata's {EXTENSION}:scenario"
    version = keys.scenario.get("format")
    if isinstance(version, int) and version > SCENARIO_FORMAT:
        raise InputError(f"{place}, format {version} is newer than this program; upgrade lsa-pdma")
    try:
        return Scenario.model_validate(keys.scenario)
    except ValidationError as error:
        raise InputError(
            f"{place}, {explain(error, Scenario)} (if a newer lsa-pdma wrote it, upgrade)"
        ) from None


def _layout(keys: GlobalKeys, scenario: Scenario) -> FrameLayout:
    found, usual = keys.layout, layout_of(scenario)
    sizes = ("fft_size", "cyclic_prefix", "symbols", "tx_ports", "beams", "pilot_interval")
    agree = all(getattr(found, name) == getattr(usual, name) for name in sizes)
    if not agree or keys.payload.seed != scenario.seed:
        raise InputError(
            f"in the metadata's {EXTENSION}:scenario, the frame's sizes or the seed differ from "
            f"{EXTENSION}:layout or {EXTENSION}:payload; restore the file"
        )
    try:
        return FrameLayout(**found.model_dump(exclude_none=True))
    except InputError as error:
        raise InputError(
            f"in the metadata's {EXTENSION}:layout, {error}; restore the file"
        ) from None


def _description(found: StoredDescription, manifest: Manifest, place: str) -> FrameDescription:
    scenario, layout, users = manifest.scenario, manifest.layout, manifest.scenario.array.users
    streams, carriers = len(found.owners), len(layout.data)

    def require(*conditions: object) -> None:
        if not all(conditions):
            raise InputError(
                f"{place}.{EXTENSION}:description does not fit the scenario's users, beams, "
                "modulation, pilots or carriers; restore the file"
            )

    require(
        1 <= streams <= _MOST_STREAMS,
        all(owner < users for owner in found.owners),
        1 <= len(found.weights) <= carriers,
        len(found.scale) == carriers,
    )
    nulled, clusters = found.nulled, scenario.array.clusters
    if is_adaptive(scenario):
        beams, rates, decoders = len(found.weights[0]), found.code_rates or [], found.decoders or []
        pilot_symbols = found.pilot_symbols or PILOT_REPEATS * beams
        blocks = found.pilot_blocks or 1
        require(set(found.widths) <= set(MODULATIONS))
        require(pilots_suit(beams, pilot_symbols), layout.has_room(pilot_symbols, blocks))
        layout = layout.with_beams(beams, pilot_symbols, blocks)
    else:
        user_rates, user_bits = code_rates_of(scenario), bits_per_symbol_of(scenario)
        beams, rates = layout.beams, [user_rates[owner] for owner in found.owners]
        decoders = [[owner] for owner in found.owners]
        require(found.widths == [user_bits[owner] for owner in found.owners])
        if nulled is None and not manifest.looped:
            nulled = _nulled_in_version_1_0(scenario, beams)
    require(
        sorted(found.groups or [0] * users) == [user * clusters // users for user in range(users)],
        streams == len(rates) == len(decoders) == len(found.widths),
        all(owner in each for owner, each in zip(found.owners, decoders, strict=False)),
        nulled is None or [len(row) for row in nulled] == [users] * beams,
        all([len(row) for row in band] == [streams] * beams for band in found.weights),
    )
    return FrameDescription(
        layout,
        weights=np.array(found.weights).view(np.complex128)[..., 0],
        scale=np.array(found.scale),
        owners=tuple(found.owners),
        bits_per_symbol=tuple(found.widths),
        code_rates=tuple(rates),
        decoders=np.array([[user in each for user in range(users)] for each in decoders]),
        nulled=None if nulled is None else np.array(nulled),
        groups=None if found.groups is None else tuple(found.groups),
    )


def _nulled_in_version_1_0(scenario: Scenario, beams: int) -> list[list[bool]] | None:
    """That version leaves out ``nulled``, which is known for zero forcing in the listed order."""
    if (scenario.pattern.order, scenario.pattern.beamformer) != ("listed", "zf"):
        return None
    nulled = np.zeros((beams, scenario.array.users), dtype=bool)
    nulled[:, selected_users(pattern_of(scenario))] = ~np.eye(beams, dtype=bool)
    return nulled.tolist()
