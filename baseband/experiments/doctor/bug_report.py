"""The one file that a lab sends with a bug report: a zip of the findings, the facts and frames.

This is a stored format, which docs/bench.md describes.
"""

import io
import json
import platform
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from baseband.experiments.doctor.results import REFUSALS, DoctorResult
from baseband.experiments.record import Recorder
from baseband.files import write_whole
from baseband.link.loop import Exchange
from baseband.scenario.schema import Scenario
from baseband.version import __version__
from hw.backend import Backend
from hw.errors import RadioError
from hw.radios import RadioBackend
from hw.radios.library import installed_version, library_versions

_PACKAGES = ("numpy", "scipy", "numba", "pydantic", "pylibiio", "pyadi-iio")


class Evidence:
    """Gathers a bug report while the doctor works.

    Args:
        folder: A temporary folder for the frames. Without it, no frames or settings are gathered.

    Attributes:
        report: The content of ``report.json``.
        last: The latest frame of the trial.
    """

    def __init__(self, folder: Path | None) -> None:
        self.report: dict[str, Any] = {
            "format": 1,
            "kind": "bug-report",
            "versions": {},
            "boards": {},
            "backend": {},
            "timings_s": {},
            "frames": [],
            "traceback": None,
        }
        self._folder = folder
        self._recorder: Recorder | None = None
        self._start_s = time.perf_counter()

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Note how long a stage takes, even if it fails."""
        start_s = time.perf_counter()
        try:
            yield
        finally:
            self.report["timings_s"][stage] = round(time.perf_counter() - start_s, 4)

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
        self.last = exchange
        frame = {
            "sounding": exchange.header.sounding,
            "number": exchange.header.number,
            "time_s": round(time.perf_counter() - self._start_s, 4),
            "arrivals": [arrival.status for arrival in exchange.arrivals],
        }
        self.report["frames"].append(frame)
        if self._recorder is not None:
            self._recorder.add(exchange)

    def read_back(self, backend: Backend, failed: type[BaseException] | None, *_: object) -> None:
        """Note the backend's settings as a ``with`` block ends, unless Ctrl-C or a kill ends it."""
        if failed and not issubclass(failed, Exception):
            return  # The boards must stop at once.
        self.report["backend"] = backend.describe()
        if self._folder is not None and isinstance(backend, RadioBackend):
            with suppress(*REFUSALS):
                for name, attributes in backend.read_settings().items():
                    self.report["boards"][name]["in_use"] = attributes

    def write(self, path: Path, result: DoctorResult) -> None:
        versions = self.report["versions"]
        versions |= {"lsa-pdma": __version__, "python": platform.python_version()}
        versions["system"] = platform.platform()
        versions |= {name: version for name in _PACKAGES if (version := installed_version(name))}
        with suppress(RadioError):
            versions |= library_versions()
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("report.json", json.dumps(self.report, indent=2, default=str) + "\n")
            archive.writestr("doctor.json", result.to_json() + "\n")
            for file in sorted(self._folder.iterdir()) if self._folder else ():
                archive.write(file, file.name)
        write_whole(path, packed.getvalue())
