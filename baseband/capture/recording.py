"""What every reader returns."""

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

# Large, since the checksum's thread must take the GIL again after each read.
_PIECE_BYTES = 1 << 22


class Checksum(threading.Thread):
    """The SHA-512 of a file, which is computed while its samples are being decoded."""

    def __init__(self, path: Path, expected: str) -> None:
        super().__init__(daemon=True)  # Ctrl-C does not wait for it.
        self._path, self._expected = path, expected.strip().lower()
        self._file, self._digest = path.open("rb"), hashlib.sha512()
        self.start()

    def run(self) -> None:
        with self._file, suppress(OSError):  # A file that cannot be read whole does not match.
            while piece := self._file.read(_PIECE_BYTES):
                self._digest.update(piece)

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
    """An opened recording.

    Attributes:
        samples: The samples, still on disk.
        warnings: What is wrong with the file, short of making it unreadable.
        sample_rate_hz: The rate that the file states, if it states one.
        metadata: The metadata of a SigMF recording.
        checksums: Those of its files. Call ``verify`` before any result is given out.
        raw: Whether the file says nothing of its layout, so that the user's options give it.
        centre_hz: The frequency that the receiver was tuned to, if the file states it.
        stream: Whether the samples are bare bytes, whose type someone may have misstated.
        matrix: Whether the channels are the rows or columns of an array, which may be buffers.
    """

    samples: SampleFile
    warnings: list[Notice] = field(default_factory=list)
    sample_rate_hz: float | None = None
    metadata: Metadata | None = None
    checksums: tuple[Checksum, ...] = ()
    raw: bool = False
    centre_hz: float | None = None
    stream: bool = False
    matrix: bool = False

    def verify(self) -> None:
        for checksum in self.checksums:
            checksum.verify()


@dataclass(frozen=True)
class ReadOptions:
    """What the user knows about a file that the file does not say.

    Attributes:
        datatype: The sample type of a raw file. By default its name's ending gives it.
        channels: How many channels a file interleaves, if it does not say. By default one.
        variable: The array to take from a file that has several, or arrays or columns with
            commas between their names.
        skip_checksum: Read a SigMF recording even if it does not match its checksum.
    """

    datatype: str | None = None
    channels: int | None = None
    variable: str | None = None
    skip_checksum: bool = False


def centre_of(stated: Iterable[object]) -> tuple[float | None, list[Notice]]:
    """The first centre frequency that a file's segments state, and a warning if it changes."""
    tunings = [float(hz) for hz in stated if isinstance(hz, int | float) and 0 < hz < 1e15]
    if not tunings or max(tunings) - min(tunings) < 1e3:
        return next(iter(tunings), None), []
    retuned = notice(
        "retuned",
        "the receiver was retuned, between {low_mhz:g} and {high_mhz:g} MHz, and frames far from "
        "one tuning are lost; save a file for each tuning",
        low_mhz=min(tunings) / 1e6,
        high_mhz=max(tunings) / 1e6,
    )
    return tunings[0], [retuned]
