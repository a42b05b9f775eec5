"""Whether an array's rows are channels, or buffers that were recorded one after another.

A frame starts at the same sample on all antennas of a receiver, but not in successive buffers.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from baseband.acquisition.search import FrameSearch
from baseband.acquisition.tuning import Source, Tuning
from baseband.capture.samples import SampleFile, Table
from baseband.errors import InputError
from baseband.waveform.sync import Sync

_ROWS_TRIED = 16


@dataclass(frozen=True)
class _EndToEnd(Table):
    """The channels of ``file`` one after another, or if ``transposed`` its instants."""

    file: SampleFile
    transposed: bool

    @property
    def length(self) -> int:
        return self.file.channels if self.transposed else self.file.count

    def rows(self, start: int, count: int) -> np.ndarray:
        buffers = range(start // self.length, math.ceil((start + count) / self.length))
        if self.transposed:
            samples = self.file.read(buffers[0], len(buffers)).T.ravel()[start % self.length :]
        else:
            pieces = []
            for row in buffers:
                first = max(start - row * self.length, 0)
                last = start + count - row * self.length
                pieces.append(self.file.only([row]).read(first, last - first)[0])
            samples = np.concatenate(pieces)
        return samples[:count].view(np.float32).reshape(count, 2)


@dataclass(frozen=True)
class RowCheck:
    """Compares the timing of frames between the channels of a recording of a loop.

    Attributes:
        frames: How many frames the loop has.
        antennas: How many channels would be taken as the antennas of one receiver.
    """

    search: FrameSearch
    stated: Tuning
    gain: float
    frames: int
    antennas: int

    def joined_buffers(self, file: SampleFile, *, may_join: bool) -> tuple[SampleFile, int] | None:
        """If the rows are buffers: one channel of them end to end, and the length of each."""
        pairs = self._row_pairs(file, self.stated) if self.stated.possible else {}
        if pairs and all(pairs.values()):
            return None
        # With more buffers than samples in each, the wrong axis was taken for time.
        may_transpose = may_join and file.channels > _ROWS_TRIED
        for transposed in [False, True] if may_transpose else [False]:
            table = _EndToEnd(np.dtype(np.float32), range(2), file, transposed)
            joined = SampleFile((table,), file.count * file.channels)
            tuning = self._tuning(Source(joined, self.gain))
            if tuning is None:
                continue
            pairs = {} if transposed else self._row_pairs(file, tuning)
            if pairs and all(pairs.values()):
                return None
            antennas_differ = any(
                one // self.antennas == other // self.antennas and not in_step
                for (one, other), in_step in pairs.items()
            )
            if may_join and (antennas_differ or self._continues(joined, table.length, tuning)):
                return joined, table.length
            if antennas_differ:
                raise InputError(
                    "its channels were taken as the antennas of one receiver, but frames come at "
                    "different times in them; if they are successive buffers or separate "
                    "receivers, decode them one by one"
                )
        return None

    def _tuning(self, source: Source) -> Tuning | None:
        found = self.search.scan(source, self.stated.oversampling) if self.stated.possible else None
        found = found or self.search.guess(source)
        return found and replace(found, filtered=True)

    def _preambles(self, file: SampleFile, tuning: Tuning, start: int, count: int) -> list[Sync]:
        found = self.search.preambles(tuning.apply(Source(file, self.gain)), start, count)
        return [each for each in found if self.search.wanted(each.header)]

    def _row_pairs(self, file: SampleFile, tuning: Tuning) -> dict[tuple[int, int], bool]:
        """For each pair of rows that both hold frames, whether the frames have the same timing."""
        count = 2 * self.search.layout.length()
        (start,) = self.search.stretch_starts(int(file.count / tuning.oversampling), count, 1)
        rows = range(min(file.channels, _ROWS_TRIED))
        found = [self._preambles(file.only([row]), tuning, start, count) for row in rows]
        return {
            (one, other): any(self._in_step(a, b) for a in found[one] for b in found[other])
            for one, other in combinations(rows, 2)
            if found[one] and found[other]
        }

    def _continues(self, joined: SampleFile, length: int, tuning: Tuning) -> bool:
        """Whether frames mostly keep their timing from the end of a row into the next."""
        frame, steps = self.search.layout.length(), []
        stride = length * math.ceil(frame * tuning.oversampling / length)
        for joint in range(stride, joined.count, stride)[:_ROWS_TRIED]:
            at = int(joint / tuning.oversampling)
            found = self._preambles(joined, tuning, at - 2 * frame, 4 * frame)
            steps += [self._in_step(a, b) for a, b in pairwise(found) if a.start < at <= b.start]
        return 2 * sum(steps) > len(steps)

    def _in_step(self, one: Sync, other: Sync) -> bool:
        layout, distance = self.search.layout, other.start - one.start
        lengths = round(distance / layout.length())
        numbers_fit = (other.header.number - one.header.number - lengths) % self.frames == 0
        return numbers_fit and abs(distance - lengths * layout.length()) <= layout.cyclic_prefix
