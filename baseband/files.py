"""Writing files so that nothing is lost: not an earlier file, and not half of a new one."""

import os
import secrets
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from baseband.errors import InputError

# Windows cannot replace a file that is open. A virus scanner or an indexer soon lets go of it.
_WAITS_S = (0.01, 0.05, 0.2, 0.5, 1.0)


def prepare_folder(folder: Path, paths: Iterable[Path], *, overwrite: bool) -> None:
    """Make ``folder`` before any work is done, and refuse to replace one of ``paths`` unasked."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder")
    for path in paths:
        if not overwrite and os.path.lexists(path):
            raise InputError(f"{path} is already there; choose another folder, or add --overwrite")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not tempfile, which on Windows tries name after name in a folder that refuses them all.
        probe = _draft_in(folder)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written to ({error.strerror}); choose another folder"
        ) from None


def prepare_file(path: Path, ending: str, what: str, *, overwrite: bool) -> None:
    """``prepare_folder`` for one file, whose name must have this ending."""
    if path.suffix.lower() != ending or path.is_dir():
        raise InputError(f"{path}: {what} is one {ending} file; give a name that ends so")
    if not overwrite and os.path.lexists(path):
        raise InputError(f"{path} is already there; choose another name, or add --overwrite")
    prepare_folder(path.parent, [], overwrite=overwrite)


@contextmanager
def claimed_folder(folder: Path, paths: Sequence[Path], *, overwrite: bool) -> Iterator[None]:
    """``prepare_folder``, and then keep other commands from these files until the block ends."""
    prepare_folder(folder, [], overwrite=overwrite)
    with claimed(paths[0]):
        prepare_folder(folder, paths, overwrite=overwrite)
        yield


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Be the only one to write ``path``. The claim ends with the block, or with the process."""
    from filelock import FileLock, Timeout  # slow to import, and most commands write nothing

    mark = path.with_name(f".{path.name}.lock")
    lock = FileLock(mark, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{path} is being written by another command; wait for that, or choose another folder"
        ) from None
    except (OSError, NotImplementedError):  # a file system without locks, or a full one
        yield
        return
    try:
        yield
    finally:
        # Windows cannot remove a file that is open. Elsewhere the lock must outlast its name.
        if sys.platform == "win32":
            lock.release()
        with suppress(OSError):
            mark.unlink()
        lock.release()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A draft that takes the place of ``path`` in one step, if the block ends without an error."""
    draft = _draft_in(path.parent)
    try:
        with draft.open("xb") as file:
            yield file
        _replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _draft_in(folder: Path) -> Path:
    return folder / f".{secrets.token_hex(8)}.part"


def _replace(draft: Path, path: Path) -> None:
    for wait_s in _WAITS_S if sys.platform == "win32" else ():
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(wait_s)
    draft.replace(path)


def write_whole(path: Path, content: str | bytes) -> None:
    """Write ``path`` in one step. A failure leaves an earlier file as it was."""
    try:
        with replacing(path) as file:
            file.write(content.encode() if isinstance(content, str) else content)
    except OSError as error:
        remedy = "choose another path"
        if sys.platform == "win32" and isinstance(error, PermissionError):
            remedy = f"close any program that has it open, or {remedy}"
        raise InputError(f"cannot write {path}: {error.strerror}; {remedy}") from None
