"""The frames of a recording, cut out for the receiver and scored, a group at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex, squared
from baseband.capture.band import tone
from baseband.errors import InputError
from baseband.experiments.capture_format import Manifest
from baseband.experiments.decode.expected import ExpectedFrame
from baseband.experiments.decode.receivers import ReceiverSet, RecordedReceiver
from baseband.experiments.decode.sharing import in_groups
from baseband.link.frame_detail import FrameDetail
from baseband.link.scoring import FrameScore, Scorer, lost_frame
from baseband.scenario.schema import Scenario, layout_of
from baseband.waveform.description import FrameDescription
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync

_PIECE_SAMPLES = 1 << 20
# So many samples of frames make one piece of work.
_GROUP_SAMPLES = 1 << 19
# The power of a mean, over what chance gives it, from which it is a tone.
_CLEAR_TONE = 8

Due = tuple[ExpectedFrame, FrameDescription]


@dataclass(frozen=True, eq=False)
class FrameGroup:
    """A few frames in a row at one receiver, with all that a worker needs to score them.

    Attributes:
        receiver: It lists no frames, which for a long recording are many.
    """

    scenario: Scenario
    receiver: RecordedReceiver
    as_live: bool
    frames: Sequence[Due]

    def scores(self, *, detailed: bool) -> Iterator[FrameScore]:
        """Each user's score of the first frame, then those of the next."""
        scorer, receiver = Scorer(self.scenario), self.receiver
        offset_hz = receiver.tuning.shift * self.scenario.radio.sample_rate_hz
        for due, description in self.frames:
            if due.status == "missing":  # It is no air time, whether it served a user or not.
                yield from (FrameScore(due.number, k, "missing") for k in receiver.users)
                continue
            status, whole = due.status, None
            if status == "found" and due.sync is not None:
                status = "broken"
                whole = cut_out(receiver, due.sync, description.layout, self.as_live)
            if whole is None:
                yield from (lost_frame(due.number, status, description, k) for k in receiver.users)
                continue
            for score in scorer.score(*whole, description, receiver.users):
                detail = score.detail if detailed else None
                yield replace(
                    score, number=due.number, cfo_hz=score.cfo_hz + offset_hz, detail=detail
                )

    def detail(self, index: int) -> FrameDetail:
        """That of score ``index``, which was found, by receiving its frame again."""
        frame, user = divmod(index, len(self.receiver.users))
        scores = list(replace(self, frames=[self.frames[frame]]).scores(detailed=True))
        if (detail := scores[user].detail) is None:
            raise InputError("the file changed while it was being read; decode it again")
        return detail


def frame_groups(
    receiver_set: ReceiverSet, manifest: Manifest, scenario: Scenario
) -> list[FrameGroup]:
    """All frames of one receiver, then those of the next."""
    groups, sent = [], manifest.frames
    size = -(-_GROUP_SAMPLES // layout_of(scenario).length())
    for receiver in receiver_set.receivers:
        bare = replace(receiver, expected=[], preambles=())
        frames = [(due, sent[due.number % len(sent)].description) for due in receiver.expected]
        groups += [
            FrameGroup(scenario, bare, receiver_set.as_live, few) for few in in_groups(frames, size)
        ]
    return groups


@np.errstate(all="ignore")
def scores_of(group: FrameGroup) -> list[FrameScore]:
    """A group's scores, small enough for a worker to send back."""
    return list(group.scores(detailed=False))


def cut_out(
    receiver: RecordedReceiver, sync: Sync, layout: FrameLayout, as_live: bool
) -> tuple[Complex, Sync] | None:
    """The samples of the frame at ``sync`` and its ``Sync`` in them, unless some were lost."""
    first, end = max(sync.start, 0), sync.start + layout.length(sounding=sync.header.sounding)
    samples = receiver.samples.read(first, end - first)
    if not np.isfinite(samples.view(np.float32)).all() or (
        not as_live and _filled(_as_recorded(receiver, first, samples), layout)
    ):
        return None
    sync = replace(sync, start=sync.start - first)
    if 0 < abs(receiver.tuning.shift) < 0.5:
        sync = _remove_dc_spike(samples, sync, -receiver.tuning.shift, layout)
    return samples, sync


def _remove_dc_spike(samples: Complex, sync: Sync, frequency: float, layout: FrameLayout) -> Sync:
    """Take off the tone that mixing made of the receiver's DC, as the silent gap shows it.

    After a drop or a burst the gap is not silent, and then only a tone that stands out counts.
    """
    gap = layout.silence(sync.start)
    spike = tone(frequency, 0, samples.shape[1])
    at_dc = samples[:, gap] * spike[gap].conj()
    dc, spread = at_dc.mean(axis=1, keepdims=True), at_dc.var(axis=1, keepdims=True)
    silent = spread < 2 * sync.noise_variance
    stands_out = squared(dc) > _CLEAR_TONE * spread / at_dc.shape[1]
    samples -= dc * (silent | stands_out) * spike
    return replace(sync, dc=np.zeros_like(sync.dc))


def _as_recorded(receiver: RecordedReceiver, first: int, samples: Complex) -> Complex:
    """The recorded samples nearest to ``samples``, if mixing or filtering hid what is constant."""
    tuning = receiver.tuning
    if not (tuning.offset or tuning.filtered):
        return samples
    indices = ((first + np.arange(samples.shape[1])) * tuning.oversampling).astype(int)
    indices = np.minimum(indices, receiver.source.count - 1)
    pieces = np.array_split(indices, 1 + (indices[-1] - indices[0]) // _PIECE_SAMPLES)
    return np.hstack(
        [receiver.source.read(at[0], at[-1] + 1 - at[0])[:, at - at[0]] for at in pieces]
    )


def _filled(frame: Complex, layout: FrameLayout) -> bool:
    """Whether a recorder put a constant, as a rule zero, in place of samples that it dropped."""
    body = frame[:, layout.gap_length + layout.cyclic_prefix : -layout.cyclic_prefix]
    repeats = np.flatnonzero((body[:, 1:] == body[:, :-1]).all(axis=0))
    # A weak signal on a coarse converter repeats values too, but not this often in a row.
    chance = min((len(repeats) + 1) / body.shape[1], 0.9)
    run = max(4, math.ceil(math.log(1e-10) / math.log(chance)))
    return len(repeats) > run and bool((repeats[run:] - repeats[:-run] == run).any())
