"""A study: points that run steps on any workers, add the outcomes to tallies, and can resume."""

import json
import operator
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from baseband.environment import THIS_CODE
from baseband.errors import InputError
from baseband.files import claimed, write_whole
from baseband.notices import Notice, distinct, notice, sentences
from baseband.scenario.plugins import keeping_fingerprints, plugin_records
from baseband.scenario.schema import Scenario
from baseband.study.checkpoint import Checkpoint, read_checkpoint, study_digest
from baseband.study.partial_results import keeping_results
from baseband.study.workers import worker_pool

# A piece of work. It must pickle, as a ``functools.partial`` of a module's function does.
Step = Callable[..., Any]
Progress = Callable[[int, int], None]

# A running point may hold a batch of channels, so only this many points run at a time.
_RUNNING_POINTS = 64
_SAVE_SECONDS = 1.0
_OTHER_CODE = (
    "these counts were begun by {code}, whose numbers may differ from this version's; give "
    "--overwrite to count again"
)


class Tally(Protocol):
    """A point's sums: a dataclass or a ``Record`` of plain values, which a checkpoint can store."""

    def plus(self, later: Any, /) -> Self:
        """Add a step's outcome. Return a new tally, so that Ctrl-C cannot leave half a sum."""


TallyT = TypeVar("TallyT", bound=Tally)


class Point(ABC, Generic[TallyT]):
    """One point of a study's grid, with its tally so far."""

    tally: TallyT

    @abstractmethod
    def next_steps(self) -> Iterable[Step]:
        """The steps that can start now. They run in parallel, and are added in this order.

        When all have been added, the engine asks again. So a point with a stop rule or a closed
        loop gives only the steps up to its next decision. A step's random numbers must depend only
        on its position in the study, so that the workers cannot change a result.
        """

    @abstractmethod
    def progress(self) -> tuple[int, int]:
        """The work done and the total work. The point ends when the two are equal."""

    def add(self, outcome: Any) -> None:
        """Add what the next step returned."""
        self.tally = self.tally.plus(outcome)

    @property
    def finished(self) -> bool:
        done, total = self.progress()
        return done >= total


@dataclass(frozen=True)
class Workers:
    """Where steps run: in ``count`` local processes (by default one for each core), or on Dask."""

    count: int | None = None
    scheduler: str | None = None


PointT = TypeVar("PointT", bound=Point[Any])
ResultT = TypeVar("ResultT")


class Study(ABC, Generic[PointT, ResultT]):
    """A study, checked and ready to run.

    Args:
        scenario: The scenario that the result states.
        variants: The scenarios that the points run, with their plug-ins loaded.
        options: Everything else that decides the tallies, as JSON values.

    Attributes:
        kind: The name of the command, its result and its files.
        digest: A hash of the variants and the options. A checkpoint must have the same digest.
        warnings: The warnings that are known before the study runs.
        resume_warnings: The warnings about the checkpoint that it resumed from.
        backend: The description of the backend that carried the samples.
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
        self.resume_warnings: list[Notice] = []
        self.digest = study_digest(variants, options)
        self.backend: dict[str, Any] | None = None
        self._variants = variants
        self._plugins = plugin_records(*variants)
        self._begun_by = THIS_CODE
        self._save_warnings: list[Notice] = []

    @abstractmethod
    def result(self) -> ResultT:
        """The result of the finished study."""

    def partial_result(self, cause: str) -> ResultT | None:
        """The result of a study that ended early because of ``cause``, if it has one."""
        return None

    def failure(self) -> str | None:
        """Why the finished study has nothing to show, or ``None``."""
        return None

    def result_fields(self, found: Iterable[Notice] = ()) -> dict[str, Any]:
        """The fields that every result has. ``found`` are the warnings about the tallies."""
        warnings = [*self.warnings, *found, *self._save_warnings, *self.resume_warnings]
        return {
            "seed": self.scenario.seed,
            "scenario": self.scenario,
            "plugins": self._plugins,
            "warnings": sentences(distinct(warnings)),
        }

    def progress(self) -> tuple[int, int]:
        """The work done and the total work, over all points."""
        done, total = zip(*(point.progress() for point in self.points), strict=True)
        return sum(done), sum(total)

    def resume(self, checkpoint: Path) -> None:
        """Take over the tallies of a checkpoint, if the file exists."""
        if checkpoint.exists():
            tally_type = type(self.points[0].tally)
            self.restore(read_checkpoint(checkpoint, self.digest, tally_type, len(self.points)))

    def restore(self, saved: Checkpoint) -> None:
        """Take over the tallies. A study extends this if older checkpoints need more work."""
        self.backend, self._begun_by = saved.backend, saved.begun_by
        for point, tally in zip(self.points, saved.tallies, strict=True):
            point.tally = tally
        if saved.begun_by != THIS_CODE:
            self.resume_warnings += [
                notice("begun-by-other-code", _OTHER_CODE, code=saved.begun_by)
            ]

    def run(self, workers: Workers, checkpoint: Path | None, progress: Progress | None) -> None:
        """Run every point to its end. The checkpoint is saved once a second, and on any exit."""
        outcomes, saved_at = self.outcomes(workers), time.monotonic()
        try:
            with closing(outcomes):
                for point, outcome in outcomes:
                    before = point.progress()
                    point.add(outcome)
                    if time.monotonic() - saved_at > _SAVE_SECONDS:
                        self._save(checkpoint)
                        saved_at = time.monotonic()
                    if progress is not None and point.progress() != before:
                        progress(*self.progress())
        finally:
            self._save(checkpoint)

    def complete(
        self,
        workers: Workers,
        checkpoint: str | Path | None = None,
        progress: Progress | None = None,
    ) -> ResultT:
        """Resume, run and return the result. A failure or Ctrl-C carries the partial result."""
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
        """Run the steps in rounds, and yield each outcome with its point."""
        with worker_pool(workers.count, workers.scheduler) as pool:
            while unfinished := [point for point in self.points if not point.finished]:
                owners: deque[PointT] = deque()
                steps = _steps_in_turn(unfinished[:_RUNNING_POINTS], owners)
                for outcome in pool.map(operator.call, steps):
                    yield owners.popleft(), outcome

    def _save(self, path: Path | None) -> None:
        if path is None or not self.progress()[0]:
            return
        checkpoint = Checkpoint(
            sweep=self.digest,
            begun_by=self._begun_by,
            plugins=self._plugins,
            backend=self.backend,
            tallies=[point.tally for point in self.points],
        )
        self._save_warnings = []
        try:
            # The standard library's JSON keeps infinity, where pydantic's would write null.
            write_whole(path, json.dumps(checkpoint.model_dump(), separators=(",", ":")))
        except InputError as error:  # a full disk must not cost the counts that are in memory
            template = "the checkpoint was not saved, so the study cannot resume: {error}"
            self._save_warnings = [notice("unsaved", template, error=error)]


def _steps_in_turn(points: Sequence[PointT], owners: deque[PointT]) -> Iterator[Step]:
    """Yield one step of each point in turn, and append each step's point to ``owners``."""
    queue = deque((point, iter(point.next_steps())) for point in points)
    while queue:
        point, steps = queue.popleft()
        step = next(steps, None)
        if step is not None:
            queue.append((point, steps))
            owners.append(point)
            yield step
