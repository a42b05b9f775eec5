"""``pdma rate``: the rate study of one scenario, or of each SNR and each cell of a grid."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from baseband.analysis.rates import jain_fairness
from baseband.arrays import Real
from baseband.errors import InputError
from baseband.experiments.beam_pattern import beam_pattern
from baseband.experiments.rate.drops import DEFAULT_DROPS, MAX_DROPS
from baseband.experiments.rate.point import RatePoint
from baseband.experiments.rate.results import RateFigures, RateResult
from baseband.link.symbol_level.keys import subband_key_uses, symbol_level_key_uses
from baseband.notices import Notice, notice
from baseband.precoding.transmitter import infeasible_error
from baseband.scenario.checks import check_link, check_power
from baseband.scenario.key_use import KeyUse, Usage, design_keys
from baseband.scenario.loading import PatternError, ScenarioSource, load_scenario
from baseband.scenario.parts import model_of, policy_of, scheme_of
from baseband.scenario.schema import Scenario, is_adaptive, uses_pattern, with_values
from baseband.study.engine import Study, Workers
from baseband.study.grid import (
    Grid,
    GridCell,
    Snrs,
    check_count,
    check_grid,
    describe_settings,
    grid_cells,
    merged_warnings,
    naming_cell,
    snr_values,
)
from baseband.study.link_study import SNR_IS_SWEPT

OutageRates = str | float | Iterable[float]

# Jain's index of the mean rates is stated if it is this far above that within a drop.
_FAIRNESS_GAP = 0.05


@dataclass(frozen=True, kw_only=True)
class RateOptions:
    """What a rate study measures. The fields are as for ``rate_study``."""

    drops: int
    snr_db: Snrs | None
    grid: Grid | None
    outage_rate: OutageRates | None


def _key_uses(scenario: Scenario, *, sweeps_snr: bool) -> Iterator[KeyUse]:
    if sweeps_snr:
        yield SNR_IS_SWEPT
    if scenario.link.csi != "perfect":
        yield KeyUse(["link.csi"], "on `pdma rate`, which has perfect CSI")
    yield KeyUse(["link.estimator"], "on `pdma rate`, which has perfect CSI")
    yield KeyUse(
        ["link.modulation", "link.detector", "link.code", "link.code_rate", "adaptive.target_bler"],
        "on `pdma rate`, which assumes Gaussian inputs and ideal codes",
        used=design_keys(scenario),
    )
    yield KeyUse(["adaptive.min_rate_bps"], "on `pdma rate`, which measures no goodput")
    yield KeyUse(
        ["channel.doppler_hz", "channel.speed_kmh", "link.feedback_delay_s"],
        "on `pdma rate`, whose channels stand still; use `pdma compare`",
    )
    still = with_values(scenario, {"channel.doppler_hz": 0.0, "channel.speed_kmh": None})
    yield from symbol_level_key_uses(still, "on `pdma rate`, which sends no waveform", coded=False)
    yield from subband_key_uses(scenario)


class RateStudy(Study[RatePoint, RateResult]):
    """A rate study, checked and ready to run."""

    kind = "rate"

    def __init__(
        self, source: ScenarioSource, options: RateOptions, overrides: Sequence[str] = ()
    ) -> None:
        snrs_db = [] if options.snr_db is None else snr_values(options.snr_db)
        scenario, cells = _base_and_cells(source, overrides, options.grid, len(snrs_db) or 1)
        check_count("drops", options.drops, MAX_DROPS)
        self._outage_rate = _parse_outage_rate(options.outage_rate)
        self._lists_points = bool(snrs_db or cells[0].settings)
        usage = Usage(["adaptive"], partial(_key_uses, sweeps_snr=bool(snrs_db)))
        cells = [replace(cell, scenario=usage.ready(cell.scenario)) for cell in cells]
        check_grid(cells, [usage.unused(cell.scenario) for cell in cells])

        points, by_cell = [], []
        for cell in cells:
            with naming_cell(cell.settings):
                outage_rates = _user_outage_rates(cell.scenario, self._outage_rate)
                _check_transmitter(cell.scenario)
                for snr_db in snrs_db or [cell.scenario.channel.snr_db]:
                    points.append(RatePoint(cell, snr_db, int(options.drops), outage_rates))
            by_cell.append((cell, [*usage.warnings(cell.scenario), *_setup_warnings(points[-1])]))

        variants = [point.scenario for point in points]
        identity = [self.kind, max(point.drops for point in points), self._outage_rate]
        stated = variants[0] if len(points) == 1 else scenario
        super().__init__(stated, points, variants, identity, merged_warnings(by_cell))

    def failure(self) -> str | None:
        if all(point.tally.sums["infeasible"].total == point.drops for point in self.points):
            (warning,) = _point_warnings(self.points, _infeasible_warnings)
            return str(warning)
        return None

    def result(self) -> RateResult:
        points = [point.result() for point in self.points]
        if len(points) == 1:
            figures = {name: getattr(points[0], name) for name in RateFigures.model_fields}
            figures["beam_pattern"] = beam_pattern(self.scenario)
        else:
            figures = dict.fromkeys(RateFigures.model_fields) | {"users": []}
        return RateResult(
            **self.result_fields(_point_warnings(self.points, _figure_warnings)),
            **figures,
            outage_rate=self._outage_rate,
            points=points if self._lists_points else [],
        )


def _base_and_cells(
    source: ScenarioSource, overrides: Sequence[str], grid: Grid | None, snrs: int
) -> tuple[Scenario, list[GridCell]]:
    """The scenario and its grid. In a grid over adaptive schemes, its own pattern need not fit."""
    try:
        scenario = load_scenario(source, overrides)
    except PatternError:
        scenario = load_scenario(source, ["adaptive.scheme=tdma", *overrides])
        cells = grid_cells(scenario, grid, snrs)
        if "adaptive.scheme" not in cells[0].settings:
            raise
        return scenario, cells
    return scenario, grid_cells(scenario, grid, snrs)


def _check_transmitter(scenario: Scenario) -> None:
    policy = policy_of(scenario)
    if is_adaptive(scenario):
        check_link(scenario)
        scheme_of(scenario)
    elif policy.power.searches:
        check_power(policy)


def _parse_outage_rate(given: OutageRates | None) -> float | list[float] | None:
    """One rate for all users, or a list with each user's rate."""
    if given is None:
        return None
    items = given.split(",") if isinstance(given, str) else given
    try:
        rates = [float(item) for item in items] if isinstance(items, Iterable) else [float(items)]
    except (ValueError, TypeError):
        rates = []
    if not rates or not all(0 < rate < np.inf for rate in rates):
        raise InputError(
            f"--outage-rate is {given}; give a rate above 0, in bit/s/Hz, or one for each user, "
            "as in 1,2"
        )
    return rates[0] if len(rates) == 1 else rates


def _user_outage_rates(scenario: Scenario, rate: float | list[float] | None) -> Real | None:
    if rate is None:
        return None
    users = scenario.array.users
    if is_adaptive(scenario):
        raise InputError("--outage-rate is for fixed rates, and adaptive.scheme adapts; give one")
    if isinstance(rate, list) and len(rate) != users:
        raise InputError(
            f"--outage-rate has {len(rate)} rates, and array.users is {users}; give one rate for "
            "all users, or one for each"
        )
    return np.full(users, rate)


def rate_study(
    scenario: ScenarioSource = "paper-3x5",
    drops: int = DEFAULT_DROPS,
    *,
    snr_db: Snrs | None = None,
    grid: Grid | None = None,
    outage_rate: OutageRates | None = None,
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
        snr_db: With ``grid``, as for ``ber_sweep``; by default the scenario's SNR. With either, the
            result has ``points``. Points with the same array and channel see the same drops.
        outage_rate: The rate in bit/s/Hz at which to find each user's outage probability. Give one
            for all users, or a sequence with one for each.
        progress: Called with the drops done and their total.
        workers: Local processes; ``None`` is one for each core.
        scheduler: With ``checkpoint``, as for ``ber_sweep``.

    >>> single = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
    >>> result = rate_study(single | {"channel": {"model": "awgn", "snr_db": 0}})
    >>> round(result.delivered_rate, 6)
    1.0
    """
    options = RateOptions(drops=drops, snr_db=snr_db, grid=grid, outage_rate=outage_rate)
    study = RateStudy(scenario, options)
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
    beams = array.beams // array.clusters
    if array.rx_antennas < beams and array.beams < array.users and not is_adaptive(scenario):
        yield notice(
            "paper-rate-not-achievable",
            "{antennas} RX antenna(s) cannot separate {beams} beams, and equation (8) counts each "
            "other beam at unit power, so the paper's sum rate can be far from what is "
            "achievable; go by the delivered rate",
            antennas=array.rx_antennas,
            beams=beams,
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


def _point_warnings(
    points: Sequence[RatePoint], warnings_of: Callable[[RatePoint], Iterable[Notice]]
) -> Iterator[Notice]:
    """The first warning of each kind. It names its point, unless every point has the very same."""
    kinds = defaultdict(list)
    for point in points:
        for warning in warnings_of(point):
            kinds[warning.code].append((point, warning))
    for found in kinds.values():
        point, first = found[0]
        if [warning for _, warning in found] == [first] * len(points):
            yield first
            continue
        place = f"{point.scenario.channel.snr_db:g} dB"
        if point.settings:
            place += f" with {describe_settings(point.settings)}"
        if len(found) > 1:
            place += f" (the first of {len(found)} such points)"
        yield first.prefixed("at {place}: ", place=place)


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
    yield from _infeasible_warnings(point)


def _infeasible_warnings(point: RatePoint) -> Iterator[Notice]:
    if count := point.tally.sums["infeasible"].total:
        where = f"in {count:.0f} of {point.drops} drops, which count as zero rate"
        error = infeasible_error(policy_of(point.scenario), where, point.tally.raise_db)
        yield notice("infeasible-drops", "{error}", error=error)
