"""The results of rate studies as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from baseband.precoding.adaptive.schemes import OFF
from baseband.records import Record
from baseband.report import descriptions as words
from baseband.report.intervals import TOO_WIDE, estimate, half_width, rate_interval, too_few_notes
from baseband.report.sweep import Sweep, marked, marks_note
from baseband.report.table import INTERVAL, Summary, TextTable, number, ratio
from baseband.scenario.schema import Scenario, is_adaptive, uses_pattern

if TYPE_CHECKING:
    from baseband.experiments.paper import PaperResult
    from baseband.experiments.rate.results import RateFigures, RateResult

SCHEME_NAMES = {"oma": "OMA", "pnoma": "power NOMA", "pdma": "PDMA"}
_PAPER_USERS = 6
_TOTALS = {
    "sum_rate": "equation (11)",
    "delivered_rate": "delivered",
    "gain_order_rate": "delivered, weakest first",
    "weighted_rate": "weighted sum",
    "capacity": "capacity (DPC)",
    "fairness": "fairness in a drop",
    "users_served": "users served",
    "radiated_db": "radiated dB",
}


def total_labels(result: RateResult, point: RateFigures) -> dict[str, str]:
    """The label of each total that a point has. Equation (11) is only for a fixed pattern."""
    labels = {name: label for name, label in _TOTALS.items() if getattr(point, name) is not None}
    if (
        getattr(point, "settings", {}).get("adaptive.scheme", result.scenario.adaptive.scheme)
        != OFF
    ):
        del labels["sum_rate"]
    if "weighted_rate" in labels and "capacity" in labels:
        labels["capacity"] = "weighted capacity (DPC)"
    return labels


def rate_summary(result: RateResult) -> Summary:
    """The totals, each user's rates, and each user's outage if that was asked for."""
    scenario = result.scenario
    points: list[RateFigures] = [*result.points] or [result]
    if len(points) > 1:
        sweep = Sweep(result.points, any_key=True)
        tables, notes = _sweep_tables(result, sweep)
        setup = sweep.common_parts(scenario, _setup_parts)
    else:
        tables, notes = _point_tables(result), []
        setup = ", ".join([*_setup_parts(scenario), f"SNR {scenario.channel.snr_db:g} dB"])
    if any(point.capacity is not None for point in points):
        notes += words.capacity_notes(scenario)
    drops = ", ".join(map(str, sorted({point.drops or 0 for point in points})))
    lines = [setup, f"simulated with Gaussian inputs, {drops} drop(s) for each point"]
    return Summary("Rate study", lines, tables, notes + too_few_notes(tables, "drops"))


def outage_rates(result: RateResult) -> str:
    """The rate of all users or of each, with the unit."""
    rates = result.outage_rate if isinstance(result.outage_rate, list) else [result.outage_rate]
    return ", ".join(f"{rate:g}" for rate in rates) + " bit/s/Hz"


def _setup_parts(scenario: Scenario) -> list[str]:
    """A description in parts, of which a grid may change some."""
    parts = []
    if is_adaptive(scenario):
        parts += [f"adaptive {scenario.adaptive.scheme}", f"for {words.describe_goal(scenario)}"]
    described = (
        f"{words.counted(scenario.array.users, 'user')}, {words.describe_antennas(scenario)}"
    )
    if uses_pattern(scenario):
        described = words.describe_transmitter(scenario, with_streams=True)
    parts += described.split(", ")
    return [*parts, f"{scenario.channel.model} channel", f"seed {scenario.seed}"]


def _point_tables(result: RateResult) -> list[TextTable]:
    labels = total_labels(result, result)
    totals = [[label, *_mean_and_interval(result, name)] for name, label in labels.items()]
    rates = [name for name in ("sum_rate", "delivered_rate") if name in labels]
    headers = [header for name in rates for header in (labels[name], INTERVAL)]
    users = []
    for user in result.users:
        cells = [cell for name in rates for cell in _mean_and_interval(user, name)]
        users.append(
            [str(user.user), *cells, f"{user.served:.1%}" if user.served else "not served"]
        )
    tables = [
        TextTable(("", "mean", INTERVAL), totals, left=1, title="Sum rate in bit/s/Hz"),
        TextTable(["user", *headers, "served"], users, title="Each user's rate in bit/s/Hz"),
    ]
    if result.outage_rate is not None:
        rows = [
            [str(user.user), ratio(user.outage), rate_interval(*estimate(user, "outage"))]
            for user in result.users
        ]
        tables.append(TextTable(("user", f"outage at {outage_rates(result)}", INTERVAL), rows))
    return tables


def _sweep_tables(result: RateResult, sweep: Sweep) -> tuple[list[TextTable], list[str]]:
    """Each curve's totals, its users' rates and their outage. Also the notes on them."""
    tables = []
    for curve in sweep.curves:
        rows = []
        for point in curve.points:
            row = dict(zip(["delivered", INTERVAL], _mean_and_interval(point), strict=True))
            for name, label in total_labels(result, point).items():
                row[label] = format(getattr(point, name), "z.2f")
            rows.append(row | {"infeasible drops": number(point.infeasible_drops or None, "d")})
        tables.append(sweep.table(curve.title("Sum rate in bit/s/Hz"), curve.points, rows))
        name = "Each user's delivered rate"
        tables.append(sweep.user_table(curve, name, lambda user: f"{user.delivered_rate:.2f}"))
        if result.outage_rate is not None:
            name = f"Outage at {outage_rates(result)}"
            tables.append(sweep.user_table(curve, name, lambda user: marked(user, "outage")))
    if result.outage_rate is None:
        return tables, []
    marks = (marked(user, "outage") for point in result.points for user in point.users)
    return tables, [f"Outage, {marks_note(marks)} --json gives their ends."]


def _mean_and_interval(record: Record, name: str = "delivered_rate") -> list[str]:
    mean, low, high = estimate(record, name)
    # The scale is at least 1, so that a mean near 0 bit/s/Hz or 0 dB keeps a narrow interval.
    if mean is None or half_width(mean, high, max(abs(mean), 1)) == TOO_WIDE:
        return [number(mean, "z.2f"), TOO_WIDE]
    return [f"{mean:z.2f}", f"{low:z.2f} to {high:z.2f}"]


def paper_summary(result: PaperResult) -> Summary:
    """Each scheme and policy on the same users."""
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for point in result.points:
        if point.study != "same-users" or point.users != _PAPER_USERS:
            continue
        names = {"scheme": SCHEME_NAMES[point.scheme], "power": point.power}
        row = rows.setdefault((point.scheme, point.power), names)
        if point.reading == "paper":
            row["equation (11)"] = number(point.sum_rate, ".1f")
            row["radiated dB"] = number(point.radiated_db, ".1f")
        elif point.reading == "shared":
            row["shared streams"] = number(point.delivered_rate, ".1f")
            row["users served"] = number(point.users_served, ".1f")
            row["fairness"] = number(point.fairness, ".2f")
        else:
            row["independent streams"] = number(point.delivered_rate, ".1f")
    table = TextTable.of_rows(rows.values(), left=2, keys=2, title="Sum rate in bit/s/Hz")
    snr_db = result.scenario.channel.snr_db
    line = f"{_PAPER_USERS} users on 3 beams at {snr_db:g} dB; {describe_cell(result)}"
    note = (
        "OMA shares time. Equation (11) and the radiated power are on the paper's unnormalised "
        "beams. The other columns are what is delivered at equal radiated power."
    )
    return Summary("The paper's studies", [line], [table], [note])


def describe_cell(result: PaperResult) -> str:
    """What all of the paper's studies have in common."""
    return (
        f"{words.describe_antennas(result.scenario)}, simulated in the paper's cell, "
        f"{result.drops} drop(s) for each point, seed {result.seed}"
    )
