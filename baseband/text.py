"""Reading a text file, whichever editor or shell saved it."""

from pathlib import Path

from baseband.errors import InputError


def read_text(path: Path, limit_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with ``\\n`` as its line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if len(data) > limit_bytes:
        raise InputError(
            f"{path} is over the limit of {limit_bytes / 2**20:g} MiB; check that it is the "
            "right file"
        )
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: byte {error.object[error.start]:#04x} is not "
            f"{error.encoding.upper()} text; save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    """TOML and JSON start with a byte-order mark or an ASCII character, which shows the width."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        first = data[:4].decode(encoding, errors="replace")[:1]
        if first == "\ufeff" or first.isascii():
            return encoding
    return "utf-8"
