"""Cutting the points of a sweep into tasks, in such a way that the cuts cannot change a count.

A block's counts depend on its number alone. A point's tasks are summed in order, none straddles a
look of the stop rule, and those that were started past its end are dropped. So the size of a task
is free to follow the speed of the workers.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from baseband.experiments.ber.counts import PointCounts, StopRule
from baseband.experiments.ber.results import Level
from baseband.experiments.ber.symbol_level import SymbolLevel
from baseband.experiments.ber.waveform_level import WaveformLevel
from baseband.scenario.schema import Scenario

LEVELS: dict[Level, type[SymbolLevel | WaveformLevel]] = {
    "symbol": SymbolLevel,
    "waveform": WaveformLevel,
}
# Long enough to hide the cost of handing a task out, and short enough to lose.
_TASK_SECONDS = 0.25
_MOST_TASK_BLOCKS = 2**16


@dataclass(frozen=True)
class Task:
    """``vectors`` of one point, from block ``first`` on."""

    point: int
    level: Level
    scenario: Scenario
    first: int
    vectors: int


@dataclass
class Point:
    """One SNR of one curve, with its sums so far.

    Attributes:
        scenario: The curve's, at this SNR. On radios it stays as it is, and the TX gain moves.
        block_vectors: With ``step`` and ``fading``, as its level gives them.
    """

    settings: dict[str, Any]
    snr_db: float
    scenario: Scenario
    block_vectors: int
    step: int
    fading: bool
    sums: PointCounts
    steps_in_task: int = 1

    def add(self, part: PointCounts, rule: StopRule) -> None:
        """Count the next task's blocks, unless the point has ended."""
        if self.sums.stop is None:
            total = self.sums.plus(part)
            total.stop = rule.verdict(total, self.step, self.fading)
            self.sums = total
            blocks = min(_TASK_SECONDS * part.blocks / max(part.seconds, 1e-6), _MOST_TASK_BLOCKS)
            self.steps_in_task = max(int(blocks / self.step), 1)

    def next_vectors(self, first: int, rule: StopRule) -> int:
        """The size of the task that starts at block ``first``: 0 when there is none."""
        end = first + self.steps_in_task * self.step
        if not rule.fixed:
            end = min(end, rule.next_look(first, self.step))
        vectors = min(end * self.block_vectors, rule.vectors) - first * self.block_vectors
        return 0 if self.sums.stop else max(vectors, 0)


def tasks(points: list[Point], level: Level, rule: StopRule) -> Iterator[Task]:
    """Tasks for each unfinished point in turn, so that few are ever started in vain."""
    cursors = {index: point.sums.blocks for index, point in enumerate(points)}
    while cursors:
        for index, first in list(cursors.items()):
            point = points[index]
            if vectors := point.next_vectors(first, rule):
                cursors[index] += -(-vectors // point.block_vectors)
                yield Task(index, level, point.scenario, first, vectors)
            else:
                del cursors[index]


def run_task(task: Task) -> tuple[int, PointCounts]:
    """What a worker does."""
    return task.point, timed_count(LEVELS[task.level](task.scenario), task.first, task.vectors)


def timed_count(level: SymbolLevel | WaveformLevel, first: int, vectors: int) -> PointCounts:
    """The level's counts, with the time that they took."""
    start = time.perf_counter()
    sums = level.count(first, vectors)
    sums.seconds = time.perf_counter() - start
    return sums
