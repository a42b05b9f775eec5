"""The code that makes a result: the libraries' versions, and a hash of this package."""

import hashlib
import platform
from pathlib import Path

import numba
import numpy
import scipy

from baseband.records import Record
from baseband.version import __version__

_ROOT = Path(__file__).parents[1]
_SOURCE_SUFFIXES = (".py", ".toml", ".txt")


class Environment(Record):
    """The code that made a result: the versions of Python and three libraries, and a hash.

    Attributes:
        source: The start of a SHA-256 of the installed package's code, presets and tables.
    """

    python: str
    numpy: str
    scipy: str
    numba: str
    source: str


def source_hash(*packages: Path) -> str:
    """A hash of the packages' files. It is the same for a checkout and a wheel, on any system.

    The examples are left out, because only a wheel has them inside the package.
    """
    files = {
        path.relative_to(package.parent).as_posix(): path
        for package in packages
        for path in package.rglob("[!.]*")
        if path.suffix in _SOURCE_SUFFIXES and path.parent != package / "examples"
    }
    digest = hashlib.sha256()
    for name in sorted(files):
        content = files[name].read_bytes().replace(b"\r\n", b"\n")
        digest.update(f"{name} {len(content)}\n".encode() + content)
    return digest.hexdigest()[:16]


# Taken as the code loads, since its files may be edited during a long run.
ENVIRONMENT = Environment(
    python=platform.python_version(),
    numpy=numpy.__version__,
    scipy=scipy.__version__,
    numba=numba.__version__,
    source=source_hash(_ROOT / "baseband", _ROOT / "hw"),
)
THIS_CODE = f"lsa-pdma {__version__} (source {ENVIRONMENT.source})"
