"""Several files as the channels of one recording, and the SigMF collections that list them."""

import json
from collections.abc import Sequence
from pathlib import Path

from baseband.capture.metadata import MAX_METADATA_BYTES, META_ENDING, read_metadata
from baseband.capture.recording import Recording
from baseband.capture.samples import checked_channels, file_bytes, side_by_side
from baseband.capture.sigmf_reader import beside
from baseband.errors import InputError
from baseband.notices import notice
from baseband.text import read_text

COLLECTION_ENDING = ".sigmf-collection"


def streams_of(path: Path) -> list[Path]:
    """The metadata files that a collection lists, in its order."""
    file_bytes(path)
    text = read_text(path, MAX_METADATA_BYTES)
    try:
        streams = json.loads(text)["collection"]["core:streams"]
        # SigMF 1.0 lists a name and a hash, and later versions an object with both.
        names = [
            (each["name"] if isinstance(each, dict) else each[0]).removesuffix(META_ENDING)
            for each in streams
        ]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            "it is not JSON with the name of each recording in collection.core:streams; correct "
            "it, or name the recordings themselves"
        ) from None
    checked_channels(len(names))
    paths = [beside(path, name + META_ENDING, "a name in core:streams") for name in names]
    for each in paths:
        if not each.is_file():
            raise InputError(f"its recording {each.name} is missing; put it beside the collection")
        if read_metadata(each).is_ours:
            raise InputError(f"{each.name} is a whole run or export; name it, or its folder")
    return paths


def joined(recordings: Sequence[Recording], names: Sequence[str]) -> Recording:
    """One recording with the channels of all, in order."""
    named = list(zip(names, recordings, strict=True))
    for name, recording in named:
        if recording.metadata is not None and recording.metadata.is_ours:
            raise InputError(f"{name} is a whole run or export; decode it apart from the others")
    rates = {each.sample_rate_hz: name for name, each in named if each.sample_rate_hz}
    if len(rates) > 1:
        listed = " and ".join(f"{name} at {rate / 1e6:g} MS/s" for rate, name in rates.items())
        raise InputError(f"it has {listed}; decode them one by one, each with its --user")
    samples = side_by_side([each.samples for each in recordings])
    warnings = [
        notice(warning.code, "{file}: " + warning.template, file=name, **warning.values)
        for name, each in named
        for warning in each.warnings
    ]
    longest = max(each.samples.count for each in recordings)
    if longest > samples.count:
        text = (
            "its files have {count} to {longest} samples, and only the first {count} of each "
            "are decoded"
        )
        warnings.append(notice("lengths-differ", text, count=samples.count, longest=longest))
    return Recording(
        samples,
        warnings,
        next(iter(rates), None),
        raw=all(each.raw for each in recordings),
        centre_hz=recordings[0].centre_hz,
        stream=all(each.stream for each in recordings),
        stated_keys=recordings[0].stated_keys,
    )
