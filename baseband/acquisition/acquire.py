"""Searching a whole recording: its receivers, each with the frames that it should hold."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from baseband.acquisition.buffers import RowCheck
from baseband.acquisition.expected import broken_before, frame_starts, frames_of_run
from baseband.acquisition.findings import finding
from baseband.acquisition.loops import LoopCounter, with_common_ends
from baseband.acquisition.manifest import Manifest
from baseband.acquisition.misread import is_clean, refuse_interleaved, refuse_misread, without_slips
from baseband.acquisition.receiver import RecordedReceiver
from baseband.acquisition.search import FrameSearch, Located, in_groups
from baseband.acquisition.tuning import BAND_EDGE, OVERSAMPLING_RANGE, Source, Tuning
from baseband.capture.recording import ReadOptions, Recording
from baseband.capture.survey import Mapper, Survey, survey
from baseband.errors import InputError
from baseband.notices import Notice
from baseband.scenario.checks import MAX_FRAME_VALUES
from baseband.waveform.layout import FrameLayout

_MAX_ANTENNAS = 16
# The receiver corrects a carrier offset of this many cycles per sample, with a margin.
_TRACKED_CFO = 0.2


def count_frames(recording: Recording, surveyed: Survey) -> int:
    """How many frames of the default size a recording holds, of any run or export."""
    channels = range(min(recording.samples.channels, _MAX_ANTENNAS))
    source = Source.normalized(recording.samples, surveyed, channels)
    return len(FrameSearch(FrameLayout(), lambda _: True).near(source, Tuning()).preambles)


class Acquisition:
    """The search of a recording for the frames of ``manifest``.

    Attributes:
        findings: How the recording differs from what its file or its user said.
        cause: Why there is no frame, if that is known.
    """

    def __init__(
        self, recording: Recording, surveyed: Survey, manifest: Manifest, options: ReadOptions
    ) -> None:
        self.findings: list[Notice] = []
        self.cause: str | None = None
        self._recording, self._surveyed = recording, surveyed
        self._manifest, self._options = manifest, options
        radio = manifest.scenario.radio
        self._frame_rate_hz = radio.sample_rate_hz
        self._rate_hz = options.sample_rate_hz or recording.sample_rate_hz or radio.sample_rate_hz
        self._offset_hz = options.offset_hz or 0.0
        if abs(self._offset_hz) > self._rate_hz / 2:
            raise InputError(
                f"an offset of {self._offset_hz / 1e6:g} MHz is outside a recording at "
                f"{self._rate_hz / 1e6:.5g} MS/s; --offset is the signal's frequency minus the "
                "receiver's. If the recording is wider, give --sample-rate"
            )
        if options.offset_hz is None and recording.centre_hz:
            self._offset_hz = radio.carrier_hz - recording.centre_hz
        self._stated = Tuning(self._rate_hz / radio.sample_rate_hz)
        offset = self._offset_hz / self._rate_hz
        if abs(offset) <= 0.5 and (self._stated.resamples or abs(offset) >= _TRACKED_CFO):
            self._stated = replace(self._stated, offset=offset)

    def receivers(self, users: list[int], mapper: Mapper) -> list[RecordedReceiver]:
        """Search for the frames of ``users``, who count from 0, in the order of their channels.

        Raises:
            InputError: The recording cannot be decoded as it was described.
        """
        self._join_buffers(users, mapper)
        file, search = self._recording.samples, self._search(mapper)
        groups = self._users_and_channels(users)
        sources = [Source.normalized(file, self._surveyed, channels) for _, channels in groups]
        all_located = search.locate(sources, self._stated)
        none_found = not any(located.preambles for located in all_located)
        receivers = [
            self._receiver(group, self._repaired(located, search, none_found))
            for (group, _), located in zip(groups, all_located, strict=True)
        ]

        ours = any(each.located.preambles for each in receivers)
        foreign = sum(each.located.foreign for each in receivers)
        if foreign and not ours:
            raise InputError(
                f"its {foreign} frame(s) belong to another run or export; give the --description "
                "that was written with the waveform that was played"
            )
        if foreign:
            self._note("foreign-frames", count=foreign)
        starts = [start for each in receivers for start, _ in frame_starts(each.frames)]
        if ours and not starts:
            needed = 2 * self._manifest.layout.length()
            self.cause = f"it holds no whole data frame; record {needed} samples or more"
        elif not self._stated.possible:
            least, most = OVERSAMPLING_RANGE
            self.cause = (
                f"a recording at {self._rate_hz / 1e6:.5g} MS/s cannot be used for frames at "
                f"{self._frame_rate_hz / 1e6:.5g} MS/s; record at {least} to {most} times that"
            )
        if starts and self._manifest.looped:
            return self._with_loop_ends(receivers, min(starts), max(starts))
        return receivers

    def _note(self, code: str, **values: Any) -> None:
        self.findings.append(finding(code, **values))

    def _search(self, mapper: Mapper) -> FrameSearch:
        loudest = self._surveyed.loudest / self._recording.samples.count
        return FrameSearch(self._manifest.layout, self._manifest.has_header, loudest, mapper)

    def _join_buffers(self, users: list[int], mapper: Mapper) -> None:
        """If the recording's channels are successive buffers, put them end to end."""
        recording, manifest = self._recording, self._manifest
        file, array = recording.samples, manifest.scenario.array
        stored_apart = recording.matrix or len(file.tables) > 1
        if file.channels == 1 or not manifest.looped or not stored_apart:
            return
        one_each = file.channels / array.rx_antennas in (len(users), array.users)
        antennas = array.rx_antennas if one_each else file.channels
        gain = Source.normalized(file, self._surveyed, range(file.channels)).gain
        check = RowCheck(self._search(mapper), self._stated, gain, len(manifest.frames), antennas)
        may_join = recording.matrix and not self._options.channels
        if buffers := check.joined_buffers(file, may_join=may_join):
            joined, length = buffers
            self._note("rows-are-buffers", rows=joined.count // length, length=length)
            self._recording, self._surveyed = replace(recording, samples=joined), survey(joined)

    def _users_and_channels(self, users: list[int]) -> list[tuple[list[int], list[int]]]:
        """For each receiver, its users and its channels."""
        array = self._manifest.scenario.array
        channels, antennas = self._recording.samples.channels, array.rx_antennas
        blocks = in_groups(range(channels), antennas)
        for recorded in (users, list(range(array.users))):
            if channels == len(recorded) * antennas:
                return [([user], list(blocks[recorded.index(user)])) for user in users]
        named = _named(users)
        if channels > _MAX_ANTENNAS or channels * self._manifest.layout.length() > MAX_FRAME_VALUES:
            raise InputError(
                f"its {channels} channels are too many for one receiver, and are not {antennas} "
                f"for each of {named}; name one --user for each {antennas} channel(s)"
            )
        self._note("one-receiver-assumed", channels=channels, antennas=antennas, users=named)
        return [(users, list(range(channels)))]

    def _repaired(self, located: Located, search: FrameSearch, none_found: bool) -> Located:
        """``located`` with slips undone and faint frames added. Misread bytes are refused."""
        recording, stated = self._recording, self._stated
        if not is_clean(located, search):
            located = without_slips(located, search, stream=recording.stream)
            for row, slips in located.source.slips.items():
                channel = located.source.file.chosen[row] + 1
                first = f"sample {slips[0]}" if slips[0] else "its first frame"
                self._note("half-sample-slip", channel=channel, count=len(slips), first=first)
            if recording.stream and (located.preambles or none_found):
                refuse_misread(located, stated, search)
        if located.preambles or stated.possible:
            located = search.with_faint(located)
        if recording.stream:
            refuse_interleaved(located, stated, search, raw=recording.raw, rate_hz=self._rate_hz)
        return located

    def _receiver(self, users: list[int], located: Located) -> RecordedReceiver:
        manifest, layout = self._manifest, self._manifest.layout
        if located.preambles:
            self._note_tuning(users, located)
        if manifest.looped:
            frames, repeats = LoopCounter(located, layout, len(manifest.frames)).count()
            if repeats:
                self._note("repeated-samples", users=_named(users), count=repeats)
        else:
            frames = frames_of_run(located, manifest)
        slips = chain.from_iterable(located.source.slips.values())
        positions = [round(slip / located.tuning.oversampling) for slip in slips if slip]
        return RecordedReceiver(users, broken_before(frames, positions, layout), layout, located)

    def _note_tuning(self, users: list[int], located: Located) -> None:
        """Note each way in which the frames' tuning differs from the stated one."""
        tuning, frame_rate_hz = located.tuning, self._frame_rate_hz
        rate_hz = tuning.oversampling * frame_rate_hz
        offset_hz = (tuning.shift + located.cfo) * frame_rate_hz
        note = partial(self._note, users=_named(users))
        if tuning.swapped:
            note("iq-swapped")
        if tuning.oversampling != self._stated.oversampling:
            rates = {"stated_mhz": self._rate_hz / 1e6, "sent_mhz": frame_rate_hz / 1e6}
            note("other-rate", rate_mhz=rate_hz / 1e6, **rates)
        stated_by_file = self._recording.centre_hz and tuning.offset
        stated = self._options.offset_hz is not None or stated_by_file
        if stated and abs(offset_hz - self._offset_hz) > _TRACKED_CFO * frame_rate_hz:
            note("other-offset", offset_mhz=offset_hz / 1e6, stated_mhz=self._offset_hz / 1e6)
        if tuning.filtered:
            note("adjacent-signal")
        if abs(offset_hz) + BAND_EDGE * frame_rate_hz > rate_hz / 2:
            note("past-band-edge", offset_mhz=offset_hz / 1e6)

    def _with_loop_ends(
        self, receivers: list[RecordedReceiver], first_start: int, last_start: int
    ) -> list[RecordedReceiver]:
        layout, loop_frames = self._manifest.layout, len(self._manifest.frames)
        # Part of a frame at either end is normal. More space may hold frames that were too weak.
        before = max(first_start // layout.length(), 0)
        after = max((receivers[0].located.count - last_start) // layout.length() - 1, 0)
        if before or after:
            self._note("empty-ends", before=before, after=after)
        filled = with_common_ends([each.frames for each in receivers], layout, loop_frames)
        return [replace(each, frames=own) for each, own in zip(receivers, filled, strict=True)]


def _named(users: list[int]) -> str:
    noun = "users" if len(users) > 1 else "user"
    return f"{noun} {', '.join(str(user + 1) for user in users)}"
