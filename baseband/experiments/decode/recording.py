"""``pdma decode``: bit errors from a recording, by the live link's own receiver and scoring."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from baseband.capture.opening import Member, naming, one_member, open_recording
from baseband.capture.recording import ReadOptions
from baseband.capture.survey import Mapper
from baseband.errors import InputError, RunError
from baseband.experiments.decode.opened import Opened, scores_of
from baseband.experiments.decode.request import (
    RECEIVER_KEYS,
    DecodeRequest,
    checked_hints,
    decode_request,
)
from baseband.experiments.decode.soundings import save_soundings
from baseband.experiments.results import Result, Row
from baseband.experiments.saved_channel import ChannelSaver
from baseband.link.diagnostics import UserDiagnostics
from baseband.link.results import FrameResult, UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore, frame_result
from baseband.notices import sentences
from baseband.scenario.loading import Overrides
from baseband.scenario.plugins import plugin_records
from baseband.study.workers import worker_pool

Progress = Callable[[int, int], None]

# Fewer samples than this, over all channels, are decoded before a worker has started.
MIN_SAMPLES_FOR_WORKERS = 1 << 24
# Shared by all rows: a set for each would double their memory.
_ROW_FIELDS = set(FrameResult.model_fields)


class DecodeResult(Result):
    """The outcome of ``decode_capture``.

    Attributes:
        path: The recording.
        backend: What carried the samples, as far as the recording tells.
        fading: As in ``RunResult``.
        failure: Why no frame was found, or no channel was saved; otherwise ``None``.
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

    def rows(self) -> list[Row]:
        """One for each frame and user."""
        return [{"path": self.path, **dict(frame)} for frame in self.frames]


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
    save_channel: str | Path | None = None,
    overwrite: bool = False,
    workers: int | None = None,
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
        save_channel: A ``.npz`` file for the sounded channels, which ``channel.path`` replays.
        overwrite: Replace that file if it is already there.
        workers: The most processes to use; by default one for each core. They start only for a
            long recording, and never change the result.

    Raises:
        InputError: The file or an argument is bad.
        RunError: No frame was found. With a description, its ``result`` has the lost frames.
    """
    hints = checked_hints(users, sample_rate_hz, offset_hz)
    reading = ReadOptions(datatype, None if channels == 1 else channels, variable, skip_checksum)
    request = decode_request(description, overrides, hints, reading, join)
    saver = ChannelSaver(save_channel, overwrite=overwrite) if save_channel else None
    with naming(str(path)), one_member([Path(path)], str(path), join=join) as member:
        result = decode_member(member, replace(request, saver=saver, workers=workers), progress)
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
    with (
        worker_pool(request.workers) as pool,
        open_recording(member, request.reading) as recording,
        np.errstate(all="ignore"),
    ):
        is_long = recording.samples.count * recording.samples.channels >= MIN_SAMPLES_FOR_WORKERS
        mapper: Mapper = pool.map if is_long else map
        opened = Opened(member.name, recording, request, mapper)
        scenario, keys, groups = opened.scenario, opened.manifest.keys, opened.frame_groups()
        try:
            pickle.dumps(scenario)
        except (TypeError, InputError):  # A plug-in that workers cannot load runs here.
            mapper = map
        board = Scoreboard(scenario, fading=keys.fading, layout=opened.manifest.layout)
        rows: list[FrameResult] = []
        total = sum(len(group.descriptions) * len(group.receiver.users) for group in groups)
        for group, group_scores in zip(groups, mapper(scores_of, groups), strict=True):
            for index, score in enumerate(group_scores):
                board.add(score, partial(group.detail, index))
                rows.append(frame_result(score))
                rows[-1].__pydantic_fields_set__ = _ROW_FIELDS
                if scores is not None:
                    scores.append(replace(score, summary=None))
                if progress is not None:
                    progress(len(rows), total)

        recording.verify()  # before anything is written
        diagnostics, totals = board.diagnostics(), board.users()
        warnings, failure = opened.warnings, None
        statuses = {row.status for row in rows}
        if "found" in statuses:
            warnings += board.warnings()
            try:
                warnings += save_soundings(opened, request.saver) if request.saver else []
            except RunError as error:
                failure = str(error)
        else:
            failure = opened.why_no_frame(statuses)
    sender_plugins = [each for each in keys.plugins or () if each.key not in RECEIVER_KEYS]
    return DecodeResult(
        seed=scenario.seed,
        scenario=scenario,
        plugins=sender_plugins + plugin_records(scenario),
        warnings=sentences(warnings),
        path=member.name,
        backend=opened.backend,
        fading=keys.fading,
        failure=failure,
        users=[totals[user] for user in sorted(request.users_for(opened.manifest))],
        frames=sorted(rows, key=lambda row: (row.frame, row.user)),
        diagnostics=diagnostics,
    )
