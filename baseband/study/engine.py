"""A study: points that each run steps and add them to a tally, on any workers, with resuming."""

import operator
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from baseband.environment import THIS_CODE
from baseband.errors import InputError
from baseband.files import claimed
from baseband.notices import Notice, distinct, notice, sentences
from baseband.scenario.plugins import keeping_fingerprints, plugin_records
from baseband.scenario.schema import Scenario
from baseband.study.checkpoint import (
    Checkpoint,
    CheckpointWriter,
    read_checkpoint,
    study_digest,
)
from baseband.study.partial_results import keeping_results
from baseband.study.workers import worker_pool

# A piece of work. It must pickle, as a ``functools.partial`` of a module's function does.
Step = Callable[..., Any]
Progress = Callable[[int, int], None]

# A running point may hold a batch of channels, so only this many run at a time.
_RUNNING_POINTS = 64


class Tally(Protocol):
    """A point's sums: a dataclass or a ``Record`` of plain values, which a checkpoint can store."""

    def plus(self, later: Any, /) -> Self:
        """A new tally with a step's outcome too. Ctrl-C must never find a sum half made."""


TallyT = TypeVar("TallyT", bound=Tally)


class Point(ABC, Generic[TallyT]):
    """One place in a study's grid, with its tally so far."""

    tally: TallyT

    @abstractmethod
    def next_steps(self) -> Iterable[Step]:
        """The steps that can start now. They run at once, and are added in this order.

        When all have been added, the engine asks again. So a point that must look at its tally, for
        a stop rule or a closed loop, gives only the steps up to that look. A step's random numbers
        must depend on its place alone, so that the workers cannot change a result.
        """

    @abstractmethod
    def progress(self) -> tuple[int, int]:
        """The work that is done, and the work in all. The point ends when the two are equal."""

    def add(self, outcome: Any) -> None:
        """Take in what the next step returned."""
        self.tally = self.tally.plus(outcome)

    @property
    def finished(self) -> bool:
        done, total = self.progress()
        return done >= total


@dataclass(frozen=True)
class Workers:
    """Where steps run: in ``count`` local processes (by default one a core), or on Dask."""

    count: int | None = None
    scheduler: str | None = None


PointT = TypeVar("PointT", bound=Point[Any])
ResultT = TypeVar("ResultT")


class Study(ABC, Generic[PointT, ResultT]):
    """A study, checked and ready to run.

    Args:
        scenario: The one that the result states.
        variants: The scenarios that the points run, with their plug-ins loaded.
        options: All else that decides the tallies, as JSON values.

    Attributes:
        kind: Names the command, its result and its files.
        digest: A hash of the variants and the options. A checkpoint must have the same.
        warnings: Those that are known before it runs.
        backend: What carried the samples, as the backend describes itself.
    """

    kind: ClassVar[str]

    def __init__(
        self,
        scenario: Scenario,
        points: Sequence[PointT],
        variants: Sequence[Scenario],
        options: Sequence[object],
        warnings: Sequence[Notice] = (),
    ) -> None:
        self.scenario = scenario
        self.points = points
        self.warnings = distinct(warnings)
        self.digest = study_digest(variants, options)
        self.backend: dict[str, Any] | None = None
        self._variants = variants
        self._plugins = plugin_records(*variants)
        self._writer = CheckpointWriter(self._checkpoint)
        self._begun_by = THIS_CODE

    @abstractmethod
    def result(self) -> ResultT:
        """The result of the finished study."""

    def partial_result(self, cause: str) -> ResultT | None:
        """The result of a study that ``cause`` cut short, if it has one that can be read."""
        return None

    def failure(self) -> str | None:
        """Why the finished study has nothing to show, if that is so."""
        return None

    def result_fields(self, found: Iterable[Notice] = ()) -> dict[str, Any]:
        """The fields that every result has. ``found`` are the warnings that the tallies raise."""
        warnings = [*self.warnings, *found, *self._writer.warnings()]
        if self._begun_by != THIS_CODE:
            warnings.append(
                notice(
                    "begun-by-other-code",
                    "these counts were begun by {code}, whose numbers may differ from this "
                    "version's; give --overwrite to count again",
                    code=self._begun_by,
                )
            )
        return {
            "seed": self.scenario.seed,
            "scenario": self.scenario,
            "plugins": self._plugins,
            "warnings": sentences(distinct(warnings)),
        }

    def progress(self) -> tuple[int, int]:
        """The work that is done, and the work in all, over all points."""
        done, total = zip(*(point.progress() for point in self.points), strict=True)
        return sum(done), sum(total)

    def resume(self, checkpoint: Path) -> None:
        """Take over the tallies in a checkpoint, if the file is there."""
        if not checkpoint.exists():
            return
        saved = read_checkpoint(checkpoint, self.digest, [point.tally for point in self.points])
        self.backend = saved.backend
        self._begun_by = saved.begun_by
        for point, tally in zip(self.points, saved.tallies, strict=True):
            point.tally = tally
        self.resumed(saved)

    def resumed(self, saved: Checkpoint) -> None:
        """Called after ``resume``, for a study whose older tallies need more work."""

    def run(self, workers: Workers, checkpoint: Path | None, progress: Progress | None) -> None:
        """Bring every point to its end."""
        outcomes = self.outcomes(workers)
        with self._writer.saving(checkpoint) as save, closing(outcomes):
            for point, outcome in outcomes:
                before = point.progress()
                point.add(outcome)
                save()
                if progress is not None and point.progress() != before:
                    progress(*self.progress())

    def complete(
        self,
        workers: Workers,
        checkpoint: str | Path | None = None,
        progress: Progress | None = None,
    ) -> ResultT:
        """Resume, run and give the result. A failure or Ctrl-C carries the partial result."""
        path = None if checkpoint is None else Path(checkpoint)
        if path is not None and not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist; make it first")
        with keeping_fingerprints(*self._variants):
            with claimed(path) if path else nullcontext(), keeping_results(self.partial_result):
                if path is not None:
                    self.resume(path)
                self.run(workers, path, progress)
            return self.result()

    def outcomes(self, workers: Workers) -> Generator[tuple[PointT, Any], None, None]:
        """Run the steps in rounds, and give each outcome with its point."""
        with worker_pool(workers.count, workers.scheduler) as pool:
            while unfinished := [point for point in self.points if not point.finished]:
                owners: deque[PointT] = deque()
                steps = _steps_in_turn(unfinished[:_RUNNING_POINTS], owners)
                for outcome in pool.map(operator.call, steps):
                    yield owners.popleft(), outcome

    def _checkpoint(self) -> Checkpoint | None:
        if not self.progress()[0]:
            return None
        return Checkpoint(
            sweep=self.digest,
            begun_by=self._begun_by,
            plugins=self._plugins,
            backend=self.backend,
            tallies=[point.tally for point in self.points],
        )


def _steps_in_turn(points: Sequence[PointT], owners: deque[PointT]) -> Iterator[Step]:
    """One step of each point in turn, so that all move on. Each step's point joins ``owners``."""
    queue = deque((point, iter(point.next_steps())) for point in points)
    while queue:
        point, steps = queue.popleft()
        step = next(steps, None)
        if step is not None:
            queue.append((point, steps))
            owners.append(point)
            yield step
