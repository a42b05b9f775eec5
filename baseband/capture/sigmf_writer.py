"""A SigMF pair that is valid after every append, whenever the process dies or the disk fills.

The samples are written first, and then the entries that describe them. Both lists in the metadata
end in spare blanks, and an entry is written over those, so the JSON stays valid and an append
costs the same however long the recording is. When the blanks run out, a copy with twice the space
takes the file's place in one rename.
"""

import contextlib
import hashlib
import io
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from baseband.capture import metadata
from baseband.capture.metadata import DATA_ENDING, ENTRY_START, META_ENDING
from baseband.capture.samples import number_type
from baseband.errors import RunError
from baseband.files import replacing
from baseband.version import __version__

_SIGMF_VERSION = "1.2.6"
_EXTENSION = {"name": metadata.EXTENSION, "version": metadata.EXTENSION_VERSION, "optional": True}
_LEAST_SPARE_BYTES = 8192
# Kept free for the checksum, which is added at the end.
_CLOSING_BYTES = 1024

Entry = Mapping[str, Any]


def pair_paths(base: Path) -> tuple[Path, Path]:
    """The data file and the metadata file of the recording called ``base``."""
    return base.with_name(base.name + DATA_ENDING), base.with_name(base.name + META_ENDING)


class SigmfWriter:
    """Writes a new pair. ``base`` is its path without extension, and ``header`` is ``global``."""

    def __init__(self, base: Path, header: Entry) -> None:
        self._header = {
            "core:version": _SIGMF_VERSION,
            "core:recorder": f"lsa-pdma {__version__}",
            "core:extensions": [_EXTENSION],
            **header,
        }
        self._number = number_type(header["core:datatype"])
        self._data_path, self._meta_path = pair_paths(base)
        self._data = self._data_path.open("xb", buffering=0)
        # For each list, the text of its entries, and where the blanks after them lie in the file
        self._lists = {"captures": bytearray(), "annotations": bytearray()}
        self._blanks = dict.fromkeys(self._lists, range(0))
        self._digest = hashlib.sha512()
        self._data_bytes = 0
        self._appending = False
        self.count = 0

    def append(
        self,
        samples: NDArray[np.complex64],
        captures: Sequence[Entry],
        annotations: Sequence[Entry],
    ) -> None:
        """Add ``[channels, count]`` samples, and the entries that describe them.

        Each entry's first key is ``core:sample_start``, counted from the start of the recording.
        """
        parts = np.ascontiguousarray(samples.T, np.complex64).view(np.float32)
        data = parts.astype(self._number).tobytes()
        entries = {"captures": captures, "annotations": annotations}
        additions = {name: self._lines(name, entries[name]) for name in self._lists}
        self._appending = True
        try:
            # Setting the size first means that a kill never leaves a part of a sample.
            self._data.truncate(self._data_bytes + len(data))
            _write_at(self._data, self._data_bytes, data)
            if any(len(text) > len(self._blanks[name]) for name, text in additions.items()):
                self._rewrite(additions, growing=True)
            else:
                self._fill(additions)
        except (OSError, RunError):
            self._data.truncate(self._data_bytes)
            self._appending = False
            raise
        for name, text in additions.items():
            self._lists[name] += text
        self._digest.update(data)
        self._data_bytes += len(data)
        self.count += samples.shape[1]
        self._appending = False

    def close(self) -> None:
        """Add the checksum and drop the blanks. On a full disk the pair stays valid without."""
        if self._data.closed:
            return
        with self._data:
            os.fsync(self._data.fileno())
        if self._appending:  # After an interrupt the files are valid, but the lists here are not.
            return
        if not self.count:
            self._data_path.unlink()
            return
        self._header["core:sha512"] = self._digest.hexdigest()
        with contextlib.suppress(OSError):
            self._rewrite(dict.fromkeys(self._lists, b""), growing=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _lines(self, name: str, entries: Sequence[Entry]) -> bytes:
        lines = [json.dumps(entry, separators=(",", ":"), allow_nan=False) for entry in entries]
        assert all(line.startswith(ENTRY_START) for line in lines)
        text = "".join(f",\n{line}" for line in lines).encode()
        return text if self._lists[name] else text[1:]

    def _fill(self, additions: dict[str, bytes]) -> None:
        with self._meta_path.open("r+b", buffering=0) as file:
            for name, text in additions.items():
                _write_at(file, self._blanks[name].start, text)
                self._blanks[name] = self._blanks[name][len(text) :]

    def _rewrite(self, additions: dict[str, bytes], *, growing: bool) -> None:
        header = json.dumps({"global": self._header}, indent=1, allow_nan=False)
        opening = header.removesuffix("\n}")
        used = {name: len(self._lists[name]) + len(text) for name, text in additions.items()}
        total = sum(used.values())
        reserved = _CLOSING_BYTES if growing else 0
        free = metadata.MAX_METADATA_BYTES - len(opening) - total - reserved
        if free < 0:
            raise RunError(
                f"the metadata has reached its limit of {metadata.MAX_METADATA_BYTES >> 20} MiB"
            )
        blanks = {}
        with replacing(self._meta_path) as file:
            file.write(opening.encode())
            for name, text in additions.items():
                wanted = max(used[name], _LEAST_SPARE_BYTES) if growing else 0
                spare = min(wanted, free * used[name] // max(total, 1))
                file.writelines([f',\n "{name}": ['.encode(), self._lists[name], text])
                blanks[name] = range(file.tell(), file.tell() + spare)
                file.write(b" " * spare + b"\n ]")
            file.write(b"\n}\n")
            file.flush()
            os.fsync(file.fileno())
        self._blanks = blanks


def _write_at(file: io.FileIO, offset: int, data: bytes) -> None:
    file.seek(offset)
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]
