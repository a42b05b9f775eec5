"""The ways to count errors. In each, a block's counts depend on the block's number alone."""

from abc import ABC, abstractmethod
from itertools import pairwise
from math import ceil

import numpy as np

from baseband.coding.codewords import split_frame
from baseband.detection.search import MAX_HYPOTHESES
from baseband.kernels.random_link import FastNormals
from baseband.link.bench import Bench
from baseband.link.figures import air_time_s
from baseband.link.loop import Link, soundings_differ
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore
from baseband.link.symbol_level.coded import (
    CARRIERS,
    CodewordCounts,
    codeword_reception,
    joined_counts,
    send_codewords,
)
from baseband.link.symbol_level.link import SymbolLink
from baseband.link.symbol_level.uncoded import BlockRun, UncodedLink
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


class BlockCounter(ABC):
    """Counts one scenario's errors at its ``channel.snr_db``.

    Attributes:
        block_vectors: The symbol vectors in one block.
        run_blocks: Blocks are sent in runs that end at the multiples of this.
        fading: Whether blocks differ in more than their noise.
        snapshots: After how many blocks the channels repeat, if they are several from a file.
    """

    block_vectors: int
    run_blocks: int
    fading: bool
    snapshots: int | None = None

    @abstractmethod
    def count(self, first: int, vectors: int) -> PointCounts:
        """Send ``vectors`` from block ``first`` on."""

    def runs(self, first: int, blocks: int) -> list[tuple[int, int]]:
        """The first block and the length of each run among these blocks."""
        end, size = first + blocks, self.run_blocks
        cuts = [first, *range(first - first % size + size, end, size), end]
        return [(start, stop - start) for start, stop in pairwise(cuts)]


class UncodedCounter(BlockCounter):
    """At symbol level. A block is ``channel.block`` vectors, and the last may be cut short."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._link = link = UncodedLink(scenario)
        self.block_vectors = scenario.channel.block
        self.fading, self.snapshots = link.fading, link.snapshots
        self._group = _power_of_two(
            min(_GROUP_VECTORS / max(self.block_vectors, 64), _GROUP_ENTRIES / link.drop_size)
        )
        self.run_blocks = _power_of_two(min(self._group, self._affordable_blocks()))
        if link.moves:  # each run draws its whole group, which is then too slow to repeat
            self._group = self.run_blocks

    def count(self, first: int, vectors: int) -> PointCounts:
        sums = PointCounts.empty(self._scenario.array.users)
        sums.blocks, sums.vectors = ceil(vectors / self.block_vectors), vectors
        for start, count in self.runs(first, sums.blocks):
            group, offset = divmod(start, self._group)
            vectors_before = (start - first + np.arange(count)) * self.block_vectors
            lengths = np.minimum(vectors - vectors_before, self.block_vectors)
            run = BlockRun(start - offset, self._group, offset + np.arange(count), lengths)
            # The size is in the seed, so a checkpoint with other groups draws no number twice.
            rng = FastNormals([*point_entropy(self._scenario), group, self._group])
            bits, errors = self._link.send(run, rng)
            for index, user in enumerate(sums.users):
                user.counts.add(errors[:, index], bits[:, index])
        return sums

    def _affordable_blocks(self) -> float:
        """The blocks that one run may have, where each is slow or needs much memory."""
        policy = self._link.policy
        copies = policy.pattern.sum(axis=0) if policy.streams == "independent" else 1
        bits_per_symbol = np.repeat(policy.bits_per_symbol, copies)
        streams = len(bits_per_symbol)
        taps = streams * policy.pattern.sum() * (self._scenario.array.rx_antennas + streams)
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
    """At symbol level. A block is one codeword of each stream, as long as a frame's.

    It lies across as many channel draws as ``channel.block`` fits into it, and across the band if
    there is multipath. Like a frame's subcarriers, the draws have their own beams and share a plan.
    If the channel moves, each block is one of the codewords of a sounding's frames, at random.
    """

    run_blocks = _GROUP_CODEWORDS

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._link = link = SymbolLink(scenario)
        self._policy = policy_of(scenario)
        self._per_frame, self.block_vectors = split_frame(layout_of(scenario).vectors)
        self.fading, self.snapshots = link.fading, link.snapshots
        self._draws = 1
        if link.model.fading:
            self._draws = max(round(self.block_vectors / scenario.channel.block), 1)
        if link.moves:
            fitting = _RUN_TAPS / (self._draws * link.drop_size)
            self.run_blocks = _power_of_two(min(_GROUP_CODEWORDS, fitting))

    def count(self, first: int, vectors: int) -> PointCounts:
        sums = PointCounts.empty(self._scenario.array.users)
        sums.blocks = ceil(vectors / self.block_vectors)
        sums.vectors = sums.blocks * self.block_vectors
        counts = joined_counts([self._send(*run) for run in self.runs(first, sums.blocks)])
        failed = counts.codewords - counts.delivered
        vectors_per_s = self._per_frame * self.block_vectors / air_time_s(self._scenario)
        for index, user in enumerate(sums.users):
            user.counts.add(counts.errors[:, index], counts.bits[:, index])
            user.codewords.add(failed[:, index], counts.codewords[:, index])
            user.goodput_by_vectors = int(counts.delivered_bits[:, index].sum()) * vectors_per_s
        return sums

    def _send(self, first: int, count: int) -> CodewordCounts:
        link, draws = self._link, self._draws
        entropy = [*point_entropy(self._scenario), first]
        rng = np.random.default_rng(entropy)
        drops = link.across_band(rng, count * draws, first * draws, max(CARRIERS // draws, 1))
        known = link.for_planning(link.sound(drops.sounded, rng, csi_error_rng(entropy)))
        plan = feasible_plan(known.reshape(count, -1, *known.shape[2:]), self._policy)
        places = link.random_places(rng, count)[:, 0] if link.moves else np.zeros(count)
        reception = codeword_reception(link, drops, plan, link.timeline.layout, places, rng)
        return send_codewords(link, reception, plan, self.block_vectors, rng)


class WaveformCounter(BlockCounter):
    """Through frames. A block is one sounding with its data frames, of which the last has fewer.

    Each block is a short run with a seed of its own. On the emulator it then has its own channel,
    noise and errors between TX ports. On radios its frames have their own tag, so none can be
    taken for one of the block before.

    Args:
        on_radios: One open backend carries all blocks, so the scenario's channel says nothing.
        radios: That backend, which ``count`` needs.
    """

    run_blocks = 1

    def __init__(
        self, scenario: Scenario, on_radios: bool = False, radios: Backend | None = None
    ) -> None:
        self._scenario, self._radios = scenario, radios
        self._frame_vectors = layout_of(scenario).vectors
        self.block_vectors = self._frame_vectors * scenario.waveform.sounding_interval
        self.fading = soundings_differ(scenario)
        if not on_radios:
            model = model_of(scenario)
            # A plug-in backend is not known to stand still.
            self.fading |= model.fading or not Bench.of(scenario).emulator
            self.snapshots = model.period if model.fading else None

    def count(self, first: int, vectors: int) -> PointCounts:
        sums = PointCounts.empty(self._scenario.array.users)
        for block, start in enumerate(range(0, vectors, self.block_vectors), start=first):
            frames = ceil(min(vectors - start, self.block_vectors) / self._frame_vectors)
            scenario = reseeded(self._scenario, [*point_entropy(self._scenario), block])
            with backend_for_block(scenario, block, self.snapshots, self._radios) as backend:
                sums = sums.plus(self._count_block(scenario, backend, frames))
        return sums

    def _count_block(self, scenario: Scenario, backend: Backend, frames: int) -> PointCounts:
        link, board = Link(scenario, backend), Scoreboard(scenario, fading=self.fading)

        def add(scores: list[FrameScore]) -> None:
            for score in scores:
                board.add(score)

        link.run(frames, add)
        sums = PointCounts.empty(scenario.array.users)
        sums.blocks, sums.vectors = 1, frames * self._frame_vectors
        # Among thousands of blocks, noise alone looks like interference on a symbol or two.
        sums.warnings = link.warnings() + board.medium_warnings(link.ageing(), least=0.1)
        for index, (user, totals) in enumerate(zip(sums.users, board.users(), strict=True)):
            user.unseen.merge(board.unseen(index))
            user.counts.add(totals.errors, totals.bits)
            user.codewords.add(totals.codeword_errors or 0, totals.codewords or 0)
            user.frames_found, user.frames_lost = totals.frames_found, totals.frames_lost
            user.snr_by_frames = 10 ** ((totals.snr_db or 0) / 10) * totals.frames_found
            user.goodput_by_vectors = (totals.goodput_bps or 0) * sums.vectors
        return sums
