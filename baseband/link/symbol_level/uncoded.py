"""Uncoded symbols through the symbol-level link on one subcarrier, in compiled loops."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.detection.model import linear_model
from baseband.kernels.effective_channels import effective_channels
from baseband.kernels.random_link import RandomLink
from baseband.kernels.side_by_side import wide_space
from baseband.link.symbol_level.link import SymbolLink, lag_noise
from baseband.link.symbol_level.motion import FrameChannels
from baseband.precoding.plan import TransmitPlan
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import policy_of, receiver_of
from baseband.scenario.schema import Scenario


@dataclass(frozen=True)
class BlockRun:
    """Neighbouring blocks from a group of blocks that share one random generator.

    Attributes:
        group_start: The number of the group's first block, and ``group_size`` its count of blocks.
        numbers: The run's blocks, counted from the start of the group.
        lengths: The vectors that count in each of them.
    """

    group_start: int
    group_size: int
    numbers: Integer
    lengths: Integer


class UncodedLink(SymbolLink):
    """The link of a fixed pattern with no code. Each block has one channel.

    If the channel moves, each block is at one random payload symbol of a sounding's frames. The
    blocks are then still independent, and their mean BER is that over all of those symbols.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.policy = policy_of(scenario)
        self.detector = receiver_of(scenario).detector
        self.fading |= self.has_taps  # each block is on another subcarrier

    def plan(self, sounded: Complex) -> TransmitPlan:
        """The plan for the transmitter's least-squares estimates."""
        return feasible_plan(self.for_planning(sounded), self.policy)

    def effective(
        self, channels: Complex | FrameChannels, plan: TransmitPlan
    ) -> tuple[Complex, Complex | None]:
        """The true ``G F``, and any lag of its estimate, as ``[users, count, rx, beams]``."""
        if isinstance(channels, FrameChannels):
            true, lag = channels.through(plan.beams, plan.carrier_weights, self.noise_variance)
            return true[:, 0].swapaxes(0, 1), None if lag is None else lag[:, 0].swapaxes(0, 1)
        count, _, users, rx, tx = channels.shape
        rows = np.require(channels, requirements=("C", "W")).reshape(count, users * rx, tx)
        beams = np.require(plan.beams[:, 0], np.complex128, ("C", "W"))
        effective = np.empty((users, count, rx, beams.shape[2]), np.complex128)
        effective_channels(rows, beams, wide_space(*beams.shape[1:]), wide_space(tx), effective)
        return effective, None

    def send(self, run: BlockRun, rng: np.random.Generator) -> tuple[Integer, Integer]:
        """The bits and the errors, each ``[blocks, users]``, from the group's new generator."""
        # All is drawn for the whole group and then cut, so a block does not depend on its run.
        part = slice(run.numbers[0], run.numbers[-1] + 1)
        keys = rng.integers(2**64, size=2, dtype=np.uint64)
        drops = self.on_one_carrier(rng, run.group_size, run.group_start)
        plan = self.plan(self.sound(drops.sounded, rng, rng)[part])
        channels: Complex | FrameChannels = drops.sounded[part]
        if self.moves:
            channels = self.in_frames(drops, self.random_places(rng, run.group_size)).of_draws(part)
        effective, lag = self.effective(channels, plan)
        users, blocks, rx, beams = effective.shape
        pilot_error = self.pilot_error(rng, (run.group_size, users, rx, beams))

        all_weights, by_user = plan.carrier_weights[:, 0], effective.reshape(-1, rx, beams)
        bits, errors = np.zeros((2, blocks, users), np.int64)
        for rows, own_streams in _alike_blocks(plan):
            weights, widths = all_weights[rows], plan.bits_per_symbol[rows[0]]
            still_noise = self.receiver_noise(weights)
            # The vectors that count, [streams, blocks]: none for a stream that is not sent.
            counted = np.ascontiguousarray(weights.any(axis=1).T * run.lengths[rows])
            receivers = []
            for streams in own_streams:
                owners = plan.owners[rows, streams[0]]
                true = known = by_user.take(owners * blocks + rows, axis=0)
                noise = still_noise
                if lag is not None:
                    known = true + lag[owners, rows]
                    noise = still_noise + lag_noise(lag[owners, rows], weights)
                if pilot_error is not None:
                    known = self.estimate(known + pilot_error[part][rows, owners])
                model = linear_model(known, weights, noise, widths)
                detectors = {
                    stream: self.detector.decisions(model, stream)
                    for stream in streams
                    if counted[stream].any()
                }
                receivers.append((true, detectors))
                bits[rows, owners] = widths[streams] @ counted[streams]

            source = RandomLink(
                keys, run.numbers[rows], weights, widths, self.scenario.channel.block
            )
            wrong = np.zeros((len(receivers), len(rows)), np.int64)
            for first in source.send():
                for index, (true, detectors) in enumerate(receivers):
                    received = source.receive(true, self.noise_variance, index)
                    for stream, detector in detectors.items():
                        decided = detector(received, first)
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
    """The numbers of the rows of each set of equal rows."""
    left = np.arange(len(table))
    while len(left):
        alike = (table[left] == table[left[0]]).all(axis=1)
        yield left[alike]
        left = left[~alike]
