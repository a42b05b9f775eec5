"""Unpacking tar and zip archives that may be damaged or hostile."""

import bz2
import gzip
import lzma
import shutil
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath
from typing import IO, Any, cast

from baseband.capture.samples import file_bytes
from baseband.errors import InputError
from baseband.notices import Notice, notice

MAX_UNPACKED_BYTES = 4 << 30
MAX_MEMBERS = 10_000
# Samples with noise compress poorly. A large archive that compresses this well is not a recording.
MAX_EXPANSION = 200
SMALL_BYTES = 256 << 20
# zipfile unpacks the other methods without a bound on memory.
ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)

ARCHIVE_ENDINGS = (
    ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2",
    ".zip", ".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2",
)  # fmt: skip

_PIECE_BYTES = 1 << 20
_MAX_HEADER_BYTES = 32 << 20
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh": bz2.open,
}
_DAMAGE = (
    tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, zlib.error, EOFError,
    RecursionError,
)  # fmt: skip


def is_archive(path: Path) -> bool:
    """Whether the file's name is that of an archive."""
    return path.name.lower().endswith(ARCHIVE_ENDINGS)


def check_free_space(size: int, packed_bytes: int | None = None) -> None:
    """Refuse to write ``size`` bytes to the temporary folder, or to unpack them past a limit."""
    limit = min(MAX_UNPACKED_BYTES, max(SMALL_BYTES, MAX_EXPANSION * (packed_bytes or 0)))
    if packed_bytes is not None and size > limit:
        raise InputError(
            f"it unpacks to {size >> 20} MiB, past the limit ({MAX_UNPACKED_BYTES >> 30} GiB, and "
            f"above {SMALL_BYTES >> 20} MiB {MAX_EXPANSION} times its packed size); if you trust "
            "it, unpack it yourself, or save it without compression"
        )
    if size > shutil.disk_usage(tempfile.gettempdir()).free:
        raise InputError(
            f"the temporary folder has too little free space to unpack {size >> 20} MiB; "
            "set TMPDIR to a folder that has more"
        )


def unpack(path: Path, folder: Path) -> list[Notice]:
    """Unpack an archive into the empty ``folder``, and return warnings.

    Only plain files are made, and only inside ``folder``. A tar that is cut short gives what
    it still holds.
    """
    packed_bytes = file_bytes(path)
    with path.open("rb") as file:
        magic = file.read(8)
    members = _zip_members(path) if magic.startswith(b"PK") else _tar_members(path, magic)
    total = made = 0
    try:
        for number, (name, size, content) in enumerate(members):
            if number == MAX_MEMBERS:
                raise InputError(f"it has over {MAX_MEMBERS} members; pack the recordings alone")
            target = folder.joinpath(*_inside(name))
            if content is None:
                continue
            total += size
            check_free_space(total, packed_bytes)
            made += 1
            _copy(content, target, name)
    except _DAMAGE as error:
        if not made or not isinstance(error, EOFError | tarfile.ReadError):
            raise InputError(
                f"it is not a tar or zip archive, or it is damaged ({error}); copy it again"
            ) from None
        text = "the archive is cut short or damaged; what could be unpacked is decoded"
        return [notice("archive-cut", text)]
    return []


def _inside(name: str) -> tuple[str, ...]:
    """The parts of a member's name. The rules of Windows are stricter, and cover both slashes."""
    member = PureWindowsPath(name)
    if member.anchor or ".." in member.parts:
        raise InputError(
            f"its member {name[:200]!r} would unpack outside the archive's folder; "
            "do not trust this archive"
        )
    return member.parts


def _copy(content: IO[bytes], target: Path, name: str) -> None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        unpacked = target.open("xb")
    except (OSError, ValueError):
        raise InputError(
            f"its member {name[:200]!r} appears twice or has an impossible name; pack it again"
        ) from None
    with unpacked:
        shutil.copyfileobj(content, unpacked, 1 << 16)


def _refuse_link(name: str) -> InputError:
    return InputError(
        f"its member {name[:200]!r} is a link or a device, which could lead outside the "
        "archive's folder; pack plain files only"
    )


def _zip_members(path: Path) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                if stat.S_ISLNK(member.external_attr >> 16):
                    raise _refuse_link(member.filename)
                if member.compress_type not in ZIP_METHODS:
                    raise NotImplementedError
                with archive.open(member) as content:
                    yield member.filename, member.file_size, None if member.is_dir() else content
    except RuntimeError:
        raise InputError(
            "it is encrypted, or packed by another method than deflate; unpack it yourself"
        ) from None


def _tar_members(path: Path, magic: bytes) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    opener = next((each for mark, each in _UNPACKERS.items() if magic.startswith(mark)), open)
    with (
        opener(path, "rb") as stream,
        tarfile.open(fileobj=cast(IO[bytes], _SmallReads(stream)), mode="r:") as archive,
    ):
        content_bytes = 0
        for member in archive:
            if member.offset_data - content_bytes > _MAX_HEADER_BYTES:
                raise InputError("its headers are far too long; do not trust this archive")
            content_bytes += member.size
            if not (member.isfile() or member.isdir()):
                raise _refuse_link(member.name)
            yield member.name, member.size, archive.extractfile(member)
        stream.read(_PIECE_BYTES)  # The compression's checksum comes after the tar's end.


class _SmallReads:
    """A stream that refuses a huge read: tarfile loads an extended header of any stated size."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _PIECE_BYTES:
            raise tarfile.ReadError("a header is far too long")
        return self._stream.read(size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
