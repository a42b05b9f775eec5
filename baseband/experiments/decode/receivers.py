"""From an opened recording to its receivers, each with the frames that it should hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import numpy as np

from baseband.capture.recording import Recording
from baseband.capture.samples import SampleFile, Samples, Strip
from baseband.capture.sigmf_reader import promised_samples
from baseband.capture.survey import Survey, survey
from baseband.errors import InputError
from baseband.experiments.capture_format import Manifest, SentBurst
from baseband.experiments.decode.buffers import RowCheck
from baseband.experiments.decode.expected import (
    ExpectedFrame,
    broken_before,
    fill_ends,
    frames_of_bursts,
    frames_of_loop,
    frames_of_run,
)
from baseband.experiments.decode.finding import Stated, corrections, locate_all, rate
from baseband.experiments.decode.misread import refuse_interleaved, refuse_misread
from baseband.experiments.decode.request import DecodeRequest
from baseband.experiments.decode.search import SEARCH_SHARE, Located, Search
from baseband.experiments.decode.sharing import Sharing, in_groups
from baseband.experiments.decode.slips import is_sound, realigned
from baseband.experiments.decode.tuning import (
    LEAST_OVERSAMPLING,
    MAX_OVERSAMPLING,
    Levelled,
    Tuning,
)
from baseband.scenario.checks import MAX_FRAME_VALUES
from baseband.scenario.schema import layout_of
from baseband.waveform.header import Header
from baseband.waveform.sync import Sync

_MAX_ANTENNAS = 16
# So many samples, over all channels, make one piece of work.
_GROUP_VALUES = 1 << 22


@dataclass(frozen=True, eq=False)
class RecordedReceiver:
    """Some channels of a recording, the users who are scored on them, and their frames.

    Attributes:
        source: The channels as recorded, and ``samples`` as ``tuning`` gives them.
        preambles: All that a search of the recording found.
    """

    users: list[int]
    expected: list[ExpectedFrame]
    source: Samples
    samples: Samples
    tuning: Tuning
    preambles: Sequence[Sync] = ()


@dataclass(frozen=True)
class ReceiverSet:
    """What to score.

    Attributes:
        as_live: Whether frames are looked for as in the live run, burst by burst.
        causes: What is known of why there may be no frame.
    """

    receivers: list[RecordedReceiver]
    as_live: bool = False
    warnings: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)


def level(samples: SampleFile, found: Survey, channels: list[int]) -> Levelled:
    """These channels, less silent ones, scaled by a power of two to peak near 1."""
    live = _live(found, channels)
    exponent = math.frexp(found.peaks[live].max())[1]
    return Levelled(samples.only(live), 2.0 ** -max(exponent, -120))


def _live(found: Survey, channels: list[int]) -> list[int]:
    return [channel for channel in channels if found.peaks[channel]] or channels[:1]


def receivers_of_bursts(
    recording: Recording, manifest: Manifest, users: list[int], sharing: Sharing
) -> ReceiverSet | None:
    """Decode a run's own recording as the live link did, unless its samples have been moved."""
    samples, array = recording.samples, manifest.scenario.array
    assert recording.metadata is not None
    surplus = samples.count - promised_samples(recording.metadata)
    # A kill leaves one whole burst that the metadata does not list yet, and cut metadata several.
    if (
        samples.channels != array.users * array.rx_antennas
        or (surplus > 0 and surplus % manifest.frames[-1].count)
        or max(frame.count for frame in manifest.frames) * array.rx_antennas > 4 * MAX_FRAME_VALUES
    ):
        return None
    antennas = [range(user * array.rx_antennas, (user + 1) * array.rx_antennas) for user in users]
    everyone, layout = samples.only([*chain(*antennas)]), layout_of(manifest.scenario)
    find = partial(frames_of_bursts, everyone, users, layout, recording.verified)
    bursts = [
        SentBurst(each.header, each.start, each.count, each.arrival) for each in manifest.frames
    ]
    groups = in_groups(bursts, -(-_GROUP_VALUES // (bursts[0].count * everyone.channels)))
    found = list(chain.from_iterable(sharing.map(find, groups, SEARCH_SHARE)))
    receivers, seen, missed = [], 0, 0
    for index, user in enumerate(users):
        own, expected = Levelled(samples.only(antennas[index])), [each[index] for each in found]
        receivers.append(RecordedReceiver([user], expected, own, own, Tuning()))
        for due, frame in zip(expected, manifest.frames, strict=True):
            seen += due.status == "found"
            missed += frame.arrival[user] == "found" and due.status in ("stale", "not found")
    if missed > (seen if recording.verified else 0):
        return None
    warnings = []
    if surplus > 0:
        warnings.append(
            f"the last {surplus} samples are not listed in the metadata, as after a run that was "
            "killed, and are left out"
        )
    return ReceiverSet(receivers, as_live=True, warnings=warnings)


def receivers_by_search(
    recording: Recording,
    found: Survey,
    manifest: Manifest,
    request: DecodeRequest,
    sharing: Sharing,
) -> ReceiverSet:
    """Search the whole recording for the frames of ``manifest``."""
    layout, stated = layout_of(manifest.scenario), _stated(recording, manifest, request)
    loudest = found.loudest / recording.samples.count
    search = Search(layout, partial(_belongs, manifest), loudest, sharing=sharing)
    receiver_set = ReceiverSet([])
    rows = _rows_resolved(recording, found, manifest, request, search, stated.tuning)
    if rows is not recording:
        receiver_set.warnings.extend(rows.warnings[len(recording.warnings) :])
        recording, found = rows, survey(rows.samples)
        search = replace(search, loudest=found.loudest / rows.samples.count)
    groups = _groups(recording.samples.channels, manifest, request, receiver_set.warnings)
    sources = [level(recording.samples, found, channels) for _, channels in groups]
    all_located = locate_all(sources, stated.tuning, search)
    if not stated.tuning.possible:
        receiver_set.causes.append(
            f"a recording at {rate(stated.rate_hz)} cannot be used for frames at "
            f"{rate(stated.frame_rate_hz)}; record at {LEAST_OVERSAMPLING} to {MAX_OVERSAMPLING} "
            "times that"
        )

    none_found = not any(located.preambles for located in all_located)
    foreign = ours = 0
    for (users, channels), located in zip(groups, all_located, strict=True):
        live, slips = _live(found, channels), list[int]()
        if not is_sound(located, search):
            located, slips = _without_slips(recording, live, located, search, receiver_set.warnings)
            if recording.stream and (located.preambles or none_found):
                refuse_misread(recording, live[0], located, stated.tuning, search)
        if located.preambles or stated.tuning.possible:
            located = search.with_faint(located)
        if recording.stream:
            refuse_interleaved(recording, located, stated.tuning, stated.rate_hz, search)
        foreign, ours = foreign + located.foreign, ours + len(located.preambles)
        if located.preambles:
            receiver_set.warnings.extend(corrections(located, _named(users), stated))
        expected = broken_before(
            _expected(located, manifest, users, receiver_set.warnings), slips, layout
        )
        receiver_set.receivers.append(
            RecordedReceiver(
                users, expected, located.source, located.samples, located.tuning, located.preambles
            )
        )
    if foreign and not ours:
        raise InputError(
            f"its {foreign} frame(s) belong to another run or export; give the --description "
            "that was written with the waveform that was played"
        )
    if foreign:
        receiver_set.warnings.append(f"{foreign} frame(s) of another run or export are left out")
    if ours and not any(due.sync for each in receiver_set.receivers for due in each.expected):
        receiver_set.causes[:] = [
            f"it holds no whole data frame; record {2 * layout.length()} samples or more"
        ]
    return _with_loop_ends(receiver_set, manifest) if manifest.looped else receiver_set


def _stated(recording: Recording, manifest: Manifest, request: DecodeRequest) -> Stated:
    radio = manifest.scenario.radio
    rate_hz = request.sample_rate_hz or recording.sample_rate_hz or radio.sample_rate_hz
    if request.offset_hz is None:
        offset_hz = recording.centre_hz and radio.carrier_hz - recording.centre_hz
        return Stated(rate_hz, radio.sample_rate_hz, offset_hz, "the file's centre frequency")
    if abs(request.offset_hz) > rate_hz / 2:
        known = request.sample_rate_hz or recording.sample_rate_hz
        raise InputError(
            f"an offset of {request.offset_hz / 1e6:g} MHz is outside a recording at "
            f"{rate(rate_hz)}; it is the signal's frequency less the receiver's"
            + ("" if known else ", and needs --sample-rate if the recording is wider")
        )
    return Stated(rate_hz, radio.sample_rate_hz, request.offset_hz, "--offset")


def _rows_resolved(
    recording: Recording, found: Survey, manifest: Manifest, request: DecodeRequest,
    search: Search, stated: Tuning,
) -> Recording:  # fmt: skip
    """``recording``, unless its channels turn out not to be simultaneous."""
    samples, array = recording.samples, manifest.scenario.array
    if samples.channels == 1 or not manifest.looped or not (recording.matrix or samples.tables[1:]):
        return recording
    dealt = samples.channels / array.rx_antennas in (len(request.users_for(manifest)), array.users)
    gain = level(samples, found, list(range(samples.channels))).gain
    antennas = array.rx_antennas if dealt else samples.channels
    check = RowCheck(search, stated, gain, len(manifest.frames), antennas)
    return check.resolved(recording, may_join=recording.matrix and not request.reading.channels)


def _without_slips(
    recording: Recording, channels: list[int], located: Located, search: Search, warnings: list[str]
) -> tuple[Located, list[int]]:
    """``located`` with I and Q paired rightly, and the starts of the frames that follow a slip."""
    starts = []
    for row, channel in enumerate(channels):
        table = next(each for each in recording.samples.tables if 2 * channel in each.parts)
        if recording.stream and isinstance(table, Strip) and len(table.parts) > 2:
            continue  # A slip would have moved numbers from one channel to the next.
        located, slips = realigned(located, row, search)
        starts += [round(slip / located.tuning.oversampling) for slip in slips if slip]
        if slips:
            warnings.append(
                f"channel {channel + 1} has slipped by half a sample {len(slips)} time(s), first "
                + (f"before sample {slips[0]}" if slips[0] else "before its first frame")
                + ", so that Q was paired with the next I; the pairs were restored"
            )
    return located, starts


def _expected(
    located: Located, manifest: Manifest, users: list[int], warnings: list[str]
) -> list[ExpectedFrame]:
    layout, frames = layout_of(manifest.scenario), len(manifest.frames)
    if not manifest.looped:
        interval = manifest.scenario.waveform.sounding_interval
        return frames_of_run(located.preambles, located.samples.count, layout, frames, interval)
    expected, repeats = frames_of_loop(located, layout, frames)
    if repeats:
        warnings.append(
            f"the samples of {_named(users)} go back in time at {repeats} place(s), as when a "
            "buffer is written twice; each frame counts once"
        )
    return expected


def _belongs(manifest: Manifest, header: Header) -> bool:
    if header.sounding:
        return header.tag == manifest.tag and not manifest.looped
    return header.tag == manifest.tag and header.number < len(manifest.frames)


def _groups(
    channels: int, manifest: Manifest, request: DecodeRequest, warnings: list[str]
) -> list[tuple[list[int], list[int]]]:
    """For each receiver, its users and its channels."""
    array, users = manifest.scenario.array, request.users_for(manifest)
    antennas = array.rx_antennas
    for listed in (users, list(range(array.users))):
        if channels == len(listed) * antennas:
            firsts = [listed.index(user) * antennas for user in users]
            return [
                ([user], list(range(first, first + antennas)))
                for user, first in zip(users, firsts, strict=True)
            ]
    length = layout_of(manifest.scenario).length()
    remedy = f"name one user for each {antennas} channel(s)" + " with --user" * (not request.users)
    if channels > _MAX_ANTENNAS or channels * length > MAX_FRAME_VALUES:
        raise InputError(
            f"its {channels} channels are too many for one receiver, and are not {antennas} for "
            f"each of {len(users)} user(s); {remedy}"
        )
    if len(users) > 1 or channels != antennas:
        warnings.append(
            f"its {channels} channel(s) are taken as the antennas of one receiver, for "
            f"{_named(users)}; if that is wrong, {remedy}"
            + ", or give --join if each user or antenna has its own file"
            * (not request.join)
        )
    return [(users, list(range(channels)))]


def _with_loop_ends(receiver_set: ReceiverSet, manifest: Manifest) -> ReceiverSet:
    layout = layout_of(manifest.scenario)
    filled = fill_ends(
        [each.expected for each in receiver_set.receivers], layout, len(manifest.frames)
    )
    starts = [
        due.sync.start for each in receiver_set.receivers for due in each.expected if due.sync
    ]
    if starts:
        # Part of a frame at either end is as it must be. More may be frames that were too weak.
        after = receiver_set.receivers[0].samples.count - max(starts) - layout.length()
        spare = np.maximum([min(starts), after], 0) // layout.length()
        if spare.any():
            receiver_set.warnings.append(
                f"there is space for {spare[0]} more frame(s) before the first that was found, and "
                f"{spare[1]} after the last; if the transmitter was on then, they too were lost"
            )
    receivers = [
        replace(each, expected=expected)
        for each, expected in zip(receiver_set.receivers, filled, strict=True)
    ]
    return replace(receiver_set, receivers=receivers)


def _named(users: list[int]) -> str:
    return f"user{'s' * (len(users) > 1)} {', '.join(str(user + 1) for user in users)}"
