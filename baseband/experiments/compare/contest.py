"""One SNR of a comparison: adaptive links on the same channels.

A link's time slots depend on each other through its history, so they go in order, a few at a time.
A channel depends on the sounding's number alone, so the result is the same for any workers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np

from baseband.arrays import squared
from baseband.experiments.compare.counts import ContestCounts, LinkCounts, LinkOutcome
from baseband.experiments.compare.time_slots import TimeSlot, symbol_slot, waveform_slot
from baseband.link.adaptation import AdaptiveTransmitter, History
from baseband.link.gain_stepper import Measurement
from baseband.link.loop import Link
from baseband.link.symbol_level.link import SymbolLink
from baseband.precoding.adaptive.schemes import Scheme
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario, with_values
from baseband.study.engine import Step
from baseband.study.grid import GridCell
from baseband.study.link_study import LinkPoint, Route, backend_for_block, reseeded
from hw.backend import Backend

_SOUNDINGS_IN_STEP = 5
# With more channel entries than this, one design takes long enough to be a step by itself.
_LARGE_CHANNEL = 1024


@dataclass(frozen=True, eq=False)
class Contestant:
    """One adaptive link.

    Attributes:
        scheme: With ``priorities``, as for ``AdaptiveTransmitter``.
        with_capacity: The contest's capacity is that of this link's channels.
    """

    name: str
    scenario: Scenario
    scheme: Scheme | None = None
    priorities: tuple[float, ...] | None = None
    with_capacity: bool = False


class Contest(LinkPoint[ContestCounts]):
    """Contestants that each send ``frames`` at one SNR."""

    def __init__(
        self,
        cell: GridCell,
        snr_db: float | None,
        contestants: Sequence[Contestant],
        frames: int,
        route: Route,
    ) -> None:
        self.cell, self.snr_db = cell, snr_db
        self.contestants = contestants
        self.soundings = ceil(frames / cell.scenario.waveform.sounding_interval)
        self.tally = ContestCounts(
            links=[LinkCounts.new(each.scenario.array.users) for each in contestants]
        )
        self._frames, self._route = frames, route
        self._outcomes: list[LinkOutcome] = []

    @property
    def done(self) -> int:
        """The soundings that every contestant has had."""
        return self.tally.links[0].soundings

    def leave_out(self, names: Sequence[str]) -> None:
        """Take some contestants out, before the contest begins."""
        self.contestants = [each for each in self.contestants if each.name not in names]
        del self.tally.links[len(self.contestants) :]

    def progress(self) -> tuple[int, int]:
        waiting = sum(len(outcome.slots) for outcome in self._outcomes)
        return self.done * len(self.contestants) + waiting, self.soundings * len(self.contestants)

    def next_steps(self) -> Iterator[Step]:
        array = self.cell.scenario.array
        is_large = array.users * array.rx_antennas * array.tx_antennas > _LARGE_CHANNEL
        count = 1 if self._route.steps_gain or is_large else _SOUNDINGS_IN_STEP
        soundings = range(self.done, min(self.done + count, self.soundings))
        entries = [
            (contestant, counts.history)
            for contestant, counts in zip(self.contestants, self.tally.links, strict=True)
        ]
        # Links with one seed draw one channel of a model. On other backends they must take turns.
        groups = [[entry] for entry in entries] if self._route.follows_model else [entries]
        snr_db = None if self._route.steps_gain else self.snr_db
        for group in groups:
            yield _TimeSlots(group, soundings, self._frames, snr_db, self._route.level)

    def add(self, outcome: list[LinkOutcome]) -> None:
        # All links are added at once, so that Ctrl-C cannot leave one ahead of another.
        self._outcomes += outcome
        if len(self._outcomes) == len(self.contestants):
            outcomes, self._outcomes = self._outcomes, []
            self.tally = self.tally.plus(outcomes)

    def measure_snr(self, radios: Backend, blocks: range) -> Measurement:
        """The users' mean SNR in some soundings, before any beamforming."""
        scenario, powers = self.cell.scenario, []
        for block in blocks:
            link = Link(reseeded(scenario, [scenario.seed, block]), radios)
            link.design()
            answered = np.isin(range(radios.users), list(link.sounded))
            powers.append(np.where(answered, squared(link.channels).mean(axis=(0, 2, 3)), 0))
        users = int(np.any(powers, axis=0).sum())
        return Measurement(users, float(10 * np.log10(np.mean(powers))) if users else None)


@dataclass(frozen=True, eq=False)
class _TimeSlots:
    """A step: the time slots of some ``soundings``, for links that share a backend.

    Attributes:
        frames: Those that each link sends in the whole contest.
        snr_db: ``None`` leaves each scenario's as it is.
    """

    entries: list[tuple[Contestant, History]]
    soundings: range
    frames: int
    snr_db: float | None
    level: str

    def __call__(self, radios: Backend | None = None) -> list[LinkOutcome]:
        changes = {} if self.snr_db is None else {"channel.snr_db": self.snr_db}
        links = []
        for each, history in self.entries:
            scenario = with_values(each.scenario, changes)
            transmitter = AdaptiveTransmitter(
                scenario, history, each.scheme, priorities=each.priorities
            )
            links.append((replace(each, scenario=scenario), transmitter))
        shared = links[0][0].scenario
        interval = shared.waveform.sounding_interval
        run_round = partial(_waveform_round, radios=radios)
        if self.level == "symbol":
            run_round = partial(_symbol_round, link=SymbolLink(shared))

        rounds = []
        for sounding in self.soundings:
            frames = min(interval, self.frames - sounding * interval)
            rounds.append(run_round(links, sounding, frames))
            for _, transmitter in links:
                transmitter.settle()
        return [
            LinkOutcome(list(slots), transmitter.history, ceil(self.frames / interval))
            for slots, (_, transmitter) in zip(zip(*rounds, strict=True), links, strict=True)
        ]


_Links = list[tuple[Contestant, AdaptiveTransmitter]]


def _symbol_round(links: _Links, sounding: int, frames: int, link: SymbolLink) -> list[TimeSlot]:
    return [
        symbol_slot(link, transmitter, sounding, frames, contestant.with_capacity)
        for contestant, transmitter in links
    ]


def _waveform_round(
    links: _Links, sounding: int, frames: int, radios: Backend | None
) -> list[TimeSlot]:
    """Each link's time slot on one backend. Who goes first moves on with each sounding."""
    shared = links[0][0].scenario
    entropy, snapshots = [shared.seed, sounding], None
    if radios is None:
        model = model_of(shared)
        snapshots = model.period if model.fading else None
    slots: dict[int, TimeSlot] = {}
    with backend_for_block(reseeded(shared, entropy), sounding, snapshots, radios) as backend:
        for position in range(len(links)):
            index = (sounding + position) % len(links)
            contestant, transmitter = links[index]
            scenario = reseeded(contestant.scenario, entropy)
            slots[index] = waveform_slot(
                scenario,
                backend,
                transmitter,
                frames,
                first=position == 0,
                with_capacity=contestant.with_capacity,
            )
    return [slots[index] for index in range(len(links))]
