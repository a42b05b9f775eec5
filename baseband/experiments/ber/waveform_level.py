"""Blocks of the whole waveform link: one sounding, and the data frames that use it."""

from math import ceil

from baseband.experiments.ber.counts import PointCounts
from baseband.experiments.blocks import backend_before, reseeded
from baseband.link.loop import Link, soundings_differ
from baseband.link.scoreboard import Scoreboard
from baseband.scenario.backends import backend_kind
from baseband.scenario.parts import model_of
from baseband.scenario.schema import Scenario, layout_of
from baseband.study.grid import point_entropy
from hw.backend import Backend


class WaveformLevel:
    """As ``SymbolLevel``, through frames. Vectors are rounded up to whole frames.

    Each block is a short run with a seed of its own. On the emulator it then has its own channel,
    noise and errors between TX ports. On radios its frames have their own tag, so none can be
    taken for one of the block before.

    Args:
        radios: An open backend to use in place of a new one for each block.
        on_radios: There will be such a backend, so the scenario's channel says nothing.
    """

    step = 1

    def __init__(
        self, scenario: Scenario, radios: Backend | None = None, *, on_radios: bool = False
    ) -> None:
        self._scenario, self._radios = scenario, radios
        self._frame_vectors = layout_of(scenario).vectors
        self.block_vectors = self._frame_vectors * scenario.waveform.sounding_interval
        self.fading = soundings_differ(scenario)
        self.snapshots: int | None = None
        if radios is None and not on_radios:
            model = model_of(scenario)
            # Of a plug-in it is not known that it stands still.
            self.fading |= model.fading or not backend_kind(scenario.radio.backend).emulator
            self.snapshots = model.period if model.fading else None

    def count(self, first: int, vectors: int) -> PointCounts:
        """Send ``vectors`` from block ``first`` on. The last block may have fewer frames."""
        sums = PointCounts.empty(self._scenario.array.users)
        for block, start in enumerate(range(0, vectors, self.block_vectors), start=first):
            frames = ceil(min(vectors - start, self.block_vectors) / self._frame_vectors)
            sums = sums.plus(self._count_block(block, frames))
        return sums

    def _count_block(self, block: int, frames: int) -> PointCounts:
        scenario = reseeded(self._scenario, [*point_entropy(self._scenario), block])
        if self._radios is not None:
            return self._run(scenario, self._radios, frames)
        with backend_before(scenario, block, self.snapshots) as backend:
            return self._run(scenario, backend, frames)

    def _run(self, scenario: Scenario, backend: Backend, frames: int) -> PointCounts:
        link, board = Link(scenario, backend), Scoreboard(scenario, fading=self.fading)
        for _ in range(frames):
            for score in link.step():
                board.add(score)
        sums = PointCounts.empty(scenario.array.users)
        sums.blocks, sums.vectors = 1, frames * self._frame_vectors
        # Among thousands of blocks, noise alone raises a symbol or two.
        sums.warnings = list(map(str, link.warnings() + board.medium_warnings(least=0.1)))
        for index, (user, totals) in enumerate(zip(sums.users, board.users(), strict=True)):
            user.unseen.merge(board.unseen(index))
            user.counts.add(totals.errors, totals.bits)
            user.codewords.add(totals.codeword_errors or 0, totals.codewords or 0)
            user.frames_found, user.frames_lost = totals.frames_found, totals.frames_lost
            user.snr_by_frames = 10 ** ((totals.snr_db or 0) / 10) * totals.frames_found
            user.goodput_by_vectors = (totals.goodput_bps or 0) * sums.vectors
        return sums
