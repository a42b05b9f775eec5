"""Scoring a recording in groups of frames. A group is one batch, and one piece of work."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from baseband.acquisition.bursts import RecordedBursts
from baseband.acquisition.receiver import RecordedReceiver
from baseband.acquisition.search import in_groups
from baseband.capture.survey import Levels
from baseband.errors import InputError
from baseband.link.scoring import FrameDetail, FrameScore, Scorer, lost_frame
from baseband.scenario.schema import Scenario
from baseband.waveform.demodulator import FoundFrame
from baseband.waveform.description import FrameDescription

FrameSource = RecordedBursts | RecordedReceiver

# The samples in a group, over all channels.
_BATCH_VALUES = 1 << 18


@dataclass(frozen=True, eq=False)
class FrameGroup:
    """A few frames of one layout, each with its description. ``source`` can cut them out."""

    scenario: Scenario
    source: FrameSource
    frames: Sequence[tuple[Any, FrameDescription]]

    @np.errstate(all="ignore")
    def scores(self) -> tuple[list[FrameScore], list[Levels]]:
        """Each user's score of each frame, and the levels that were measured on the way."""
        cuts, blocks, found, users = [], [], [], []
        for frame, description in self.frames:
            frame_cuts, frame_blocks = self.source.cut_out(frame)
            blocks += frame_blocks
            for cut in frame_cuts:
                cuts.append((frame.number, description, cut))
                if cut.found:
                    found.append(FoundFrame(*cut.found, description))
                    users.append(cut.users)
        received = iter(Scorer(self.scenario).score_frames(found, users))
        scores = []
        for number, description, cut in cuts:
            if not cut.found:
                scores += [lost_frame(number, cut.status, description, user) for user in cut.users]
                continue
            for score in next(received):
                score.number = number  # In a loop, the header's number starts again in each pass.
                score.cfo_hz += cut.shift * self.scenario.radio.sample_rate_hz
                scores.append(score)
        return scores, blocks

    def detail(self, index: int) -> FrameDetail:
        """The detail of score ``index``. Its frame is received again."""
        frame, user = divmod(index, len(self.source.users))
        source = replace(self.source, users=[self.source.users[user]])
        (score,), _ = FrameGroup(self.scenario, source, [self.frames[frame]]).scores()
        if score.detail is None:
            raise InputError("the file changed while it was being read; decode it again")
        return score.detail


def small_scores(group: FrameGroup) -> tuple[list[FrameScore], list[Levels]]:
    """``group.scores()`` without the signals and the data, which are too large to keep."""
    scores, blocks = group.scores()
    for score in scores:
        score.detail, score.delivered = None, ()
    return scores, blocks


def frame_groups(
    scenario: Scenario, sources: Sequence[FrameSource], sent: list[FrameDescription]
) -> Iterator[FrameGroup]:
    """Every frame of one source after another. Frame ``n`` has the description ``sent[n]``."""
    for source in sources:
        size = math.ceil(_BATCH_VALUES / (source.layout.length() * source.channels))
        frames = [(frame, sent[frame.number % len(sent)]) for frame in source.frames]
        # A worker gets a copy of the source with each group, so its long lists are left out.
        source = replace(source, frames=())  # type: ignore[arg-type]
        if isinstance(source, RecordedReceiver):
            source = replace(source, located=replace(source.located, preambles=[]))
        for _, alike in groupby(frames, lambda each: each[1].layout):
            for batch in in_groups(list(alike), size):
                # A description caches large arrays. Those of a copy are freed with the group.
                copies = {description: replace(description) for _, description in batch}
                yield FrameGroup(scenario, source, [(frame, copies[own]) for frame, own in batch])
