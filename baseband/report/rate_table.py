"""The results of rate studies as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from baseband.precoding.adaptive.schemes import OFF
from baseband.records import Record
from baseband.report.descriptions import (
    capacity_notes,
    counted,
    describe_antennas,
    describe_goal,
    describe_transmitter,
)
from baseband.report.sweep import Sweep, SweepCurve, estimate, marked, marks_note
from baseband.report.table import INTERVAL, Summary, TextTable, number
from baseband.scenario.schema import Scenario, is_adaptive, uses_pattern

if TYPE_CHECKING:
    from baseband.experiments.paper import PaperResult
    from baseband.experiments.rate.results import RateResult, RateSweepPoint

SCHEME_NAMES = {"oma": "OMA", "pnoma": "power NOMA", "pdma": "PDMA"}
_PAPER_USERS = 6
_TOTALS = {
    "sum_rate": "sum rate (11), bit/s/Hz",
    "delivered_rate": "delivered rate, bit/s/Hz",
    "gain_order_rate": "the same, weakest user decoded first",
    "weighted_rate": "weighted sum, bit/s/Hz",
    "capacity": "capacity (DPC), bit/s/Hz",
    "fairness": "Jain's fairness",
    "users_served": "users served",
    "radiated_db": "radiated power, dB",
}


def user_rates(result: RateResult) -> dict[str, str]:
    """The fields and headers of each user's rates. Equation (11) is for a fixed link only."""
    if is_adaptive(result.scenario):
        return {"delivered_rate": "delivered"}
    return {"sum_rate": "rate (11)", "delivered_rate": "delivered"}


def rate_summary(result: RateResult) -> Summary:
    """The totals, each user's rates, and each user's outage if that was asked for."""
    if len(result.points) > 1:
        return _sweep_summary(result)
    rates = user_rates(result)
    labels = {name: label for name, label in _TOTALS.items() if getattr(result, name) is not None}
    if "sum_rate" not in rates:
        labels.pop("sum_rate", None)
    if "weighted_rate" in labels and "capacity" in labels:
        labels["capacity"] = "weighted " + labels["capacity"]
    totals = [[label, *_mean_and_interval(result, name)] for name, label in labels.items()]

    headers = [header for rate in rates.values() for header in (rate, INTERVAL)]
    users = []
    for user in result.users:
        cells = [cell for name in rates for cell in _mean_and_interval(user, name)]
        served = f"{user.served:.1%}" if user.served else "not served"
        users.append([str(user.user), *cells, served])
    tables = [
        TextTable(("", "mean", INTERVAL), totals, left=1),
        TextTable(["user", *headers, "served"], users, title="Each user's rate in bit/s/Hz"),
    ]
    if result.outage_rate is not None:
        rows = [[str(u.user), *_mean_and_interval(u, "outage", ".3g")] for u in result.users]
        tables.append(TextTable(("user", f"outage at {outage_rates(result)}", INTERVAL), rows))

    channel = result.scenario.channel
    line = (
        f"{describe_transmitter(result.scenario, with_streams=True)}; simulated {channel.model} "
        f"channel at {channel.snr_db:g} dB, {result.drops} drop(s), seed {result.seed}"
    )
    notes = [] if result.capacity is None else capacity_notes(result.scenario)
    return Summary("Rate study", [line], tables, notes)


def outage_rates(result: RateResult) -> str:
    """The rate of all users or of each, with the unit."""
    rates = result.outage_rate if isinstance(result.outage_rate, list) else [result.outage_rate]
    return ", ".join(f"{rate:g}" for rate in rates) + " bit/s/Hz"


def _sweep_summary(result: RateResult) -> Summary:
    """Several curves side by side, and then each curve's totals, its users' rates and outage."""
    sweep = Sweep(result.points, any_key=True)
    tables, notes = [], []
    if any(point.capacity is not None for point in result.points):
        notes += capacity_notes(result.scenario)
    if len(sweep.curves) > 1:
        tables.append(_side_by_side(sweep, total_name(result)))
    for curve in sweep.curves:
        cells = [_totals(result, point) for point in curve.points]
        tables.append(sweep.table(curve.title("Sum rate in bit/s/Hz"), curve.points, cells))
        name = "Each user's delivered rate"
        tables.append(sweep.user_table(curve, name, lambda user: f"{user.delivered_rate:.2f}"))
        if result.outage_rate is not None:
            name = f"Outage at {outage_rates(result)}"
            tables.append(sweep.user_table(curve, name, lambda user: marked(user, "outage")))
    if result.outage_rate is not None:
        marks = (marked(user, "outage") for point in result.points for user in point.users)
        notes.append(f"Outage, {marks_note(marks)} --json gives their ends.")

    varied = "channel.model" in result.points[0].settings
    channel = "channel" if varied else f"{result.scenario.channel.model} channel"
    drops = sorted({point.drops or 0 for point in result.points})
    count = f"{drops[0]} to {drops[-1]}" if len(drops) > 1 else drops[0]
    lines = [
        sweep.common_parts(result.scenario, _transmitter_parts),
        f"simulated {channel}, {count} drop(s) a point",
    ]
    return Summary("Rate study", lines, tables, notes)


def _transmitter_parts(scenario: Scenario) -> list[str]:
    """A description in parts, of which a grid may change some."""
    parts = []
    if is_adaptive(scenario):
        parts += [f"adaptive {scenario.adaptive.scheme}", f"maximising {describe_goal(scenario)}"]
    if uses_pattern(scenario):
        parts += describe_transmitter(scenario, with_streams=True).split(", ")
    else:
        parts += [counted(scenario.array.users, "user"), *describe_antennas(scenario).split(", ")]
    return [*parts, f"seed {scenario.seed}"]


def total_name(result: RateResult) -> str:
    """The field by which a sweep's curves are compared."""
    weighted = all(point.weighted_rate is not None for point in result.points)
    return "weighted_rate" if weighted else "delivered_rate"


def has_paper_rate(result: RateResult, point: RateSweepPoint) -> bool:
    """Equation (11) is for a fixed link only."""
    return point.settings.get("adaptive.scheme", result.scenario.adaptive.scheme) == OFF


def capacities(curve: SweepCurve, name: str) -> tuple[float | None, ...]:
    """Each point's capacity, where that is the limit of the field ``name``."""
    weighted = name == "weighted_rate"
    return tuple(p.capacity if weighted or p.weighted_rate is None else None for p in curve.points)


def _side_by_side(sweep: Sweep, name: str) -> TextTable:
    """A column for each curve, and the capacity if it is the same for all."""
    rows: dict[float, dict[str, str]] = {}
    places = {sweep.x(point): point for point in sweep.points}
    for curve in sweep.curves:
        for point in curve.points:
            rows.setdefault(sweep.x(point), {})[curve.label()] = number(getattr(point, name), ".2f")
    limits = {capacities(curve, name) for curve in sweep.curves}
    if len(limits) == 1:
        for row, capacity in zip(rows.values(), limits.pop(), strict=False):
            row["capacity"] = number(capacity, ".2f")
    title = "Weighted sum" if name == "weighted_rate" else "Delivered sum rate"
    return sweep.table(f"{title} in bit/s/Hz", [places[x] for x in rows], list(rows.values()))


def _totals(result: RateResult, point: RateSweepPoint) -> dict[str, str]:
    delivered, interval = _mean_and_interval(point, "delivered_rate")
    weighted = point.weighted_rate is not None
    return {
        "delivered": delivered,
        INTERVAL: interval,
        "weakest first": number(point.gain_order_rate, ".2f"),
        "rate (11)": number(point.sum_rate if has_paper_rate(result, point) else None, ".2f"),
        "capacity": number(None if weighted else point.capacity, ".2f"),
        "weighted": number(point.weighted_rate, ".2f"),
        "weighted capacity": number(point.capacity if weighted else None, ".2f"),
        "fairness": number(point.fairness, ".2f"),
        "served": number(point.users_served, ".1f"),
        "infeasible drops": number(point.infeasible_drops or None, "d"),
    }


def _mean_and_interval(record: Record, name: str, form: str = "z.2f") -> list[str]:
    mean, low, high = estimate(record, name)
    return [number(mean, form), "-" if low is None else f"{low:{form}} to {high:{form}}"]


def paper_summary(result: PaperResult) -> Summary:
    """Each scheme and policy on the same users."""
    points = {
        (point.scheme, point.power, point.reading): point
        for point in result.points
        if point.study == "same-users" and point.users == _PAPER_USERS
    }
    rows = []
    for scheme, power in dict.fromkeys(key[:2] for key in points):
        paper, shared = points[scheme, power, "paper"], points[scheme, power, "shared"]
        rows.append(
            {
                "scheme": SCHEME_NAMES[scheme],
                "power": power,
                "paper (11)": number(paper.sum_rate, ".1f"),
                "radiated dB": number(paper.radiated_db, ".1f"),
                "shared": number(shared.delivered_rate, ".1f"),
                "independent": number(points[scheme, power, "independent"].delivered_rate, ".1f"),
                "served": number(shared.users_served, ".1f"),
                "fairness": number(shared.fairness, ".2f"),
            }
        )
    table = TextTable.of_rows(rows, left=2, keys=2, title="Rates in bit/s/Hz")
    snr_db = result.scenario.channel.snr_db
    line = f"{_PAPER_USERS} users on 3 beams at {snr_db:g} dB; {describe_cell(result)}"
    note = (
        "OMA shares time. The first two columns of numbers are on the paper's unnormalised beams; "
        "the rest are what is delivered at equal radiated power."
    )
    return Summary("The paper's studies", [line], [table], [note])


def describe_cell(result: PaperResult) -> str:
    """What all of the paper's studies have in common."""
    return (
        f"{describe_antennas(result.scenario)}, simulated in the paper's cell, "
        f"{result.drops} drop(s) a point, seed {result.seed}"
    )
