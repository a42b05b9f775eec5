"""Link adaptation: from a sounding and the acknowledgements so far to a plan with its rates."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from baseband.arrays import Complex, Mask, Real
from baseband.coding.codewords import data_bits, split_frame
from baseband.coding.mcs import CODE_RATES, CODED_CURVE, LEAST_CODEWORD_BITS, Mcs, best_mcs
from baseband.errors import RunError
from baseband.link.csi_age import CsiAge, MeanPower, Reports, age_warnings, lost_shares
from baseband.link.forecast import Belief, Forecast
from baseband.link.goals import goal_weights
from baseband.link.outer_loop import Margins
from baseband.notices import Notice
from baseband.precoding.adaptive.pilots import with_fewest_beams
from baseband.precoding.adaptive.problem import Objective
from baseband.precoding.adaptive.schemes import CANCELLING_RISK, Scheme, measured
from baseband.precoding.plan import TransmitPlan, cancelled_streams, silent_plan, with_streams
from baseband.records import Record
from baseband.scenario.parts import policy_of, receiver_of, scheme_of
from baseband.scenario.schema import Scenario, layout_of
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sharing import BeamPilots, PilotChooser

# A user's CSI age is reset after this many rounds without data, so that the user is tried again.
_IDLE_ROUNDS = 10
_FASTEST_BITS, _FASTEST_RATE = 8, float(CODE_RATES[-1])


class History(Record):
    """The state that a transmitter keeps from one sounding to the next.

    Attributes:
        bits: The data that each user has acknowledged.
        ages: ``None`` for a user without a recent report. An old checkpoint has an empty list.
    """

    soundings: int = 0
    margins: Margins
    bits: list[int]
    powers: list[MeanPower] = Field(default_factory=list)
    ages: list[CsiAge | None] = Field(default_factory=list)

    @classmethod
    def new(cls, users: int) -> Self:
        return cls(margins=Margins.new(users), bits=[0] * users)


class _Option(NamedTuple):
    """A plan with its rates and its pilots, and the weighted data bits of one frame."""

    goodput: float
    plan: TransmitPlan
    pilots: BeamPilots


class AdaptiveTransmitter:
    """A ``Transmitter`` that chooses users, beams and rates, and learns from acknowledgements.

    Args:
        scheme: In place of the scenario's.
        priorities: Each user's factor on the goal's weights.

    Attributes:
        latest: The plan of the sounding that ``settle`` has not yet ended.
        pilots: The pilots of the latest plan, and the receivers' errors that it expects.
    """

    chooses_rates = True
    without_sounding = "it was not served until the next one"

    def __init__(
        self,
        scenario: Scenario,
        history: History | None = None,
        scheme: Scheme | None = None,
        priorities: Sequence[float] | None = None,
    ) -> None:
        users = scenario.array.users
        self.layout = layout_of(scenario)
        self.history = history.model_copy() if history else History.new(users)
        # The records in these lists are replaced and never changed, so they need no copies.
        self.history.bits = list(self.history.bits)
        self.history.powers = list(self.history.powers) or [MeanPower()] * users
        self.history.ages = list(self.history.ages) or [None] * users
        self._lost = lost_shares(self.history.ages)  # each user's 1 − ρ²
        self.latest: TransmitPlan | None = None
        self.pilots: BeamPilots
        self._priorities = np.array(priorities or [1.0] * users)
        self._has_data: Mask = self._priorities > 0
        self._scenario = scenario
        self._target_bler = scenario.adaptive.target_bler
        self._scheme = scheme or scheme_of(scenario)
        self._policy = policy_of(scenario)
        estimator = receiver_of(scenario).estimator if scenario.link.csi == "estimated" else None
        self.chooser = PilotChooser(self.layout, estimator)
        self._sent, self._failed = np.zeros((2, users))
        self._reports: dict[int, Reports] = {}
        self._at_sounding: Belief
        self._mean_powers: Real

    @property
    def weights(self) -> Real:
        """Each user's weight in the weighted sum rate now."""
        bits, soundings = self.history.bits, self.history.soundings
        return goal_weights(self._scenario, bits, soundings, self._has_data, self._priorities)

    @property
    def frame_layout(self) -> FrameLayout:
        return self.pilots.layout

    def plan(self, channels: Complex, errors: Real) -> TransmitPlan:
        """The plan with the best weighted goodput. It may send nothing.

        A user whose channel is 0, or whose error is infinite, is left out.
        """
        self.settle()
        sounded = np.isfinite(errors)
        known = (channels * sounded[:, None, None]).astype(complex)
        forecast = self._forecast(known, np.where(sounded, errors, 0))
        curve = replace(CODED_CURVE, pilot_cost=self.chooser.cost_per_beam(known))
        if self.layout.tx_ports > 1:
            curve = replace(curve, most_streams=min(self.layout.most_beams, curve.most_streams))
        objective = Objective(forecast.channels, forecast.leakage, self.weights, curve)
        proposals = self._scheme.propose(objective, self._policy)
        options = [self._with_rates(each, objective, forecast) for each in proposals]
        useful = [option for option in options if option and option.goodput > 0]
        best = max(useful, key=attrgetter("goodput")) if useful else self._silence(channels.shape)
        _, self.latest, self.pilots = best
        return best.plan

    def acknowledge(self, user: int, sent: float, passed: float, bits: int) -> None:
        self._sent[user] += sent
        self._failed[user] += sent - passed
        self.history.bits[user] += bits

    def report(self, user: int, estimates: Complex, errors: Real) -> None:
        assert self.latest is not None
        if user not in self._reports:
            self._reports[user] = Reports(self._at_sounding, user, self.latest.beams[0])
        self._reports[user].add(estimates, errors)

    def settle(self) -> None:
        """End a sounding, and learn from its reports and acknowledgements."""
        plan, history = self.latest, self.history
        if plan is None:
            return
        assert plan.bits_per_symbol is not None and plan.code_rates is not None
        decoders = plan.decoders[0]
        fastest = (plan.bits_per_symbol[0] == _FASTEST_BITS) & (plan.code_rates[0] == _FASTEST_RATE)
        can_gain = np.asarray(decoders[~fastest].any(axis=0))
        blers = self._failed / np.where(self._sent > 0, self._sent, np.nan)
        assumed_lost = self._lost
        self._learn_ages()
        # If the CSI was much older than assumed, that explains the failures. The margin stays.
        blers[self._lost > 2 * assumed_lost] = np.nan
        history.margins = history.margins.after(blers, can_gain, self._target_bler)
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
        return [*age_warnings(self.history.ages), *self.history.margins.warnings()]

    def _forecast(self, channels: Complex, errors: Real) -> Forecast:
        """What the data frames will see, given this sounding and the history."""
        belief = Belief.at_sounding(channels, errors, self._scenario.array.clusters)
        self._at_sounding = belief
        history, mean_powers = self.history, []
        for user, power in enumerate(belief.powers):
            if power:
                history.powers[user] = history.powers[user].after(power)
            mean_powers.append(history.powers[user].given(power, channels[0, 0].size))
        self._mean_powers = np.array(mean_powers)
        belief = belief.aged(self._lost, self._mean_powers)
        margins = 10 ** (np.array(history.margins.db) / 10)
        rng = np.random.default_rng(history.soundings)
        return Forecast(belief, margins, self._target_bler, rng)

    def _learn_ages(self) -> None:
        history = self.history
        for user, age in enumerate(history.ages):
            if user in self._reports:
                rng = np.random.default_rng([history.soundings, user])
                reports, mean_power = self._reports[user], self._mean_powers[user]
                history.ages[user] = (age or CsiAge()).after(reports, mean_power, rng)
            elif history.margins.idle[user] > _IDLE_ROUNDS * len(history.ages):
                history.ages[user] = None
        self._lost = lost_shares(history.ages)

    def _with_rates(
        self, plan: TransmitPlan, objective: Objective, forecast: Forecast
    ) -> _Option | None:
        """Drop the streams that support no MCS, and choose the rates and pilots of the others."""
        kept = plan.weights.any(axis=(0, 1, 2)) & self._has_data[plan.owners[0]]
        while kept.any():
            if not kept.all():
                plan = with_streams(plan, kept)
            sent = with_fewest_beams(plan)
            pilots = self._pilots_of(sent)
            codewords, symbols = split_frame(pilots.layout.vectors)
            rates, sinrs = measured(sent, objective)
            sinrs = forecast.outage_sinrs(sent, sinrs, pilots.noise)
            chosen = _choose_mcs(sent, sinrs, symbols)
            if all(chosen):
                sizes, bits, code_rates = (np.array([each]) for each in zip(*chosen, strict=True))
                goodput = codewords * float(objective.weights[plan.owners[0]] @ sizes[0])
                if cancelled_streams(plan).any():
                    goodput *= CANCELLING_RISK
                rated = replace(sent, bits_per_symbol=bits, code_rates=code_rates)
                return _Option(goodput, rated, pilots)
            # Drop one at a time, because its power may be enough for the others.
            unusable = [stream for stream, mcs in enumerate(chosen) if mcs is None]
            weakest = unusable[np.argmin(rates[unusable])]
            kept = np.arange(len(rates)) != weakest
        return None

    def _pilots_of(self, plan: TransmitPlan) -> BeamPilots:
        beams = plan.beams.shape[3]
        if beams > self.layout.most_beams:
            raise RunError(
                f"adaptive.scheme = {self._scheme.name} needs {beams} beams, and a frame "
                f"has pilots for {self.layout.most_beams}; use fewer, or raise waveform.symbols"
            )
        return self.chooser.choose(plan, self._at_sounding.sounded)

    def _silence(self, shape: tuple[int, ...]) -> _Option:
        """A plan that sends nothing. A frame's description needs an MCS even so."""
        bits, code_rates = np.array([[_FASTEST_BITS]]), np.array([[_FASTEST_RATE]])
        plan = replace(silent_plan(shape), bits_per_symbol=bits, code_rates=code_rates)
        users = shape[1]
        pilots = BeamPilots(self.layout.with_beams(1), np.zeros((users, 1)), np.ones(users))
        return _Option(0.0, plan, pilots)


def _choose_mcs(plan: TransmitPlan, sinrs: Real, symbols: int) -> list[Mcs | None]:
    """Each stream's MCS at the SINRs ``[carriers, users, streams]``, if it supports one."""
    if plan.bits_per_symbol is not None and plan.code_rates is not None:  # the scheme chose them
        given = zip(plan.bits_per_symbol[0].tolist(), plan.code_rates[0].tolist(), strict=True)
        chosen = [Mcs(data_bits(symbols, bits, rate), bits, rate) for bits, rate in given]
        return [mcs if mcs.data_bits >= LEAST_CODEWORD_BITS else None for mcs in chosen]
    decoders = enumerate(plan.decoders[0])
    return [best_mcs(sinrs[:, users, stream], symbols) for stream, users in decoders]
