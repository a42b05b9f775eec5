"""From an opened recording to its receivers, each with the frames that it should hold."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from baseband.capture.recording import Recording
from baseband.capture.samples import SampleFile
from baseband.capture.sigmf_reader import promised_samples
from baseband.capture.survey import Survey
from baseband.errors import InputError
from baseband.experiments.capture_format import Manifest
from baseband.experiments.decode.expected import (
    ExpectedFrame,
    fill_ends,
    frames_of_bursts,
    frames_of_loop,
    frames_of_run,
)
from baseband.experiments.decode.search import (
    LEAST_OVERSAMPLING,
    Levelled,
    Located,
    guess_oversampling,
    locate,
)
from baseband.scenario.checks import MAX_FRAME_VALUES
from baseband.scenario.schema import layout_of
from baseband.waveform.header import Header

MAX_OVERSAMPLING = 1000
_MAX_ANTENNAS = 16


@dataclass(frozen=True, eq=False)
class RecordedReceiver:
    """Some channels of a recording, the users who listened on them, and their frames."""

    users: list[int]
    samples: Levelled
    expected: list[ExpectedFrame]


@dataclass(frozen=True)
class Listeners:
    """What to score.

    Attributes:
        as_live: Whether the slots are those of the live run, burst by burst.
        causes: What is known of why there may be no frame.
    """

    receivers: list[RecordedReceiver]
    as_live: bool = False
    warnings: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)


def level(samples: SampleFile, found: Survey, channels: list[int]) -> Levelled:
    """These channels, less silent ones, scaled by a power of two to peak near 1."""
    live = [channel for channel in channels if found.peaks[channel]] or channels[:1]
    exponent = math.frexp(found.peaks[live].max())[1]
    return Levelled(samples.only(live), 2.0 ** -max(exponent, -120))


def receivers_of_bursts(
    recording: Recording, manifest: Manifest, users: list[int]
) -> Listeners | None:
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
    receivers, seen, missed = [], 0, 0
    for user in users:
        own = Levelled(
            samples.only(range(user * array.rx_antennas, (user + 1) * array.rx_antennas))
        )
        expected = frames_of_bursts(own, manifest, user)
        receivers.append(RecordedReceiver([user], own, expected))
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
    return Listeners(receivers, as_live=True, warnings=warnings)


def receivers_by_search(
    recording: Recording,
    found: Survey,
    manifest: Manifest,
    users: list[int],
    rate_hz: float | None,
) -> Listeners:
    """Search the whole recording for the frames of ``manifest``.

    Args:
        rate_hz: The recording's sample rate. Without one, it is taken to be that of the frames.
    """
    samples, layout, frames = recording.samples, layout_of(manifest.scenario), len(manifest.frames)
    own_rate_hz = manifest.scenario.radio.sample_rate_hz
    stated = (rate_hz or own_rate_hz) / own_rate_hz
    listening = Listeners([])
    groups = _groups(samples.channels, manifest, users, listening.warnings)
    views = [level(samples, found, channels) for _, channels in groups]
    places = [Located(view, [], stated) for view in views]
    if LEAST_OVERSAMPLING <= stated <= MAX_OVERSAMPLING:
        places = [locate(view, layout, stated) for view in views]
    else:
        listening.causes.append(
            f"a recording at {_rate(stated * own_rate_hz)} cannot be used for frames at "
            f"{_rate(own_rate_hz)}; record at {LEAST_OVERSAMPLING} to {MAX_OVERSAMPLING} times that"
        )
    if not any(place.preambles for place in places):
        guess = guess_oversampling(min(views, key=lambda view: view.gain), layout, found.loudest)
        if guess is not None:
            if recording.raw:
                _refuse_if_interleaved(guess / stated, samples.channels, stated * own_rate_hz)
            places = [locate(view, layout, guess) for view in views]

    foreign = 0
    for (listeners, _), place in zip(groups, places, strict=True):
        ours = [preamble for preamble in place.preambles if _belongs(preamble.header, manifest)]
        foreign += len(place.preambles) - len(ours)
        if ours:
            listening.warnings.extend(_corrections(place, listeners, stated, own_rate_hz))
        expect = frames_of_loop if manifest.looped else frames_of_run
        expected = expect(ours, place.samples.count, layout, frames)
        listening.receivers.append(RecordedReceiver(listeners, place.samples, expected))
    preambles = sum(len(place.preambles) for place in places)
    if foreign and foreign == preambles:
        raise InputError(
            f"its {foreign} frame(s) belong to another run or export; give the --description "
            "that was written with the waveform that was played"
        )
    if foreign:
        listening.warnings.append(f"{foreign} frame(s) of another run or export are left out")
    if preambles and not any(due.sync for each in listening.receivers for due in each.expected):
        listening.causes[:] = [
            f"it holds no whole data frame; record {2 * layout.length()} samples or more"
        ]
    return _with_loop_ends(listening, manifest) if manifest.looped else listening


def _refuse_if_interleaved(factor: float, channels: int, rate_hz: float) -> None:
    """Several channels read as one look like a faster recording of their sum, and would decode."""
    whole = round(factor)
    if whole > 1 and abs(factor / whole - 1) < 1e-3:
        raise InputError(
            f"its frames are {whole} times as long as they should be. If its sample rate is "
            f"{_rate(whole * rate_hz)}, give --sample-rate {whole * rate_hz:.0f}; if it "
            f"interleaves {whole * channels} channels, give --channels {whole * channels}"
        )


def _belongs(header: Header, manifest: Manifest) -> bool:
    if header.sounding:
        return header.tag == manifest.tag and not manifest.looped
    return header.tag == manifest.tag and header.number < len(manifest.frames)


def _corrections(place: Located, users: list[int], stated: float, own_rate_hz: float) -> list[str]:
    """What had to be done to a receiver's samples before its frames could be found."""
    notes = []
    if place.samples.swapped:
        notes.append(f"I and Q are swapped for {_named(users)}, and were swapped back")
    if place.oversampling != stated:
        notes.append(
            f"the frames of {_named(users)} fit a sample rate of "
            f"{_rate(place.oversampling * own_rate_hz)}, not {_rate(stated * own_rate_hz)}, and "
            "were decoded at that rate, which takes up any clock error; check --sample-rate. If "
            f"they were not played at {_rate(own_rate_hz)}, the carrier offset is out of scale"
        )
    return notes


def _groups(
    channels: int, manifest: Manifest, users: list[int], warnings: list[str]
) -> list[tuple[list[int], list[int]]]:
    """For each receiver, its users and its channels."""
    array = manifest.scenario.array
    antennas = array.rx_antennas
    for listed in (users, list(range(array.users))):
        if channels == len(listed) * antennas:
            firsts = [listed.index(user) * antennas for user in users]
            return [
                ([user], list(range(first, first + antennas)))
                for user, first in zip(users, firsts, strict=True)
            ]
    length = layout_of(manifest.scenario).length()
    if channels > _MAX_ANTENNAS or channels * length > MAX_FRAME_VALUES:
        raise InputError(
            f"its {channels} channels are too many for one receiver, and are not {antennas} for "
            f"each of {len(users)} user(s); name the users that it holds with --user"
        )
    if len(users) > 1 or channels != antennas:
        warnings.append(
            f"its {channels} channel(s) are taken as the antennas of one receiver, on which "
            f"{_named(users)} listened; if that is wrong, say whose they are with --user"
        )
    return [(users, list(range(channels)))]


def _with_loop_ends(listening: Listeners, manifest: Manifest) -> Listeners:
    layout = layout_of(manifest.scenario)
    filled = fill_ends(
        [each.expected for each in listening.receivers], layout, len(manifest.frames)
    )
    starts = [due.sync.start for each in listening.receivers for due in each.expected if due.sync]
    if starts:
        # Part of a frame at either end is as it must be. More may be frames that were too weak.
        lead, tail = (
            min(starts),
            listening.receivers[0].samples.count - max(starts) - layout.length(),
        )
        room = np.maximum([lead, tail], 0) // layout.length()
        if room.any():
            listening.warnings.append(
                f"there is room for {room[0]} more frame(s) before the first that was found, and "
                f"{room[1]} after the last; if the transmitter was on then, they too were lost"
            )
    receivers = [
        replace(each, expected=expected)
        for each, expected in zip(listening.receivers, filled, strict=True)
    ]
    return replace(listening, receivers=receivers)


def _rate(rate_hz: float) -> str:
    return f"{rate_hz / 1e6:.5g} MS/s"


def _named(users: list[int]) -> str:
    return f"user{'s' * (len(users) > 1)} {', '.join(str(user + 1) for user in users)}"
