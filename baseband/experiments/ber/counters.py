"""The ways to count errors. In each, a block's counts depend only on the block's number."""

import time
from abc import ABC, abstractmethod
from collections.abc import Collection
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from baseband.coding.codewords import split_frame
from baseband.detection.search import MAX_HYPOTHESES
from baseband.kernels.random_link import FastNormals
from baseband.link.bench import Bench
from baseband.link.figures import air_time_s
from baseband.link.loop import Link, soundings_differ
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore
from baseband.link.symbol_level.coded import CARRIERS, codeword_reception, send_codewords
from baseband.link.symbol_level.link import SymbolLink
from baseband.link.symbol_level.uncoded import UncodedLink
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import csi_error_rng, model_of, policy_of
from baseband.scenario.schema import Scenario, layout_of
from baseband.study.error_counts import PointCounts
from baseband.study.grid import point_entropy
from baseband.study.link_study import backend_for_block, reseeded
from hw.backend import Backend

# These set how many blocks share one random generator, so a change alters every seeded result.
_GROUP_VECTORS = 2**18
_GROUP_ENTRIES = 2**20
_GROUP_CODEWORDS = 16
# These keep one run of uncoded blocks within about a second and 100 MB.
_RUN_TAPS = 2**22
_RUN_HYPOTHESES = 2**30
_RUN_DESIGNS = 16


class BlockRun(NamedTuple):
    """Neighbouring blocks that are sent together.

    Attributes:
        first: The number of the first block.
        settled: The users who need no more counts.
        radios: The open backend, on radios.
    """

    first: int
    blocks: int
    vectors: int
    settled: Collection[int]
    radios: Backend | None


class BlockCounter(ABC):
    """Counts one scenario's errors at its ``channel.snr_db``.

    Attributes:
        block_vectors: The symbol vectors in one block.
        unit_vectors: The vectors that are sent are rounded up to a multiple of this.
        run_blocks: Blocks are sent in runs that end at the multiples of this.
        fading: Whether blocks differ in more than their noise.
        snapshots: After how many blocks the channels repeat, if they are several from a file.
    """

    scenario: Scenario
    block_vectors: int
    unit_vectors = 1
    run_blocks = 1
    fading = True
    snapshots: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker makes its own counter, since this one may hold a whole channel file."""
        return type(self), (self.scenario,)

    def count(
        self, first: int, vectors: int, settled: Collection[int] = (), radios: Backend | None = None
    ) -> PointCounts:
        """Send ``vectors`` from block ``first`` on. This is one step of a sweep."""
        sums, start = PointCounts.empty(self.scenario.array.users), time.perf_counter()
        vectors = ceil(vectors / self.unit_vectors) * self.unit_vectors
        while sums.vectors < vectors:
            block = first + sums.blocks
            most_blocks = self.run_blocks - block % self.run_blocks
            run_vectors = min(vectors - sums.vectors, most_blocks * self.block_vectors)
            blocks = ceil(run_vectors / self.block_vectors)
            self._add_run(sums, BlockRun(block, blocks, run_vectors, settled, radios))
            sums.blocks += blocks
            sums.vectors += run_vectors
        sums.seconds = time.perf_counter() - start
        return sums

    @abstractmethod
    def _add_run(self, sums: PointCounts, run: BlockRun) -> None:
        """Send a run, and add to each user's counts."""


class UncodedCounter(BlockCounter):
    """At symbol level. A block is ``channel.block`` vectors, and the last may be shorter.

    The size of a group does not depend on the detector or the power policy. So the curves of a grid
    draw the same channels, even if a slow one sends each group in several runs.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._link = link = UncodedLink(scenario)
        self.block_vectors = scenario.channel.block
        self.fading, self.snapshots = link.fading, link.snapshots
        self._group = _power_of_two(
            min(_GROUP_VECTORS / max(self.block_vectors, 64), _GROUP_ENTRIES / link.drop_size)
        )
        self.run_blocks = _power_of_two(min(self._group, self._affordable_blocks()))
        if link.moves:  # each run draws its whole group, which is then too slow to repeat
            self._group = self.run_blocks

    def _add_run(self, sums: PointCounts, run: BlockRun) -> None:
        number, offset = divmod(run.first, self._group)
        group = range(run.first - offset, run.first - offset + self._group)
        vectors_left = run.vectors - np.arange(run.blocks) * self.block_vectors
        lengths = np.minimum(vectors_left, self.block_vectors)
        # The size is in the seed, so a checkpoint with other groups draws no number twice.
        rng = FastNormals([*point_entropy(self.scenario), number, self._group])
        bits, errors = self._link.send(rng, group, offset, lengths)
        for index, user in enumerate(sums.users):
            user.counts.add(errors[:, index], bits[:, index])

    def _affordable_blocks(self) -> float:
        """The most blocks in one run, where a block is slow or needs much memory."""
        policy = self._link.policy
        copies = policy.pattern.sum(axis=0) if policy.streams == "independent" else 1
        bits_per_symbol = np.repeat(policy.bits_per_symbol, copies)
        streams = len(bits_per_symbol)
        taps = streams * policy.pattern.sum() * (self.scenario.array.rx_antennas + streams)
        limits = [_RUN_TAPS / taps]
        if policy.power.searches:
            limits.append(_RUN_DESIGNS)
        if policy.detector.joint:
            hypotheses = min(2 ** (int(bits_per_symbol.sum()) // policy.clusters), MAX_HYPOTHESES)
            limits.append(_RUN_HYPOTHESES / hypotheses / streams / max(self.block_vectors, 64))
        return min(limits)


def _power_of_two(limit: float) -> int:
    """The largest power of two up to ``limit``, and at least 1."""
    return 2 ** (max(int(limit), 1).bit_length() - 1)


class CodedCounter(BlockCounter):
    """At symbol level. A block is one codeword of each stream, as long as a frame's codeword.

    It spans as many channel draws as ``channel.block`` fits into it, and the whole band if there is
    multipath. Like a frame's subcarriers, the draws have their own beams and share one plan. If the
    channel moves, each block is a random one of the codewords that follow a sounding.
    """

    run_blocks = _GROUP_CODEWORDS

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._link = link = SymbolLink(scenario)
        self._layout = layout = layout_of(scenario)
        per_frame, self.block_vectors = split_frame(layout.vectors)
        self.unit_vectors = self.block_vectors
        self._vectors_per_s = per_frame * self.block_vectors / air_time_s(scenario, layout)
        self.fading, self.snapshots = link.fading, link.snapshots
        self._draws = 1
        if link.model.fading:
            self._draws = max(round(self.block_vectors / scenario.channel.block), 1)
        if link.moves:
            fitting = _RUN_TAPS / (self._draws * link.drop_size)
            self.run_blocks = _power_of_two(min(_GROUP_CODEWORDS, fitting))

    def _add_run(self, sums: PointCounts, run: BlockRun) -> None:
        link, draws = self._link, self._draws
        entropy = [*point_entropy(self.scenario), run.first]
        rng = np.random.default_rng(entropy)
        carriers = max(CARRIERS // draws, 1)
        drops = link.across_band(rng, run.blocks * draws, run.first * draws, carriers)
        known = link.sound(drops.sounded, rng, csi_error_rng(entropy))
        by_block = known.reshape(run.blocks, -1, *known.shape[2:])
        plan = feasible_plan(by_block, policy_of(self.scenario))
        places = link.random_places(rng, run.blocks)[:, 0]
        reception = codeword_reception(link, drops, plan, self._layout, places, rng)
        counts = send_codewords(link, reception, plan, self.block_vectors, rng)
        failed, delivered_bits = counts.codewords - counts.delivered, counts.delivered_bits.sum(0)
        for index, user in enumerate(sums.users):
            user.counts.add(counts.errors[:, index], counts.bits[:, index])
            user.codewords.add(failed[:, index], counts.codewords[:, index])
            user.goodput_by_vectors += int(delivered_bits[index]) * self._vectors_per_s


class WaveformCounter(BlockCounter):
    """Through frames. A block is one sounding and its data frames. The last may have fewer frames.

    Each block is a short run with its own seed. On the emulator, this gives it its own channel,
    noise and errors between TX ports. On radios, it gives its frames their own tag, so that none is
    mistaken for a frame of the block before.

    Args:
        on_radios: One open backend carries all blocks, so the scenario's channel does not apply.
    """

    def __init__(self, scenario: Scenario, on_radios: bool = False) -> None:
        self.scenario = scenario
        self.unit_vectors = layout_of(scenario).vectors
        self.block_vectors = self.unit_vectors * scenario.waveform.sounding_interval
        self.fading = soundings_differ(scenario)
        if not on_radios:
            model = model_of(scenario)
            # The channel of a plug-in backend is not known to be fixed.
            self.fading |= model.fading or not Bench.of(scenario).emulator
            self.snapshots = model.period if model.fading else None

    def _add_run(self, sums: PointCounts, run: BlockRun) -> None:
        def add(scores: list[FrameScore]) -> None:
            for score in scores:
                board.add(score)

        scenario = reseeded(self.scenario, [*point_entropy(self.scenario), run.first])
        with backend_for_block(scenario, run.first, self.snapshots, run.radios) as backend:
            link = Link(scenario, backend)
            board = Scoreboard(scenario, fading=self.fading, layout=link.layout)
            link.run(run.vectors // self.unit_vectors, add)
            # Among thousands of blocks, noise alone looks like interference on a symbol or two.
            warnings = link.warnings() + board.medium_warnings(least=0.1)
        sums.warnings = sums.warnings or warnings
        for index, (user, totals) in enumerate(zip(sums.users, board.users(), strict=True)):
            user.unseen.merge(board.unseen(index))
            user.counts.add(totals.errors, totals.bits)
            user.codewords.add(totals.codeword_errors or 0, totals.codewords or 0)
            user.frames_found += totals.frames_found
            user.frames_lost += totals.frames_lost
            user.snr_by_frames += 10 ** ((totals.snr_db or 0) / 10) * totals.frames_found
            user.goodput_by_vectors += (totals.goodput_bps or 0) * run.vectors
