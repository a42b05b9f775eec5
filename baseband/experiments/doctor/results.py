"""What the doctor finds."""

from typing import Literal

from pydantic import Field

from baseband.errors import InputError, RunError
from baseband.experiments.results import Result, Row
from baseband.link.results import UserResult
from baseband.records import Record
from hw.errors import RadioError, SettingError

# The errors that become a finding.
REFUSALS = (InputError, RunError, RadioError, SettingError)

Status = Literal["ok", "warning", "failed", "skipped"]


class DoctorFinding(Record):
    """The outcome of one check. Unless it is ``ok``, ``detail`` ends with the remedy."""

    check: str
    status: Status
    detail: str


class RadioState(Record):
    """One board as it was found.

    Attributes:
        state: Each attribute that the link depends on, as it read before anything was set.
    """

    device: str
    board: str
    firmware: str | None
    state: dict[str, str]


class Interference(Record):
    """What one user received while the transmitter was silent.

    Attributes:
        level_dbfs: The mean power, without DC. ``None`` if the samples never changed.
        narrowband_db: The strongest subcarrier over the median one. Noise gives under 2 dB.
        bursts_db: The strongest block of samples over the quiet ones. Noise gives under 3 dB.
    """

    user: int
    level_dbfs: float | None
    narrowband_db: float
    bursts_db: float


class BeamCheck(Record):
    """Whether beams hold. A figure that could not be measured is ``None``.

    Attributes:
        null_depth_db: A selected user's beam over the beams that are nulled at that user. It is
            for the worst user, in frames as old as a run's. Noise can hide a deeper null.
        port_phase_deg: The RMS change, from one buffer to the next, in a TX port's phase against
            the strongest port of its board. It is for the worst port.
        port_step_deg: The largest such change between two soundings. This and the next three
            figures are 0 if no change stands out from noise and motion.
        port_slip_samples: The largest change in a port's timing, in samples of the waveform.
        board_step_deg: The largest change in phase between the boards of an array.
        board_slip_samples: The largest change in timing between those boards.
        board_offset_samples: How much later than the first board the worst board starts.
        loop_delay_s: The time from a sounding to the last data frame that uses it.
        frames_probed: How many frames were sent on one sounding, to see how long it lasts.
        good_frames: How many of those came before a null failed.
        good_for_s: The time from the sounding to the last good frame.
    """

    null_depth_db: float | None = None
    port_phase_deg: float | None = None
    loop_delay_s: float | None = None
    frames_probed: int | None = None
    good_frames: int | None = None
    good_for_s: float | None = None
    port_step_deg: float | None = None
    port_slip_samples: float | None = None
    board_step_deg: float | None = None
    board_slip_samples: float | None = None
    board_offset_samples: int | None = None


class DoctorResult(Result):
    """The result of ``diagnose``: whether a bench is ready for a scenario.

    Attributes:
        emulated: Whether any radio that was checked is virtual, or the emulator was used.
        ready: Whether the scenario will work; ``None`` if nothing failed but nothing was sent.
        findings: For each check, its name, status and detail. The status is "ok", "warning",
            "failed" or "skipped".
        radios: Each board's kind, firmware and state, as the doctor found it.
        interference: What each user received while the transmitter was silent.
        users: Each user's figures in the trial frames.
        condition_db: The condition number of the channel that zero forcing inverts, with rows of
            unit norm, as the median over the subcarriers. 0 dB is ideal.
        beams: Null depth, and the ports' steps in phase and timing. ``None`` with one TX port.
        sounding_age_s: The mean time ``τ`` from a sounding to its data frames, as in a run.
        max_doppler_hz: The ``f_D`` at which nulls leak ``1 − J0²(2π f_D τ)`` = −10 dB.
        feedback_delay_s: The ``link.feedback_delay_s`` that gives the emulator the same age.
    """

    kind: Literal["doctor"] = "doctor"
    emulated: bool = False
    ready: bool | None = None
    findings: list[DoctorFinding] = Field(default_factory=list)
    users: list[UserResult] = Field(default_factory=list)
    condition_db: float | None = None
    radios: list[RadioState] = Field(default_factory=list)
    interference: list[Interference] = Field(default_factory=list)
    beams: BeamCheck | None = None
    sounding_age_s: float | None = None
    max_doppler_hz: float | None = None
    feedback_delay_s: float | None = None

    def rows(self) -> list[Row]:
        """One for each finding."""
        return [dict(finding) for finding in self.findings]


def note(result: DoctorResult, check: str, status: Status, detail: str) -> None:
    """Add a finding."""
    result.findings.append(DoctorFinding(check=check, status=status, detail=detail))


def has_failed(result: DoctorResult) -> bool:
    """Whether any check so far has failed."""
    return any(finding.status == "failed" for finding in result.findings)
