"""Which frames a receiver should have found, and where each one is in the recording.

Every frame that was sent gets an entry, so no lost frame can be left out of the counts.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

from baseband.acquisition.manifest import Manifest
from baseband.acquisition.search import TRACKED_CLOCK_ERROR, Located
from baseband.link.results import FrameStatus
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync, is_whole


@dataclass(frozen=True, slots=True)
class ExpectedFrame:
    """One frame that was sent, at one receiver.

    Attributes:
        number: The frame's number. In a loop, the count continues from one pass to the next.
        sync: Where the frame lies in the recording, if its preamble was found.
    """

    number: int
    status: FrameStatus
    sync: Sync | None = None


def frames_of_run(located: Located, manifest: Manifest) -> list[ExpectedFrame]:
    """The frames of a run, wherever they lie. As on the live link, each counts once.

    A frame is ``missing`` if it would lie before the start of the recording, or after its end.
    """
    layout, preambles, count = manifest.layout, located.preambles, located.count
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
    """Keep the first copy of a frame, unless that copy is broken and this copy is whole."""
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
    # DC is measured in the silent gap. After a drop, the gap may hold other samples.
    after_drop = index == 0 or lengths_apart(preambles[index - 1], preamble, layout) != 1
    if after_drop and lengths_apart(preamble, after, layout) == 1:
        dc_step = abs(after.dc - preamble.dc).max() ** 2 * layout.fft_size
        if dc_step > 8 * preamble.noise_variance:
            preamble = replace(preamble, dc=after.dc)
    return ExpectedFrame(number, "found", preamble)


def lengths_apart(first: Sync, second: Sync, layout: FrameLayout) -> int | None:
    """The distance of two preambles in frames, or ``None`` if that is not an integer."""
    distance = second.start - first.start
    lengths = max(round(distance / layout.length()), 1)
    slack = layout.fft_size / 20 + TRACKED_CLOCK_ERROR * distance  # timing error, and drift
    return lengths if abs(distance - lengths * layout.length()) <= slack else None


def frame_starts(expected: Sequence[ExpectedFrame]) -> list[tuple[int, int]]:
    """The start and the number of each frame whose preamble was found."""
    return [(frame.sync.start, frame.number) for frame in expected if frame.sync]


def broken_before(
    expected: list[ExpectedFrame], positions: list[int], layout: FrameLayout
) -> list[ExpectedFrame]:
    """``expected``, with the last frame before each of these samples marked as broken."""
    starts = sorted(frame_starts(expected))
    indices = [bisect_left(starts, (at - layout.symbol_length,)) for at in positions]
    broken = {starts[index - 1][1] for index in indices if index}
    return [replace(each, status="broken") if each.number in broken else each for each in expected]
