"""One scheme's time slots. A slot is a sounding, a plan, and the frames that use the plan."""

import time
from dataclasses import dataclass
from math import ceil

import numpy as np

from baseband.analysis.capacity import capacities
from baseband.arrays import Complex, Real, squared
from baseband.coding.codewords import split_frame
from baseband.experiments.compare.counts import BATCHES, BatchSums, LinkCounts
from baseband.link.adaptation import AdaptiveTransmitter
from baseband.link.loop import Link
from baseband.link.scoring import FrameScore
from baseband.link.symbol_level.coded import CARRIERS, codeword_reception, send_codewords
from baseband.link.symbol_level.link import SymbolLink
from baseband.link.symbol_level.motion import joined_receptions
from baseband.notices import distinct
from baseband.precoding.adaptive.schemes import Scheme
from baseband.precoding.plan import cancelled_streams, joined_plans
from baseband.scenario.parts import csi_error_rng, error_variances
from baseband.scenario.schema import Scenario
from baseband.study.link_study import reseeded
from hw.backend import Backend

# At symbol level, this many codewords of each stream represent the whole slot. They are spread
# evenly over the slot's frames, from a random start.
_CODEWORDS, _CODEWORDS_IN_MOTION = 2, 4
# A slot's capacity is a mean over this many carriers, which change from sounding to sounding.
_CAPACITY_CARRIERS = 4
_MOST_WARNINGS = 3


@dataclass(frozen=True, eq=False)
class Contestant:
    """One adaptive link. ``scheme`` and ``priorities`` are as for ``AdaptiveTransmitter``."""

    name: str
    scenario: Scenario
    scheme: Scheme | None = None
    priorities: tuple[float, ...] | None = None
    finds_capacity: bool = False


class RunningLink:
    """A contestant that sends ``frames`` in all. Each slot is added to a copy of its counts."""

    def __init__(self, contestant: Contestant, counts: LinkCounts, frames: int) -> None:
        self.contestant, self._frames = contestant, frames
        self._interval = contestant.scenario.waveform.sounding_interval
        self._transmitter = AdaptiveTransmitter(
            contestant.scenario, counts.history, contestant.scheme, contestant.priorities
        )
        # Only these two fields are changed in place, and a deep copy of all would be slow.
        copies = {"batches": list(counts.batches), "mcs": [dict(used) for used in counts.mcs]}
        self.counts = counts.model_copy(update=copies)

    def symbol_slot(self, link: SymbolLink) -> None:
        """The next slot at symbol level. Its channel depends only on the seed and its number."""
        transmitter, frames = self._transmitter, self._slot_frames()
        entropy = [link.scenario.seed, self.counts.soundings]
        rng = np.random.default_rng(entropy)
        drops = link.across_band(rng, 1, self.counts.soundings, CARRIERS)
        over_noise = drops.sounded[0] * link.noise_variance**-0.5
        sample = _CODEWORDS_IN_MOTION if link.moves else min(frames, _CODEWORDS)
        places = (np.arange(sample) + rng.random()) * frames / sample

        start = time.perf_counter()
        sounding_errors = transmitter.chooser.sounding_errors(over_noise)
        sounded = drops.sounded
        if link.scenario.link.csi_error_db is not None:  # a random generator is slow to make
            sounded = link.with_csi_error(sounded, csi_error_rng(entropy))
        known = link.known(sounded[0], rng, sounding_errors[:, None, None])
        known *= link.noise_variance**-0.5
        plan = transmitter.plan(known, sounding_errors + error_variances(link.scenario, known))

        layout, errors = transmitter.frame_layout, transmitter.pilots.errors
        per_frame, symbols = split_frame(layout.vectors)
        reception = joined_receptions(
            [codeword_reception(link, drops, plan, layout, place, rng) for place in places[:, None]]
        )
        got = send_codewords(link, reception, joined_plans([plan] * sample), symbols, rng, errors)
        sent, delivered, bits = (
            each.sum(axis=0) * per_frame * frames / sample
            for each in (got.codewords, got.delivered, got.delivered_bits)
        )
        # Each codeword's estimate is reported once for each subcarrier.
        piloted = reception.piloted[:, :: reception.true.shape[1] // len(known)]
        for user in np.flatnonzero(sent).tolist():
            estimates = link.known(piloted[:, :, user], rng, errors[user])
            transmitter.report(user, estimates * link.noise_variance**-0.5, errors[user])
            transmitter.acknowledge(user, sent[user], delivered[user], round(bits[user]))
        self._end_slot(sent, sent - delivered, bits, over_noise, time.perf_counter() - start)

    def waveform_slot(self, backend: Backend, *, new_channel: bool) -> None:
        """The next slot on the waveform."""
        scenario, counts = self.contestant.scenario, self.counts
        codewords, failed, bits = np.zeros((3, scenario.array.users))

        def count(scores: list[FrameScore]) -> None:
            for score in scores:
                codewords[score.user] += score.codewords
                failed[score.user] += score.codeword_errors
                bits[score.user] += score.good_bits

        start = time.perf_counter()
        seeded = reseeded(scenario, [scenario.seed, counts.soundings])
        link = Link(seeded, backend, transmitter=self._transmitter, new_channel=new_channel)
        link.run(self._slot_frames(), count)
        self._end_slot(codewords, failed, bits, link.channels, time.perf_counter() - start)
        counts.snr += float(squared(link.channels).mean())
        counts.unsounded += scenario.array.users - len(link.sounded)
        counts.warnings = distinct([*counts.warnings, *link.backend_warnings()])[:_MOST_WARNINGS]

    def _slot_frames(self) -> int:
        return min(self._interval, self._frames - self.counts.soundings * self._interval)

    def _end_slot(
        self, codewords: Real, failed: Real, bits: Real, channels: Complex, seconds: float
    ) -> None:
        """Count the slot, and let the transmitter learn from it."""
        counts, plan, frames = self.counts, self._transmitter.latest, self._slot_frames()
        sums = BatchSums(codewords=codewords.tolist(), failed=failed.tolist(), bits=bits.tolist())
        sums.frames, sums.seconds = frames, seconds
        if self.contestant.finds_capacity:
            stride = max(len(channels) // _CAPACITY_CARRIERS, 1)
            first = 7 * counts.soundings % stride
            sums.capacity_by_frames = float(capacities(channels[first::stride]).mean()) * frames
        slots = ceil(self._frames / self._interval)
        batch = counts.soundings * min(BATCHES, slots) // slots
        if batch < len(counts.batches):
            sums = counts.batches.pop().plus(sums)
        counts.batches.append(sums)

        assert plan is not None
        counts.served = np.add(counts.served, codewords > 0).tolist()
        if plan.weights.any():
            counts.superposed += bool(cancelled_streams(plan).any())
            for stream, user in enumerate(plan.owners[0]):
                mcs = f"{plan.bits_per_symbol[0, stream]}, {plan.code_rates[0, stream]}"
                counts.mcs[user][mcs] = counts.mcs[user].get(mcs, 0) + 1
        self._transmitter.settle()
        counts.history = self._transmitter.history
