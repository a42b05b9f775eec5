"""The one file that a lab sends with a bug report: a zip of the findings, the facts and frames.

This is a stored format. See docs/bench.md.
"""

import io
import platform
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from baseband.experiments.doctor.results import REFUSALS, DoctorResult
from baseband.experiments.record import Recorder
from baseband.files import write_whole
from baseband.link.loop import Exchange
from baseband.records import Record
from baseband.scenario.schema import Scenario
from baseband.version import __version__
from hw.backend import Backend
from hw.errors import RadioError
from hw.radios.backend import ReadsSettings
from hw.radios.library import library_versions

_PACKAGES = ("numpy", "scipy", "numba", "pydantic", "sigmf", "pylibiio", "pyadi-iio")


class BoardFacts(Record):
    """One board.

    Attributes:
        facts: What it says of itself.
        found: Its attributes before anything was set.
        in_use: The same, at the end of the trial.
    """

    facts: dict[str, str] = Field(default_factory=dict)
    found: dict[str, str] = Field(default_factory=dict)
    in_use: dict[str, str] = Field(default_factory=dict)


class FrameTiming(Record):
    """One frame of the trial: when it arrived after the doctor's start, and each user's status."""

    sounding: bool
    number: int
    time_s: float
    arrivals: list[str]


class BugReport(Record):
    """``report.json``. ``traceback`` is that of a fault in pdma, if one ended the checks."""

    format: int = 1
    kind: Literal["bug-report"] = "bug-report"
    versions: dict[str, str] = Field(default_factory=dict)
    boards: dict[str, BoardFacts] = Field(default_factory=dict)
    backend: dict[str, Any] = Field(default_factory=dict)
    timings_s: dict[str, float] = Field(default_factory=dict)
    frames: list[FrameTiming] = Field(default_factory=list)
    traceback: str | None = None


class Evidence:
    """Gathers a bug report while the doctor works.

    Args:
        folder: A temporary folder for the frames. Without it, no frames or settings are gathered.
    """

    def __init__(self, folder: Path | None) -> None:
        self.report = BugReport()
        self._folder = folder
        self._recorder: Recorder | None = None
        self._start_s = time.perf_counter()

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Note how long a stage takes, however it ends."""
        start_s = time.perf_counter()
        try:
            yield
        finally:
            self.report.timings_s[stage] = round(time.perf_counter() - start_s, 4)

    @contextmanager
    def recording(self, scenario: Scenario, backend: Backend, fading: bool) -> Iterator[None]:
        """Keep the samples of the frames that follow. With perfect CSI none could be decoded."""
        if self._folder is None or scenario.link.csi == "perfect":
            yield
            return
        self._recorder = Recorder(self._folder, scenario)
        with self._recorder.recording(scenario, backend, fading=fading):
            yield

    def add_frame(self, exchange: Exchange) -> None:
        """A link's observer."""
        timing = FrameTiming(
            sounding=exchange.header.sounding,
            number=exchange.header.number,
            time_s=round(time.perf_counter() - self._start_s, 4),
            arrivals=[arrival.status for arrival in exchange.arrivals],
        )
        self.report.frames.append(timing)
        if self._recorder is not None:
            self._recorder.add(exchange)

    @contextmanager
    def reading_back(self, backend: Backend) -> Iterator[None]:
        """Note the backend's settings at the end of a ``with``, unless Ctrl-C ends it."""
        try:
            yield
        except Exception:
            self._read_back(backend)
            raise
        self._read_back(backend)

    def _read_back(self, backend: Backend) -> None:
        self.report.backend = backend.describe()
        if self._folder is not None and isinstance(backend, ReadsSettings):
            with suppress(*REFUSALS):
                for name, attributes in backend.read_settings().items():
                    self.report.boards.setdefault(name, BoardFacts()).in_use = attributes

    def write(self, path: Path, result: DoctorResult) -> None:
        """Write the file in one step."""
        self.report.versions = _versions()
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("report.json", self.report.model_dump_json(indent=2) + "\n")
            archive.writestr("doctor.json", result.to_json() + "\n")
            for file in sorted(self._folder.iterdir()) if self._folder else ():
                archive.write(file, file.name)
        write_whole(path, packed.getvalue())


def _versions() -> dict[str, str]:
    versions = {
        "lsa-pdma": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
    }
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    with suppress(RadioError):
        versions |= library_versions()
    return versions
