"""A goodput study as a table."""

from baseband.experiments.goodput import GOALS, GoodputResult
from baseband.report.labels import shorten_plugins
from baseband.report.run_table import describe_precoder
from baseband.report.table import Table
from baseband.report.terminal import console, print_line


def describe_goodput(result: GoodputResult) -> list[str]:
    """What was compared, in two lines."""
    scenario = result.scenario
    array, pattern = scenario.array, scenario.pattern
    power = describe_precoder(scenario) + (
        f" (μ = {pattern.mu:g})" if pattern.power == "fixed-ratio" else ""
    )
    return [
        f"{array.users} users, {array.beams} beams, {array.tx_antennas} TX, "
        f"{array.rx_antennas} RX, {power}, "
        f"{scenario.radio.sample_rate_hz / 1e6:g} MS/s, seed {scenario.seed}",
        f"simulated at symbol level on {result.drops} {scenario.channel.model} drops, perfect CSI",
    ]


def goodput_table(result: GoodputResult) -> Table:
    """A row for each SNR, and a column for each goal and scheme, in Mbit/s."""
    cells = {(p.snr_db, p.goal, p.scheme): f"{p.goodput_bps / 1e6:.2f}" for p in result.points}
    schemes = list(dict.fromkeys(point.scheme for point in result.points))
    columns = [(goal, scheme) for goal in GOALS for scheme in schemes]
    rows = [
        [f"{snr_db:g}", *(cells[snr_db, *column] for column in columns)]
        for snr_db in dict.fromkeys(point.snr_db for point in result.points)
    ]
    title = "Goodput in Mbit/s, of all users together and of the worst user"
    return Table(["SNR dB", *(f"{goal}: {scheme}" for goal, scheme in columns)], rows, title=title)


def print_goodput(result: GoodputResult) -> None:
    for line in describe_goodput(result):
        print_line(shorten_plugins(line, [result]))
    console().print(goodput_table(result))
