"""Opening a SigMF pair, ours or another program's."""

import hashlib
from dataclasses import replace
from functools import partial
from pathlib import Path, PureWindowsPath

from baseband.capture.metadata import DATA_ENDING, META_ENDING, Metadata, read_metadata
from baseband.capture.recording import ReadOptions, Recording, centre_of
from baseband.capture.samples import (
    Extents,
    Strip,
    file_bytes,
    interleaved,
    number_type,
    whole_samples,
)
from baseband.errors import InputError
from baseband.notices import notice

# A key of each of our capture segments: how many samples it has.
COUNT_KEY = "pdma:sample_count"
# Large, since the checksum's thread must take the GIL again after each read.
_PIECE_BYTES = 1 << 22


def partner(path: Path, ending: str) -> Path:
    """The other file of a pair, whose ending has the same letter case."""
    return path.with_suffix(ending.upper() if path.suffix.isupper() else ending)


def read_sigmf(path: Path, options: ReadOptions | None = None) -> Recording:
    """The recording to which ``path``, either file of a pair, belongs."""
    options = options or ReadOptions()
    meta_path = partner(path, META_ENDING)
    if not meta_path.exists():
        raise InputError(
            f"its other half, {meta_path.name}, is missing; put it beside this file, or read "
            "this one as raw samples with --datatype and --description"
        )
    metadata = read_metadata(meta_path)
    header = metadata.header
    data_path = _data_path(meta_path, metadata)
    size = file_bytes(data_path)
    stated_keys = {"core:datatype"}
    channels = options.channels or 1
    if "channels" in header.model_fields_set:
        stated_keys.add("core:num_channels")
        channels = header.channels
    strip = _strip(data_path, header.datatype, channels)
    skipped = sum(segment.header_bytes for segment in metadata.segments) + header.trailing_bytes
    if skipped >= size:
        raise InputError(
            f"core:header_bytes and core:trailing_bytes leave nothing of the {size} bytes of "
            f"{data_path.name}; correct them"
        )
    strip = replace(strip, extents=_extents(metadata, strip.row_bytes))
    samples, warnings = whole_samples((strip,), size - skipped)
    promised = promised_samples(metadata)
    if samples.count < promised:
        text = (
            "the file is cut short: it holds {count} samples where the metadata lists {promised}; "
            "what is whole is decoded"
        )
        warnings = [notice("file-cut", text, count=samples.count, promised=promised)]
    # A cut file cannot match its checksum, and the warning has already said why.
    verified = bool(header.sha512) and not options.skip_checksum and not warnings
    if verified:
        options.run_check(partial(_check_sum, data_path, header.sha512 or ""))
    tunings = [segment.other_keys.get("core:frequency") for segment in metadata.segments]
    centre_hz, retuned = centre_of(tunings)
    return Recording(
        samples,
        metadata.warnings + warnings + retuned,
        header.sample_rate_hz,
        metadata,
        verified,
        centre_hz=centre_hz,
        stream=True,
        stated_keys=frozenset(stated_keys),
    )


def _strip(path: Path, datatype: str, channels: int) -> Strip:
    """Real channels are taken in pairs, as I and Q."""
    name = datatype.strip().lower()
    if name.startswith("r") and channels % 2 == 0:
        return interleaved(path, 0, number_type(f"c{name[1:]}"), channels // 2)
    return interleaved(path, 0, number_type(datatype), channels)


def _extents(metadata: Metadata, row_bytes: int) -> Extents:
    """Where the samples lie, given the header that may come before each capture segment."""
    starts, offsets = [0], [0]
    for index, segment in enumerate(metadata.segments):
        if segment.header_bytes:
            start = (segment.start - metadata.header.first_sample) * row_bytes if index else 0
            if start < starts[-1]:
                raise InputError("the captures are not in order of core:sample_start; sort them")
            offsets.append(offsets[-1] + start - starts[-1] + segment.header_bytes)
            starts.append(start)
    return Extents(starts, offsets)


def promised_samples(metadata: Metadata) -> int:
    """The count of samples that the capture segments need, at least."""
    if not metadata.segments:
        return 0
    last = metadata.segments[-1]
    count = last.other_keys.get(COUNT_KEY)
    return last.start - metadata.header.first_sample + (count if isinstance(count, int) else 0)


def beside(meta_path: Path, name: str, key: str) -> Path:
    """The file that the metadata's ``key`` names, which cannot lie in another folder."""
    if PureWindowsPath(name).name != name or not name.isprintable():
        raise InputError(
            f"{key} is {name[:200]!r}, but it may only name a file beside the metadata"
        )
    return meta_path.parent / name


def _data_path(meta_path: Path, metadata: Metadata) -> Path:
    name = metadata.header.dataset
    path = beside(meta_path, name, "core:dataset") if name else partner(meta_path, DATA_ENDING)
    if not path.exists():
        raise InputError(f"its other half, {path.name}, is missing; put it beside the metadata")
    return path


def _check_sum(path: Path, expected: str) -> None:
    digest = hashlib.sha512()
    piece = memoryview(bytearray(_PIECE_BYTES))
    with path.open("rb") as file:
        while size := file.readinto(piece):
            digest.update(piece[:size])
    if digest.hexdigest() != expected.strip().lower():
        raise InputError(
            f"checksum mismatch: {path.name} was changed, cut short or damaged after core:sha512 "
            "was written; copy it again, or decode it as it is with --skip-checksum"
        )
