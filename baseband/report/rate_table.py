"""The results of rate studies as tables."""

from baseband.experiments.paper import PaperResult, Scheme
from baseband.experiments.rate.study import RateResult
from baseband.records import Record
from baseband.report.labels import shorten_plugins
from baseband.report.run_table import describe_transmitter
from baseband.report.table import INTERVAL, Table
from baseband.report.terminal import console, number, print_line
from baseband.scenario.schema import is_adaptive, uses_pattern

PAPER_NOTE = (
    "OMA shares time. The first two columns of numbers are on the paper's "
    "unnormalised beams; the rest are what is delivered at equal radiated power."
)

_PAPER_USERS = 6
_TOTAL_HEADERS = ("", "mean", INTERVAL)
_PAPER_HEADERS = (
    "scheme", "power", "paper (11)", "radiated dB", "shared", "independent", "served", "fairness",
)  # fmt: skip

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
SCHEME_NAMES: dict[Scheme, str] = {"oma": "OMA", "pnoma": "power NOMA", "pdma": "PDMA"}


def estimate(record: Record, name: str) -> tuple[float | None, float | None, float | None]:
    """The mean called ``name``, and the ends of its interval."""
    return getattr(record, name), getattr(record, f"{name}_low"), getattr(record, f"{name}_high")


def _cells(record: Record, name: str) -> list[str]:
    mean, low, high = estimate(record, name)
    return [number(mean, "z.2f"), "-" if low is None else f"{low:z.2f} to {high:z.2f}"]


def rate_tables(result: RateResult) -> list[Table]:
    """The totals, and each user's rates."""
    paper, labels = not is_adaptive(result.scenario), dict(_TOTALS)
    if result.weighted_rate is not None:
        labels["capacity"] = "weighted " + labels["capacity"]
    totals = [
        [label, *_cells(result, name)]
        for name, label in labels.items()
        if getattr(result, name) is not None and (paper or name != "sum_rate")
    ]
    users = [
        [
            str(user.user),
            *_cells(user, "sum_rate") * paper,
            *_cells(user, "delivered_rate"),
            f"{user.served:.1%}" if user.served else "not served",
        ]
        for user in result.users
    ]
    headers = [
        "user",
        *["rate (11)", INTERVAL] * paper,
        "delivered",
        INTERVAL,
        "served",
    ]
    tables = [
        Table(_TOTAL_HEADERS, totals, left=1),
        Table(headers, users, title="Each user's rate in bit/s/Hz"),
    ]
    if result.outage_rate is not None:
        rows = [
            [str(u.user), f"{u.outage:.3g}", f"{u.outage_low:.3g} to {u.outage_high:.3g}"]
            for u in result.users
        ]
        tables.append(Table(("user", f"outage at {result.outage_rate:g} bit/s/Hz", INTERVAL), rows))
    return tables


def describe_rate(result: RateResult) -> str:
    """What was studied, in one line."""
    scenario, channel = result.scenario, result.scenario.channel
    streams = f", {scenario.pattern.streams} streams" * uses_pattern(scenario)
    return (
        f"{describe_transmitter(scenario)}{streams}; simulated {channel.model} "
        f"channel at {channel.snr_db:g} dB, {result.drops} drop(s), seed {result.seed}"
    )


def print_rate(result: RateResult) -> None:
    print_line(shorten_plugins(describe_rate(result), [result]))
    for grid in rate_tables(result):
        print_line("")
        console().print(grid)


def _paper_rows(result: PaperResult) -> list[list[str]]:
    points = {
        (point.scheme, point.power, point.reading): point
        for point in result.points
        if point.study == "same-users" and point.users == _PAPER_USERS
    }
    rows = []
    for scheme, power in dict.fromkeys(key[:2] for key in points):
        paper, shared = points[scheme, power, "paper"], points[scheme, power, "shared"]
        independent = points[scheme, power, "independent"]
        rates = (paper.sum_rate, paper.radiated_db, shared.delivered_rate)
        figures = (*rates, independent.delivered_rate, shared.users_served)
        cells = [number(figure, ".1f") for figure in figures]
        rows.append([SCHEME_NAMES[scheme], power, *cells, number(shared.fairness, ".2f")])
    return rows


def paper_table(result: PaperResult) -> Table:
    """Each scheme and policy on the same users. ``PAPER_NOTE`` explains the columns."""
    return Table(_PAPER_HEADERS, _paper_rows(result), left=2, keys=2, title="Rates in bit/s/Hz")


def describe_paper(result: PaperResult) -> str:
    """What ``paper_table`` shows, in one line."""
    return (
        f"{_PAPER_USERS} users on 3 beams at {result.scenario.channel.snr_db:g} dB; "
        + describe_cell(result)
    )


def describe_cell(result: PaperResult) -> str:
    """What all of the paper's studies have in common."""
    array = result.scenario.array
    return (
        f"{array.tx_antennas} TX, {array.rx_antennas} RX, simulated in the paper's cell, "
        f"{result.drops} drop(s) a point, seed {result.seed}"
    )


def print_paper(result: PaperResult) -> None:
    print_line(describe_paper(result))
    console().print(paper_table(result))
    print_line(PAPER_NOTE)
