"""``read_frames``: a recording as arrays, a frame at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from baseband.capture.opening import naming, one_member, open_recording
from baseband.capture.recording import ReadOptions
from baseband.errors import RunError
from baseband.experiments.decode.opened import Opened
from baseband.experiments.decode.request import checked_hints, decode_request
from baseband.link.arrays import FrameArrays, frame_arrays
from baseband.scenario.loading import Overrides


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
    """Each frame that was found, at each user: all of one receiver, then those of the next.

    The arguments and errors are those of ``decode_capture``, and its warnings of the file come as
    Python warnings. Only one frame is held at a time.
    """
    hints = checked_hints(users, sample_rate_hz, offset_hz)
    reading = ReadOptions(datatype, None if channels == 1 else channels, variable, skip_checksum)
    request = decode_request(description, overrides, hints, reading, join)
    with (
        naming(str(path)),
        one_member([Path(path)], str(path), join=join) as member,
        open_recording(member, reading) as recording,
    ):
        recording.verify()
        with np.errstate(all="ignore"):
            opened = Opened(member.name, recording, request)
        for warning in opened.warnings:
            warnings.warn(f"{path}: {warning}", stacklevel=2)
        statuses = set()
        for group in opened.frame_groups():
            for frame in range(len(group.descriptions)):
                for score in group.frame_scores([frame])[0]:
                    statuses.add(score.status)
                    if score.status == "found":
                        yield frame_arrays(score)
        if "found" not in statuses:
            raise RunError(f"{path}: {opened.why_no_frame(statuses)}")
