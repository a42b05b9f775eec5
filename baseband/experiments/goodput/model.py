"""Each scheme's time slots, and the channels on which they are tried."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.experiments.coded_model import (
    CARRIERS,
    Batch,
    plan_batches,
    sampled_frequencies,
    send_codewords,
)
from baseband.precoding.fixed_ratio import FIXED_RATIO
from baseband.precoding.pattern import pattern_matrix
from baseband.precoding.policy import Policy
from baseband.precoding.shares import checked_shares
from baseband.precoding.transmitter import feasible_plan
from baseband.scenario.parts import model_of, policy_of, transmitter_knowledge
from baseband.scenario.schema import Scenario, layout_of
from hw.emulator.channels import Snapshots, frequency_response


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
        if policy.shares is not None:  # they are for users who share the air, so OMA has equal ones
            policy = replace(policy, power=FIXED_RATIO)
        firsts = range(users if users > beams else 1)
        return [
            TimeSlot(tuple((first + n) % users for n in range(beams)), policy) for first in firsts
        ]
    if scheme == "pnoma" or scenario.pattern.matrix is None:
        pattern = pattern_matrix(beams, users, scheme)
        policy = replace(policy, pattern=pattern, any_entry=scheme == "pdma")
        if policy.shares is not None:
            checked_shares(policy.shares, pattern)
    return [TimeSlot(tuple(range(users)), policy)]


@dataclass(frozen=True, eq=False)
class Draws:
    """``[count, carriers, users, rx, tx]`` over the noise deviation: as it is, and as known."""

    true: Complex
    known: Complex


class Channels:
    """Two sets of draws, one for choosing and one for reporting, alike for all schemes and SNRs.

    The snapshots of a file are cut into an earlier and a later half.

    Attributes:
        period: After how many draws those for reporting repeat, if they come from a file.
    """

    def __init__(self, scenario: Scenario) -> None:
        layout, model = layout_of(scenario), model_of(scenario)
        self._scenario = scenario
        self.fading = model.fading
        self.period: int | None = None
        self._models = model, model
        if isinstance(model, Snapshots) and model.fading:
            half = -(-len(model.snapshots) // 2)
            self._models = model.spread(slice(half)), model.spread(slice(half, None))
            self.period = len(model.snapshots) - half
        self._frequencies = sampled_frequencies(
            layout, CARRIERS if len(model.tap_powers) > 1 else 1
        )

    def draw(self, first: int, count: int, snr_db: float, *, reporting: bool) -> Draws:
        entropy = [self._scenario.seed, first, reporting, 3]
        rng = np.random.default_rng(entropy)
        taps = self._models[reporting].draw(rng, count, first)
        true = frequency_response(taps, self._frequencies) * 10 ** (snr_db / 20)
        return Draws(
            true, transmitter_knowledge(self._scenario, true, entropy, 10 ** (snr_db / 10))
        )


def batches(draws: Draws, slot: TimeSlot, bits_per_symbol: Sequence[int]) -> Iterator[Batch]:
    """What the policy sends on each draw. ``bits_per_symbol`` is for every user."""
    users = np.array(slot.users)
    plan = feasible_plan(draws.known[:, :, users], slot.policy_at(bits_per_symbol))
    return plan_batches(draws.true, plan, users)


def count_codewords(
    draws: Draws,
    slot: TimeSlot,
    bits_per_symbol: Sequence[int],
    rates: Sequence[float],
    symbols: int,
    rng: np.random.Generator,
) -> Integer:
    """``[2, draws, users]``: the codewords that were sent, and those that arrived whole."""
    counts = np.zeros((2, len(draws.true), draws.true.shape[2]), dtype=np.int64)
    for batch in batches(draws, slot, bits_per_symbol):
        sent = send_codewords(batch, bits_per_symbol, rates, symbols, slot.policy.detector, rng)
        counts[:, batch.draws] = sent[:2]
    return counts
