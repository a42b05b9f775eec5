"""Whether an array's rows are channels, or buffers that were recorded one after another.

The antennas of one receiver have each frame at the same sample, and buffers do not.
"""

from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from baseband.capture.recording import Recording
from baseband.capture.samples import SampleFile, Table
from baseband.errors import InputError
from baseband.experiments.decode.search import Search, find_preambles
from baseband.experiments.decode.tuning import Levelled, Tuning
from baseband.waveform.sync import Sync

_ROWS_TRIED = 16


@dataclass(frozen=True)
class _EndToEnd(Table):
    """The channels of ``file`` one after another, or ``across`` them its instants."""

    file: SampleFile
    across: bool

    def rows(self, start: int, count: int) -> np.ndarray:
        length = self.file.channels if self.across else self.file.count
        first, last = start // length, (start + count - 1) // length
        if self.across:
            samples = self.file.read(first, last + 1 - first).T.ravel()[start % length :][:count]
        else:
            spans = [
                (row, max(start - row * length, 0), min(start + count - row * length, length))
                for row in range(first, last + 1)
            ]
            samples = np.concatenate(
                [self.file.only([row]).read(low, high - low)[0] for row, low, high in spans]
            )
        return samples.view(np.float32).reshape(count, 2)


@dataclass(frozen=True)
class RowCheck:
    """Compares the timing of frames between the channels of a recording of a loop.

    Attributes:
        frames: How many frames the loop has.
        antennas: How many channels in a row would be taken as those of one receiver.
    """

    search: Search
    stated: Tuning
    gain: float
    frames: int
    antennas: int

    def resolved(self, recording: Recording, *, may_join: bool) -> Recording:
        """``recording``, or one channel of its rows end to end if they are buffers."""
        file = recording.samples
        if self.stated.possible and self._timings(file, self.stated) == {"same"}:
            return recording
        # With more buffers than samples in each, the wrong axis was taken for time.
        for across in (False, True) if may_join and file.channels > _ROWS_TRIED else (False,):
            table = _EndToEnd(np.dtype(np.float32), range(2), file, across)
            whole = SampleFile((table,), file.count * file.channels)
            if (tuning := self._tuning(Levelled(whole, self.gain))) is None:
                continue
            timings = set() if across else self._timings(file, tuning)
            length = file.channels if across else file.count
            if timings == {"same"}:
                break
            if may_join and ("antennas differ" in timings or self._runs_on(whole, length, tuning)):
                note = (
                    f"its {whole.count // length} rows of {length} samples are not simultaneous, "
                    "so they are taken as successive buffers of one antenna"
                )
                return replace(recording, samples=whole, warnings=[*recording.warnings, note])
            if "antennas differ" in timings:
                raise InputError(
                    "its channels were taken as the antennas of one receiver, but frames come at "
                    "different times in them; if they are successive buffers or separate "
                    "receivers, decode them one by one"
                )
        return recording

    def _tuning(self, source: Levelled) -> Tuning | None:
        found = self.search.scan(source, self.stated.oversampling) if self.stated.possible else None
        found = found or self.search.guess(source)
        return found and replace(found, filtered=True)

    def _preambles(self, file: SampleFile, tuning: Tuning, start: int, frames: int) -> list[Sync]:
        layout, samples = self.search.layout, tuning.apply(Levelled(file, self.gain))
        found = find_preambles(samples, layout, start, frames * layout.length())
        return [each for each in found if self.search.wanted(each.header)]

    def _timings(self, file: SampleFile, tuning: Tuning) -> set[str]:
        """What each pair of channels shows, of those in which frames are found."""
        count, length = int(file.count / tuning.oversampling), self.search.layout.length()
        (start,) = self.search.stretches(count, 2 * length, 1)
        rows = {
            row: found
            for row in range(min(file.channels, _ROWS_TRIED))
            if (found := self._preambles(file.only([row]), tuning, start, 2))
        }
        timings = set()
        for one, other in combinations(rows, 2):
            if any(self._in_step(a, b) for a in rows[one] for b in rows[other]):
                timings.add("same")
            else:
                together = one // self.antennas == other // self.antennas
                timings.add("antennas differ" if together else "users differ")
        return timings

    def _runs_on(self, whole: SampleFile, length: int, tuning: Tuning) -> bool:
        """Whether frames keep their rhythm from the end of a row into the next."""
        frame, steps = self.search.layout.length(), []
        stride = length * int(np.ceil(frame * tuning.oversampling / length))
        for joint in range(stride, whole.count, stride)[:_ROWS_TRIED]:
            at = int(joint / tuning.oversampling)
            found = self._preambles(whole, tuning, at - 2 * frame, 4)
            steps += [self._in_step(a, b) for a, b in pairwise(found) if a.start < at <= b.start]
        return 2 * sum(steps) > len(steps)

    def _in_step(self, one: Sync, other: Sync) -> bool:
        layout, apart = self.search.layout, other.start - one.start
        lengths = round(apart / layout.length())
        numbered = (other.header.number - one.header.number - lengths) % self.frames == 0
        return numbered and abs(apart - lengths * layout.length()) <= layout.cyclic_prefix
