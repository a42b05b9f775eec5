"""Which frames a receiver should have got, and where in the recording each one lies.

Every frame that was due gets an entry, so that none can be left out of the counts.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex
from baseband.capture.band import finite
from baseband.capture.samples import Samples
from baseband.experiments.capture_format import SentBurst
from baseband.experiments.decode.duplicates import Duplicates
from baseband.experiments.decode.search import TRACKED_CLOCK_ERROR, Located
from baseband.link.port import look_for
from baseband.link.results import FrameStatus
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync, is_whole
from hw.backend import Burst


@dataclass(frozen=True, slots=True)
class ExpectedFrame:
    """One frame that was due at one receiver.

    Attributes:
        number: The frame's number. In a loop it goes on counting from one pass to the next.
        sync: Where a ``found`` frame lies, from the recording's first sample.
    """

    number: int
    status: FrameStatus
    sync: Sync | None = None


@np.errstate(all="ignore")
def frames_of_bursts(
    samples: Samples, users: list[int], layout: FrameLayout, verified: bool,
    bursts: Sequence[SentBurst],
) -> list[list[ExpectedFrame]]:  # fmt: skip
    """For each burst of a run's own recording, each user's frame, judged as the live link did.

    Args:
        samples: The antennas of these ``users``, in turn.
        verified: They match their checksum, so a burst that was not stale then is not now.
    """
    frames: list[list[ExpectedFrame]] = []
    for sent in bursts:
        channels = finite(samples.read(sent.start, sent.count))
        by_user = channels.reshape(len(users), len(channels) // len(users), channels.shape[1])
        frames.append(
            [
                _frame_of_burst(burst, sent, user, layout, verified)
                for user, burst in zip(users, by_user, strict=True)
            ]
        )
    return frames


def _frame_of_burst(
    samples: Complex, sent: SentBurst, user: int, layout: FrameLayout, verified: bool
) -> ExpectedFrame:
    live = sent.arrival[user] if user < len(sent.arrival) else None
    burst = Burst(samples, overflow=live == "overflow")
    arrival = look_for(sent.header, burst, layout, fresh=verified and live == "found")
    if arrival.sync is not None:
        sync = replace(arrival.sync, start=sent.start + arrival.sync.start)
        return ExpectedFrame(sent.header.number, "found", sync)
    status = arrival.status if samples.shape[1] == sent.count else "missing"
    return ExpectedFrame(sent.header.number, status)


def frames_of_run(
    preambles: list[Sync], count: int, layout: FrameLayout, frames: int, sounding_interval: int
) -> list[ExpectedFrame]:
    """The frames of a run, wherever they lie. As on the live link, each counts once.

    A frame is ``missing`` if the recording has no room for it before or after those it holds.
    """
    expected = [ExpectedFrame(number, "not found") for number in range(frames)]
    for index, preamble in enumerate(preambles):
        number = preamble.header.number
        if preamble.header.sounding or not is_whole(preamble, count, layout):
            continue
        copy = _expected_frame(preambles, index, number, layout, following=None)
        if _rank(copy) > _rank(expected[number]):
            expected[number] = copy
    if not preambles:
        return expected
    first, last = (
        each.header.number * sounding_interval if each.header.sounding else each.header.number
        for each in (preambles[0], preambles[-1])
    )
    room_before = max(preambles[0].start, 0) // layout.length()
    room_after = (count - preambles[-1].start) // layout.length()
    in_file = range(first - room_before, last + room_after)
    return [
        frame if frame.sync or frame.number in in_file else replace(frame, status="missing")
        for frame in expected
    ]


def frames_of_loop(
    located: Located, layout: FrameLayout, frames: int
) -> tuple[list[ExpectedFrame], int]:
    """Every repeat from the first preamble to the last, of a loop that has ``frames`` frames.

    Returns:
        The frames, and how often the recording goes back to samples that it has had.
    """
    preambles, duplicates = located.preambles, Duplicates(located, layout, frames)
    expected: dict[int, ExpectedFrame] = {}
    numbers, spliced = [each.header.number for each in preambles[:1]], set()
    for index in range(1, len(preambles)):
        last, preamble = preambles[index - 1], preambles[index]
        number, cause = _number_after(last, preamble, numbers[-1], layout, frames)
        regular = _lengths_apart(last, preamble, layout) == number - numbers[-1]
        if not regular and (again := _number_if_repeated(duplicates, numbers, number)) is not None:
            number, cause = again, "broken"
            spliced.add(index - 1)
        expected |= {lost: ExpectedFrame(lost, cause) for lost in range(numbers[-1] + 1, number)}
        numbers.append(number)
    for index, (number, preamble) in enumerate(zip(numbers, preambles, strict=True)):
        if is_whole(preamble, located.samples.count, layout):
            copy = _expected_frame(preambles, index, number, layout, (number + 1) % frames)
            copy = replace(copy, status="broken") if index in spliced else copy
            if number not in expected or _rank(copy) > _rank(expected[number]):
                expected[number] = copy
    return [expected[number] for number in sorted(expected)], len(spliced)


def _number_after(
    last: Sync, preamble: Sync, number: int, layout: FrameLayout, frames: int
) -> tuple[int, FrameStatus]:
    """The number of the next frame found after frame ``number``, and why any between are lost."""
    # Dropped samples only bring preambles closer, so at least this many frames went by.
    lengths = (preamble.start - last.start) / layout.length()
    least = number + max(1, math.ceil(0.999 * lengths - 0.1))
    # A player may pause as it starts over. In a short loop, a drop is as likely.
    if preamble.header.number == (number + 1) % frames == 0 and lengths < 2 < frames:
        least = number + 1
    arrived = least + (preamble.header.number - least) % frames
    dropped = (arrived - number - lengths) * layout.length() > layout.gap_length
    return arrived, "broken" if dropped else "not found"


def _number_if_repeated(duplicates: Duplicates, numbers: list[int], if_dropped: int) -> int | None:
    """The number of the frame after those with ``numbers``, if samples came twice before it."""
    located, length, index = duplicates.located, duplicates.layout.length(), len(numbers)
    if (original := duplicates.original_of(index)) is not None:
        return numbers[original]
    nearest = numbers[-1] + (if_dropped - numbers[-1] - 1) % duplicates.frames + 1
    distance = located.preambles[index].start - located.preambles[index - 1].start
    if duplicates.copy_before(index, distance - (nearest - numbers[-1]) * length):
        return nearest
    # A copy is no longer exact once it is processed. It is still likelier than a drop that is
    # longer than the whole recording, and that ends just where the recording has been.
    earlier = if_dropped - duplicates.frames
    if (if_dropped - numbers[-1]) * length > located.samples.count and earlier >= numbers[0] - 1:
        return earlier
    return None


def broken_before(
    expected: list[ExpectedFrame], starts: list[int], layout: FrameLayout
) -> list[ExpectedFrame]:
    """``expected``, with the last frame before each of these samples broken."""
    if not starts:
        return expected
    seen = sorted((due for due in expected if due.sync is not None), key=_start)
    indices = [bisect_left(seen, start - layout.symbol_length, key=_start) for start in starts]
    broken = {seen[index - 1].number for index in indices if index}
    return [replace(due, status="broken") if due.number in broken else due for due in expected]


def fill_ends(
    receivers: list[list[ExpectedFrame]], layout: FrameLayout, frames: int
) -> list[list[ExpectedFrame]]:
    """Add the repeats of a loop that other receivers show to have been on the air.

    Only they can tell whether the transmitter was on before a receiver's first frame, or after
    its last. All then count frames from the same one.
    """
    spans = [[due for due in expected if due.sync is not None] for expected in receivers]
    first = min((span[0] for span in spans if span), key=_start, default=None)
    if first is None:
        return receivers
    last_start = max(_start(span[-1]) for span in spans if span)
    filled: list[list[ExpectedFrame]] = []
    for expected, span in zip(receivers, spans, strict=True):
        if not span:
            filled.append([])
            continue
        before, after = (
            math.floor(distance / layout.length() + 0.1)
            for distance in (_start(span[0]) - _start(first), last_start - _start(span[-1]))
        )
        # Receivers need not have started together: keep each number right within the loop.
        lowest = min(span[0].number - before, expected[0].number)
        shift = lowest % frames - lowest
        known = {due.number: due for due in expected}
        numbers = range(lowest, max(span[-1].number + after, expected[-1].number) + 1)
        filled.append(
            [
                replace(known.get(n) or ExpectedFrame(n, "not found"), number=n + shift)
                for n in numbers
            ]
        )
    longest = max(filled, key=len)
    return [
        expected or [ExpectedFrame(due.number, "not found") for due in longest]
        for expected in filled
    ]


def _start(due: ExpectedFrame) -> int:
    assert due.sync is not None
    return due.sync.start


def _rank(due: ExpectedFrame) -> int:
    return ("not found", "broken", "found").index(due.status)


def _expected_frame(
    preambles: list[Sync], index: int, number: int, layout: FrameLayout, following: int | None
) -> ExpectedFrame:
    """The frame at ``preambles[index]``. In a loop, the next should be number ``following``."""
    preamble = preambles[index]
    if index + 1 == len(preambles):
        return ExpectedFrame(number, "found", preamble)
    after = preambles[index + 1]
    if (
        after.start - preamble.start
        < layout.length() - layout.gap_length - layout.cyclic_prefix // 2
    ):
        return ExpectedFrame(number, "broken", preamble)
    lengths = _lengths_apart(preamble, after, layout)
    # A drop of whole frames joins this preamble to another payload, and leaves no other trace.
    if lengths == 1 and following not in (None, after.header.number):
        return ExpectedFrame(number, "broken", preamble)
    # DC is read in the silent gap, which may hold other samples if some were dropped just before.
    step = abs(after.dc - preamble.dc).max() ** 2 * layout.fft_size
    after_drop = index == 0 or _lengths_apart(preambles[index - 1], preamble, layout) != 1
    if after_drop and lengths == 1 and step > 8 * preamble.noise_variance:
        preamble = replace(preamble, dc=after.dc)
    return ExpectedFrame(number, "found", preamble)


def _lengths_apart(first: Sync, second: Sync, layout: FrameLayout) -> int | None:
    """By how many frames two preambles lie apart, or ``None`` if that is no whole number."""
    distance = second.start - first.start
    lengths = max(round(distance / layout.length()), 1)
    slack = layout.fft_size / 20 + TRACKED_CLOCK_ERROR * distance  # timing error, and drift
    return lengths if abs(distance - lengths * layout.length()) <= slack else None
