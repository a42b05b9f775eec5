"""A reader of WAV and RF64. scipy's cannot read 24 bits or a cut file in pieces."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from baseband.capture.recording import Recording
from baseband.capture.samples import INT24, file_bytes, interleaved, whole_samples
from baseband.errors import InputError
from baseband.notices import notice

_WAV_PCM, _WAV_FLOAT, _WAV_EXTENSIBLE = 1, 3, 0xFFFE
_WAV_NUMBERS: dict[tuple[int, int], np.dtype] = {
    (_WAV_PCM, 8): np.dtype("u1"),
    (_WAV_PCM, 16): np.dtype("<i2"),
    (_WAV_PCM, 24): INT24,
    (_WAV_PCM, 32): np.dtype("<i4"),
    (_WAV_FLOAT, 32): np.dtype("<f4"),
    (_WAV_FLOAT, 64): np.dtype("<f8"),
}
_MAX_WAV_CHUNKS = 1000
# A size has 32 bits, and so starts again from zero in a longer file.
_WRAP_BYTES = 1 << 32
# Up to this many bytes after the samples are padding or a tag, even if they are not a chunk.
_TRAILER_BYTES = 256
_MAX_TAG_BYTES = 1 << 24


def is_wav(start: bytes) -> bool:
    """Whether a file's first bytes are those of WAV, or of its 64-bit forms."""
    return start[:4] in (b"RIFF", b"RF64", b"BW64") and start[8:12] == b"WAVE"


def read_wav(path: Path) -> Recording:
    """A WAV or RF64 file with I on the left and Q on the right, or with several such pairs."""
    size = file_bytes(path)
    with path.open("rb") as file:
        form, stated_bytes = _wav_chunks(file)
        offset = file.tell()
        data_bytes = _data_bytes(file, offset, stated_bytes, size)
    code, tracks, rate_hz, _, _, bits = struct.unpack_from("<HHIIHH", form)
    if code == _WAV_EXTENSIBLE:
        code = int.from_bytes(form[24:26], "little")
    if tracks % 2 or not tracks:
        raise InputError(
            f"this WAV file has {tracks} channel(s); record two, with I left and Q right"
        )
    if (code, bits) not in _WAV_NUMBERS:
        raise InputError(
            f"WAV encoding {code} with {bits} bits cannot be read; save PCM or floating point"
        )
    strip = interleaved(path, offset, _WAV_NUMBERS[code, bits], tracks // 2)
    promised = None if data_bytes is None else data_bytes // strip.row_bytes
    samples, warnings = whole_samples((strip,), size, promised)
    stated = samples.count if stated_bytes is None else stated_bytes // strip.row_bytes
    if samples.count > stated:
        text = (
            "the WAV header counts {stated} samples, but the file holds {count}, as happens past "
            "4 GiB; all are decoded"
        )
        warnings.append(notice("wav-longer", text, stated=stated, count=samples.count))
    return Recording(samples, warnings, float(rate_hz) or None)


def _wav_chunks(file: BinaryIO) -> tuple[bytes, int | None]:
    """The format chunk and any stated size of the data, with ``file`` left at the data."""
    file.seek(12)
    form = b""
    long_size = 0
    for _ in range(_MAX_WAV_CHUNKS):
        header = file.read(8)
        if len(header) < 8:
            break
        name, length = struct.unpack("<4sI", header)
        if name == b"data" and len(form) >= 16:
            # A recorder that was killed leaves the size at zero or at its largest.
            return form, (long_size if length in (0, _WRAP_BYTES - 1) else length) or None
        following = file.tell() + length + length % 2
        if name == b"fmt ":
            form = file.read(min(length, 40))
        elif name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], "little")
        file.seek(following)
    raise InputError("the WAV header is cut short or damaged; copy the file again")


def _data_bytes(file: BinaryIO, offset: int, stated: int | None, size: int) -> int | None:
    """The true size of the data, or ``None`` if it runs to the end of the file."""
    if stated is None or offset + stated >= size:
        return stated
    for length in range(stated, size - offset + 1, _WRAP_BYTES):
        file.seek(offset + length + length % 2)
        left = size - file.tell()
        if left <= _TRAILER_BYTES:
            return length
        name, chunk_bytes = struct.unpack("<4sI", file.read(8))
        if name.rstrip(b" _").isalnum() and chunk_bytes < left <= _MAX_TAG_BYTES:
            return length  # A chunk of tags follows.
    return None
