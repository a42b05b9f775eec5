"""A recording with its description read and its frames located, ready to be scored."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from baseband.capture.opening import Member, joined_member, only_member
from baseband.capture.recording import Recording
from baseband.capture.survey import Survey, survey
from baseband.detection.detector import Detector
from baseband.errors import InputError, RunError
from baseband.experiments.capture_format import Manifest, read_manifest
from baseband.experiments.decode.frames import frame_groups, scores_of
from baseband.experiments.decode.receivers import (
    ReceiverSet,
    level,
    receivers_by_search,
    receivers_of_bursts,
)
from baseband.experiments.decode.request import DecodeRequest
from baseband.experiments.decode.search import Search
from baseband.experiments.decode.sharing import Sharing
from baseband.experiments.decode.tuning import Tuning
from baseband.link.frame_detail import DetailSource
from baseband.link.results import FrameStatus
from baseband.link.scoring import FrameScore
from baseband.scenario.checks import check_link
from baseband.scenario.parts import policy_of, receiver_of
from baseband.scenario.schema import Scenario, is_adaptive
from baseband.waveform.layout import FrameLayout

_UNKNOWN_BACKEND = {"name": "unknown", "emulated": False}
# Of the work of decoding, roughly.
_SURVEY_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Opened:
    """A recording that is ready to be scored. It is valid while ``recording`` is open.

    Attributes:
        found: The survey of its samples.
        scenario: The manifest's, with the receiver that was asked for.
        backend: What carried the samples, as far as the recording tells.
    """

    recording: Recording
    found: Survey
    manifest: Manifest
    scenario: Scenario
    receiver_set: ReceiverSet
    backend: dict[str, Any]
    warnings: list[str]

    def scores(self, sharing: Sharing) -> Iterator[tuple[FrameScore, DetailSource]]:
        """Every frame that was due: all of one receiver, then those of the next.

        A score has no ``detail``. With it comes the way to get that, while the recording is open.
        """
        groups = frame_groups(self.receiver_set, self.manifest, self.scenario)
        for group, scores in zip(groups, sharing.map(scores_of, groups), strict=True):
            for index, score in enumerate(scores):
                yield score, partial(group.detail, index)

    def detailed_scores(self) -> Iterator[FrameScore]:
        """The same scores with their ``detail``, each made only when it is asked for."""
        for group in frame_groups(self.receiver_set, self.manifest, self.scenario):
            yield from group.scores(detailed=True)

    def why_no_frame(self, statuses: set[FrameStatus], request: DecodeRequest) -> str:
        """What to tell when all frames ended in these ``statuses``."""
        _refuse_unusable(self.found)
        return _no_frame(self.receiver_set, statuses, self.recording, request)


def one_recording(path: str | Path, request: DecodeRequest) -> AbstractContextManager[Member]:
    """The recording that a function's ``path`` stands for."""
    return joined_member([Path(path)], str(path)) if request.join else only_member(Path(path))


def locate_frames(
    member: Member, recording: Recording, request: DecodeRequest, sharing: Sharing
) -> Opened:
    """Read the description, check the samples, and find the frames."""
    own = None
    if recording.metadata is not None and recording.metadata.is_ours:
        own = read_manifest(recording.metadata)
    manifest = own or request.manifest
    found = survey(recording.samples, partial(sharing.map, part=_SURVEY_SHARE))
    if manifest is None:
        _refuse_undescribed(member, recording, found)
    scenario, stand_ins = request.scenario_for(manifest)
    warnings = [*member.warnings, *recording.warnings, *_faults(found), *stand_ins]
    warnings += check_link(scenario, recorded=True, steered=not manifest.looped)
    warnings += _detector_warnings(manifest.scenario, receiver_of(scenario).detector)
    receiver_set, backend = _receiver_set(
        recording, found, manifest, own is not None, request, sharing
    )
    warnings += receiver_set.warnings
    return Opened(recording, found, manifest, scenario, receiver_set, backend, warnings)


def _receiver_set(
    recording: Recording, found: Survey, manifest: Manifest, own: bool, request: DecodeRequest,
    sharing: Sharing,
) -> tuple[ReceiverSet, dict[str, Any]]:  # fmt: skip
    """What to score, and what is known of the backend that carried it."""
    scenario, users = manifest.scenario, request.users_for(manifest)
    samples, rate_hz = recording.samples, request.sample_rate_hz or recording.sample_rate_hz
    own_run = own and not manifest.looped
    as_made = own_run and rate_hz in (None, scenario.radio.sample_rate_hz) and not request.offset_hz
    if as_made and (receiver_set := receivers_of_bursts(recording, manifest, users, sharing)):
        return receiver_set, manifest.backend
    receiver_set = receivers_by_search(recording, found, manifest, request, sharing)
    shape, loop_samples = (samples.channels, samples.count), manifest.frames[0].count
    if own_run:
        receiver_set.warnings.append(
            "the samples do not lie where the metadata puts them, so the whole file was searched; "
            "the counts can differ from those of the live run"
        )
    elif not manifest.looped:
        receiver_set.warnings.append(
            "every run of one scenario and seed has the same frame headers but its own weights, "
            "so the counts hold only if --description is the very run that was on the air"
        )
    elif own and recording.verified and shape == (scenario.array.tx_antennas, loop_samples):
        receiver_set.warnings.append(
            "this is an export's own transmit waveform, so the counts say nothing of a link"
        )
        return receiver_set, manifest.backend
    # Frames of an emulated run cannot have been anywhere else.
    known = own_run or manifest.backend.get("emulated")
    return receiver_set, manifest.backend if known else _UNKNOWN_BACKEND


def _detector_warnings(sent: Scenario, detector: Detector) -> list[str]:
    designed = policy_of(sent).power.searches and not is_adaptive(sent)
    if not designed or detector.joint or detector.name == sent.link.detector:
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
    receiver_set: ReceiverSet,
    statuses: set[FrameStatus],
    recording: Recording,
    request: DecodeRequest,
) -> str:
    if receiver_set.causes:
        return f"no frame found: {receiver_set.causes[0]}"
    if "missing" in statuses:
        return "no frame found in what is left of the file, which is cut short; copy it again"
    if "broken" in statuses:
        return (
            "no frame found whole: each is broken by dropped samples or a wrong sample rate; "
            "record with larger buffers, or at a lower rate"
        )
    if receiver_set.as_live:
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
