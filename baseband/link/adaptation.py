"""Link adaptation: from a sounding and the acknowledgements so far to a plan with its rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from baseband.arrays import Complex, Mask, Real, squared
from baseband.coding.codewords import data_bits, split_frame
from baseband.coding.mcs import CODE_RATES, CODED_CURVE, LEAST_CODEWORD_BITS, Mcs, best_mcs
from baseband.errors import RunError
from baseband.link.outer_loop import Margins
from baseband.precoding.adaptive.fairness import fair_weights
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import Scheme, measured
from baseband.precoding.plan import TransmitPlan, cancelled_streams, precoder_of, with_streams
from baseband.records import Record
from baseband.scenario.parts import policy_of, scheme_of
from baseband.scenario.schema import Scenario, layout_of, user_weights
from baseband.waveform.layout import PILOT_REPEATS

# A stream that several users must decode has several chances to fail.
_CANCELLING_RISK = 0.98
# With less of the power in streams that it must bear, the margin for sharing barely slows a user.
_SHARING_POWER = 0.25
_FASTEST = (8, float(CODE_RATES[-1]))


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
    """The adaptive transmitter. Call ``plan`` at each sounding, and ``acknowledge`` after frames.

    Args:
        scheme: In place of the scenario's.
        fairness: The exponent of ``fair_weights``, and ``priorities`` each user's factor on them.

    Attributes:
        waiting: ``[users]``, who has data to receive.
        latest: The plan of the sounding that has not yet been settled.
    """

    def __init__(
        self,
        scenario: Scenario,
        history: History | None = None,
        scheme: Scheme | None = None,
        fairness: float = 1.0,
        priorities: Sequence[float] | None = None,
    ) -> None:
        users, self.layout = scenario.array.users, layout_of(scenario)
        self.history = history.model_copy(deep=True) if history else History.new(users)
        self._priorities = np.array(priorities or [1.0] * users)
        self.waiting: Mask = self._priorities > 0
        self._user_weights = user_weights(scenario)
        self._settings, self._fairness = scenario.adaptive, fairness
        self._scheme, self._policy = scheme or scheme_of(scenario), policy_of(scenario)
        pilot_cost = PILOT_REPEATS / (self.layout.symbols + PILOT_REPEATS * self.layout.beams)
        most = self.layout.most_beams if self.layout.tx_ports > 1 else CODED_CURVE.most_streams
        self._curve = replace(CODED_CURVE, pilot_cost=pilot_cost, most_streams=most)
        self._codewords = np.zeros((2, users))
        self.latest: TransmitPlan | None = None

    @property
    def weights(self) -> Real:
        """What a bit to each user is worth now."""
        if self._settings.goal == "sum":
            return self._user_weights * self.waiting
        bits, weights = np.array(self.history.bits, float), np.zeros(len(self.waiting))
        weights[self.waiting] = fair_weights(
            bits[self.waiting], self.history.soundings, self._fairness
        )
        return weights * self._priorities

    def plan(self, channels: Complex, errors: Real) -> TransmitPlan:
        """The plan that promises most, for a batch of one. It may send nothing.

        Args:
            channels: ``[carriers, users, rx, tx]`` over the noise deviation; 0 if not sounded.
            errors: ``[users]``, the variance of their error.
        """
        self.settle()
        objective = self._objective(channels, errors)
        rated = [
            self._rated(plan, objective, errors)
            for plan in self._scheme.propose(objective, self._policy)
        ]
        self.latest = max([(0.0, _silence(channels.shape)), *rated], key=lambda each: each[0])[1]
        return self.latest

    def acknowledge(self, user: int, sent: float, passed: float, bits: int) -> None:
        """Take a user's word that so many of its codewords, with so many bits, passed their CRC."""
        self._codewords[:, user] += sent, sent - passed
        self.history.bits[user] += bits

    def settle(self) -> None:
        """End a sounding, and let the outer loop learn from its acknowledgements."""
        if (plan := self.latest) is None:
            return
        streams = zip(plan.bits_per_symbol[0], plan.code_rates[0], strict=True)
        can_gain = plan.decoders[0, [each != _FASTEST for each in streams]].any(axis=0)
        sent, failed = self._codewords
        blers = np.divide(failed, sent, out=np.full(len(sent), np.nan), where=sent > 0)
        powers = squared(precoder_of(plan)).sum(axis=1).mean(axis=0)
        outcome = blers, powers @ ~plan.decoders[0] > _SHARING_POWER, np.asarray(can_gain)
        self.history.margins = self.history.margins.after(*outcome, self._settings.target_bler)
        self.history.soundings += 1
        self._codewords[:], self.latest = 0, None

    def _objective(self, channels: Complex, errors: Real) -> Objective:
        """The channels as far as they can be trusted at the target's BLER."""
        alone, sharing = 10 ** (np.array(self.history.margins.db) / 10)
        trusted = channels / np.sqrt(alone)[:, None, None]
        # What leaks through the error has an exponential distribution. The margin for sharing is
        # more such leakage, from other streams that have half of the power.
        leakage = -np.log(self._settings.target_bler) * errors
        leakage += (sharing / alone - 1) * (2 + leakage)
        return Objective(trusted, leakage, self.weights, self._curve)

    def _rated(
        self, plan: TransmitPlan, objective: Objective, errors: Real
    ) -> tuple[float, TransmitPlan]:
        """The plan less its streams that can carry nothing, with its rates, after its worth."""
        kept = plan.weights.any(axis=(0, 1, 2)) & self.waiting[plan.owners[0]]
        while kept.any():
            plan = plan if kept.all() else with_streams(plan, kept)
            if (beams := plan.beams.shape[3]) > self.layout.most_beams:
                raise RunError(
                    f"adaptive.scheme = {self._scheme.name} sends on {beams} beams, and a frame "
                    f"has pilots for {self.layout.most_beams}; use fewer, or raise waveform.symbols"
                )
            codewords, symbols = split_frame(self.layout.with_beams(beams).vectors)
            rates, chosen = _chosen(plan, objective, errors, symbols)
            if all(chosen):
                sizes, bits, code_rates = (np.array([each]) for each in zip(*chosen, strict=True))
                worth = codewords * float(objective.weights[plan.owners[0]] @ sizes[0])
                worth *= _CANCELLING_RISK if cancelled_streams(plan).any() else 1
                return worth, replace(plan, bits_per_symbol=bits, code_rates=code_rates)
            kept = np.arange(len(rates)) != np.where([*map(bool, chosen)], np.inf, rates).argmin()
        return 0.0, plan


def _chosen(
    plan: TransmitPlan, objective: Objective, errors: Real, symbols: int
) -> tuple[Real, list[Any]]:
    """Each stream's rate on the curve, and its ``Mcs`` or ``None``."""
    rates, sinrs = measured(plan, objective)
    if plan.bits_per_symbol is not None:
        insisted = zip(plan.bits_per_symbol[0].tolist(), plan.code_rates[0].tolist(), strict=True)
        chosen = [Mcs(data_bits(symbols, *each), *each) for each in insisted]
        return rates, [mcs if mcs.data_bits >= LEAST_CODEWORD_BITS else None for mcs in chosen]
    # A stream may arrive weaker than it seems, by the spread of its estimate.
    precoder = precoder_of(plan)
    arriving = squared(objective.channels @ precoder[:, None]).sum(axis=(0, 2))
    spread = np.sqrt(errors[:, None] / 2 * squared(precoder).sum(axis=(0, 1)) / (arriving + 1e-30))
    if plan.beams.shape[3] == 1:  # then so do all
        weaker = objective.channels / (1 + spread[:, :1, None])
        sinrs = measured(plan, replace(objective, channels=weaker))[1]
    else:  # and those that must be borne while it is cancelled may arrive stronger
        sinrs /= (1 + spread * np.where(cancelled_streams(plan), 2, 1)) ** 2
    return rates, [best_mcs(sinrs[:, who, s], symbols) for s, who in enumerate(plan.decoders[0])]


def _silence(shape: tuple[int, ...]) -> TransmitPlan:
    """A plan with one stream, which has no power."""
    carriers, users, _, tx = shape
    return TransmitPlan(
        np.zeros((1, carriers, tx, 1), complex),
        np.zeros((1, 1, 1, 1), complex),
        np.zeros((1, 1), int),
        np.eye(1, users, dtype=bool)[None],
        *(np.array([[each]]) for each in _FASTEST),
        scale=np.zeros((1, carriers)),
    )
