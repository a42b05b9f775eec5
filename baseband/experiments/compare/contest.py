"""One SNR of a comparison: adaptive links on the same channels.

A link learns from each time slot, so its slots run in order, a few in each step. A channel depends
only on the sounding's number, so the result is the same for any number of workers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from baseband.arrays import squared
from baseband.experiments.compare.counts import ContestCounts, LinkCounts
from baseband.experiments.compare.time_slots import Contestant, RunningLink
from baseband.link.gain_stepper import Measurement
from baseband.link.loop import Link
from baseband.link.symbol_level.link import SymbolLink
from baseband.scenario.parts import model_of
from baseband.scenario.schema import with_values
from baseband.study.engine import Step
from baseband.study.grid import GridCell
from baseband.study.link_study import LinkPoint, Route, backend_for_block, reseeded, without_doppler
from hw.backend import Backend

_SOUNDINGS_IN_STEP = 5
# With more channel entries than this, one design takes long enough to be a step by itself.
_LARGE_CHANNEL = 1024

_Entry = tuple[Contestant, LinkCounts]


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
        self.cell, self.snr_db, self.frames, self.route = cell, snr_db, frames, route
        snr = {} if route.steps_gain else {"channel.snr_db": snr_db}
        self.contestants = [replace(c, scenario=with_values(c.scenario, snr)) for c in contestants]
        self.soundings = ceil(frames / cell.scenario.waveform.sounding_interval)
        users = cell.scenario.array.users
        self.tally = ContestCounts(links=[LinkCounts.new(users) for _ in contestants])
        self._waiting: list[LinkCounts] = []

    @property
    def entries(self) -> list[_Entry]:
        return list(zip(self.contestants, self.tally.links, strict=True))

    @property
    def done(self) -> int:
        """The number of soundings that every contestant has had."""
        return self.tally.links[0].soundings

    @property
    def actual_snr_db(self) -> float:
        """The SNR that was set. On radios, it is the SNR that the soundings measured."""
        if self.snr_db is not None and not self.route.steps_gain:
            return self.snr_db
        measured = np.mean([counts.snr for counts in self.tally.links]) / self.done
        return round(float(10 * np.log10(measured)), 2)

    def progress(self) -> tuple[int, int]:
        ahead = sum(counts.soundings - self.done for counts in self._waiting)
        return self.done * len(self.contestants) + ahead, self.soundings * len(self.contestants)

    def next_steps(self) -> Iterator[Step]:
        array = self.cell.scenario.array
        is_large = array.users * array.rx_antennas * array.tx_antennas > _LARGE_CHANNEL
        count = 1 if self.route.steps_gain or is_large else _SOUNDINGS_IN_STEP
        soundings = range(self.done, min(self.done + count, self.soundings))
        # A model gives each link the same channel. On any other backend the links must take turns.
        groups = [[each] for each in self.entries] if self.route.follows_model else [self.entries]
        step = _symbol_step if self.route.level == "symbol" else _waveform_step
        for group in groups:
            yield partial(step, group, soundings, self.frames)

    def add(self, outcome: list[LinkCounts]) -> None:
        # All links are added at once, so that Ctrl-C cannot leave one link ahead of another.
        self._waiting += outcome
        if len(self._waiting) == len(self.contestants):
            links, self._waiting = self._waiting, []
            super().add(links)

    def hold_still(self) -> None:
        super().hold_still()
        self.contestants = [
            replace(each, scenario=without_doppler(each.scenario)) for each in self.contestants
        ]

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


def _symbol_step(entries: list[_Entry], soundings: range, frames: int) -> list[LinkCounts]:
    ((contestant, counts),) = entries
    running, link = RunningLink(contestant, counts, frames), SymbolLink(contestant.scenario)
    for _ in soundings:
        running.symbol_slot(link)
    return [running.counts]


def _waveform_step(
    entries: list[_Entry], soundings: range, frames: int, radios: Backend | None = None
) -> list[LinkCounts]:
    """The links take turns on one backend. A different link goes first at each sounding."""
    links = [RunningLink(contestant, counts, frames) for contestant, counts in entries]
    scenario, snapshots = links[0].contestant.scenario, None
    if radios is None and model_of(scenario).fading:
        snapshots = model_of(scenario).period
    for sounding in soundings:
        seeded = reseeded(scenario, [scenario.seed, sounding])
        with backend_for_block(seeded, sounding, snapshots, radios) as backend:
            for turn in range(len(links)):
                links[(sounding + turn) % len(links)].waveform_slot(backend, new_channel=turn == 0)
    return [link.counts for link in links]
