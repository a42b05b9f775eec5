"""Which frames a receiver should have got, and where in the recording each one lies.

Every frame that was sent gets an entry, so that none can be left out of the counts.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from baseband.acquisition.manifest import Manifest, SentBurst
from baseband.acquisition.search import TRACKED_CLOCK_ERROR, Located
from baseband.capture.band import finite
from baseband.capture.samples import Samples
from baseband.link.port import look_for
from baseband.link.results import FrameStatus
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync, is_whole
from hw.backend import Burst


@dataclass(frozen=True, slots=True)
class ExpectedFrame:
    """One frame that was sent, at one receiver.

    Attributes:
        number: The frame's number. In a loop it goes on counting from one pass to the next.
        sync: Where a ``found`` frame lies, from the recording's first sample.
        burst_start: In a run's own recording, the first sample of the frame's burst.
    """

    number: int
    status: FrameStatus
    sync: Sync | None = None
    burst_start: int = 0


@np.errstate(all="ignore")
def frames_of_bursts(
    samples: Samples, users: list[int], layout: FrameLayout, verified: bool,
    bursts: Sequence[SentBurst],
) -> list[ExpectedFrame]:  # fmt: skip
    """From a run's own recording, each user's frame of the first burst, then those of the next.

    Args:
        samples: The antennas of these ``users``, in turn.
        verified: They match their checksum, so a burst that was not stale then is not now.
    """
    frames = []
    for sent in bursts:
        channels = finite(samples.read(sent.start, sent.count))
        is_cut = channels.shape[1] < sent.count
        by_user = channels.reshape(len(users), len(channels) // len(users), channels.shape[1])
        for user, antennas in zip(users, by_user, strict=True):
            live = sent.arrival[user] if user < len(sent.arrival) else None
            burst = Burst(antennas, overflow=live == "overflow")
            arrival = look_for(sent.header, burst, layout, fresh=verified and live == "found")
            sync = arrival.sync and replace(arrival.sync, start=sent.start + arrival.sync.start)
            status = "missing" if is_cut and sync is None else arrival.status
            frames.append(ExpectedFrame(sent.header.number, status, sync, burst_start=sent.start))
    return frames


def frames_of_run(located: Located, manifest: Manifest) -> list[ExpectedFrame]:
    """The frames of a run, wherever they lie. As on the live link, each counts once.

    A frame is ``missing`` if the recording has no room for it before or after those that it holds.
    """
    layout, preambles, count = manifest.layout, located.preambles, located.samples.count
    in_file = range(len(manifest.frames))
    if preambles:
        first, last = preambles[0], preambles[-1]
        in_file = range(
            manifest.data_number(first.header) - max(first.start, 0) // layout.length(),
            manifest.data_number(last.header) + (count - last.start) // layout.length(),
        )
    expected = {
        number: ExpectedFrame(number, "not found" if number in in_file else "missing")
        for number in range(len(manifest.frames))
    }
    for index, preamble in enumerate(preambles):
        if not preamble.header.sounding and is_whole(preamble, count, layout):
            keep_best(expected, frame_at(preambles, index, preamble.header.number, layout))
    return list(expected.values())


def keep_best(expected: dict[int, ExpectedFrame], copy: ExpectedFrame) -> None:
    """Enter a copy of a frame, unless an earlier copy is as good."""
    known = expected.get(copy.number)
    if known is None or known.sync is None or (known.status, copy.status) == ("broken", "found"):
        expected[copy.number] = copy


def frame_at(preambles: list[Sync], index: int, number: int, layout: FrameLayout) -> ExpectedFrame:
    """The frame at ``preambles[index]``, which is broken if the next preamble comes too soon."""
    preamble = preambles[index]
    if index + 1 == len(preambles):
        return ExpectedFrame(number, "found", preamble)
    after = preambles[index + 1]
    shortest = layout.length() - layout.gap_length - layout.cyclic_prefix // 2
    if after.start - preamble.start < shortest:
        return ExpectedFrame(number, "broken", preamble)
    # DC is read in the silent gap, which may hold other samples if some were dropped just before.
    after_drop = index == 0 or lengths_apart(preambles[index - 1], preamble, layout) != 1
    if after_drop and lengths_apart(preamble, after, layout) == 1:
        dc_step = abs(after.dc - preamble.dc).max() ** 2 * layout.fft_size
        if dc_step > 8 * preamble.noise_variance:
            preamble = replace(preamble, dc=after.dc)
    return ExpectedFrame(number, "found", preamble)


def lengths_apart(first: Sync, second: Sync, layout: FrameLayout) -> int | None:
    """By how many frames two preambles lie apart, or ``None`` if that is no whole number."""
    distance = second.start - first.start
    lengths = max(round(distance / layout.length()), 1)
    slack = layout.fft_size / 20 + TRACKED_CLOCK_ERROR * distance  # timing error, and drift
    return lengths if abs(distance - lengths * layout.length()) <= slack else None


def frame_starts(expected: list[ExpectedFrame]) -> list[tuple[int, int]]:
    """The start and the number of each frame whose preamble was found."""
    return [(frame.sync.start, frame.number) for frame in expected if frame.sync]


def broken_before(
    expected: list[ExpectedFrame], positions: list[int], layout: FrameLayout
) -> list[ExpectedFrame]:
    """``expected``, with the last frame before each of these samples broken."""
    starts = sorted(frame_starts(expected))
    indices = [bisect_left(starts, (at - layout.symbol_length,)) for at in positions]
    broken = {starts[index - 1][1] for index in indices if index}
    return [replace(each, status="broken") if each.number in broken else each for each in expected]
