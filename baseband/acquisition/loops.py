"""Counting the frames of an export that was played in a loop.

Frame numbers repeat with the loop. They step back when most of a loop is dropped, and also when a
recorder writes a buffer twice. Only in the second case do the samples repeat with the same noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from baseband.acquisition.expected import (
    ExpectedFrame,
    frame_at,
    frame_starts,
    keep_best,
    lengths_apart,
)
from baseband.acquisition.search import TRACKED_CLOCK_ERROR, Located
from baseband.link.results import FrameStatus
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync, is_whole

# The longest buffer whose copy is looked for, in recorded samples.
_LONGEST_BUFFER = 1 << 21
_COMPARED_SAMPLES = 32
_MAX_COMPARISONS = 64


@dataclass(frozen=True)
class LoopCounter:
    """Numbers the preambles in a recording of a loop that has ``frames`` frames."""

    located: Located
    layout: FrameLayout
    frames: int

    def count(self) -> tuple[list[ExpectedFrame], int]:
        """Every frame from the first preamble to the last, and how many buffers repeat."""
        preambles, layout = self.located.preambles, self.layout
        expected: dict[int, ExpectedFrame] = {}
        numbers = [each.header.number for each in preambles[:1]]
        broken, repeats = set(), 0
        for index in range(1, len(preambles)):
            last, preamble = preambles[index - 1], preambles[index]
            number, cause = self._number_after(last, preamble, numbers[-1])
            lengths = lengths_apart(last, preamble, layout)
            if lengths != number - numbers[-1]:
                repeated = self._number_if_repeated(numbers, number)
                if repeated is not None:
                    number, cause = repeated, "broken"
                    repeats += 1
                # A drop of whole frames may join a preamble to another frame's payload.
                if repeated is not None or lengths == 1:
                    broken.add(index - 1)
            for lost in range(numbers[-1] + 1, number):
                expected[lost] = ExpectedFrame(lost, cause)
            numbers.append(number)
        for index, number in enumerate(numbers):
            if is_whole(preambles[index], self.located.count, layout):
                copy = frame_at(preambles, index, number, layout)
                keep_best(expected, replace(copy, status="broken") if index in broken else copy)
        return [expected[number] for number in sorted(expected)], repeats

    def _number_after(self, last: Sync, preamble: Sync, number: int) -> tuple[int, FrameStatus]:
        """The number of the next frame found after ``number``, and the status of those between."""
        layout, frames = self.layout, self.frames
        # Dropped samples only bring preambles closer, so at least this many frames were sent.
        lengths = (preamble.start - last.start) / layout.length()
        lowest = number + max(1, math.ceil(0.999 * lengths - 0.1))
        # A player may pause before it starts the loop again. In a short loop, a drop is as likely.
        starts_over = preamble.header.number == 0 and (number + 1) % frames == 0
        if starts_over and lengths < 2 and frames > 2:
            lowest = number + 1
        arrived = lowest + (preamble.header.number - lowest) % frames
        dropped = (arrived - number - lengths) * layout.length() > layout.gap_length
        return arrived, "broken" if dropped else "not found"

    def _number_if_repeated(self, numbers: list[int], if_dropped: int) -> int | None:
        """The number of the frame that follows ``numbers``, if a buffer repeats before it."""
        index, layout = len(numbers), self.layout
        original = self._original_of(index)
        if original is not None:
            return numbers[original]
        # The repeated samples may lie between this preamble and the last.
        last, start = self.located.preambles[index - 1].start, self.located.preambles[index].start
        step = (if_dropped - numbers[-1] - 1) % self.frames + 1
        surplus = start - last - step * layout.length()
        if surplus >= layout.symbol_length:
            positions = range(last + surplus // 2, start + layout.first_symbol, surplus // 2)
            if any(self._is_copy(at, surplus) for at in positions[:_MAX_COMPARISONS]):
                return numbers[-1] + step
        # A copy that was filtered later is not exact. But a copy is still more likely than a drop
        # that is longer than the whole recording.
        drop_samples = (if_dropped - numbers[-1]) * layout.length()
        earlier = if_dropped - self.frames
        if drop_samples > self.located.count and earlier >= numbers[0] - 1:
            return earlier
        return None

    def _original_of(self, index: int) -> int | None:
        """The earlier preamble of which the one at ``index`` is a copy."""
        preambles, copy = self.located.preambles, self.located.preambles[index]
        for earlier in reversed(range(index)):
            lag = copy.start - preambles[earlier].start
            if lag * self.located.tuning.oversampling > _LONGEST_BUFFER:
                break
            same_header = preambles[earlier].header == copy.header
            if same_header and self._is_copy(copy.start + self.layout.first_symbol, lag):
                return None if self._noiseless else earlier
        return None

    @cached_property
    def _noiseless(self) -> bool:
        """Whether all passes of the loop are equal, as in a simulation without noise."""
        preambles = self.located.preambles
        for earlier, later in zip(preambles, preambles[self.frames :], strict=False):
            lag = later.start - earlier.start
            if abs(lag - self.frames * self.layout.length()) <= 1:
                return self._is_copy(later.start + self.layout.first_symbol, lag)
        return False

    def _is_copy(self, at: int, lag: int) -> bool:
        """Whether the recorded samples at ``at`` are those of about ``lag`` samples before."""
        source, scale = self.located.source, self.located.tuning.oversampling
        slack = round(scale * min(4 + TRACKED_CLOCK_ERROR * lag, lag / 2))
        count = round(_COMPARED_SAMPLES * scale)
        later = source.read(round(at * scale), count)[0]
        earlier = source.read(max(round((at - lag) * scale) - slack, 0), count + 2 * slack)[0]
        if at < lag or len(earlier) < count or len(later) < count or (later == later[0]).all():
            return False
        windows = sliding_window_view(earlier, count)
        candidates = np.flatnonzero(windows[:, 0] == later[0])
        return any(np.array_equal(windows[each], later) for each in candidates)


def with_common_ends(
    receivers: list[Sequence[ExpectedFrame]], layout: FrameLayout, frames: int
) -> list[list[ExpectedFrame]]:
    """Add to each receiver the frames that another receiver found before or after its own.

    Those frames show that the transmitter was on. At least one receiver must have found a frame.
    """
    all_starts = [frame_starts(expected) for expected in receivers]
    earliest = min(starts[0][0] for starts in all_starts if starts)
    latest = max(starts[-1][0] for starts in all_starts if starts)
    filled: list[list[ExpectedFrame]] = []
    for expected, starts in zip(receivers, all_starts, strict=True):
        filled.append([])
        if not starts:
            continue
        (first_start, first), (last_start, last) = starts[0], starts[-1]
        first -= math.floor((first_start - earliest) / layout.length() + 0.1)
        last += math.floor((latest - last_start) / layout.length() + 0.1)
        numbers = range(min(first, expected[0].number), max(last, expected[-1].number) + 1)
        known = {frame.number: frame for frame in expected}
        # Receivers may have started at different times. Keep each number's place in the loop.
        for renumbered, number in enumerate(numbers, start=numbers[0] % frames):
            frame = known.get(number) or ExpectedFrame(number, "not found")
            filled[-1].append(replace(frame, number=renumbered))
    none_found = [ExpectedFrame(frame.number, "not found") for frame in max(filled, key=len)]
    return [expected or none_found for expected in filled]
