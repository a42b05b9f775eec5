"""From the paths that a user names to opened recordings."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from baseband.capture.archive import is_archive, unpack
from baseband.capture.collection import COLLECTION_ENDING, joined, streams_of
from baseband.capture.formats import holds_samples, open_file
from baseband.capture.metadata import DATA_ENDING, META_ENDING
from baseband.capture.recording import ReadOptions, Recording
from baseband.capture.sigmf_reader import partner
from baseband.capture.variables import natural_order
from baseband.errors import InputError
from baseband.notices import Notice, distinct


def list_recordings(path: Path) -> list[Path]:
    """The recordings and archives at ``path``: a file itself, or those in and below a folder.

    A pair counts once, under its metadata file, and so do copies of it in other formats that
    lie beside it under its name. So does a SigMF collection, with its recordings. Hidden files
    are skipped.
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
        with suppress(InputError):  # Its recordings then stand alone.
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


def open_recording(
    path: Path, options: ReadOptions | None = None
) -> AbstractContextManager[Recording]:
    """Open one recording: a file of samples, a SigMF pair, or a SigMF collection."""
    options = options or ReadOptions()
    if path.suffix.lower() == COLLECTION_ENDING:
        return _open_joined(streams_of(path), options)
    return open_file(path, options)


@contextmanager
def _open_joined(paths: Sequence[Path], options: ReadOptions) -> Iterator[Recording]:
    with ExitStack() as stack:
        recordings = []
        for path in paths:
            with naming(legible(path.name)):
                recordings.append(stack.enter_context(open_recording(path, options)))
        yield joined(recordings, [legible(path.name) for path in paths])


@dataclass(frozen=True)
class Member:
    """A recording: where it lies now, what to call it, and warnings about its archive.

    Attributes:
        others: The files that hold its further channels.
    """

    path: Path
    name: str
    warnings: tuple[Notice, ...] = ()
    others: tuple[Path, ...] = ()


@contextmanager
def members_of(path: Path, name: str) -> Iterator[list[Member]]:
    """``path`` itself, or if it is an archive its recordings, unpacked for the ``with`` block."""
    if not is_archive(path):
        yield [Member(path, legible(name))]
        return
    with tempfile.TemporaryDirectory(prefix="pdma-") as scratch:
        warnings = tuple(unpack(path, Path(scratch)))
        found = list_recordings(Path(scratch))
        if any(map(is_archive, found)):
            raise InputError("it holds another archive; unpack the outer one yourself")
        yield [
            Member(
                each,
                legible(name if len(found) == 1 else f"{name}/{each.relative_to(scratch)}"),
                warnings,
            )
            for each in found
        ]


@contextmanager
def open_member(member: Member, options: ReadOptions) -> Iterator[Recording]:
    """As ``open_recording``. If the archive was at fault, an error says that first."""
    paths = (member.path, *member.others)
    opened = _open_joined(paths, options) if member.others else open_recording(member.path, options)
    try:
        with opened as recording:
            yield recording
    except InputError as error:
        if not member.warnings:
            raise
        raise InputError(f"the archive is cut short or damaged, and then: {error}") from None


@contextmanager
def only_member(path: Path) -> Iterator[Member]:
    """The one recording at ``path``, which may be a folder or an archive."""
    found = list_recordings(path)
    if len(found) == 1:
        with members_of(found[0], str(path)) as members:
            if len(members) == 1:
                yield members[0]
                return
    raise InputError("it holds several recordings; name one of them")


@contextmanager
def joined_member(paths: Sequence[Path], name: str) -> Iterator[Member]:
    """All recordings at ``paths`` as the channels of one. Those of a folder go by their names."""
    with ExitStack() as stack:
        files: list[Path] = []
        warnings: list[Notice] = []
        for path in paths:
            with naming(legible(str(path))) if len(paths) > 1 else nullcontext():
                members = [
                    member
                    for file in list_recordings(path)
                    for member in stack.enter_context(members_of(file, str(file)))
                ]
            members.sort(key=lambda member: natural_order(member.name))
            files += [member.path for member in members]
            warnings += [warning for member in members for warning in member.warnings]
        # Both files of a SigMF pair may have been named.
        first, *others = {recording_key(file): file for file in files}.values()
        yield Member(first, legible(name), tuple(distinct(warnings)), tuple(others))


def recording_key(path: Path) -> Path:
    """One path for a recording, however it was named."""
    return (partner(path, META_ENDING) if path.suffix.lower() == DATA_ENDING else path).resolve()


def legible(text: str) -> str:
    """``text`` with escapes for any bytes of a file name that are not UTF-8, which JSON lacks."""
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
