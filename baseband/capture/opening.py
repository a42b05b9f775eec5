"""From the paths that a user names to opened recordings."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from baseband.capture.archive import is_archive, unpack
from baseband.capture.formats import holds_samples, read_file
from baseband.capture.metadata import DATA_ENDING, META_ENDING
from baseband.capture.recording import ReadOptions, Recording
from baseband.capture.samples import side_by_side
from baseband.capture.sigmf_reader import COLLECTION_ENDING, partner, streams_of
from baseband.capture.variables import natural_order
from baseband.errors import InputError
from baseband.notices import Notice, distinct, notice


def list_recordings(path: Path) -> list[Path]:
    """The recordings and archives at ``path``: a file itself, or those in and below a folder.

    A SigMF pair is listed as its metadata file. Its copies in other formats, which have the same
    name, are skipped. So are the recordings of a SigMF collection, and hidden files.
    """
    if not path.exists():
        raise InputError("there is no such file or folder; check the path")
    if not path.is_dir():
        return [path]
    files = [
        each
        for each in sorted(path.rglob("*"))
        if each.is_file() and not any(part[0] == "." for part in each.relative_to(path).parts)
    ]
    pairs = {each.with_suffix("") for each in files if each.suffix.lower() == META_ENDING}
    found = [
        each
        for each in files
        if each.suffix.lower() == META_ENDING
        or (_base_of(each) not in pairs and (holds_samples(each) or is_archive(each)))
    ]
    for collection in (each for each in files if each.suffix.lower() == COLLECTION_ENDING):
        with suppress(InputError):  # Its recordings are then decoded one by one.
            streams = streams_of(collection)
            found = sorted([collection, *(each for each in found if each not in streams)])
    if not found:
        raise InputError(
            "it holds no recording; name the folder given to --record, or a file of samples"
        )
    return found


def _base_of(path: Path) -> Path:
    """``path`` without its ending, and without the ``.port1`` of an exported file."""
    return path.with_name(re.sub(r"\.port\d+$", "", path.stem))


@dataclass(frozen=True)
class Member:
    """A recording's name, the files that hold its channels, and warnings about their archive."""

    name: str
    paths: list[Path]
    warnings: Sequence[Notice] = ()


@contextmanager
def members_of(path: Path, name: str) -> Iterator[list[Member]]:
    """``path`` itself, or if it is an archive its recordings, unpacked for the ``with`` block."""
    if not is_archive(path):
        yield [Member(legible(name), [path])]
        return
    with tempfile.TemporaryDirectory(prefix="pdma-") as scratch:
        warnings = unpack(path, Path(scratch))
        found = list_recordings(Path(scratch))
        if any(map(is_archive, found)):
            raise InputError("it holds another archive; unpack the outer one yourself")
        members = []
        for each in found:
            full_name = name if len(found) == 1 else f"{name}/{each.relative_to(scratch)}"
            members.append(Member(legible(full_name), [each], warnings))
        yield members


@contextmanager
def one_member(paths: Sequence[Path], name: str, *, join: bool = False) -> Iterator[Member]:
    """The one recording at ``paths``, which may be folders or archives.

    Args:
        join: Several files are the channels of one recording. A folder's are sorted by name.
    """
    files: dict[Path, Path] = {}  # Both files of a SigMF pair may have been named.
    warnings: list[Notice] = []
    with ExitStack() as stack:
        for path in paths:
            members: list[Member] = []
            with naming(legible(str(path))) if len(paths) > 1 else nullcontext():
                for file in list_recordings(path):
                    members += stack.enter_context(members_of(file, str(file)))
                    if len(members) > 1 and not join:
                        raise InputError("it holds several recordings; name one of them")
            for member in sorted(members, key=lambda member: natural_order(member.name)):
                files[recording_key(member.paths[0])] = member.paths[0]
                warnings += member.warnings
        yield Member(legible(name), list(files.values()), distinct(warnings))


@contextmanager
def open_recording(member: Member, options: ReadOptions) -> Iterator[Recording]:
    """Open a recording. If the block fails, a wrong checksum or a damaged archive is reported."""
    try:
        with tempfile.TemporaryDirectory(prefix="pdma-") as scratch:
            recording = _read(member.paths, options, Path(scratch))
            try:
                yield replace(recording, warnings=[*member.warnings, *recording.warnings])
            except Exception:
                recording.verify()
                raise
    except InputError as error:
        if not member.warnings:
            raise
        raise InputError(f"the archive is cut short or damaged, and then: {error}") from None


def _read(paths: list[Path], options: ReadOptions, scratch: Path) -> Recording:
    """One recording with the channels of all ``paths``, in order."""
    if len(paths) == 1:
        if paths[0].suffix.lower() != COLLECTION_ENDING:
            return read_file(paths[0], options, scratch)
        paths = streams_of(paths[0])
    recordings, warnings, rates = [], [], {}
    for path in paths:
        name = legible(path.name)
        with naming(name):
            recording = _read([path], options, scratch)
        if recording.metadata and recording.metadata.is_ours:
            raise InputError(f"{name} is a complete run or export; decode it separately")
        recordings.append(recording)
        warnings += [each.prefixed("{file}: ", file=name) for each in recording.warnings]
        if recording.sample_rate_hz:
            rates[recording.sample_rate_hz] = name
    if len(rates) > 1:
        listed = " and ".join(f"{name} at {rate / 1e6:g} MS/s" for rate, name in rates.items())
        raise InputError(f"it has {listed}; decode them one by one, each with its --user")
    samples = side_by_side([each.samples for each in recordings])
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
        recordings[0].centre_hz,
        checksums=tuple(checksum for each in recordings for checksum in each.checksums),
        raw=all(each.raw for each in recordings),
        stream=all(each.stream for each in recordings),
    )


def recording_key(path: Path) -> Path:
    """One path for a recording, however it was named."""
    return (partner(path, META_ENDING) if path.suffix.lower() == DATA_ENDING else path).resolve()


def legible(text: str) -> str:
    """``text`` with escapes for bytes of a file name that are not UTF-8. JSON cannot hold those."""
    return text.encode(errors="backslashreplace").decode()


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Start the message of any fault in reading a file with ``name``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(
            f"{name}: {error.strerror or error}; check the file and its permissions"
        ) from None
