"""The coded link at symbol level, for any scheme: ``y = G F M s + w``, with perfect CSI."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.coding.codewords import StreamCode
from baseband.coding.successive import Observation, decode_streams
from baseband.modulation.qam import constellation
from baseband.precoding.pattern import pattern_matrix
from baseband.precoding.policy import Policy
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import Scenario, layout_of
from hw.emulator.channels import Snapshots, SpreadSnapshots, frequency_response

# A channel with multipath is seen on this many subcarriers, and each codeword lies across them all.
_CARRIERS = 16


@dataclass(frozen=True, eq=False)
class TimeSlot:
    """The ``users`` who are on the air together, and the policy that serves them."""

    users: tuple[int, ...]
    policy: Policy

    def policy_at(self, bits_per_symbol: Sequence[int]) -> Policy:
        """The policy, given the bits per symbol of every user of the scenario."""
        return replace(
            self.policy, bits_per_symbol=tuple(bits_per_symbol[user] for user in self.users)
        )


def time_slots_of(scenario: Scenario, scheme: str, together: int | None = None) -> list[TimeSlot]:
    """One slot with all users, or for OMA a slot for each run of ``together`` users.

    By default those are as many as there are beams.
    """
    beams, users = scenario.array.beams, scenario.array.users
    policy = policy_of(scenario)
    if scheme == "oma":
        beams = together or beams
        policy = replace(policy, pattern=pattern_matrix(beams, beams, scheme), any_entry=False)
        policy = replace(policy, order="listed")
        firsts = range(users if users > beams else 1)
        return [
            TimeSlot(tuple((first + n) % users for n in range(beams)), policy) for first in firsts
        ]
    if scheme == "pnoma" or scenario.pattern.matrix is None:
        pattern = pattern_matrix(beams, users, scheme)
        policy = replace(policy, pattern=pattern, any_entry=scheme == "pdma")
    return [TimeSlot(tuple(range(users)), policy)]


class Channels:
    """Two sets of draws, one for choosing and one for reporting, alike for all schemes and SNRs.

    The snapshots of a file are cut into an earlier and a later half.

    Attributes:
        period: After how many draws those for reporting repeat, if they come from a file.
    """

    def __init__(self, scenario: Scenario) -> None:
        layout, model = layout_of(scenario), model_of(scenario)
        self._seed = scenario.seed
        self.fading = model.fading
        self.period: int | None = None
        self._models = model, model
        if isinstance(model, Snapshots) and model.fading:
            earlier, later = np.array_split(model.snapshots, 2)
            self._models = SpreadSnapshots(earlier), SpreadSnapshots(later)
            self.period = len(later)
        taps = len(model.tap_powers)
        count = _CARRIERS if taps > 1 else 1
        carriers = layout.carriers[(2 * np.arange(count) + 1) * len(layout.data) // (2 * count)]
        self._frequencies = carriers / layout.fft_size

    def draw(self, first: int, count: int, snr_db: float, *, reporting: bool) -> Complex:
        """``[count, carriers, users, rx, tx]``, over the deviation of the noise."""
        rng = np.random.default_rng([self._seed, first, reporting, 3])
        taps = self._models[reporting].draw(rng, count, first)
        return frequency_response(taps, self._frequencies) * 10 ** (snr_db / 20)


@dataclass(frozen=True, eq=False)
class Batch:
    """Those ``draws`` in which the streams have the same ``owners``.

    Attributes:
        channels: ``G F``, ``[draws, carriers, users, rx, beams]``.
        weights: ``M``, ``[draws, carriers, beams, streams]``, at unit radiated power.
    """

    draws: Integer
    owners: Integer
    channels: Complex
    weights: Complex

    def receive(self, user: int, symbols: Complex, rng: np.random.Generator) -> Observation:
        """One user's view of ``[draws, carriers, streams, vectors]``, with the draws end to end."""
        channel, weights, sent = (
            part.reshape(-1, *part.shape[2:])
            for part in (self.channels[:, :, user], self.weights, symbols)
        )
        received = (channel @ weights).astype(np.complex64) @ sent
        noise = rng.standard_normal((*received.shape, 2), dtype=np.float32)
        received += noise.view(np.complex64)[..., 0] * np.float32(0.5**0.5)
        return Observation(received, channel, weights, 1.0)


def batches(channels: Complex, slot: TimeSlot, bits_per_symbol: Sequence[int]) -> Iterator[Batch]:
    """What the policy sends on each draw. ``bits_per_symbol`` is for every user."""
    users = np.array(slot.users)
    plan = feasible_plan(channels[:, :, users], slot.policy_at(bits_per_symbol))
    effective, weights = channels @ plan.beams[:, :, None], plan.carrier_weights
    for owners in np.unique(plan.owners, axis=0):
        draws = np.flatnonzero((plan.owners == owners).all(axis=1))
        yield Batch(draws, users[owners], effective[draws], weights[draws])


def count_codewords(
    channels: Complex,
    slot: TimeSlot,
    bits_per_symbol: Sequence[int],
    rates: Sequence[float],
    symbols: int,
    rng: np.random.Generator,
) -> Integer:
    """Encode, send and decode one block of each stream on each draw.

    Returns:
        ``[2, draws, users]``: the blocks that were sent, and those that arrived whole.
    """
    count, carriers, users = channels.shape[:3]
    counts = np.zeros((2, count, users), dtype=np.int64)
    symbol, carrier = np.divmod(np.arange(symbols), carriers)
    for batch in batches(channels, slot, bits_per_symbol):
        blocks = len(batch.draws)
        rows = carrier + carriers * np.arange(blocks)[:, None]
        elements = rows, np.broadcast_to(symbol, rows.shape)
        grid = np.zeros((blocks, carriers, len(batch.owners), symbol[-1] + 1), dtype=np.complex64)
        codes, data = [], []
        for stream, user in enumerate(batch.owners):
            scrambling = rng.integers(
                2, size=(blocks, symbols * bits_per_symbol[user]), dtype=np.uint8
            )
            code = StreamCode.at_rate(rates[user], bits_per_symbol[user], scrambling)
            codes.append(code)
            data.append(rng.integers(2, size=code.data_shape, dtype=np.uint8))
            grid[:, carrier, stream, symbol] = constellation(code.symbol_bits)[
                code.encode(data[-1])
            ]
        served = np.count_nonzero(batch.weights, axis=(1, 2)) > 0
        for user in slot.users:
            wanted = np.flatnonzero((batch.owners == user) & served.any(axis=0))
            if len(wanted):
                observed = batch.receive(user, grid, rng)
                decoded = decode_streams(observed, elements, codes, wanted, slot.policy.detector)
                right = (np.array(decoded.data) == [data[stream] for stream in wanted]).all(axis=2)
                counts[0, batch.draws, user] = served[:, wanted].sum(axis=1)
                counts[1, batch.draws, user] = (decoded.passed & right).sum(axis=0)
    return counts
