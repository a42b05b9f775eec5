"""The results of rate studies as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from baseband.records import Record
from baseband.report.descriptions import describe_antennas, describe_transmitter
from baseband.report.table import INTERVAL, Summary, TextTable, number
from baseband.scenario.schema import is_adaptive

if TYPE_CHECKING:
    from baseband.experiments.paper import PaperResult
    from baseband.experiments.rate.results import RateResult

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
        tables.append(
            TextTable(("user", f"outage at {result.outage_rate:g} bit/s/Hz", INTERVAL), rows)
        )

    channel = result.scenario.channel
    line = (
        f"{describe_transmitter(result.scenario, with_streams=True)}; simulated {channel.model} "
        f"channel at {channel.snr_db:g} dB, {result.drops} drop(s), seed {result.seed}"
    )
    return Summary("Rate study", [line], tables)


def _mean_and_interval(record: Record, name: str, form: str = "z.2f") -> list[str]:
    mean, low, high = (getattr(record, name + end) for end in ("", "_low", "_high"))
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
