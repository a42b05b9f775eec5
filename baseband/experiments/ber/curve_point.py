"""One point of a BER curve: its steps, its end, and its figures.

A block's counts depend only on its number, and no step crosses a check of the stop rule. So the way
in which the blocks are cut into steps cannot change a count.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np

from baseband.analysis.intervals import bler_interval
from baseband.experiments.ber import counters
from baseband.experiments.ber.importance import ImportanceCounter
from baseband.experiments.ber.results import BerPoint, BerUser, Method
from baseband.experiments.ber.theory import theory_bers
from baseband.link.figures import user_ber
from baseband.link.gain_stepper import Measurement
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario, with_values
from baseband.study.engine import Step
from baseband.study.error_counts import PointCounts
from baseband.study.grid import GridCell
from baseband.study.link_study import LinkPoint, Route, without_doppler
from baseband.study.stop_rule import StopRule
from hw.backend import Backend

# A step grows with the work before it, up to a limit. Early steps are then short enough to share
# among workers, and later steps are long enough to hide the cost of handing them out.
_STEP_SHARE = 1 / 32
_MOST_STEP_RUNS = 16


@dataclass(eq=False)
class CurvePoint(LinkPoint[PointCounts]):
    """One SNR of one curve."""

    cell: GridCell
    snr_db: float
    ebn0_db: float | None
    route: Route
    method: Method
    rule: StopRule

    def __post_init__(self) -> None:
        scenario = with_values(self.cell.scenario, {"channel.snr_db": self.snr_db})
        self.tally = PointCounts.empty(scenario.array.users)
        self.counter = self._new_counter(scenario)
        if self.counter.snapshots:
            self._fit_to_file(self.counter.snapshots)

    @property
    def scenario(self) -> Scenario:
        return self.counter.scenario

    def next_steps(self) -> Iterator[Step]:
        first, run_blocks = self.tally.blocks, self.counter.run_blocks
        block_vectors = self.counter.block_vectors
        last = ceil(self.rule.vectors / block_vectors)
        if not self.rule.fixed:
            last = min(last, self.rule.next_check(first, self._check_unit))
        splits = [user.split for user in self.tally.users]
        settled = [index for index, split in enumerate(splits) if split and split.settled]
        while first < last:
            runs_before = first // run_blocks
            runs = min(1 + int(runs_before * _STEP_SHARE), _MOST_STEP_RUNS)
            end = min((runs_before + runs) * run_blocks, last)
            vectors = min(end * block_vectors, self.rule.vectors) - first * block_vectors
            yield partial(self.counter.count, first, vectors, settled)
            first = end

    def add(self, outcome: PointCounts) -> None:
        total = self.tally.plus(outcome)
        total.stop = self.rule.verdict(total, self._check_unit, self.counter.fading)
        self.tally = total

    def progress(self) -> tuple[int, int]:
        """The vectors sent, or the whole budget once the point has ended; and the budget."""
        budget = self.rule.vectors
        return budget if self.tally.stop else self.tally.vectors, budget

    def measure_snr(self, radios: Backend, blocks: range) -> Measurement:
        counter = self._new_counter(self.cell.scenario)
        sums = PointCounts.empty(radios.users)
        for block in blocks:
            sums = sums.plus(counter.count(block, 1, radios=radios))
        return Measurement(sum(user.frames_found > 0 for user in sums.users), sums.snr_db)

    def hold_still(self) -> None:
        super().hold_still()
        self.counter = self._new_counter(without_doppler(self.scenario))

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
            for user, ber in zip(users, theory_bers(self.scenario), strict=True):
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

    def _new_counter(self, scenario: Scenario) -> counters.BlockCounter:
        if self.method == "importance":
            return ImportanceCounter(scenario)
        if self.route.level == "waveform":
            return counters.WaveformCounter(scenario, on_radios=self.route.steps_gain)
        if scenario.link.code == "none":
            return counters.UncodedCounter(scenario)
        return counters.CodedCounter(scenario)

    def _fit_to_file(self, snapshots: int) -> None:
        """Give every snapshot of a file the same weight, by making whole passes through it.

        Uncoded blocks are shortened to fit the vectors. A codeword or a frame cannot be shortened.
        """
        budget, one_pass = self.rule.vectors, snapshots * self.counter.block_vectors
        can_shorten = isinstance(self.counter, counters.UncodedCounter)
        if can_shorten and (self.rule.fixed or budget < one_pass):
            block = max(budget // (snapshots * ceil(budget / one_pass)), 1)
            self.counter = self._new_counter(with_values(self.scenario, {"channel.block": block}))
            one_pass = snapshots * block
        if not self.rule.fixed and budget >= one_pass:
            self.rule = replace(self.rule, vectors=budget // one_pass * one_pass)

    @property
    def _check_unit(self) -> int:
        """The rule is checked at multiples of this many blocks: for a file, after whole passes."""
        run_blocks, snapshots = self.counter.run_blocks, self.counter.snapshots
        return snapshots * max(run_blocks // snapshots, 1) if snapshots else run_blocks

    @property
    def _has_theory(self) -> bool:
        if self.route.level == "symbol":
            return True
        # On the emulator, users who share a port share its first user's channel and gain.
        scenario = self.scenario
        ports = [(user.device, port) for user in scenario.radio.users for port in user.ports]
        if len(set(ports)) < len(ports):
            gains = model_of(scenario).user_amplitudes
            if scenario.array.tx_antennas > 1 or gains.min() < gains.max():
                return False
        return self.route.follows_model

    def _user(self, index: int) -> BerUser:
        user, fading = self.tally.users[index], self.counter.fading
        if user.split is not None:
            found = user.split.ber(user.counts)
            return BerUser(
                user=index + 1,
                bits=user.counts.bits,
                errors=user.counts.errors,
                ber_with_lost=found.ber,
                **found._asdict(),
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
