"""``pdma decode``: bit errors from a recording, by the live link's own receiver and scoring."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np

from baseband.capture.opening import Member, joined_member, naming, only_member, open_member
from baseband.capture.recording import ReadOptions, Recording
from baseband.capture.survey import Survey, survey
from baseband.detection.detector import Detector
from baseband.errors import InputError, RunError
from baseband.experiments.capture_format import Manifest, read_manifest
from baseband.experiments.decode.frames import recorded_frames
from baseband.experiments.decode.receivers import (
    Listeners,
    level,
    receivers_by_search,
    receivers_of_bursts,
)
from baseband.experiments.decode.request import RECEIVER_KEYS, DecodeRequest, decode_request
from baseband.experiments.decode.search import Search
from baseband.experiments.decode.tuning import Tuning
from baseband.experiments.results import Result
from baseband.link.diagnostics import UserDiagnostics
from baseband.link.results import FrameResult, UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore, Scorer, frame_result, lost_frame
from baseband.scenario.checks import check_link
from baseband.scenario.loading import Overrides
from baseband.scenario.parts import policy_of, receiver_of
from baseband.scenario.plugins import plugin_records
from baseband.scenario.schema import Scenario
from baseband.waveform.layout import FrameLayout

Progress = Callable[[int, int], None]

# Shared by all rows: a set for each would double their memory.
_ROW_FIELDS = set(FrameResult.model_fields)
_UNKNOWN_BACKEND = {"name": "unknown", "emulated": False}


class DecodeResult(Result):
    """The outcome of ``decode_capture``.

    Attributes:
        path: The recording.
        backend: What carried the samples, as far as the recording tells.
        fading: As in ``RunResult``.
        failure: Why no frame was found; ``None`` if one was.
    """

    kind: Literal["decode"] = "decode"
    path: str
    backend: dict[str, Any]
    fading: bool
    failure: str | None = None
    users: list[UserResult]
    frames: list[FrameResult]
    diagnostics: list[UserDiagnostics]

    def to_json(self) -> str:
        # A long recording has 1e5 rows, which are laid out one by one to spare memory.
        rest = Result.to_json(self.model_copy(update={"frames": []}))
        before, key, after = rest.partition('\n  "frames": [')
        rows = ",".join(f"\n    {row.model_dump_json()}" for row in self.frames)
        return "".join([before, key, rows, "\n  " if rows else "", after])


def decode_capture(
    path: str | Path,
    *,
    description: str | Path | None = None,
    overrides: Overrides | None = None,
    users: Iterable[int] | None = None,
    sample_rate_hz: float | None = None,
    datatype: str | None = None,
    channels: int = 1,
    variable: str | None = None,
    skip_checksum: bool = False,
    progress: Progress | None = None,
    offset_hz: float | None = None,
    join: bool = False,
) -> DecodeResult:
    """Find the frames in one recording, and count each user's bit errors.

    Args:
        path: A folder, either file of a SigMF pair, an archive, or a file of samples.
        description: For another program's recording, the export or run that was on the air.
        overrides: Another receiver to try, as in ``{"link.detector": "ml"}``.
        users: The users to score, counted from 1, in the order of their channels.
        sample_rate_hz: The recording's rate, in place of what the file says or leaves unsaid.
        datatype: The sample type of a raw file, such as ``"ci16"`` or ``"cf32_be"``.
        channels: How many channels a file interleaves, if more than one and it does not say.
        variable: The array to take from a file that has several, or ``"i,q"`` for two real ones.
        skip_checksum: Decode a SigMF recording even if it does not match its checksum.
        progress: Called with the frames scored and the frames in all.
        offset_hz: The signal's frequency less the recording's centre, if it is not found unaided.
        join: Take the files in a folder, in the order of their names, as channels.

    Raises:
        InputError: The file or an argument is bad.
        RunError: No frame was found. With a description, its ``result`` has the lost frames.
    """
    reading = ReadOptions(datatype, None if channels == 1 else channels, variable, skip_checksum)
    request = decode_request(
        description, overrides, users, sample_rate_hz, reading, offset_hz, join
    )
    chosen = joined_member([Path(path)], str(path)) if join else only_member(Path(path))
    with naming(str(path)), chosen as member:
        result = decode_member(member, request, progress)
    if result.failure:
        raise RunError(f"{path}: {result.failure}", result)
    return result


def decode_member(
    member: Member,
    request: DecodeRequest,
    progress: Progress | None = None,
    scores: list[FrameScore] | None = None,
) -> DecodeResult:
    """Decode one recording. Each frame's score is appended to ``scores``, if that is given."""
    # Files can hold any numbers. What overflows finds no frame, and needs no other warning.
    with open_member(member, request.reading) as recording, np.errstate(all="ignore"):
        own = None
        if recording.metadata is not None and recording.metadata.is_ours:
            own = read_manifest(recording.metadata)
        manifest = own or request.manifest
        found = survey(recording.samples)
        if manifest is None:
            _refuse_undescribed(member, recording, found)
        (scenario, stand_ins), users = request.scenario_for(manifest), request.users_for(manifest)
        warnings = [*member.warnings, *recording.warnings, *_faults(found), *stand_ins]
        warnings += check_link(scenario, recorded=True, steered=not manifest.looped)
        warnings += _detector_warnings(manifest.scenario, receiver_of(scenario).detector)
        listening, backend = _listeners(recording, found, manifest, own is not None, request)

        board = Scoreboard(scenario, fading=manifest.fading)
        rows: list[FrameResult] = []
        total = sum(
            len(receiver.expected) * len(receiver.users) for receiver in listening.receivers
        )
        for score in _scores(listening, manifest, scenario):
            board.add(score)
            rows.append(FrameResult.model_construct(_ROW_FIELDS, **vars(frame_result(score))))
            if scores is not None:
                scores.append(replace(score, detail=None))
            if progress is not None:
                progress(len(rows), total)

    totals = [each for each in board.users() if each.user - 1 in users]
    failure = None
    if not any(each.frames_found for each in totals):
        _refuse_unusable(found)
        failure = _no_frame(listening, rows, recording, request)
    return DecodeResult(
        seed=scenario.seed,
        scenario=scenario,
        plugins=[each for each in manifest.plugins if each.key not in RECEIVER_KEYS]
        + plugin_records(scenario),
        warnings=warnings + listening.warnings + ([] if failure else board.warnings()),
        path=member.name,
        backend=backend,
        fading=manifest.fading,
        failure=failure,
        users=totals,
        frames=sorted(rows, key=lambda row: (row.frame, row.user)),
        diagnostics=board.diagnostics(),
    )


def _listeners(
    recording: Recording, found: Survey, manifest: Manifest, own: bool, request: DecodeRequest
) -> tuple[Listeners, dict[str, Any]]:
    """What to score, and what is known of the backend that carried it."""
    scenario, users = manifest.scenario, request.users_for(manifest)
    samples, rate_hz = recording.samples, request.sample_rate_hz or recording.sample_rate_hz
    own_run = own and not manifest.looped
    as_made = own_run and rate_hz in (None, scenario.radio.sample_rate_hz) and not request.offset_hz
    if as_made and (listening := receivers_of_bursts(recording, manifest, users)):
        return listening, manifest.backend
    listening = receivers_by_search(recording, found, manifest, request)
    shape, loop_samples = (samples.channels, samples.count), manifest.frames[0].count
    if own_run:
        listening.warnings.append(
            "the samples do not lie where the metadata puts them, so the whole file was searched; "
            "the counts can differ from those of the live run"
        )
    elif not manifest.looped:
        listening.warnings.append(
            "every run of one scenario and seed has the same frame headers but its own weights, "
            "so the counts hold only if --description is the very run that was on the air"
        )
    elif own and recording.verified and shape == (scenario.array.tx_antennas, loop_samples):
        listening.warnings.append(
            "this is an export's own transmit waveform, so the counts say nothing of a link"
        )
        return listening, manifest.backend
    # Frames of an emulated run cannot have been anywhere else.
    known = own_run or manifest.backend.get("emulated")
    return listening, manifest.backend if known else _UNKNOWN_BACKEND


def _scores(listening: Listeners, manifest: Manifest, scenario: Scenario) -> Iterator[FrameScore]:
    scorer = Scorer(scenario)
    for frame in recorded_frames(listening, manifest):
        if frame.samples is None or frame.sync is None:
            for user in frame.users:
                yield lost_frame(frame.number, frame.status, frame.description, user)
            continue
        for score in scorer.score(frame.samples, frame.sync, frame.description, frame.users):
            yield replace(score, number=frame.number, cfo_hz=score.cfo_hz + frame.offset_hz)


def _detector_warnings(sent: Scenario, detector: Detector) -> list[str]:
    if not policy_of(sent).power.searches or detector.joint or detector.name == sent.link.detector:
        return []
    return [
        f"min-ber designed these frames for {sent.link.detector}, so they are no fair test of "
        f"{detector.name}; record with that detector, or with fixed-ratio power"
    ]


def _faults(found: Survey) -> list[str]:
    faults = []
    if found.invalid:
        faults.append(
            f"{found.invalid} sample(s) are NaN or infinite, from sample {found.first_invalid} on; "
            "frames that hold one are lost"
        )
    if found.clipped:
        faults.append(
            f"the samples are clipped (in places {found.clipped:.1%} lie at the converter's "
            "limit), which adds errors; record with less gain"
        )
    return faults


def _refuse_unusable(found: Survey) -> None:
    if found.invalid:
        raise InputError(
            f"no frame found, and {found.invalid} sample(s) are NaN or infinite, from sample "
            f"{found.first_invalid} on; check the program that wrote them, and its sample type"
        )


def _refuse_undescribed(member: Member, recording: Recording, found: Survey) -> NoReturn:
    """Without a description nothing can be scored, but frames can still be looked for."""
    samples = level(recording.samples, found, list(range(min(recording.samples.channels, 16))))
    preambles = Search(FrameLayout(), lambda _: True, 0).near(samples, Tuning()).preambles
    remedy = "give --description with the folder that `pdma export` or `pdma run --record` wrote"
    if preambles:
        raise InputError(
            f"it holds {len(preambles)} PDMA frame(s), but not their description; {remedy}"
        )
    _refuse_unusable(found)
    raise RunError(
        f"{member.name}: no frame found of the default size and at this rate; if it does hold "
        f"PDMA frames, {remedy}"
    )


def _no_frame(
    listening: Listeners, rows: list[FrameResult], recording: Recording, request: DecodeRequest
) -> str:
    statuses = {row.status for row in rows}
    if listening.causes:
        return f"no frame found: {listening.causes[0]}"
    if "missing" in statuses:
        return "no frame found in what is left of the file, which is cut short; copy it again"
    if "broken" in statuses:
        return (
            "no frame found whole: each is broken by dropped samples or a wrong sample rate; "
            "record with larger buffers, or at a lower rate"
        )
    if listening.as_live:
        return "no frame found, as in the live run; record again at a higher SNR"
    unsaid = {
        "--sample-rate": not (request.sample_rate_hz or recording.sample_rate_hz),
        "--offset": request.offset_hz is None,
        "--datatype": recording.raw and not request.reading.datatype,
        "--channels": recording.raw and not request.reading.channels,
    }
    options = ", ".join(option for option in unsaid if unsaid[option])
    return (
        "no frame found; check that the waveform was on the air, and inside the recorded band"
        + f", and give what you know of {options}" * bool(options)
    )
