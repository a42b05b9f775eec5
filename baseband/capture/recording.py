"""What every reader takes and returns."""

import hashlib
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from baseband.capture.metadata import Metadata
from baseband.capture.samples import SampleFile
from baseband.errors import InputError
from baseband.notices import Notice, notice

# The pieces are large, because the checksum's thread must wait for the GIL after each one.
_PIECE_BYTES = 1 << 22
_RETUNED = (
    "the receiver was retuned, between {low_mhz:g} and {high_mhz:g} MHz, and frames far from one "
    "tuning are lost; save a file for each tuning"
)


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file. The arguments of ``decode_capture`` explain the fields."""

    datatype: str | None = None
    channels: int | None = None
    variable: str | None = None
    skip_checksum: bool = False
    sample_rate_hz: float | None = None
    offset_hz: float | None = None


class Checksum(threading.Thread):
    """The SHA-512 of a file, which is computed while its samples are being decoded."""

    def __init__(self, path: Path, expected: str) -> None:
        super().__init__(daemon=True)  # Ctrl-C does not wait for it.
        self._path, self._expected = path, expected.strip().lower()
        self._file, self._digest = path.open("rb", buffering=0), hashlib.sha512()
        self.start()

    def run(self) -> None:
        piece = memoryview(bytearray(_PIECE_BYTES))
        with self._file, suppress(OSError):  # A file that cannot be read whole does not match.
            while count := self._file.readinto(piece):
                self._digest.update(piece[:count])

    def verify(self) -> None:
        """Wait for the checksum, and raise ``InputError`` if it is not the expected one."""
        self.join()
        if self._digest.hexdigest() != self._expected:
            raise InputError(
                f"checksum mismatch: {self._path.name} was changed, cut short or damaged after "
                "core:sha512 was written; copy it again, or decode it as it is with --skip-checksum"
            )


@dataclass(frozen=True)
class Recording:
    """An opened recording. Its samples are still on disk.

    Attributes:
        sample_rate_hz: With ``centre_hz``, the receiver's settings, if the file states them.
        metadata: The metadata of a SigMF recording.
        checksums: One for each file that has a checksum. Call ``verify`` before giving a result.
        raw: The file does not state its layout, so the user's options give it.
        stream: The samples are plain bytes, whose stated type may be wrong.
        matrix: The channels are the rows or columns of an array. They may really be buffers.
    """

    samples: SampleFile
    warnings: list[Notice] = field(default_factory=list)
    sample_rate_hz: float | None = None
    centre_hz: float | None = None
    metadata: Metadata | None = None
    checksums: tuple[Checksum, ...] = ()
    raw: bool = False
    stream: bool = False
    matrix: bool = False

    def verify(self) -> None:
        for checksum in self.checksums:
            checksum.verify()


def centre_of(stated: Iterable[object]) -> tuple[float | None, list[Notice]]:
    """The first centre frequency that a file's segments state, and a warning if it changes."""
    centres = [float(hz) for hz in stated if isinstance(hz, int | float) and 0 < hz < 1e15]
    if not centres or max(centres) - min(centres) < 1e3:
        return next(iter(centres), None), []
    low_mhz, high_mhz = min(centres) / 1e6, max(centres) / 1e6
    return centres[0], [notice("retuned", _RETUNED, low_mhz=low_mhz, high_mhz=high_mhz)]
