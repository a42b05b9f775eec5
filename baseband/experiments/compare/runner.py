"""Running adaptive links on the same channels, on workers or time-multiplexed on one backend.

A link's time slots depend on each other through its history, so they go in order, a few at a time.
A channel depends on the sounding's number alone, so the result is the same for any workers.
"""

from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from functools import partial

from baseband.experiments.ber.radios import GainStepper
from baseband.experiments.ber.route import Route
from baseband.experiments.blocks import backend_before, reseeded
from baseband.experiments.compare.counts import LinkCounts
from baseband.experiments.compare.time_slots import (
    TimeSlot,
    sounded_snr,
    symbol_slot,
    waveform_slot,
)
from baseband.link.adaptation import AdaptiveTransmitter, History
from baseband.precoding.adaptive.schemes import Scheme
from baseband.scenario.backends import backend_kind, open_backend
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario
from baseband.study.workers import worker_pool
from hw.backend import Backend
from hw.channels.models import spread_out

_SOUNDINGS_AT_ONCE = 5


@dataclass(frozen=True, eq=False)
class LinkSetup:
    """One adaptive link. Its last three fields are as for ``AdaptiveTransmitter``."""

    name: str
    scenario: Scenario
    scheme: Scheme | None = None
    fairness: float = 1.0
    priorities: tuple[float, ...] | None = None


class SnrPoint:
    """Links that each send ``frames`` at one SNR. All have always had the same soundings.

    Attributes:
        snr_db: On radios, ``None`` leaves the gain as it is set.
    """

    def __init__(self, snr_db: float | None, setups: list[LinkSetup], frames: int) -> None:
        self.snr_db, self.setups, self._frames = snr_db, setups, frames
        self._interval = setups[0].scenario.waveform.sounding_interval
        self.soundings = -(-frames // self._interval)
        self.link_counts = [LinkCounts.new(each.scenario.array.users) for each in setups]

    @property
    def done(self) -> int:
        """Of the ``soundings``."""
        return self.link_counts[0].soundings

    def next_frames(self, soundings: int) -> list[int]:
        """The frames after each of the next few soundings."""
        numbers = range(self.done, min(self.done + soundings, self.soundings))
        return [min(self._interval, self._frames - n * self._interval) for n in numbers]


@dataclass(frozen=True, eq=False)
class _Task:
    """The next ``frames[n]`` after each of some soundings, for links that share a backend."""

    level: str
    setups: Sequence[LinkSetup]
    histories: list[History]
    frames: list[int]


_Outcome = list[tuple[list[TimeSlot], History]]


class Runner:
    """Some SNR points, and what carries their symbols.

    Attributes:
        backend: What the backend says of itself, once that is known.
    """

    def __init__(self, snr_points: list[SnrPoint], route: Route, virtual: bool = False) -> None:
        self.snr_points, self.backend = snr_points, route.backend
        self._route, self._virtual = route, virtual
        self._scenario = snr_points[0].setups[0].scenario

    def progress(self) -> tuple[int, int]:
        """The time slots that are done, and those in all."""
        done = sum(len(point.setups) * point.done for point in self.snr_points)
        return done, sum(len(point.setups) * point.soundings for point in self.snr_points)

    def run(self, workers: int | None, scheduler: str | None, after: Callable[[], None]) -> None:
        """Finish every point. ``after`` is called whenever one has moved on."""
        workers = self._route.workers(workers, scheduler)
        steps = (
            self._on_radios() if self._route.steps_gain else self._on_workers(workers, scheduler)
        )
        with closing(steps):
            for point, outcome in steps:
                # In one assignment, so that Ctrl-C cannot leave one link ahead of another.
                point.link_counts = [
                    before.plus(slots, history, point.soundings)
                    for before, (slots, history) in zip(point.link_counts, outcome, strict=True)
                ]
                after()

    def _on_workers(
        self, workers: int | None, scheduler: str | None
    ) -> Generator[tuple[SnrPoint, _Outcome], None, None]:
        # Emulators with one seed have one channel. Of a plug-in that is not known.
        apart = self._route.level == "symbol" or backend_kind(self._scenario.radio.backend).emulator
        with worker_pool(workers, scheduler) as pool:
            while left := self._unfinished():
                tasks = [self._tasks(point, _SOUNDINGS_AT_ONCE, apart=apart) for point in left]
                outcomes = pool.map(_run_task, [task for own in tasks for task in own])
                for point, own in zip(left, tasks, strict=True):
                    yield point, [part for _ in own for part in next(outcomes)]

    def _on_radios(self) -> Generator[tuple[SnrPoint, _Outcome], None, None]:
        """One point after another, from the highest SNR down."""
        if not (left := self._unfinished()):
            return
        scenario = left[0].setups[0].scenario
        with open_backend(scenario, self._virtual) as radios:
            stepper = GainStepper(scenario, radios, partial(sounded_snr, scenario, radios))
            self.backend = radios.describe()
            for point in reversed(left):
                gain_db = point.link_counts[0].tx_gain_db
                if gain_db is None and point.snr_db is not None:
                    gain_db = stepper.gain_for(point.snr_db)
                gain_db = stepper.set(scenario.radio.tx_gain_db if gain_db is None else gain_db)
                for counts in point.link_counts:
                    counts.tx_gain_db = gain_db
                while point.done < point.soundings:
                    yield point, _run_task(self._tasks(point, 1, apart=False)[0], radios)

    def _unfinished(self) -> list[SnrPoint]:
        return [point for point in self.snr_points if point.done < point.soundings]

    def _tasks(self, point: SnrPoint, soundings: int, *, apart: bool) -> list[_Task]:
        frames = point.next_frames(soundings)
        histories = [each.history for each in point.link_counts]
        size = 1 if apart else len(point.setups)
        return [
            _Task(self._route.level, point.setups[n : n + size], histories[n : n + size], frames)
            for n in range(0, len(histories), size)
        ]


def _run_task(task: _Task, radios: Backend | None = None) -> _Outcome:
    """Each link's time slots, and its history after them. The first link rotates each round."""
    adapters = [
        AdaptiveTransmitter(setup.scenario, history, setup.scheme, setup.fairness, setup.priorities)
        for setup, history in zip(task.setups, task.histories, strict=True)
    ]
    slots: list[list[TimeSlot]] = [[] for _ in adapters]
    shared = task.setups[0].scenario
    model = None if radios else spread_out(model_of(shared))
    for number, frames in enumerate(task.frames, start=task.histories[0].soundings):
        entropy = [shared.seed, number]
        medium: AbstractContextManager[Backend | None] = nullcontext(radios)
        if model and task.level == "waveform":
            snapshots = model.period if model.fading else None
            medium = backend_before(reseeded(shared, entropy), number, snapshots)
        with medium as backend:
            for position in range(len(adapters)):
                index = (number + position) % len(adapters)
                scenario, adapter = task.setups[index].scenario, adapters[index]
                if backend:
                    own = reseeded(scenario, entropy)
                    slot = waveform_slot(own, backend, adapter, number, frames, first=not position)
                else:
                    assert model is not None
                    slot = symbol_slot(scenario, model, adapter, number, frames)
                slots[index].append(slot)
                adapter.settle()
    return [(own, adapter.history) for own, adapter in zip(slots, adapters, strict=True)]
