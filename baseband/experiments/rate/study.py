"""``pdma rate``: the rate study of one scenario, or of each SNR and each cell of a grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from baseband.analysis.rates import jain_fairness
from baseband.arrays import Real
from baseband.errors import InputError
from baseband.experiments.beam_pattern import beam_pattern
from baseband.experiments.rate.point import RatePoint
from baseband.experiments.rate.results import RateFigures, RateResult
from baseband.link.symbol_level.keys import subband_key_uses, symbol_level_key_uses
from baseband.notices import Notice, notice
from baseband.precoding.transmitter import infeasible_error
from baseband.scenario.checks import check_link, check_power
from baseband.scenario.key_use import KeyUse, Usage, design_keys
from baseband.scenario.loading import ScenarioSource, load_scenario
from baseband.scenario.parts import model_of, policy_of
from baseband.scenario.schema import PatternError, Scenario, is_adaptive, uses_pattern, with_values
from baseband.study import grid as grids
from baseband.study.engine import Study, Workers
from baseband.study.grid import Grid, Snrs
from baseband.study.link_study import SNR_IS_SWEPT

OutageRates = str | float | Iterable[float]
MAX_DROPS = 1_000_000


def _key_uses(scenario: Scenario, *, sweeps_snr: bool) -> Iterator[KeyUse]:
    if sweeps_snr:
        yield SNR_IS_SWEPT
    perfect = ["link.csi"] if scenario.link.csi == "perfect" else []
    yield KeyUse(["link.csi", "link.estimator"], "on `pdma rate`, which has perfect CSI", perfect)
    yield KeyUse(
        ["link.modulation", "link.detector", "link.code", "link.code_rate", "adaptive.target_bler"],
        "on `pdma rate`, which assumes Gaussian inputs and ideal codes",
        used=design_keys(scenario),
    )
    yield KeyUse(["adaptive.min_rate_bps"], "on `pdma rate`, which measures no goodput")
    yield KeyUse(
        ["channel.doppler_hz", "channel.speed_kmh", "link.feedback_delay_s"],
        "on `pdma rate`, whose channels do not change in time; use `pdma compare`",
    )
    still = with_values(scenario, {"channel.doppler_hz": 0.0, "channel.speed_kmh": None})
    yield from symbol_level_key_uses(still, "on `pdma rate`, which sends no waveform", coded=False)
    yield from subband_key_uses(scenario)


class RateStudy(Study[RatePoint, RateResult]):
    """A rate study, checked and ready to run. The arguments are those of ``rate_study``."""

    kind = "rate"

    def __init__(
        self,
        source: ScenarioSource,
        drops: int,
        snr_db: Snrs | None,
        grid: Grid | None,
        outage_rate: OutageRates | None,
        overrides: Sequence[str] = (),
    ) -> None:
        snrs_db = [] if snr_db is None else grids.snr_values(snr_db)
        try:
            scenario = load_scenario(source, overrides)
        except PatternError:  # in a grid over adaptive schemes, the pattern need not fit
            scenario = load_scenario(source, ["adaptive.scheme=tdma", *overrides])
            if "adaptive.scheme" not in grids.grid_cells(scenario, grid, 1)[0].settings:
                raise
        cells = grids.grid_cells(scenario, grid, len(snrs_db) or 1)
        grids.check_count("drops", drops, MAX_DROPS)
        self._outage_rate = _parse_outage_rate(outage_rate)
        self._lists_points = bool(snrs_db or cells[0].settings)
        usage = Usage(["adaptive"], partial(_key_uses, sweeps_snr=bool(snrs_db)))
        cells = [replace(cell, scenario=usage.ready(cell.scenario)) for cell in cells]
        grids.check_grid(cells, [usage.unused(cell.scenario) for cell in cells])

        points, by_cell = [], []
        for cell in cells:
            with grids.naming_cell(cell.settings):
                outage_rates = _user_outage_rates(cell.scenario, self._outage_rate)
                if is_adaptive(cell.scenario):
                    check_link(cell.scenario)
                elif policy_of(cell.scenario).power.searches:
                    check_power(policy_of(cell.scenario))
                for each_db in snrs_db or [cell.scenario.channel.snr_db]:
                    points.append(RatePoint(cell, each_db, int(drops), outage_rates))
            by_cell.append((cell, [*usage.warnings(cell.scenario), *_setup_warnings(points[-1])]))

        variants = [point.scenario for point in points]
        identity = [self.kind, max(point.drops for point in points), self._outage_rate]
        stated = variants[0] if len(points) == 1 else scenario
        super().__init__(stated, points, variants, identity, grids.merged_warnings(by_cell))

    def failure(self) -> str | None:
        if all(point.tally.sums["infeasible"].total == point.drops for point in self.points):
            return str(self._first_warnings()["infeasible-drops"])
        return None

    def result(self) -> RateResult:
        points = [point.result() for point in self.points]
        figures: dict[str, Any] = dict.fromkeys(RateFigures.model_fields) | {"users": []}
        if len(points) == 1:
            figures = {name: getattr(points[0], name) for name in figures}
            figures["beam_pattern"] = beam_pattern(self.scenario)
        return RateResult(
            **self.result_fields(self._first_warnings().values()),
            **figures,
            outage_rate=self._outage_rate,
            points=points if self._lists_points else [],
        )

    def _first_warnings(self) -> dict[str, Notice]:
        """The first warning of each kind, by its code. In a sweep it names its point."""
        found: dict[str, Notice] = {}
        for point in self.points:
            at = grids.describe_settings(point.settings | {"snr_db": point.scenario.channel.snr_db})
            for warning in _tally_warnings(point):
                named = warning.prefixed("first at {at}: ", at=at)
                found.setdefault(warning.code, named if len(self.points) > 1 else warning)
        return found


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
        raise InputError("--outage-rate needs fixed rates; leave out adaptive.scheme")
    if isinstance(rate, list) and len(rate) != users:
        raise InputError(
            f"--outage-rate has {len(rate)} rates, and array.users is {users}; give one rate for "
            "all users, or one for each"
        )
    return np.full(users, rate)


def _setup_warnings(point: RatePoint) -> Iterator[Notice]:
    """Ways in which this scenario's figures could be misread."""
    scenario, array = point.scenario, point.scenario.array
    if not scenario.pattern.normalize:
        yield notice(
            "literal-power",
            "with pattern.normalize = false, channel.snr_db is the power into the beams, and not "
            "the radiated power; compare schemes with pattern.normalize = true",
        )
    beams = array.beams // array.clusters
    if array.rx_antennas < beams and array.beams < array.users and not is_adaptive(scenario):
        yield notice(
            "paper-rate-not-achievable",
            "{antennas} RX antenna(s) cannot separate {beams} beams, so the paper's sum rate can "
            "be far from what is achievable; use the delivered rate",
            antennas=array.rx_antennas,
            beams=beams,
        )
    if scenario.channel.model == "file":
        yield notice(
            "snapshots-may-correlate",
            "the {drops} drop(s) come from the {snapshots} snapshot(s) of channel.path; the "
            "intervals are too narrow if snapshots repeat or are correlated",
            drops=point.drops,
            snapshots=model_of(scenario).period,
        )


def _tally_warnings(point: RatePoint) -> Iterator[Notice]:
    scenario, sums, policy = point.scenario, point.tally.sums, policy_of(point.scenario)
    if uses_pattern(scenario) and "min_rate" in policy.power.keys and sums["below_floor"].total:
        yield notice(
            "delivered-below-floor",
            "in {short:.0f} of {drops} drops a user is delivered less than pattern.min_rate, "
            "because C3 bounds the paper's rates and not the delivered rates",
            short=sums["below_floor"].total,
            drops=point.drops,
        )
    if sums["gain_order_rate"].total > 1.05 * sums["delivered_rate"].total:
        text = "the link sends the strongest stream first; weakest user first delivers {rate:.2f}"
        yield notice("better-in-gain-order", text, rate=sums["gain_order_rate"].mean)
    overall = float(jain_fairness(point.user_rates()))
    if point.shares_time and overall > (sums["fairness"].mean or 1) + 0.05:
        text = "the fairness is within a drop; Jain's index of the mean rates is {overall:.2f}"
        yield notice("fairness-within-drop", text, overall=overall)
    if not sums["capacity"].count and scenario.pattern.normalize:
        text = "the capacity would take too long for this array; lower --drops to get it"
        yield notice("capacity-left-out", text)
    if count := sums["infeasible"].total:
        where = f"in {count:.0f} of {point.drops} drops, which count as zero rate"
        error = infeasible_error(policy, where, point.tally.raise_db)
        yield notice("infeasible-drops", "{error}", error=error)


def rate_study(
    scenario: ScenarioSource = "paper-3x5",
    drops: int = 2000,
    *,
    snr_db: Snrs | None = None,
    grid: Grid | None = None,
    outage_rate: OutageRates | None = None,
    progress: Callable[[int, int], None] | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
) -> RateResult:
    """Measure the paper's sum rate, the delivered rate and the capacity, with Gaussian inputs.

    With an ``adaptive.scheme``, both rates are that scheme's achievable rate. ``grid``,
    ``workers``, ``scheduler`` and ``checkpoint`` are as for ``ber_sweep``.

    Args:
        scenario: Anything that ``load_scenario`` takes.
        drops: The number of channels. Points with the same array and channel see the same drops.
        snr_db: Numbers, or a text such as ``"0:30:5"``. By default the scenario's SNR.
        outage_rate: Also find each user's outage probability at this rate in bit/s/Hz. Give one
            rate for all users, or a sequence with one for each.
        progress: Called with the drops done and their total.

    >>> single = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
    >>> result = rate_study(single | {"channel": {"model": "awgn", "snr_db": 0}})
    >>> round(result.delivered_rate, 6)
    1.0
    """
    study = RateStudy(scenario, drops, snr_db, grid, outage_rate)
    return study.complete(Workers(None if scheduler else workers, scheduler), checkpoint, progress)
