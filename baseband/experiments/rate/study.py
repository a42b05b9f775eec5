"""The rate study of one scenario."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from baseband.analysis.rates import jain_fairness
from baseband.errors import InputError
from baseband.experiments.beam_pattern import beam_pattern
from baseband.experiments.rate.drops import DEFAULT_DROPS, MAX_DROPS, mean_rates
from baseband.experiments.rate.point import RatePoint
from baseband.experiments.rate.results import RateResult
from baseband.link.symbol_level.keys import subband_key_uses, symbol_level_key_uses
from baseband.notices import Notice, notice
from baseband.precoding.transmitter import infeasible_error
from baseband.scenario.checks import check_link
from baseband.scenario.key_use import KeyUse, Usage, design_keys
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import Scenario, is_adaptive, uses_pattern
from baseband.study.engine import Study, Workers
from baseband.study.grid import check_count

# Jain's index of the mean rates is stated if it is this far above that within a drop.
_FAIRNESS_GAP = 0.05


def _key_uses(scenario: Scenario) -> Iterator[KeyUse]:
    if scenario.link.csi != "perfect":
        yield KeyUse(["link.csi"], "on `pdma rate`, which has perfect CSI")
    yield KeyUse(["link.estimator"], "on `pdma rate`, which has perfect CSI")
    yield KeyUse(
        ["link.modulation", "link.detector", "link.code", "link.code_rate", "adaptive.target_bler"],
        "on `pdma rate`, which assumes Gaussian inputs and ideal codes",
        used=design_keys(scenario),
    )
    yield from symbol_level_key_uses(
        scenario, "on `pdma rate`, which sends no waveform", coded=False
    )
    yield from subband_key_uses(scenario)


USAGE = Usage(["adaptive"], _key_uses)


class RateStudy(Study[RatePoint, RateResult]):
    """A rate study, checked and ready to run. The arguments are those of ``rate_study``."""

    kind = "rate"

    def __init__(self, scenario: Scenario, drops: int, outage_rate: float | None) -> None:
        scenario = USAGE.ready(scenario)
        check_count("drops", drops, MAX_DROPS)
        if outage_rate is not None and not 0 < outage_rate < np.inf:
            raise InputError(f"--outage-rate is {outage_rate}; give a rate above 0, in bit/s/Hz")
        policy = policy_of(scenario)
        if is_adaptive(scenario):
            if outage_rate is not None:
                raise InputError(
                    "--outage-rate is for fixed rates, and adaptive.scheme adapts; give one"
                )
            check_link(scenario)
        elif policy.power.searches:
            policy.power.check(policy)
        self._outage_rate = None if outage_rate is None else float(outage_rate)
        self._point = point = RatePoint(scenario, int(drops), self._outage_rate)
        warnings = [*USAGE.warnings(scenario), *_setup_warnings(point)]
        identity = [self.kind, point.drops, self._outage_rate]
        super().__init__(scenario, [point], [scenario], identity, warnings)

    def failure(self) -> str | None:
        point = self._point
        if point.tally.sums["infeasible"].total == point.drops:
            return str(_infeasible_warning(point))
        return None

    def result(self) -> RateResult:
        point, scenario = self._point, self.scenario
        sums, users = point.tally.sums, scenario.array.users
        fields: dict[str, Any] = mean_rates(sums, users, exact=point.exact)
        fields |= sums.fields("capacity", exact=point.exact)
        fields |= sums.fields("weighted_rate", exact=point.exact)
        if sums["infeasible"].total and point.tally.raise_db < np.inf:
            fields["needed_snr_db"] = round(scenario.channel.snr_db + point.tally.raise_db, 9)
        return RateResult(
            **self.result_fields(_figure_warnings(point)),
            **fields,
            drops=point.drops,
            outage_rate=self._outage_rate,
            beam_pattern=beam_pattern(scenario),
            users=[point.user_result(user) for user in range(users)],
        )


def rate_study(
    scenario: ScenarioSource = "paper-3x5",
    drops: int = DEFAULT_DROPS,
    *,
    outage_rate: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
) -> RateResult:
    """The paper's sum rate and the delivered rate, with perfect CSI and ``P_sum`` from the SNR.

    With an ``adaptive.scheme``, both are that scheme's achievable rate.

    Args:
        drops: Channels to average over. Each snapshot of a file is used at most once, unless a
            fair scheme needs more drops to share out its time.
        outage_rate: A rate for each user in bit/s/Hz, at which to find its outage probability.
        progress: Called with the drops done and their total.
        workers: Local processes; ``None`` is one for each core.
        scheduler: With ``checkpoint``, as for ``ber_sweep``.

    >>> single = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
    >>> result = rate_study(single | {"channel": {"model": "awgn", "snr_db": 0}})
    >>> round(result.delivered_rate, 6)
    1.0
    """
    study = RateStudy(load_scenario(scenario), drops, outage_rate)
    return study.complete(Workers(None if scheduler else workers, scheduler), checkpoint, progress)


def _setup_warnings(point: RatePoint) -> Iterator[Notice]:
    """Ways in which this scenario's figures could be misread."""
    scenario, array = point.scenario, point.scenario.array
    if not scenario.pattern.normalize:
        yield notice(
            "literal-power",
            "pattern.normalize = false: channel.snr_db is the power into the beams, not what the "
            "array radiates; compare schemes with pattern.normalize = true",
        )
    if array.rx_antennas < array.beams < array.users and not is_adaptive(scenario):
        yield notice(
            "paper-rate-not-achievable",
            "{antennas} RX antenna(s) cannot separate {beams} beams, and equation (8) counts each "
            "other beam at unit power, so the paper's sum rate can be far from what is "
            "achievable; go by the delivered rate",
            antennas=array.rx_antennas,
            beams=array.beams,
        )
    snapshots = model_of(scenario).period if scenario.channel.model == "file" else None
    if snapshots and point.drops <= snapshots:
        yield notice(
            "snapshots-may-correlate",
            "the means are over {drops} of the {snapshots} snapshot(s) of channel.path, each used "
            "once; the intervals are too narrow if the snapshots are not independent",
            drops=point.drops,
            snapshots=snapshots,
        )
    elif snapshots:
        yield notice(
            "snapshots-repeat",
            "the {drops} drops repeat the {snapshots} snapshot(s) of channel.path, so the means "
            "and their intervals hold for those alone",
            drops=point.drops,
            snapshots=snapshots,
        )


def _figure_warnings(point: RatePoint) -> Iterator[Notice]:
    scenario, sums = point.scenario, point.tally.sums
    has_floors = uses_pattern(scenario) and "min_rate" in policy_of(scenario).power.keys
    if has_floors and sums["below_floor"].total:
        yield notice(
            "delivered-below-floor",
            "C3 bounds the paper's rates, not the delivered ones: in {short:.0f} of {drops} drops "
            "some user is delivered less than pattern.min_rate",
            short=sums["below_floor"].total,
            drops=point.drops,
        )
    if sums["gain_order_rate"].total > 1.05 * sums["delivered_rate"].total:
        yield notice(
            "better-in-gain-order",
            "the delivered rate is for streams in the link's order, strongest first, as uncoded "
            "SIC needs; codewords decoded weakest user first deliver {rate:.2f}",
            rate=sums["gain_order_rate"].mean,
        )
    if point.fair:
        overall = float(jain_fairness(point.user_rates()))
        if overall > (sums["fairness"].mean or 1) + _FAIRNESS_GAP:
            yield notice(
                "fairness-within-drop",
                "the fairness is Jain's index within a drop, and this scheme shares out its time "
                "over many; that of the users' mean rates is {overall:.2f}",
                overall=overall,
            )
    if not sums["capacity"].count and scenario.pattern.normalize:
        yield notice(
            "capacity-left-out",
            "the capacity of so large an array is left out; lower --drops to have it",
        )
    if sums["infeasible"].total:
        yield _infeasible_warning(point)


def _infeasible_warning(point: RatePoint) -> Notice:
    count = point.tally.sums["infeasible"].total
    where = f"in {count:.0f} of {point.drops} drops, which count as zero rate"
    error = infeasible_error(policy_of(point.scenario), where, point.tally.raise_db)
    return notice("infeasible-drops", "{error}", error=error)
