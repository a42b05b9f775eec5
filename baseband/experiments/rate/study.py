"""The rate study of one scenario."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from baseband.analysis.intervals import clopper_pearson
from baseband.analysis.rates import jain_fairness, outages
from baseband.arrays import Real
from baseband.errors import InputError
from baseband.experiments.beam_pattern import BeamPattern, beam_pattern
from baseband.experiments.rate.adaptive import AdaptiveRates, drop_capacities
from baseband.experiments.rate.drop_rates import DropRates, joined, plan_rates
from baseband.experiments.rate.drops import (
    DEFAULT_DROPS,
    MeanRates,
    channel_batches,
    check_count,
    mean_fields,
    mean_rates,
    total_power_of,
)
from baseband.experiments.results import Result, Row
from baseband.precoding.transmitter import infeasible_error, plan_transmission, sufficient_raise_db
from baseband.records import Record
from baseband.scenario.checks import check_link
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.parts import model_of, policy_of, transmitter_knowledge
from baseband.scenario.plugins import plugin_records
from baseband.scenario.schema import Scenario, is_adaptive, sum_weights, uses_pattern
from baseband.scenario.usage import ready_for, setting_warnings
from hw.channels.models import spread_out

# `min-ber` searches for each drop, so it goes in small steps that a progress bar can follow.
_SEARCH_BATCH = 20
# Fairness may need time sharing, so a few channels come round again for about so many drops.
_FAIR_DROPS = 200
# Jain's index of the mean rates is stated if it is this far above that within a drop.
_FAIRNESS_GAP = 0.05


class UserRate(Record):
    """One user's means over drops, with the ends of their 95% intervals.

    Attributes:
        user: Counted from 1.
        sum_rate: The user's terms of equation (11), summed over the beams.
        served: The share of drops in which the user gets power.
        outage: The share in which it cannot be given the ``outage_rate`` that all are sent at.
    """

    user: int
    sum_rate: float
    sum_rate_low: float | None
    sum_rate_high: float | None
    delivered_rate: float
    delivered_rate_low: float | None
    delivered_rate_high: float | None
    served: float
    outage: float | None = None
    outage_low: float | None = None
    outage_high: float | None = None


class RateResult(MeanRates, Result):
    """The outcome of ``rate_study``.

    Attributes:
        needed_snr_db: A ``channel.snr_db`` that makes the infeasible drops feasible. ``None`` if
            there are none, or if no power would do.
        capacity: The most that any scheme could deliver on these drops, by dirty-paper coding.
            With ``adaptive.weights`` it is the most that ``weighted_rate`` could be.
        weighted_rate: The delivered rates' sum with those weights.
    """

    kind: Literal["rate"] = "rate"
    drops: int
    needed_snr_db: float | None = None
    capacity: float | None = None
    capacity_low: float | None = None
    capacity_high: float | None = None
    weighted_rate: float | None = None
    weighted_rate_low: float | None = None
    weighted_rate_high: float | None = None
    outage_rate: float | None = None
    beam_pattern: BeamPattern | None = None
    users: list[UserRate]

    def rows(self) -> list[Row]:
        """One for each user."""
        return [{"snr_db": self.scenario.channel.snr_db, **dict(user)} for user in self.users]


def rate_study(
    scenario: ScenarioSource = "paper-3x5",
    drops: int = DEFAULT_DROPS,
    *,
    outage_rate: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> RateResult:
    """The paper's sum rate and the delivered rate, with perfect CSI and ``P_sum`` from the SNR.

    With an ``adaptive.scheme``, both are that scheme's achievable rate.

    Args:
        drops: Channels to average over. Each snapshot of a file is used at most once, unless a
            fair scheme needs more drops to share out its time.
        outage_rate: A rate for each user in bit/s/Hz, at which to find its outage probability.
        progress: Called with the drops done and their total.

    >>> single = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
    >>> result = rate_study(single | {"channel": {"model": "awgn", "snr_db": 0}})
    >>> round(result.delivered_rate, 6)
    1.0
    """
    scenario = ready_for(load_scenario(scenario), "rate")
    check_count("drops", drops)
    if outage_rate is not None and not 0 < outage_rate < np.inf:
        raise InputError(f"--outage-rate is {outage_rate}; give a rate above 0, in bit/s/Hz")
    policy, power = policy_of(scenario), total_power_of(scenario)
    adaptive = AdaptiveRates(scenario, power) if is_adaptive(scenario) else None
    if adaptive and outage_rate is not None:
        raise InputError("--outage-rate is for fixed rates, and adaptive.scheme adapts; give one")
    if adaptive:
        check_link(scenario)
    elif policy.power.searches:
        policy.power.check(policy)
    model = model_of(scenario)
    if model.fading or scenario.link.csi_error_db is None:  # an error is new in every drop
        passes = 1
        if adaptive and model.period and scenario.adaptive.goal == "fair":
            passes = -(-_FAIR_DROPS // model.period)
        drops = min(drops, (model.period or drops) * passes)
    model = spread_out(model) if drops < (model.period or 0) else model

    batches: list[DropRates] = []
    limits: list[Real] = []
    done, raise_db, in_outage = 0, 0.0, np.zeros(scenario.array.users)
    for batch in channel_batches(scenario, model, drops):
        step = _SEARCH_BATCH if policy.power.searches or adaptive else len(batch)
        for first in range(0, len(batch), step):
            channels = batch[first : first + step] * np.sqrt(power)
            gain = power * (1 if scenario.pattern.normalize else model.paper_gain)
            known = transmitter_knowledge(scenario, channels, [scenario.seed, done], gain)
            limits.append(drop_capacities(scenario, channels, done, drops))
            if adaptive:
                batches.append(adaptive.on(channels, known))
            else:
                plan = plan_transmission(known, policy)
                if not plan.feasible.all():
                    raise_db = sufficient_raise_db(known[~plan.feasible], policy, raise_db)
                batches.append(plan_rates(channels, plan, policy, power))
            if outage_rate is not None:
                sent = channels @ plan.beams[:, :, None], plan.carrier_weights, plan.owners
                in_outage += outages(*sent, outage_rate).sum(axis=0)
            done += len(channels)
            if progress:
                progress(done, drops)
    exact = not model.fading and scenario.link.csi_error_db is None
    result = _result(scenario, joined(batches), np.concatenate(limits), raise_db, exact=exact)
    result.outage_rate, result.beam_pattern = outage_rate, beam_pattern(scenario)
    for user, count in zip(result.users, in_outage if outage_rate else (), strict=False):
        user.outage = float(count / drops)
        ends = (user.outage, user.outage) if exact else clopper_pearson(count, drops)
        user.outage_low, user.outage_high = ends
    return result


def _result(
    scenario: Scenario, rates: DropRates, limits: Real, raise_db: float, *, exact: bool
) -> RateResult:
    means, drops = mean_rates(rates, exact=exact), len(rates.feasible)
    warnings, needed_snr_db = _warnings(scenario, drops), None
    short = (rates.delivered < scenario.pattern.min_rate * (1 - 1e-6)).any(axis=1) & rates.feasible
    if "min_rate" in policy_of(scenario).power.keys and uses_pattern(scenario) and short.any():
        warnings.append(
            f"C3 bounds the paper's rates, not the delivered ones: in {short.sum()} of {drops} "
            "drops some user is delivered less than pattern.min_rate"
        )
    if (means.gain_order_rate or 0) > 1.05 * means.delivered_rate:
        warnings.append(
            "the delivered rate is for streams in the link's order, strongest first, as uncoded "
            f"SIC needs; codewords decoded weakest user first deliver {means.gain_order_rate:.2f}"
        )
    if is_adaptive(scenario) and scenario.adaptive.goal == "fair":
        overall = float(jain_fairness(rates.delivered.mean(axis=0)))
        if overall > (means.fairness or 1) + _FAIRNESS_GAP:
            warnings.append(
                "the fairness is Jain's index within a drop, and this scheme shares out its time "
                f"over many; that of the users' mean rates is {overall:.2f}"
            )
    if np.isnan(limits).all() and scenario.pattern.normalize:
        warnings.append("the capacity of so large an array is left out; lower --drops to have it")
    if means.infeasible_drops:  # last, since the command makes it its error if no drop is feasible
        where = f"in {means.infeasible_drops} of {drops} drops, which count as zero rate"
        warnings.append(str(infeasible_error(policy_of(scenario), where, raise_db)))
        if raise_db < float("inf"):
            needed_snr_db = round(scenario.channel.snr_db + raise_db, 9)
    bounds: dict[str, Any] = mean_fields("capacity", limits, exact=exact)
    if (weights := sum_weights(scenario)) is not None:
        bounds |= mean_fields("weighted_rate", rates.delivered @ weights, exact=exact)
    users = [
        UserRate.model_validate(
            mean_fields("sum_rate", rates.paper[:, user], exact=exact)
            | mean_fields("delivered_rate", rates.delivered[:, user], exact=exact)
            | {"user": user + 1, "served": float(rates.served[:, user].mean())}
        )
        for user in range(scenario.array.users)
    ]
    return RateResult(
        seed=scenario.seed,
        scenario=scenario,
        plugins=plugin_records(scenario),
        warnings=warnings,
        drops=drops,
        needed_snr_db=needed_snr_db,
        users=users,
        **means.model_dump(),
        **bounds,
    )


def _warnings(scenario: Scenario, drops: int) -> list[str]:
    """Ways in which this scenario's figures could be misread."""
    array, pattern, found = scenario.array, scenario.pattern, setting_warnings(scenario, "rate")
    if not pattern.normalize:
        found.append(
            "pattern.normalize = false: channel.snr_db is the power into the beams, not what the "
            "array radiates; compare schemes with pattern.normalize = true"
        )
    if array.rx_antennas < array.beams < array.users and not is_adaptive(scenario):
        found.append(
            f"{array.rx_antennas} RX antenna(s) cannot separate {array.beams} beams, and "
            "equation (8) counts each other beam at unit power, so the paper's sum rate can be far "
            "from what is achievable; go by the delivered rate"
        )
    snapshots = model_of(scenario).period if scenario.channel.model == "file" else None
    if snapshots and drops <= snapshots:
        found.append(
            f"the means are over {drops} of the {snapshots} snapshot(s) of channel.path, each used "
            "once; the intervals are too narrow if the snapshots are not independent"
        )
    elif snapshots:
        found.append(
            f"the {drops} drops repeat the {snapshots} snapshot(s) of channel.path, so the means "
            "and their intervals hold for those alone"
        )
    return found
