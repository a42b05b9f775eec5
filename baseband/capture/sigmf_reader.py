"""Opening a SigMF pair, ours or another program's, and listing a SigMF collection."""

from dataclasses import replace
from pathlib import Path, PureWindowsPath

from baseband.capture.metadata import DATA_ENDING, META_ENDING, Metadata, read_json, read_metadata
from baseband.capture.recording import Checksum, ReadOptions, Recording, centre_of
from baseband.capture.samples import (
    Strip,
    checked_channels,
    file_bytes,
    interleaved,
    number_type,
    whole_samples,
)
from baseband.errors import InputError

COLLECTION_ENDING = ".sigmf-collection"


def partner(path: Path, ending: str) -> Path:
    """The other file of a pair, whose ending has the same letter case."""
    return path.with_suffix(ending.upper() if path.suffix.isupper() else ending)


def read_sigmf(path: Path, options: ReadOptions) -> Recording:
    """The recording to which ``path``, either file of a pair, belongs."""
    meta_path = partner(path, META_ENDING)
    if not meta_path.exists():
        raise InputError(
            f"its metadata, {meta_path.name}, is missing; put it beside this file, or read "
            "this one as raw samples with --datatype and --description"
        )
    metadata = read_metadata(meta_path)
    header = metadata.header
    data_path = partner(meta_path, DATA_ENDING)
    if header.dataset:
        data_path = _beside(meta_path, header.dataset, "core:dataset")
    if not data_path.exists():
        raise InputError(f"its data file, {data_path.name}, is missing; put it beside this file")
    size = file_bytes(data_path)
    channels = header.channels or options.channels or 1
    datatype = header.datatype.strip().lower()
    if datatype.startswith("r") and channels % 2 == 0:  # Real channels are pairs of I and Q.
        datatype, channels = f"c{datatype[1:]}", channels // 2
    strip = _past_headers(interleaved(data_path, 0, number_type(datatype), channels), metadata)
    skipped = sum(segment.header_bytes for segment in metadata.segments) + header.trailing_bytes
    if skipped >= size:
        raise InputError(
            f"core:header_bytes and core:trailing_bytes leave nothing of the {size} bytes of "
            f"{data_path.name}; correct them"
        )
    samples, warnings = whole_samples((strip,), size - skipped)
    if samples.count < metadata.listed_samples:
        samples, warnings = whole_samples((strip,), size - skipped, metadata.listed_samples)
    checksums: tuple[Checksum, ...] = ()
    # A cut file cannot match its checksum, and the warning has already said why.
    if header.sha512 and not options.skip_checksum and not warnings:
        checksums = (Checksum(data_path, header.sha512),)
    centre_hz, retuned = centre_of(
        segment.other_keys.get("core:frequency") for segment in metadata.segments
    )
    warnings = metadata.warnings + warnings + retuned
    rate_hz = header.sample_rate_hz
    return Recording(samples, warnings, rate_hz, centre_hz, metadata, checksums, stream=True)


def _past_headers(strip: Strip, metadata: Metadata) -> Strip:
    """``strip``, without the header that may come before each capture segment."""
    starts, places = [0], [0]
    for index, segment in enumerate(metadata.segments):
        if segment.header_bytes:
            start = (segment.start - metadata.header.first_sample) * strip.row_bytes if index else 0
            if start < starts[-1]:
                raise InputError("the captures are not in order of core:sample_start; sort them")
            places.append(places[-1] + start - starts[-1] + segment.header_bytes)
            starts.append(start)
    return replace(strip, starts=starts, places=places)


def _beside(meta_path: Path, name: str, key: str) -> Path:
    """The file that the metadata's ``key`` names, which cannot lie in another folder."""
    if PureWindowsPath(name).name != name or not name.isprintable():
        raise InputError(
            f"{key} is {name[:200]!r}, but it may only name a file beside the metadata"
        )
    return meta_path.parent / name


def streams_of(path: Path) -> list[Path]:
    """The metadata files that a collection lists, in its order."""
    document, _ = read_json(path)
    try:
        streams = document["collection"]["core:streams"]
        # SigMF 1.0 lists a name and a hash, and later versions an object with both.
        names = [
            (each["name"] if isinstance(each, dict) else each[0]).removesuffix(META_ENDING)
            for each in streams
        ]
    except (LookupError, TypeError, AttributeError):
        raise InputError(
            "it does not have the name of each recording in collection.core:streams; correct "
            "it, or name the recordings themselves"
        ) from None
    checked_channels(len(names))
    paths = [_beside(path, name + META_ENDING, "a name in core:streams") for name in names]
    for each in paths:
        if not each.is_file():
            raise InputError(f"its recording {each.name} is missing; put it beside the collection")
        if read_metadata(each).is_ours:
            raise InputError(f"{each.name} is a complete run or export; name it, or its folder")
    return paths
