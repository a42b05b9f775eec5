"""Link adaptation: from a sounding and the acknowledgements so far to a plan with its rates."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from baseband.arrays import Complex, Mask, Real, squared
from baseband.coding.codewords import data_bits, split_frame
from baseband.coding.mcs import CODE_RATES, CODED_CURVE, LEAST_CODEWORD_BITS, Mcs, best_mcs
from baseband.errors import RunError
from baseband.link.goals import goal_weights
from baseband.link.outer_loop import Margins
from baseband.notices import Notice
from baseband.precoding.adaptive.pilots import with_fewest_beams
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import Scheme, measured
from baseband.precoding.plan import (
    TransmitPlan,
    cancelled_streams,
    precoder_of,
    silent_plan,
    with_streams,
)
from baseband.records import Record
from baseband.scenario.parts import policy_of, scheme_of
from baseband.scenario.schema import Scenario, layout_of
from baseband.waveform.layout import PILOT_REPEATS

# A stream that several users must decode has several chances to fail.
_CANCELLING_RISK = 0.98
# A user is sharing when the streams that it does not cancel have more than this share of the power.
_SHARING_POWER = 0.25
_FASTEST_BITS = 8
_FASTEST_RATE = float(CODE_RATES[-1])


class History(Record):
    """All that a transmitter carries from one sounding to the next.

    Attributes:
        bits: The data that each user has acknowledged.
    """

    soundings: int = 0
    margins: Margins
    bits: list[int]

    @classmethod
    def new(cls, users: int) -> Self:
        return cls(margins=Margins.new(users), bits=[0] * users)


class AdaptiveTransmitter:
    """A ``Transmitter`` that chooses users, beams and rates, and learns from acknowledgements.

    Args:
        scheme: In place of the scenario's.
        priorities: Each user's factor on the goal's weights.

    Attributes:
        latest: The plan of the sounding that has not yet been settled.
    """

    chooses_rates = True
    without_sounding = "it was not served after those"

    def __init__(
        self,
        scenario: Scenario,
        history: History | None = None,
        scheme: Scheme | None = None,
        priorities: Sequence[float] | None = None,
    ) -> None:
        users = scenario.array.users
        self.layout = layout_of(scenario)
        self.history = history.model_copy(deep=True) if history else History.new(users)
        self.latest: TransmitPlan | None = None
        self._priorities = np.array(priorities or [1.0] * users)
        self._has_data: Mask = self._priorities > 0
        self._scenario = scenario
        self._settings = scenario.adaptive
        self._scheme = scheme or scheme_of(scenario)
        self._policy = policy_of(scenario)
        pilot_cost = PILOT_REPEATS / (self.layout.symbols + PILOT_REPEATS * self.layout.beams)
        most = self.layout.most_beams if self.layout.tx_ports > 1 else CODED_CURVE.most_streams
        self._curve = replace(CODED_CURVE, pilot_cost=pilot_cost, most_streams=most)
        self._sent = np.zeros(users)
        self._failed = np.zeros(users)
        self._reports: dict[int, list[tuple[Complex, Real]]] = defaultdict(list)

    @property
    def weights(self) -> Real:
        """Each user's weight in the weighted sum rate now."""
        bits, soundings = self.history.bits, self.history.soundings
        return goal_weights(self._scenario, bits, soundings, self._has_data, self._priorities)

    def plan(self, channels: Complex, errors: Real) -> TransmitPlan:
        """The plan with the best weighted goodput. It may send nothing.

        A user whose channel is 0, or whose error is infinite, is left out.
        """
        self.settle()
        sounded = np.isfinite(errors)
        errors = np.where(sounded, errors, 0.0)
        objective = self._objective(channels * sounded[:, None, None], errors)
        best_goodput, best = 0.0, _silence(channels.shape)
        for proposal in self._scheme.propose(objective, self._policy):
            goodput, plan = self._with_rates(proposal, objective, errors)
            if goodput > best_goodput:
                best_goodput, best = goodput, plan
        self.latest = best
        return best

    def acknowledge(self, user: int, sent: float, passed: float, bits: int) -> None:
        self._sent[user] += sent
        self._failed[user] += sent - passed
        self.history.bits[user] += bits

    def report(self, user: int, estimates: Complex, errors: Real) -> None:
        self._reports[user].append((estimates, errors))

    def settle(self) -> None:
        """End a sounding, and let the outer loop learn from its acknowledgements."""
        plan, history = self.latest, self.history
        if plan is None:
            return
        assert plan.bits_per_symbol is not None and plan.code_rates is not None
        decoders = plan.decoders[0]
        fastest = (plan.bits_per_symbol[0] == _FASTEST_BITS) & (plan.code_rates[0] == _FASTEST_RATE)
        can_gain = np.asarray(decoders[~fastest].any(axis=0))
        blers = self._failed / np.where(self._sent > 0, self._sent, np.nan)
        stream_powers = squared(precoder_of(plan)).sum(axis=1).mean(axis=0)
        sharing = stream_powers @ ~decoders > _SHARING_POWER
        history.margins = history.margins.after(
            blers, sharing, can_gain, self._settings.target_bler
        )
        history.soundings += 1
        self._sent[:] = self._failed[:] = 0
        self._reports.clear()
        self.latest = None

    def serve_only(self, users: Collection[int]) -> None:
        self._has_data = np.isin(range(len(self._has_data)), list(users))

    def nulled(self, channels: Complex, plan: TransmitPlan) -> None:
        return None

    def margins_db(self) -> list[float]:
        return self.history.margins.latest_db

    def warnings(self) -> list[Notice]:
        return self.history.margins.warnings()

    def _objective(self, channels: Complex, errors: Real) -> Objective:
        """The channels as far as they can be trusted at the target BLER."""
        alone, sharing = 10 ** (np.array(self.history.margins.db) / 10)
        trusted = channels / np.sqrt(alone)[:, None, None]
        # What leaks through the error has an exponential distribution. The margin for sharing is
        # more such leakage, from other streams that have half of the power.
        leakage = -np.log(self._settings.target_bler) * errors
        leakage += (sharing / alone - 1) * (2 + leakage)
        return Objective(trusted, leakage, self.weights, self._curve)

    def _with_rates(
        self, plan: TransmitPlan, objective: Objective, errors: Real
    ) -> tuple[float, TransmitPlan]:
        """Drop the streams that support no MCS. Return the weighted goodput and the plan."""
        kept = plan.weights.any(axis=(0, 1, 2)) & self._has_data[plan.owners[0]]
        while kept.any():
            if not kept.all():
                plan = with_streams(plan, kept)
            sent = with_fewest_beams(plan)
            codewords, symbols = self._codewords_of(sent)
            rates, chosen = _choose_mcs(sent, objective, errors, symbols)
            if all(chosen):
                sizes, bits, code_rates = (np.array([each]) for each in zip(*chosen, strict=True))
                goodput = codewords * float(objective.weights[plan.owners[0]] @ sizes[0])
                if cancelled_streams(plan).any():
                    goodput *= _CANCELLING_RISK
                return goodput, replace(sent, bits_per_symbol=bits, code_rates=code_rates)
            # Drop one at a time, because its power may be enough for the others.
            unusable = [stream for stream, mcs in enumerate(chosen) if mcs is None]
            weakest = unusable[np.argmin(rates[unusable])]
            kept = np.arange(len(rates)) != weakest
        return 0.0, plan

    def _codewords_of(self, plan: TransmitPlan) -> tuple[int, int]:
        """The codewords of each stream and the symbols of each, after the pilots of the beams."""
        beams = plan.beams.shape[3]
        if beams > self.layout.most_beams:
            raise RunError(
                f"adaptive.scheme = {self._scheme.name} needs {beams} beams, and a frame "
                f"has pilots for {self.layout.most_beams}; use fewer, or raise waveform.symbols"
            )
        return split_frame(self.layout.with_beams(beams).vectors)


def _choose_mcs(
    plan: TransmitPlan, objective: Objective, errors: Real, symbols: int
) -> tuple[Real, list[Mcs | None]]:
    """Each stream's rate on the curve, and its MCS if it supports one."""
    rates, sinrs = measured(plan, objective)
    if plan.bits_per_symbol is not None and plan.code_rates is not None:  # the scheme's own choice
        given = zip(plan.bits_per_symbol[0].tolist(), plan.code_rates[0].tolist(), strict=True)
        chosen = [Mcs(data_bits(symbols, bits, rate), bits, rate) for bits, rate in given]
        return rates, [mcs if mcs.data_bits >= LEAST_CODEWORD_BITS else None for mcs in chosen]
    # A stream may arrive weaker than it seems, by the relative deviation of its estimate.
    precoder = precoder_of(plan)
    arriving = squared(objective.channels @ precoder[:, None]).sum(axis=(0, 2))
    spread = np.sqrt(errors[:, None] / 2 * squared(precoder).sum(axis=(0, 1)) / (arriving + 1e-30))
    if plan.beams.shape[3] == 1:  # on one beam, all streams are weaker together
        weaker = objective.channels / (1 + spread[:, :1, None])
        _, sinrs = measured(plan, replace(objective, channels=weaker))
    else:  # a stream that is cancelled counts twice, since its interference may also be stronger
        sinrs /= (1 + spread * np.where(cancelled_streams(plan), 2, 1)) ** 2
    decoders = enumerate(plan.decoders[0])
    return rates, [best_mcs(sinrs[:, users, stream], symbols) for stream, users in decoders]


def _silence(shape: tuple[int, ...]) -> TransmitPlan:
    """A plan that sends nothing. A frame's description needs an MCS even so."""
    bits, code_rates = np.array([[_FASTEST_BITS]]), np.array([[_FASTEST_RATE]])
    return replace(silent_plan(shape), bits_per_symbol=bits, code_rates=code_rates)
