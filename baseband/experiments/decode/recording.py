"""Decoding one recording, with the receiver and the scoring of the live link."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import tee
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from baseband.capture.opening import Member, naming, one_member, open_recording
from baseband.capture.survey import survey
from baseband.errors import InputError, RunError
from baseband.experiments.decode.groups import frame_groups, small_scores
from baseband.experiments.decode.opened import Opened
from baseband.experiments.decode.request import (
    RECEIVER_KEYS,
    DecodeRequest,
    decode_request,
    read_options,
)
from baseband.experiments.decode.soundings import save_soundings
from baseband.experiments.results import Result, Row
from baseband.experiments.saved_channel import ChannelSaver
from baseband.link.arrays import FrameArrays, frame_arrays
from baseband.link.diagnostics import UserDiagnostics
from baseband.link.results import FrameResult, UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore, frame_result
from baseband.notices import sentences
from baseband.scenario.loading import Overrides
from baseband.scenario.plugins import plugin_records
from baseband.study.workers import Pool, worker_pool
from baseband.waveform.layout import FrameLayout

Progress = Callable[[int, int], None]

# Fewer samples than this, over all channels, are decoded before a worker could start.
MIN_SAMPLES_FOR_WORKERS = 1 << 24
# All rows share this set. A set for each row would double their memory.
_ROW_FIELDS = set(FrameResult.model_fields)


class DecodeResult(Result):
    """The result of ``decode_capture``.

    Attributes:
        path: The recording.
        backend: What carried the samples, as far as the recording says.
        fading: Whether the channel was new at each sounding. That widens the intervals.
        failure: Why no frame was found, or no channel was saved; otherwise ``None``.
        users: Each user's totals: bits, errors, the BER with its interval, and frames lost.
        frames: One row for each frame and user.
        diagnostics: What each user received, for the figures of a report.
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
        """The result as JSON, with one line for each row of ``frames``."""
        # A long recording has 1e5 rows. Writing them one by one saves memory.
        rest = Result.to_json(self.model_copy(update={"frames": []}))
        before, key, after = rest.partition('\n  "frames": [')
        rows = ",".join(f"\n    {row.model_dump_json()}" for row in self.frames)
        return "".join([before, key, rows, "\n  " if rows else "", after])

    def rows(self) -> list[Row]:
        """One row for each frame and user."""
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
        description: For another program's recording: the export or run that was played.
        overrides: Another receiver to try, as in ``{"link.detector": "ml"}``.
        users: The users to score, counted from 1, in the order of their channels.
        sample_rate_hz: The recording's rate. It overrides the rate in the file.
        datatype: The sample type of a raw file, such as ``"ci16"`` or ``"cf32_be"``.
        channels: How many channels the file interleaves, if the file does not say.
        variable: The array to take from a file that has several, or ``"i,q"`` for two real ones.
        skip_checksum: Decode a SigMF recording even if it does not match its checksum.
        progress: Called with the number of frames scored, and the number of all frames.
        offset_hz: The signal's frequency minus the recording's centre. By default it is searched.
        join: Take the files in a folder, in the order of their names, as channels.
        save_channel: A ``.npz`` file for the sounded channels. ``channel.path`` replays it.
        overwrite: Replace that file if it exists.
        workers: The most processes to use; by default one for each core. They start only for a
            long recording, and never change the result.

    Raises:
        InputError: The file or an argument is bad.
        RunError: No frame was found. With a description, its ``result`` has the lost frames.
    """
    stated = None if channels == 1 else channels
    reading = read_options(datatype, stated, variable, skip_checksum, sample_rate_hz, offset_hz)
    request = decode_request(reading, description, overrides, users)
    saver = ChannelSaver(save_channel, overwrite=overwrite) if save_channel else None
    request = replace(request, saver=saver, workers=workers)
    with naming(str(path)), one_member([Path(path)], str(path), join=join) as member:
        result = decode_member(member, request, progress).result
    if result.failure:
        raise RunError(f"{path}: {result.failure}", result)
    return result


def read_frames(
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
    offset_hz: float | None = None,
    join: bool = False,
) -> Iterator[FrameArrays]:
    """Read a recording of any length as arrays, for your own detector.

    The arguments and errors are those of ``decode_capture``. Warnings about the file come as
    Python warnings. Only a few frames are in memory at a time.

    Yields:
        Each frame that was found, at each user. All frames of one receiver come first, and then
        those of the next.
    """
    stated = None if channels == 1 else channels
    reading = read_options(datatype, stated, variable, skip_checksum, sample_rate_hz, offset_hz)
    request = decode_request(reading, description, overrides, users)
    with (
        naming(str(path)),
        one_member([Path(path)], str(path), join=join) as member,
        open_recording(member, reading) as recording,
    ):
        recording.verify()
        with np.errstate(all="ignore"):
            opened = Opened(member.name, recording, request)
        if not opened.surveyed.blocks:  # The warnings must come before the frames.
            opened.surveyed = survey(recording.samples)
        for warning in opened.warnings():
            warnings.warn(f"{path}: {warning}", stacklevel=2)
        statuses, sent = set(), opened.manifest.descriptions
        for group in frame_groups(opened.scenario, opened.receivers(), sent):
            scores, _ = group.scores()
            statuses |= {score.status for score in scores}
            yield from (frame_arrays(score) for score in scores if score.status == "found")
        if "found" not in statuses:
            raise RunError(f"{path}: {opened.why_no_frame(statuses)}")


class DecodedRecording(NamedTuple):
    """A result, and what a batch needs to add it to other results."""

    result: DecodeResult
    layout: FrameLayout
    scores: list[FrameScore]


def decode_member(
    member: Member, request: DecodeRequest, progress: Progress | None, *, keep_scores: bool = False
) -> DecodedRecording:
    """Decode one recording. If no frame is found, the result has a ``failure``."""
    # A file can hold any numbers. If they overflow, no frame is found, so numpy need not warn.
    with (
        worker_pool(request.workers) as pool,
        open_recording(member, request.reading) as recording,
        np.errstate(all="ignore"),
    ):
        if recording.samples.count * recording.samples.channels < MIN_SAMPLES_FOR_WORKERS:
            pool = Pool()
        opened = Opened(member.name, recording, request, pool.map)
        scenario, manifest, keys = opened.scenario, opened.manifest, opened.manifest.keys
        try:
            pickle.dumps(scenario)
        except (TypeError, InputError):  # A plug-in that workers cannot load runs here.
            pool = Pool()
        board = Scoreboard(scenario, fading=keys.fading, layout=manifest.layout)
        rows: list[FrameResult] = []
        kept = []
        total = sum(len(source.frames) * len(source.users) for source in opened.sources)
        groups, work = tee(frame_groups(scenario, opened.sources, manifest.descriptions))
        for group, (scores, blocks) in zip(groups, pool.map(small_scores, work), strict=True):
            opened.surveyed.blocks.extend(blocks)
            for index, score in enumerate(scores):
                board.add(score, partial(group.detail, index))
                rows.append(frame_result(score))
                rows[-1].__pydantic_fields_set__ = _ROW_FIELDS
                if keep_scores:
                    kept.append(replace(score, summary=None))
                if progress is not None:
                    progress(len(rows), total)

        recording.verify()  # before anything is written
        diagnostics, totals = board.diagnostics(), board.users()
        notices, failure = opened.warnings(), None
        statuses = {row.status for row in rows}
        if "found" in statuses:
            notices += board.warnings()
            try:
                notices += save_soundings(opened, request.saver) if request.saver else []
            except RunError as error:
                failure = str(error)
        else:
            failure = opened.why_no_frame(statuses)
    sender_plugins = [each for each in keys.plugins or () if each.key not in RECEIVER_KEYS]
    result = DecodeResult(
        seed=scenario.seed,
        scenario=scenario,
        plugins=sender_plugins + plugin_records(scenario),
        warnings=sentences(notices),
        path=member.name,
        backend=opened.backend,
        fading=keys.fading,
        failure=failure,
        users=[totals[user] for user in sorted(opened.users)],
        frames=sorted(rows, key=lambda row: (row.frame, row.user)),
        diagnostics=diagnostics,
    )
    return DecodedRecording(result, manifest.layout, kept)
