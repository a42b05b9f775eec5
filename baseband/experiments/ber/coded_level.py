"""Codewords on the paper's model, with no waveform: the code's own curve."""

from math import ceil

import numpy as np

from baseband.arrays import Integer
from baseband.coding.codewords import split_frame
from baseband.experiments.ber.counts import PointCounts, step_runs
from baseband.experiments.coded_model import (
    CARRIERS,
    plan_batches,
    sampled_frequencies,
    send_codewords,
)
from baseband.experiments.flat_estimates import pilot_estimate
from baseband.link.figures import air_time_s
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import model_of, policy_of, transmitter_knowledge
from baseband.scenario.schema import Scenario, layout_of
from baseband.study.grid import point_entropy
from hw.channels.models import frequency_response, spread_out

# Codewords that share a random generator. A change alters every seeded result.
_STEP = 16


class CodedLevel:
    """As ``SymbolLevel``, where a block is one codeword of each stream, as long as a frame's.

    It lies across as many channel draws as ``channel.block`` fits into it, and across the band if
    there is multipath. Like a frame's subcarriers, those have their own beams and share one plan.
    """

    step = _STEP

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._policy = scenario, policy_of(scenario)
        self._model, layout = spread_out(model_of(scenario)), layout_of(scenario)
        self._per_frame, self.block_vectors = split_frame(layout.vectors)
        self._draws = max(round(self.block_vectors / scenario.channel.block), 1)
        self._draws = self._draws if self._model.fading else 1
        carriers = max(CARRIERS // self._draws, 1) if len(self._model.tap_powers) > 1 else 1
        self._frequencies = sampled_frequencies(layout, carriers)
        self.fading = self._model.fading or scenario.link.csi_error_db is not None
        self.snapshots = self._model.period if self._model.fading else None

    def count(self, first: int, vectors: int) -> PointCounts:
        """Send ``vectors``, rounded up to whole codewords, from block ``first`` on."""
        sums = PointCounts.empty(self._scenario.array.users)
        sums.blocks = ceil(vectors / self.block_vectors)
        sums.vectors = sums.blocks * self.block_vectors
        parts = [self._count_step(*run) for run in step_runs(first, sums.blocks, self.step)]
        sent, arrived, bits, errors, good_bits = np.concatenate(parts, axis=1)
        frame_rate = self._per_frame * self.block_vectors / air_time_s(self._scenario)
        for index, user in enumerate(sums.users):
            user.counts.add(errors[:, index], bits[:, index])
            user.codewords.add(sent[:, index] - arrived[:, index], sent[:, index])
            user.goodput_by_vectors = int(good_bits[:, index].sum()) * frame_rate
        return sums

    def _count_step(self, first: int, count: int) -> Integer:
        scenario, policy = self._scenario, self._policy
        entropy, snr = [*point_entropy(scenario), first], 10 ** (scenario.channel.snr_db / 10)
        rng = np.random.default_rng(entropy)
        taps = self._model.draw(rng, count * self._draws, first * self._draws)
        true = frequency_response(taps, self._frequencies) * np.sqrt(snr)
        known = pilot_estimate(scenario, transmitter_knowledge(scenario, true, entropy, snr), rng)
        true, known = (each.reshape(count, -1, *each.shape[2:]) for each in (true, known))

        counts = np.zeros((5, count, scenario.array.users), dtype=np.int64)
        for batch in plan_batches(true, feasible_plan(known, policy)):
            counts[:, batch.draws] = send_codewords(scenario, batch, self.block_vectors, rng)
        return counts
