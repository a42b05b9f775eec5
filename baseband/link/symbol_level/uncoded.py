"""Uncoded symbols through the symbol-level link on one subcarrier, in compiled loops."""

from collections.abc import Iterator

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.detection.model import linear_model
from baseband.detection.other_groups import within_groups
from baseband.kernels.random_link import RandomLink
from baseband.link.symbol_level.link import SymbolLink, lag_noise
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import policy_of, receiver_of
from baseband.scenario.schema import Scenario


class UncodedLink(SymbolLink):
    """The link of a fixed pattern with no code. Each block has one channel.

    If the channel moves, each block is at one random payload symbol of a sounding's frames. The
    blocks are then still independent, and their mean BER is the mean over all of those symbols.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.policy = policy_of(scenario)
        self.detector = receiver_of(scenario).detector
        self.fading |= self.has_taps  # each block is on another subcarrier

    def send(
        self, rng: np.random.Generator, group: range, first: int, lengths: Integer
    ) -> tuple[Integer, Integer]:
        """Send some blocks, and return their bits and their errors, each ``[blocks, users]``.

        Args:
            group: The numbers of all blocks that share the new generator ``rng``. Everything is
                drawn for the whole group, so a block is the same whichever others are sent with it.
            first: The first block to send, counted from the start of the group.
            lengths: The vectors in each block that is sent.
        """
        part = slice(first, first + len(lengths))
        keys = rng.integers(2**64, size=2, dtype=np.uint64)
        drops = self.on_one_carrier(rng, len(group), group.start)
        plan = feasible_plan(self.sound(drops.sounded, rng, rng)[part], self.policy)
        places = self.random_places(rng, len(group))
        effective, lag = self.reception(drops, places, plan.beams, plan.carrier_weights, part=part)
        pilot_errors = self.pilot_error(rng, (len(group), *effective.shape[2:]))
        groups = None if plan.groups is None else plan.groups[0]
        detector = within_groups(self.detector, groups, plan.owners[0])

        bits, errors = np.zeros((2, len(lengths), self.scenario.array.users), np.int64)
        for rows, own_streams in _alike_blocks(plan):
            weights, bits_per_symbol = plan.carrier_weights[rows, 0], plan.bits_per_symbol[rows[0]]
            still_noise = self.receiver_noise(weights)
            # The vectors that count, [streams, blocks]: none for a stream that is not sent.
            counted = np.ascontiguousarray(weights.any(axis=1).T * lengths[rows])

            # Set up each receiver, with a function that decides each of its streams
            receivers = []
            for streams in own_streams:
                owners = plan.owners[rows, streams[0]]
                true: Complex = np.ascontiguousarray(effective[rows, 0, owners], np.complex128)
                known, noise = true, still_noise
                if lag is not None:
                    known = true + lag[rows, 0, owners]
                    noise = still_noise + lag_noise(lag[rows, 0, owners], weights)
                if pilot_errors is not None:
                    known = self.estimate(known, pilot_errors[first + rows, owners])
                model = linear_model(known, weights, noise, bits_per_symbol)
                sent = [stream for stream in streams if counted[stream].any()]
                slicers = {stream: detector.decisions(model, stream) for stream in sent}
                receivers.append((true, slicers))
                bits[rows, owners] = bits_per_symbol[streams] @ counted[streams]

            # Send the symbols in small batches, and count each receiver's wrong bits
            vectors = self.scenario.channel.block
            source = RandomLink(keys, first + rows, weights, bits_per_symbol, vectors)
            wrong = np.zeros((len(receivers), len(rows)), np.int64)
            for start in source.send():
                for index, (true, slicers) in enumerate(receivers):
                    received = source.receive(true, self.noise_variance, index)
                    for stream, slicer in slicers.items():
                        decided = slicer(received, start)
                        source.count_errors(decided, stream, counted[stream], wrong[index])
            for streams, counts in zip(own_streams, wrong, strict=True):
                errors[rows, plan.owners[rows, streams[0]]] = counts
        return bits, errors


def _alike_blocks(plan: TransmitPlan) -> Iterator[tuple[Integer, list[list[int]]]]:
    """Sort blocks into sets that one call of the detector can serve, since users change columns.

    Yields the blocks of a set, and the streams of each of its receivers.
    """
    owners, kinds = plan.owners, plan.bits_per_symbol
    if (owners != owners[0]).any():
        first_of_owner = (owners[:, :, None] == owners[:, None, :]).argmax(axis=2)
        kinds = np.concatenate([first_of_owner, kinds], axis=1)
    for rows in equal_rows(kinds):
        row = owners[rows[0]]
        yield rows, [np.flatnonzero(row == user).tolist() for user in dict.fromkeys(row.tolist())]


def equal_rows(table: Integer) -> Iterator[Integer]:
    """The row numbers of each set of equal rows."""
    left = np.arange(len(table))
    while len(left):
        alike = (table[left] == table[left[0]]).all(axis=1)
        yield left[alike]
        left = left[~alike]
