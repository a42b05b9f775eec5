"""A comparison of schemes, and a goodput study, as tables."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

from baseband.records import Record
from baseband.report import descriptions as words
from baseband.report.intervals import TOO_WIDE, half_width, too_few_notes
from baseband.report.labels import scheme_names
from baseband.report.sweep import Sweep, SweepCurve
from baseband.report.table import Summary, TextTable, megabits, number
from baseband.scenario.loading import load_scenario
from baseband.scenario.schema import Scenario

if TYPE_CHECKING:
    from baseband.experiments.compare.results import ComparePoint, CompareResult, Difference
    from baseband.experiments.goodput import GoodputResult

_FLOOR_NOTE = (
    "A floor is missed if the user's whole interval is below it, and near if only the mean is. "
    "A scheme that misses a floor cannot be the best."
)


def scheme_labels(result: CompareResult) -> dict[str, str]:
    """The label of each scheme of the result, in their order."""
    schemes = [point.scheme for point in result.points] + [point.scheme for point in result.region]
    return scheme_names(schemes)


def utility_name(result: CompareResult, curve: SweepCurve) -> str | None:
    """What the schemes maximise at these points, if that is not the plain sum."""
    settings, adaptive = curve.points[0].settings, result.scenario.adaptive
    goal = settings.get("adaptive.goal", adaptive.goal)
    if goal == "sum" and settings.get("adaptive.weights", adaptive.weights):
        return "weighted sum"
    return {"fair": "geometric mean", "max-min": "minimum"}.get(goal)


def comparison_summary(result: CompareResult) -> Summary:
    """The ranking of the schemes, and each user's goodput."""
    sweep = Sweep(result.points)
    tables = [table for curve in sweep.curves for table in _tables(result, curve, sweep.key)]
    names = (utility_name(result, curve) or "sum" for curve in sweep.curves)
    utilities = " or the ".join(dict.fromkeys(names))
    notes = [
        f"± is the 95% interval. The gap to the best is in the {utilities or 'sum'}, on the same "
        "channels. SIC is the share of soundings after which a user cancelled another's stream.",
        "The share of capacity leaves out the frame's overhead, and bit/s/Hz includes it.",
        *words.capacity_notes(result.scenario),
        *too_few_notes(tables),
    ]
    if any(_floors(point) for point in result.points):
        notes.append(_FLOOR_NOTE)
    return Summary("Schemes compared", _describe_comparison(result), tables, notes)


def _tables(result: CompareResult, curve: SweepCurve, key: str | None) -> list[TextTable]:
    labels, utility = scheme_labels(result), utility_name(result, curve)
    most_users = max(len(point.users) for point in curve.points)
    ranking, users = [], []
    for place, group in groupby(curve.points, key=lambda p: (p.settings, p.snr_db)):
        rivals = list(group)
        gaps = [gap for gap in result.differences if (gap.settings, gap.snr_db) == place]
        for point in rivals:
            row = {key: f"{point.settings[key]:g}"} if key else {}
            row["SNR dB"] = f"{point.snr_db:g}"
            if point is not rivals[0]:
                row = dict.fromkeys(row, "")
            row["scheme"] = labels[point.scheme]
            gap = _gap_to_best(point, rivals, gaps)
            ranking.append(row | _ranking_cells(point, utility, gap))
            users.append(row | _user_cells(point, most_users))
    keys = 3 if key else 2
    unit = curve.title("in Mbit/s")
    optional = ["bit/s/Hz", "floors"]
    return [
        TextTable.of_rows(ranking, optional, left=keys, keys=keys, title=f"Goodput {unit}"),
        TextTable.of_rows(users, left=keys, keys=keys, title=f"Each user's goodput {unit}"),
    ]


def _ranking_cells(point: ComparePoint, utility: str | None, gap: str) -> dict[str, str]:
    width = _half_width(point, "goodput_bps", point.goodput_bps)
    cells = {"sum": f"{megabits(point.goodput_bps)} ± {width}"}
    if utility:
        cells[utility] = megabits(point.utility_bps)
    cells["gap to the best"] = gap
    cells["floors"] = _floors(point)
    cells["fairness"] = number(point.fairness, ".2f")
    cells["share of capacity"] = f"{point.capacity_share:.0%}"
    cells["bit/s/Hz"] = number(point.goodput_bps_per_hz, ".2f")
    return cells


def _user_cells(point: ComparePoint, most_users: int) -> dict[str, str]:
    cells = {f"user {user + 1}": "" for user in range(most_users)}
    cells |= {f"user {user.user}": megabits(user.goodput_bps) for user in point.users}
    blers = [user.bler for user in point.users if user.bler is not None]
    cells["worst BLER"] = number(max(blers, default=None), ".2f")
    cells["SIC"] = f"{point.superposed:.0%}"
    cells["air time s"] = f"{point.air_time_s:.2f}"
    cells["real time s"] = f"{point.loop_time_s:.2f}"
    return cells


def _floors(point: ComparePoint) -> str:
    if point.missed_floors():
        return "missed"
    if any(user.goodput_bps < user.min_rate_bps for user in point.users):
        return "near"
    return "met" if any(user.min_rate_bps for user in point.users) else ""


def _gap_to_best(
    point: ComparePoint, rivals: Sequence[ComparePoint], gaps: Sequence[Difference]
) -> str:
    if point.missed_floors():
        return "-"
    eligible = [each for each in rivals if not each.missed_floors()]
    best = max(eligible, key=lambda each: (_floors(each) != "near", each.utility_bps))
    for gap in gaps:
        if {gap.scheme, gap.baseline} == {point.scheme, best.scheme}:
            width = _half_width(gap, "utility_bps", best.utility_bps)
            if _half_width(best, "goodput_bps", best.goodput_bps) == TOO_WIDE:
                width = TOO_WIDE  # with so few batches, a narrow interval is chance
            return f"{megabits(point.utility_bps - best.utility_bps, 'z.2f')} ± {width}"
    return "best"


def _half_width(record: Record, name: str, scale_bps: float) -> str:
    """What follows the ± of a field in bit/s, in Mbit/s."""
    mean, high = getattr(record, name), getattr(record, f"{name}_high")
    return half_width(mean / 1e6, None if high is None else high / 1e6, scale_bps / 1e6)


def _describe_comparison(result: CompareResult) -> list[str]:
    """What all cells have in common, and what carried them. An emulated result says that it is."""
    setup = ", ".join(_setup_parts(result.scenario))
    if result.points:
        any_array = load_scenario(result.scenario, {"adaptive.scheme": "tdma"})  # needs no pattern
        setup = Sweep(result.points).common_parts(any_array, _setup_parts)
    backend = result.backend or {}
    varied = any("channel.model" in point.settings for point in result.points)
    channel = "channel" if varied else f"{result.scenario.channel.model} channel"
    medium = f"backend {backend.get('name')}"
    if result.level == "symbol":
        medium = f"simulated at symbol level on the {channel}"
    elif backend.get("name") == "emulator":
        medium = f"the waveform on the emulated {channel}"
    elif backend.get("emulated"):
        medium += ", emulated"
    frames = max((point.frames for point in result.points), default=0)
    return [setup, f"{medium}, {frames} frames for each scheme and SNR"]


def _setup_parts(scenario: Scenario) -> list[str]:
    return [
        words.counted(scenario.array.users, "user"),
        words.describe_antennas(scenario),
        words.describe_goal(scenario),
        words.describe_csi(scenario),
        f"{scenario.radio.sample_rate_hz / 1e6:g} MS/s",
        f"seed {scenario.seed}",
    ]


def goodput_summary(result: GoodputResult) -> Summary:
    """A row for each SNR, and a column for each goal and scheme."""
    scenario = result.scenario
    precoder = words.describe_precoder(scenario)
    if scenario.pattern.power == "fixed-ratio":
        precoder += f" (μ = {scenario.pattern.mu:g})"
    lines = [
        f"{scenario.array.users} users, {scenario.array.beams} beams, "
        f"{words.describe_antennas(scenario)}, {precoder}, "
        f"{scenario.radio.sample_rate_hz / 1e6:g} MS/s, seed {scenario.seed}",
        f"simulated at symbol level on {result.drops} {scenario.channel.model} drops, perfect CSI",
    ]
    rows = {point.snr_db: {"SNR dB": f"{point.snr_db:g}"} for point in result.points}
    for point in sorted(result.points, key=lambda point: point.goal):
        rows[point.snr_db][f"{point.goal}: {point.scheme}"] = megabits(point.goodput_bps)
    title = "Goodput in Mbit/s, of all users together and of the worst user"
    return Summary("Goodput", lines, [TextTable.of_rows(rows.values(), title=title)])
