"""A recording with its description read and its frames located, ready to be scored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby
from typing import Any, NoReturn

import numpy as np

from baseband.acquisition.acquire import acquire, count_frames
from baseband.acquisition.manifest import read_manifest
from baseband.acquisition.receiver import RecordedReceiver
from baseband.acquisition.search import in_groups
from baseband.capture.recording import Recording
from baseband.capture.survey import Mapper, survey
from baseband.errors import InputError, RunError
from baseband.experiments.decode.messages import WARNINGS
from baseband.experiments.decode.request import RECEIVER_KEYS, DecodeRequest
from baseband.link.results import FrameStatus
from baseband.link.scoring import FrameDetail, FrameScore, Scorer, lost_frame
from baseband.notices import Notice, notice
from baseband.scenario.checks import check_link
from baseband.scenario.parts import policy_of, receiver_of
from baseband.scenario.schema import Scenario, is_adaptive, value_of, with_values
from baseband.waveform.demodulator import FoundFrame
from baseband.waveform.description import FrameDescription
from hw.fields import Plugin

# So many samples of frames make one piece of work.
_GROUP_SAMPLES = 1 << 19
# So many samples, over all antennas, are received as one batch.
_BATCH_VALUES = 1 << 18
_DESCRIBE = "give --description with the folder that `pdma export` or `pdma run --record` wrote"


@dataclass(frozen=True, eq=False)
class FrameGroup:
    """A few frames in a row at one receiver, with all that a worker needs to score them.

    Attributes:
        receiver: It lists only these frames, each of which has one of the ``descriptions``.
    """

    scenario: Scenario
    receiver: RecordedReceiver
    descriptions: Sequence[FrameDescription]

    @np.errstate(all="ignore")
    def frame_scores(self, indices: Sequence[int]) -> list[list[FrameScore]]:
        """Each user's score of these frames, with its ``detail``. They have one layout."""
        receiver, users = self.receiver, self.receiver.users
        found = {index: frame for index in indices if (frame := self._found(index))}
        scored = Scorer(self.scenario).score_frames(list(found.values()), [users] * len(found))
        offset_hz = receiver.located.tuning.shift * self.scenario.radio.sample_rate_hz
        by_index = dict(zip(found, scored, strict=True))
        for index, scores in by_index.items():
            for score in scores:
                score.number = receiver.expected[index].number
                score.cfo_hz += offset_hz
        return [by_index.get(index) or self._lost(index) for index in indices]

    def _found(self, index: int) -> FoundFrame | None:
        frame, description = self.receiver.expected[index], self.descriptions[index]
        if frame.status != "found" or frame.sync is None:
            return None
        whole = self.receiver.cut_out(frame.sync, description.layout, frame.burst_start)
        return whole and FoundFrame(*whole, description)

    def _lost(self, index: int) -> list[FrameScore]:
        frame, users = self.receiver.expected[index], self.receiver.users
        if frame.status == "missing":  # It is no air time, whether it served a user or not.
            return [FrameScore(frame.number, user, "missing") for user in users]
        status = "broken" if frame.status == "found" else frame.status
        return [lost_frame(frame.number, status, self.descriptions[index], user) for user in users]

    def detail(self, index: int) -> FrameDetail:
        """The detail of entry ``index`` of ``scores_of``, by receiving its frame again."""
        frame, user = divmod(index, len(self.receiver.users))
        detail = self.frame_scores([frame])[0][user].detail
        if detail is None:
            raise InputError("the file changed while it was being read; decode it again")
        return detail


def scores_of(group: FrameGroup) -> list[FrameScore]:
    """Each user's score of each frame, without the ``detail``, which is too large to keep."""
    layouts, scores = [description.layout for description in group.descriptions], []
    size = math.ceil(
        _BATCH_VALUES / (layouts[0].length() * group.receiver.located.samples.channels)
    )
    for _, alike in groupby(range(len(layouts)), layouts.__getitem__):
        for batch in in_groups(list(alike), size):
            for score in chain.from_iterable(group.frame_scores(batch)):
                score.detail = None
                scores.append(score)
    return scores


class Opened:
    """A recording that is ready to be scored, for as long as ``recording`` is open.

    Attributes:
        scenario: The manifest's, with the receiver that was asked for.
        backend: What carried the samples, as far as the recording tells.
    """

    def __init__(
        self, name: str, recording: Recording, request: DecodeRequest, mapper: Mapper = map
    ) -> None:
        self._recording = recording
        metadata = recording.metadata
        own = read_manifest(metadata) if metadata and metadata.is_ours else None
        self._survey = surveyed = survey(recording.samples, mapper)
        self.manifest = own or request.manifest or self._refuse_undescribed(name)
        self.warnings: list[Notice] = list(recording.warnings)
        if surveyed.invalid:
            self._warn("invalid-samples", count=surveyed.invalid, first=surveyed.first_invalid)
        if surveyed.clipped:
            self._warn("recording-clipped", share=surveyed.clipped)
        self.scenario = self._scenario(request)
        hints = replace(request.hints, users=request.users_for(self.manifest))
        self.acquired = acquire(recording, self._survey, self.manifest, hints, mapper)
        for finding in self.acquired.findings:
            self._warn(finding.kind, **finding.values)
        self.backend = self._backend(own is not None)

    def frame_groups(self) -> list[FrameGroup]:
        """Every frame that was sent: all of one receiver, then those of the next."""
        groups, sent = [], self.manifest.descriptions
        size = math.ceil(_GROUP_SAMPLES / self.manifest.layout.length())
        for receiver in self.acquired.receivers:
            located = replace(receiver.located, preambles=[])  # too many to send with each group
            for frames in in_groups(receiver.expected, size):
                part = replace(receiver, located=located, expected=list(frames))
                descriptions = [sent[frame.number % len(sent)] for frame in frames]
                groups.append(FrameGroup(self.scenario, part, descriptions))
        return groups

    def why_no_frame(self, statuses: set[FrameStatus]) -> str:
        """What to tell the user when all frames ended in these ``statuses``."""
        self._refuse_invalid()
        if self.acquired.cause:
            return f"no frame found: {self.acquired.cause}"
        if "missing" in statuses:
            return "no frame found in what is left of the file, which is cut short; copy it again"
        if "broken" in statuses:
            return (
                "no frame found whole: each is broken by dropped samples or a wrong sample rate; "
                "record with larger buffers, or at a lower rate"
            )
        if self.acquired.receivers[0].as_live:
            return "no frame found, as in the live run; record again at a higher SNR"
        return (
            "no frame found; check that the waveform was on the air and inside the recorded band, "
            "and check --sample-rate and --offset, and for a raw file --datatype and --channels"
        )

    def _warn(self, code: str, **values: Any) -> None:
        self.warnings.append(notice(code, WARNINGS[code], **values))

    def _scenario(self, request: DecodeRequest) -> Scenario:
        sent, parts = self.manifest.scenario, dict(request.receiver_parts)
        for key, built_in in RECEIVER_KEYS.items():
            if isinstance(value_of(sent, key), Plugin) and key not in parts:
                parts[key] = built_in
                self._warn("plugin-not-loaded", key=key, plugin=value_of(sent, key), used=built_in)
        scenario = with_values(sent, parts)
        self.warnings += check_link(scenario, recorded=True, steered=not self.manifest.looped)
        detector = receiver_of(scenario).detector
        designed = policy_of(sent).power.searches and not is_adaptive(sent)
        if designed and not detector.joint and detector.name != sent.link.detector:
            self._warn(
                "designed-for-other-detector", designed=sent.link.detector, used=detector.name
            )
        return scenario

    def _backend(self, own: bool) -> dict[str, Any]:
        """The backend of the recording's ``own`` description, or of ``--description``."""
        manifest, file, sender = self.manifest, self._recording.samples, self.manifest.keys.backend
        if own and not manifest.looped:
            return sender
        as_exported = (manifest.scenario.array.tx_antennas, manifest.frames[0].count)
        if own and self._recording.checksums and (file.channels, file.count) == as_exported:
            self._warn("export-itself")
            return sender
        if not manifest.looped:
            self._warn("described-by-run")
        # Frames of an emulated run cannot have been anywhere else.
        return sender if sender.get("emulated") else {"name": "unknown", "emulated": False}

    def _refuse_invalid(self) -> None:
        if self._survey.invalid:
            raise InputError(
                f"no frame found, and {self._survey.invalid} sample(s) are NaN or infinite, from "
                f"sample {self._survey.first_invalid} on; check the program that wrote them, and "
                "its sample type"
            )

    def _refuse_undescribed(self, name: str) -> NoReturn:
        """Without a description nothing can be scored, but frames can still be looked for."""
        frames = count_frames(self._recording, self._survey)
        if frames:
            raise InputError(
                f"it holds {frames} PDMA frame(s), but not their description; {_DESCRIBE}"
            )
        self._refuse_invalid()
        raise RunError(
            f"{name}: no frame found of the default size and at this rate; if it does hold PDMA "
            f"frames, {_DESCRIBE}"
        )
