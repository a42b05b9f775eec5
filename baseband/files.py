"""Writing files so that nothing is lost: not an earlier file, and not half of a new one."""

import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from baseband.errors import InputError


def prepare_folder(folder: Path, paths: Iterable[Path], *, overwrite: bool) -> None:
    """Make ``folder`` before any work is done, and refuse to replace one of ``paths`` unasked."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder")
    for path in paths:
        if not overwrite and os.path.lexists(path):
            raise InputError(f"{path} is already there; choose another folder, or add --overwrite")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written to ({error.strerror}); choose another folder"
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A draft that takes the place of ``path`` in one step, if the block ends without an error."""
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            yield file
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_whole(path: Path, content: str | bytes) -> None:
    """Write ``path`` in one step. A failure leaves an earlier file as it was."""
    try:
        with replacing(path) as file:
            file.write(content.encode() if isinstance(content, str) else content)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another path") from None
