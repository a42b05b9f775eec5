"""The result of ``pdma run``."""

from typing import Any, Literal

from pydantic import Field

from baseband.experiments.beam_pattern import BeamPattern
from baseband.experiments.results import Result, Row
from baseband.link.diagnostics import UserDiagnostics
from baseband.link.results import FileResult, FrameResult, Transmission, UserResult


class RunResult(Result):
    """The outcome of ``run_link``.

    Attributes:
        users: Each user's BER, EVM, SNR and goodput over the run.
        frames: The same for each frame and user.
        backend: What carried the samples. ``emulated`` is true unless real radios did.
        fading: Whether the intervals are widened for channels that the run did not draw.
        failure: Why the run ended early, found no frame or lost a file; otherwise ``None``.
        written: The files of the recording and of the saved channel.
        margins_db: On an adaptive link, each user's margin at the last sounding.
        sounding_age_s: The mean time from a sounding to its data frames. It is emulated time on
            the emulator, and real time on other backends.
    """

    kind: Literal["run"] = "run"
    backend: dict[str, Any]
    fading: bool
    failure: str | None = None
    transmission: Transmission
    users: list[UserResult]
    files: list[FileResult] = Field(default_factory=list)
    written: list[str] = Field(default_factory=list)
    margins_db: list[float] | None = None
    sounding_age_s: float | None = None
    frames: list[FrameResult]
    diagnostics: list[UserDiagnostics]
    beam_pattern: BeamPattern | None = None

    def rows(self) -> list[Row]:
        """One for each frame and user."""
        return [dict(frame) for frame in self.frames]
