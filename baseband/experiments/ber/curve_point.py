"""One point of a BER curve: its steps, its end, and its figures.

A block's counts depend on its number alone, and no step crosses a look of the stop rule. So the
way in which the blocks are cut into steps cannot change a count.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from math import ceil

import numpy as np

from baseband.analysis.intervals import bler_interval
from baseband.experiments.ber.counters import (
    BlockCounter,
    CodedCounter,
    UncodedCounter,
    WaveformCounter,
)
from baseband.experiments.ber.importance import ImportanceCounter
from baseband.experiments.ber.results import BerPoint, BerUser, Method
from baseband.experiments.ber.theory import theory_bers
from baseband.link.figures import user_ber
from baseband.link.gain_stepper import Measurement
from baseband.scenario.schema import Scenario
from baseband.study.engine import Step
from baseband.study.error_counts import PointCounts
from baseband.study.grid import GridCell
from baseband.study.link_study import LinkPoint, Route
from baseband.study.stop_rule import StopRule
from hw.backend import Backend

# A step grows with the work before it, up to so many runs. Early steps are then short enough to
# share out, and later ones long enough to hide the cost of handing them out.
_STEP_SHARE = 1 / 32
_MOST_STEP_RUNS = 16


def counter_of(
    scenario: Scenario,
    route: Route,
    method: Method = "counting",
    settled: tuple[int, ...] = (),
    radios: Backend | None = None,
) -> BlockCounter:
    """What counts a scenario's blocks. It may leave out the ``settled`` users."""
    if method == "importance":
        return ImportanceCounter(scenario, settled)
    if route.level == "waveform":
        return WaveformCounter(scenario, route.steps_gain, radios)
    return UncodedCounter(scenario) if scenario.link.code == "none" else CodedCounter(scenario)


@dataclass(eq=False)
class CurvePoint(LinkPoint[PointCounts]):
    """One SNR of one curve.

    Attributes:
        scenario: The curve's, at this SNR.
        counter: The curve's. It tells the sizes of the blocks.
        rule: The sweep's, with a budget of whole passes through a channel file.
    """

    cell: GridCell
    snr_db: float
    ebn0_db: float | None
    scenario: Scenario
    route: Route
    method: Method
    counter: BlockCounter
    rule: StopRule
    tally: PointCounts = field(init=False)

    def __post_init__(self) -> None:
        self.tally = PointCounts.empty(self.scenario.array.users)

    def next_steps(self) -> Iterator[Step]:
        first, run_blocks = self.tally.blocks, self.counter.run_blocks
        block_vectors = self.counter.block_vectors
        last = ceil(self.rule.vectors / block_vectors)
        if not self.rule.fixed:
            last = min(last, self.rule.next_look(first, self._look_unit))
        settled = tuple(index for index, user in enumerate(self.tally.users) if user.settled)
        make_counter = partial(counter_of, self.scenario, self.route, self.method, settled)
        while first < last:
            runs_before = first // run_blocks
            runs = min(1 + int(runs_before * _STEP_SHARE), _MOST_STEP_RUNS)
            end = min((runs_before + runs) * run_blocks, last)
            vectors = min(end * block_vectors, self.rule.vectors) - first * block_vectors
            yield partial(_count, make_counter, first, vectors)
            first = end

    def add(self, outcome: PointCounts) -> None:
        total = self.tally.plus(outcome)
        total.stop = self.rule.verdict(total, self._look_unit, self.counter.fading)
        self.tally = total

    def progress(self) -> tuple[int, int]:
        """The vectors of the budget that are sent or saved, and the budget."""
        budget = self.rule.vectors
        return budget if self.tally.stop else self.tally.vectors, budget

    def measure_snr(self, radios: Backend, blocks: range) -> Measurement:
        counter = WaveformCounter(self.cell.scenario, on_radios=True, radios=radios)
        sums = PointCounts.empty(radios.users)
        for block in blocks:
            sums = sums.plus(counter.count(block, 1))
        return Measurement(sum(user.frames_found > 0 for user in sums.users), sums.snr_db)

    def upgrade_from_format_1(self) -> None:
        """Checkpoint format 1 read a file's snapshots in another order, and left out lost bits."""
        if self.counter.snapshots and self.tally.stop is None:
            self.tally = PointCounts.empty(len(self.tally.users))
        for user in self.tally.users:
            if user.frames_lost and user.frames_found:
                bits = user.counts.bits // user.frames_found
                user.unseen.add(np.full(user.frames_lost, bits // 2), bits)

    def result(self) -> BerPoint:
        sums, snapshots = self.tally, self.counter.snapshots
        on_radios = self.route.steps_gain
        users = [self._user(index) for index in range(len(sums.users))]
        if self._has_theory:
            for user, ber in zip(users, theory_bers(self.scenario, self.snr_db), strict=True):
                user.theory_ber = ber
        return BerPoint(
            settings=self.cell.settings,
            snr_db=sums.snr_db if on_radios and sums.snr_db is not None else self.snr_db,
            ebn0_db=self.ebn0_db,
            vectors=sums.vectors,
            blocks=sums.blocks,
            channels=min(sums.blocks, snapshots) if snapshots else None,
            seconds=round(sums.seconds, 4),
            stop=sums.stop,
            target_snr_db=self.snr_db if on_radios else None,
            tx_gain_db=sums.tx_gain_db,
            users=users,
        )

    @property
    def _look_unit(self) -> int:
        """The rule is applied at multiples of so many blocks: for a file, after whole passes."""
        run_blocks, snapshots = self.counter.run_blocks, self.counter.snapshots
        return snapshots * max(run_blocks // snapshots, 1) if snapshots else run_blocks

    @property
    def _has_theory(self) -> bool:
        if self.route.level == "symbol":
            return True
        # On the emulator, users who listen on one antenna lose their own beams.
        ports = [(user.device, port) for user in self.scenario.radio.users for port in user.ports]
        lose_beams = len(set(ports)) < len(ports) and self.scenario.array.tx_antennas > 1
        return self.route.follows_model and not lose_beams

    def _user(self, index: int) -> BerUser:
        user, fading = self.tally.users[index], self.counter.fading
        if user.split is not None:
            figures = user.split.figures(user.counts)
            return BerUser(
                user=index + 1,
                bits=user.counts.bits,
                errors=user.counts.errors,
                ber=figures.ber,
                ber_low=figures.low,
                ber_high=figures.high,
                ber_with_lost=figures.ber,
                ber_status=figures.status,
            )
        result = BerUser(**dict(user_ber(user.counts, user.unseen, fading, self.scenario, index)))
        if self.route.level == "waveform":
            result.frames_found, result.frames_lost = user.frames_found, user.frames_lost
            result.snr_db = user.snr_db
        if user.codewords.bits:
            result.bler = user.codewords.ber
            result.bler_low, result.bler_high = bler_interval(user.codewords, fading)
            result.goodput_bps = round(user.goodput_by_vectors / self.tally.vectors, 1)
        return result


def _count(
    make_counter: partial[BlockCounter], first: int, vectors: int, radios: Backend | None = None
) -> PointCounts:
    """One step, with the time that it took."""
    counter = make_counter(radios=radios)
    start = time.perf_counter()
    sums = counter.count(first, vectors)
    sums.seconds = time.perf_counter() - start
    return sums
