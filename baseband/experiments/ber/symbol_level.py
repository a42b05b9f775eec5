"""Blocks of the paper's flat model, ``y = G F M s + w``, with no waveform."""

from collections.abc import Iterator
from math import ceil, prod

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.detection.model import LinearModel, linear_model
from baseband.detection.search import MAX_HYPOTHESES
from baseband.experiments.ber.counts import PointCounts, step_runs
from baseband.experiments.ber.flat_link import FlatLink, equal_rows
from baseband.kernels.random_link import FastNormals, RandomLink
from baseband.scenario.checks import check_link
from baseband.scenario.schema import Scenario, codeword_data_bits
from baseband.scenario.usage import setting_warnings
from baseband.study.grid import point_entropy
from hw.fields import Plugin

# These set how many blocks share one random generator, so a change alters every seeded result.
_GROUP_VECTORS = 2**18
_GROUP_ENTRIES = 2**20
# These keep the least unit of work within about a second and 100 MB.
_STEP_TAPS = 2**22
_STEP_HYPOTHESES = 2**30
_STEP_DESIGNS = 16


def check_symbol_level(scenario: Scenario) -> list[str]:
    """Refuse what this level cannot do, and return the scenario's warnings."""
    if scenario.link.code != "none":
        codeword_data_bits(scenario)
    warnings = check_link(scenario) + setting_warnings(scenario, "ber")
    if isinstance(scenario.link.estimator, Plugin) and scenario.link.csi == "estimated":
        warnings.append(
            "at symbol level the channel is flat, so link.estimator is given one subcarrier; to "
            "have it smooth across the band, use --level waveform"
        )
    return warnings


class SymbolLevel:
    """One scenario at its ``channel.snr_db``. A block's counts depend on its number alone.

    Attributes:
        block_vectors: The symbol vectors in one block.
        step: Blocks are worked in runs that end at the multiples of this.
        fading: Whether blocks differ in more than their noise.
        snapshots: After how many blocks the channels repeat, if they are several from a file.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._link = link = FlatLink(scenario)
        self._policy = link.policy
        self.block_vectors, self.fading = scenario.channel.block, link.fading
        self.snapshots = link.model.period if link.model.fading else None
        entries = prod(link.model.shape) * len(link.model.tap_powers)
        self._group = _power_of_two(
            min(_GROUP_VECTORS / max(self.block_vectors, 64), _GROUP_ENTRIES / entries)
        )
        self.step = _power_of_two(min(self._group, self._affordable_blocks()))

    def count(self, first: int, vectors: int) -> PointCounts:
        """Send ``vectors`` from block ``first`` on. The last block may be cut short."""
        sums = PointCounts.empty(self._scenario.array.users)
        sums.blocks, sums.vectors = ceil(vectors / self.block_vectors), vectors
        bits, errors = np.concatenate(
            [
                self._count_step(start, vectors - (start - first) * self.block_vectors)
                for start, _ in step_runs(first, sums.blocks, self.step)
            ],
            axis=1,
        )
        for index, user in enumerate(sums.users):
            user.counts.add(errors[:, index], bits[:, index])
        return sums

    def _affordable_blocks(self) -> float:
        """The blocks that one step may have, where each is slow or needs much memory."""
        policy, array = self._policy, self._scenario.array
        copies = policy.pattern.sum(axis=0) if policy.streams == "independent" else 1
        bits_per_symbol = np.repeat(policy.bits_per_symbol, copies)
        taps = (
            len(bits_per_symbol) * policy.pattern.sum() * (array.rx_antennas + len(bits_per_symbol))
        )
        limits = [_STEP_TAPS / taps]
        if policy.power.searches:
            limits.append(_STEP_DESIGNS)
        if policy.detector.joint:
            hypotheses = min(2 ** int(bits_per_symbol.sum()), MAX_HYPOTHESES)
            limits.append(
                _STEP_HYPOTHESES / hypotheses / len(bits_per_symbol) / max(self.block_vectors, 64)
            )
        return min(limits)

    def _count_step(self, first: int, vectors: int) -> Integer:
        """Bits and errors, ``[2, blocks, users]``, of one step, or of as much as ``vectors``."""
        group, start = divmod(first, self._group)
        # With the size, a checkpoint from a release with other groups meets no number twice.
        rng = FastNormals([*point_entropy(self._scenario), group, self._group])
        keys = rng.integers(2**64, size=2, dtype=np.uint64)
        numbers = start + np.arange(
            min(self.step - start % self.step, ceil(vectors / self.block_vectors))
        )
        lengths = np.minimum(vectors - (numbers - start) * self.block_vectors, self.block_vectors)
        part = slice(start, start + len(numbers))

        # All is drawn for the whole group, and then cut.
        flat = self._link
        channels = flat.channels(rng, self._group, group * self._group)
        plan, true = flat.transmit(channels[part], flat.sounded(channels, rng)[part])
        weights = plan.carrier_weights[:, 0]
        error = flat.pilot_error(rng, (self._group, len(true), *true.shape[2:]))

        counts = np.zeros((2, len(numbers), len(true)), dtype=np.int64)
        for rows, bits_per_symbol, receivers in _alike_blocks(plan.owners, plan.bits_per_symbol):
            sent = weights[rows]
            link = RandomLink(keys, numbers[rows], sent, bits_per_symbol, self.block_vectors)
            owners = plan.owners[rows][:, [streams[0] for streams in receivers]].T
            channel = true.reshape(-1, *true.shape[2:]).take(owners * len(numbers) + rows, axis=0)
            known = channel if error is None else flat.estimate(channel + error[part][rows, owners])
            noise = flat.noise_with_estimate(sent)
            models = [linear_model(each, sent, noise, bits_per_symbol) for each in known]
            counted = np.ascontiguousarray(sent.any(axis=1).T * lengths[rows])
            counts[0, rows, owners] = [bits_per_symbol[own] @ counted[own] for own in receivers]
            listeners = list(zip(channel, models, receivers, strict=True))
            counts[1, rows, owners] = self._errors(link, listeners, counted)
        return counts

    def _errors(
        self,
        link: RandomLink,
        listeners: list[tuple[Complex, LinearModel, list[int]]],
        counted: Integer,
    ) -> Integer:
        """Wrong bits, ``[listeners, blocks]``.

        Args:
            listeners: For each receiver its true channel, what it knows, and its own streams.
            counted: ``[streams, blocks]``, the vectors that count: none for a stream not sent.
        """
        errors = np.zeros((len(listeners), counted.shape[1]), dtype=np.int64)
        detectors = [
            {s: self._policy.detector.decisions(known, s) for s in streams if counted[s].any()}
            for _, known, streams in listeners
        ]
        for first in link.send():
            for index, (true, _, _) in enumerate(listeners):
                received = link.receive(true, self._link.noise_variance, index)
                for stream, detector in detectors[index].items():
                    decided = detector(received, first)
                    link.count_errors(decided, stream, counted[stream], errors[index])
        return errors


def _alike_blocks(
    owners: Integer, bits_per_symbol: Integer
) -> Iterator[tuple[Integer, Integer, list[list[int]]]]:
    """Sort blocks into sets that one call of the detector can serve, since users change columns.

    Yields the blocks of a set, the widths of their streams, and the streams of each receiver.
    """
    if (owners == owners[0]).all():
        kinds = bits_per_symbol
    else:
        first_of_owner = (owners[:, :, None] == owners[:, None, :]).argmax(axis=2)
        kinds = np.concatenate([first_of_owner, bits_per_symbol], axis=1)
    for rows in equal_rows(kinds):
        row = owners[rows[0]]
        receivers = [np.flatnonzero(row == user).tolist() for user in dict.fromkeys(row.tolist())]
        yield rows, bits_per_symbol[rows[0]], receivers


def _power_of_two(limit: float) -> int:
    """The largest power of two up to ``limit``, and at least 1."""
    return 1 << max(int(limit), 1).bit_length() - 1
