"""A comparison of schemes as tables, and as the files of ``--out``."""

from pathlib import Path

from baseband.experiments.compare.results import ComparePoint, CompareResult
from baseband.report.files import write_outputs
from baseband.report.labels import scheme_names, shorten_plugins
from baseband.report.run_table import describe_csi, describe_goal
from baseband.report.table import Table
from baseband.report.terminal import console, number, print_line

FIGURES = ("compare", "utility", "region")


def scheme_labels(result: CompareResult) -> dict[str, str]:
    """The label of each scheme of the result, in their order."""
    schemes = [point.scheme for point in result.points] + [point.scheme for point in result.region]
    return scheme_names(schemes)


def utility_name(result: CompareResult) -> str | None:
    """What the schemes make the most of, if that is not the plain sum."""
    adaptive = result.scenario.adaptive
    if adaptive.goal == "fair":
        return "geometric mean"
    return "weighted sum" if adaptive.weights else None


def describe_comparison(result: CompareResult) -> list[str]:
    """What was compared and on what, in two lines. An emulated result says that it is."""
    scenario, backend = result.scenario, result.backend or {}
    array, channel = scenario.array, f"{scenario.channel.model} channel"
    medium = f"backend {backend.get('name')}"
    if result.level == "symbol":
        medium = f"simulated at symbol level on the {channel}"
    elif backend.get("name") == "emulator":
        medium = f"the waveform on the emulated {channel}"
    elif backend.get("emulated"):
        medium += ", emulated"
    frames = max((point.frames for point in result.points), default=0)
    return [
        f"{array.users} users, {array.tx_antennas} TX, {array.rx_antennas} RX, "
        f"{describe_goal(scenario)}, {describe_csi(scenario)}, "
        f"{scenario.radio.sample_rate_hz / 1e6:g} MS/s, seed {scenario.seed}",
        f"{medium}, {frames} frames for each scheme and SNR",
    ]


def comparison_tables(result: CompareResult) -> list[Table]:
    """The standings, and each user's goodput."""
    utility, standings, users = utility_name(result), [], []
    labels = scheme_labels(result)
    for index, point in enumerate(result.points):
        new = not index or result.points[index - 1].snr_db != point.snr_db
        place = [f"{point.snr_db:g}" * new, labels[point.scheme]]
        half = (
            None if point.goodput_bps_high is None else point.goodput_bps_high - point.goodput_bps
        )
        standings.append(
            [
                *place,
                f"{point.goodput_bps / 1e6:.2f} ± {number(half and half / 1e6, '.2f')}",
                *[f"{point.utility_bps / 1e6:.2f}"] * bool(utility),
                _behind(result, point),
                number(point.fairness, ".2f"),
                f"{point.capacity_share:.0%}",
            ]
        )
        blers = [user.bler for user in point.users if user.bler is not None]
        users.append(
            [
                *place,
                *(f"{user.goodput_bps / 1e6:.2f}" for user in point.users),
                number(max(blers, default=None), ".2f"),
                f"{point.superposed:.0%}",
                f"{point.air_time_s:.2f}",
                f"{point.loop_time_s:.2f}",
            ]
        )
    numbers = [f"user {user + 1}" for user in range(result.scenario.array.users)]
    first = ["sum", *["geo. mean" if utility == "geometric mean" else "weighted"] * bool(utility)]
    headers = ["SNR dB", "scheme", *first, "less the best", "Jain", "of capacity"]
    each = ["SNR dB", "scheme", *numbers, "worst BLER", "SIC", "air s", "real s"]
    return [
        Table(headers, standings, left=2, keys=2, title="Goodput in Mbit/s"),
        Table(each, users, left=2, keys=2, title="Each user's goodput in Mbit/s"),
    ]


def table_note(result: CompareResult) -> str:
    """How to read the tables."""
    return (
        f"± is the 95% interval. The gap to the best is in the "
        f"{utility_name(result) or 'sum'}, paired on the same channels. SIC is the share of "
        "soundings in which a user cancelled another's stream."
    )


def _behind(result: CompareResult, point: ComparePoint) -> str:
    rivals = [each for each in result.points if each.snr_db == point.snr_db]
    best = max(rivals, key=lambda each: each.utility_bps)
    for gap in result.differences:
        if gap.snr_db == point.snr_db and {gap.scheme, gap.baseline} == {point.scheme, best.scheme}:
            half = None if gap.utility_bps_high is None else gap.utility_bps_high - gap.utility_bps
            return f"{-abs(gap.utility_bps) / 1e6:z.2f} ± {number(half and half / 1e6, '.2f')}"
    return "best"


def print_comparison(result: CompareResult) -> None:
    for line in describe_comparison(result):
        print_line(shorten_plugins(line, [result]))
    for grid in comparison_tables(result):
        print_line("")
        console().print(grid)
    print_line(table_note(result))


def write_comparison(result: CompareResult, folder: Path) -> list[Path]:
    """The result, and each figure with its rows."""
    from baseband.report.compare_plots import comparison_figures

    gaps = [dict(gap) for gap in result.differences]
    region = [
        {"scheme": point.scheme, "snr_db": point.snr_db}
        | {f"weight_{n}": value for n, value in enumerate(point.weights, start=1)}
        | {f"goodput_bps_{n}": value for n, value in enumerate(point.goodput_bps, start=1)}
        for point in result.region
    ]
    rows = dict(zip(FIGURES, (result.rows(), gaps or result.rows(), region), strict=True))
    figures = comparison_figures(result).items()
    return write_outputs(result, folder, [(name, rows[name], figure) for name, figure in figures])
