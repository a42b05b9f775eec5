"""From an opened recording to its receivers, each with the frames that it should hold."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Literal, NamedTuple

from baseband.acquisition.buffers import RowCheck
from baseband.acquisition.expected import (
    broken_before,
    frame_starts,
    frames_of_bursts,
    frames_of_run,
)
from baseband.acquisition.loops import LoopCounter, with_common_ends
from baseband.acquisition.manifest import Manifest
from baseband.acquisition.misread import is_clean, refuse_interleaved, refuse_misread, without_slips
from baseband.acquisition.receiver import RecordedReceiver
from baseband.acquisition.search import FrameSearch, Located, in_groups
from baseband.acquisition.tuning import (
    BAND_EDGE,
    MAX_OVERSAMPLING,
    MIN_OVERSAMPLING,
    Source,
    Tuning,
)
from baseband.capture.recording import Recording
from baseband.capture.sigmf_reader import promised_samples
from baseband.capture.survey import Mapper, Survey, survey
from baseband.errors import InputError
from baseband.scenario.checks import MAX_FRAME_VALUES
from baseband.waveform.layout import FrameLayout

_MAX_ANTENNAS = 16
# So many samples, over all channels, make one piece of work.
_GROUP_VALUES = 1 << 22
# The receiver itself follows a carrier offset of this many cycles a sample, with a margin.
_FOLLOWED_CFO = 0.2

FindingKind = Literal[
    "unlisted-samples",
    "samples-moved",
    "rows-are-buffers",
    "one-receiver-assumed",
    "half-sample-slip",
    "iq-swapped",
    "other-rate",
    "other-offset",
    "adjacent-signal",
    "past-band-edge",
    "repeated-samples",
    "foreign-frames",
    "empty-ends",
]


class Finding(NamedTuple):
    """One way in which a recording differs from what was said of it, with its figures."""

    kind: FindingKind
    values: dict[str, object]


@dataclass(frozen=True)
class Hints:
    """What the user says of a recording.

    Attributes:
        users: The users to score, counted from 0, in the order of their channels.
        offset_hz: The signal's frequency minus the recording's centre.
        rows_are_channels: The rows of an array must not be taken for successive buffers.
    """

    users: list[int]
    sample_rate_hz: float | None = None
    offset_hz: float | None = None
    rows_are_channels: bool = False


@dataclass
class Acquired:
    """What to score, and what was found out on the way. ``cause`` says why there is no frame."""

    receivers: list[RecordedReceiver] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    cause: str | None = None

    def note(self, kind: FindingKind, **values: object) -> None:
        self.findings.append(Finding(kind, values))


def acquire(
    recording: Recording, surveyed: Survey, manifest: Manifest, hints: Hints, mapper: Mapper = map
) -> Acquired:
    """Find the frames of ``manifest``. ``mapper`` runs the pieces of the work, as ``map`` does.

    Raises:
        InputError: The recording cannot be decoded as it was described.
    """
    own_run = bool(recording.metadata and recording.metadata.is_ours) and not manifest.looped
    same_rate = hints.sample_rate_hz in (None, manifest.scenario.radio.sample_rate_hz)
    if own_run and same_rate and not hints.offset_hz:
        acquired = _by_bursts(recording, manifest, hints.users, mapper)
        if acquired:
            return acquired
    acquired = _BySearch(recording, surveyed, manifest, hints, mapper).acquire()
    if own_run:
        acquired.note("samples-moved")
    return acquired


def count_frames(recording: Recording, surveyed: Survey) -> int:
    """How many frames of the default size, of any run or export, a recording holds."""
    channels = list(range(min(recording.samples.channels, _MAX_ANTENNAS)))
    source = Source.normalized(recording.samples, surveyed, channels)
    return len(FrameSearch(FrameLayout(), lambda _: True).near(source, Tuning()).preambles)


def _by_bursts(
    recording: Recording, manifest: Manifest, users: list[int], mapper: Mapper
) -> Acquired | None:
    """Find a run's own frames as the live link did, unless its samples have been moved."""
    file, array, bursts = recording.samples, manifest.scenario.array, manifest.frames
    assert recording.metadata is not None
    surplus = max(file.count - promised_samples(recording.metadata), 0)
    # A kill leaves one whole burst that the metadata does not list yet, and cut metadata several.
    if (
        file.channels != array.users * array.rx_antennas
        or surplus % bursts[-1].count
        or max(burst.count for burst in bursts) * array.rx_antennas > 4 * MAX_FRAME_VALUES
    ):
        return None
    antennas = in_groups(range(file.channels), array.rx_antennas)
    everyone = file.only([channel for user in users for channel in antennas[user]])
    verified = bool(recording.checksums)  # One that does not match ends the decoding.
    find = partial(frames_of_bursts, everyone, users, manifest.layout, verified)
    group_size = math.ceil(_GROUP_VALUES / (bursts[0].count * everyone.channels))
    frames = list(chain.from_iterable(mapper(find, in_groups(bursts, group_size))))

    acquired, found, vanished = Acquired(), 0, 0
    for index, user in enumerate(users):
        source, expected = Source(file.only(antennas[user])), frames[index :: len(users)]
        located = Located(source, Tuning(), source, [])
        acquired.receivers.append(RecordedReceiver([user], located, expected, as_live=True))
        for frame, burst in zip(expected, bursts, strict=True):
            found += frame.status == "found"
            vanished += burst.arrival[user] == "found" and frame.status in ("stale", "not found")
    if surplus:
        acquired.note("unlisted-samples", count=surplus)
    return None if vanished > (found if verified else 0) else acquired


class _BySearch:
    """Searches a whole recording, and notes all that differs from what was said of it."""

    def __init__(
        self,
        recording: Recording,
        surveyed: Survey,
        manifest: Manifest,
        hints: Hints,
        mapper: Mapper,
    ) -> None:
        self._recording, self._surveyed = recording, surveyed
        self._manifest, self._hints = manifest, hints
        self._acquired = Acquired()
        self._note = self._acquired.note
        loudest = surveyed.loudest / recording.samples.count
        self._search = FrameSearch(manifest.layout, manifest.has_header, loudest, mapper)

        radio = manifest.scenario.radio
        self._frame_rate_hz = radio.sample_rate_hz
        self._rate_hz = hints.sample_rate_hz or recording.sample_rate_hz or radio.sample_rate_hz
        self._offset_hz = hints.offset_hz or 0.0
        if abs(self._offset_hz) > self._rate_hz / 2:
            raise InputError(
                f"an offset of {self._offset_hz / 1e6:g} MHz is outside a recording at "
                f"{self._rate_hz / 1e6:.5g} MS/s; it is the signal's frequency minus the "
                "receiver's, and needs --sample-rate if the recording is wider"
            )
        if hints.offset_hz is None and recording.centre_hz:
            self._offset_hz = radio.carrier_hz - recording.centre_hz
        self._stated = Tuning(self._rate_hz / radio.sample_rate_hz)
        offset = self._offset_hz / self._rate_hz
        if abs(offset) <= 0.5 and (self._stated.resamples or abs(offset) >= _FOLLOWED_CFO):
            self._stated = replace(self._stated, offset=offset)

    def acquire(self) -> Acquired:
        self._join_buffers()
        file, receivers = self._recording.samples, self._acquired.receivers
        groups = self._users_and_channels()
        sources = [Source.normalized(file, self._surveyed, channels) for _, channels in groups]
        all_located = self._search.locate(sources, self._stated)
        none_found = not any(located.preambles for located in all_located)
        for (users, _), located in zip(groups, all_located, strict=True):
            receivers.append(self._receiver(users, self._repaired(located, none_found)))

        ours = any(each.located.preambles for each in receivers)
        foreign = sum(each.located.foreign for each in receivers)
        if foreign and not ours:
            raise InputError(
                f"its {foreign} frame(s) belong to another run or export; give the --description "
                "that was written with the waveform that was played"
            )
        if foreign:
            self._note("foreign-frames", count=foreign)
        starts = [start for each in receivers for start, _ in frame_starts(each.expected)]
        if ours and not starts:
            needed = 2 * self._manifest.layout.length()
            self._acquired.cause = f"it holds no whole data frame; record {needed} samples or more"
        elif not self._stated.possible:
            self._acquired.cause = (
                f"a recording at {self._rate_hz / 1e6:.5g} MS/s cannot be used for frames at "
                f"{self._frame_rate_hz / 1e6:.5g} MS/s; record at {MIN_OVERSAMPLING} to "
                f"{MAX_OVERSAMPLING} times that"
            )
        if starts and self._manifest.looped:
            self._add_loop_ends(min(starts), max(starts))
        return self._acquired

    def _join_buffers(self) -> None:
        """If the recording's channels are successive buffers, go on with them end to end."""
        recording, manifest = self._recording, self._manifest
        file, array = recording.samples, manifest.scenario.array
        stored_apart = recording.matrix or len(file.tables) > 1
        if file.channels == 1 or not manifest.looped or not stored_apart:
            return
        one_each = file.channels / array.rx_antennas in (len(self._hints.users), array.users)
        antennas = array.rx_antennas if one_each else file.channels
        gain = Source.normalized(file, self._surveyed, list(range(file.channels))).gain
        check = RowCheck(self._search, self._stated, gain, len(manifest.frames), antennas)
        may_join = recording.matrix and not self._hints.rows_are_channels
        buffers = check.joined_buffers(file, may_join=may_join)
        if buffers:
            joined, length = buffers
            self._note("rows-are-buffers", rows=joined.count // length, length=length)
            self._recording, self._surveyed = replace(recording, samples=joined), survey(joined)
            self._search = replace(self._search, loudest=self._surveyed.loudest / joined.count)

    def _users_and_channels(self) -> list[tuple[list[int], list[int]]]:
        """For each receiver, its users and its channels."""
        array, users = self._manifest.scenario.array, self._hints.users
        channels, antennas = self._recording.samples.channels, array.rx_antennas
        blocks = in_groups(range(channels), antennas)
        for recorded in (users, list(range(array.users))):
            if channels == len(recorded) * antennas:
                return [([user], list(blocks[recorded.index(user)])) for user in users]
        if channels > _MAX_ANTENNAS or channels * self._manifest.layout.length() > MAX_FRAME_VALUES:
            raise InputError(
                f"its {channels} channels are too many for one receiver, and are not {antennas} "
                f"for each of {_named(users)}; name one --user for each {antennas} channel(s)"
            )
        self._note(
            "one-receiver-assumed", channels=channels, antennas=antennas, users=_named(users)
        )
        return [(users, list(range(channels)))]

    def _repaired(self, located: Located, none_found: bool) -> Located:
        """``located`` with slips undone and faint frames added. Misread bytes are refused."""
        recording, search, stated = self._recording, self._search, self._stated
        if not is_clean(located, search):
            located = without_slips(located, search, stream=recording.stream)
            for row, channel in enumerate(located.source.file.chosen or ()):
                if slips := located.source.slips.get(row):
                    first = f"sample {slips[0]}" if slips[0] else "its first frame"
                    self._note(
                        "half-sample-slip", channel=channel + 1, count=len(slips), first=first
                    )
            if recording.stream and (located.preambles or none_found):
                refuse_misread(located, stated, search)
        if located.preambles or stated.possible:
            located = search.with_faint(located)
        if recording.stream:
            refuse_interleaved(located, stated, search, raw=recording.raw, rate_hz=self._rate_hz)
        return located

    def _receiver(self, users: list[int], located: Located) -> RecordedReceiver:
        manifest = self._manifest
        if located.preambles:
            self._note_tuning(users, located)
        if manifest.looped:
            expected, repeats = LoopCounter(located, manifest.layout, len(manifest.frames)).count()
            if repeats:
                self._note("repeated-samples", users=_named(users), count=repeats)
        else:
            expected = frames_of_run(located, manifest)
        slips = chain.from_iterable(located.source.slips.values())
        positions = [round(slip / located.tuning.oversampling) for slip in slips if slip]
        return RecordedReceiver(users, located, broken_before(expected, positions, manifest.layout))

    def _note_tuning(self, users: list[int], located: Located) -> None:
        """Note what had to be done to the samples, beyond what was said of them."""
        tuning, frame_rate_hz = located.tuning, self._frame_rate_hz
        rate_hz = tuning.oversampling * frame_rate_hz
        offset_hz = (tuning.shift + located.cfo) * frame_rate_hz
        note = partial(self._note, users=_named(users))
        if tuning.swapped:
            note("iq-swapped")
        if tuning.oversampling != self._stated.oversampling:
            rates = {"stated_mhz": self._rate_hz / 1e6, "sent_mhz": frame_rate_hz / 1e6}
            note("other-rate", rate_mhz=rate_hz / 1e6, **rates)
        stated = self._hints.offset_hz is not None or (self._recording.centre_hz and tuning.offset)
        if stated and abs(offset_hz - self._offset_hz) > _FOLLOWED_CFO * frame_rate_hz:
            note("other-offset", offset_mhz=offset_hz / 1e6, stated_mhz=self._offset_hz / 1e6)
        if tuning.filtered:
            note("adjacent-signal")
        if abs(offset_hz) + BAND_EDGE * frame_rate_hz > rate_hz / 2:
            note("past-band-edge", offset_mhz=offset_hz / 1e6)

    def _add_loop_ends(self, first_start: int, last_start: int) -> None:
        layout, receivers = self._manifest.layout, self._acquired.receivers
        own = [each.expected for each in receivers]
        for index, expected in enumerate(with_common_ends(own, layout, len(self._manifest.frames))):
            receivers[index] = replace(receivers[index], expected=expected)
        # Part of a frame at either end is as it must be. More may be frames that were too weak.
        before = max(first_start // layout.length(), 0)
        after = max((receivers[0].located.samples.count - last_start) // layout.length() - 1, 0)
        if before or after:
            self._note("empty-ends", before=before, after=after)


def _named(users: list[int]) -> str:
    noun = "users" if len(users) > 1 else "user"
    return f"{noun} {', '.join(str(user + 1) for user in users)}"
