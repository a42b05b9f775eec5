"""A comparison of schemes, and a goodput study, as tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from baseband.records import Record
from baseband.report.descriptions import (
    describe_antennas,
    describe_csi,
    describe_goal,
    describe_precoder,
)
from baseband.report.labels import scheme_names
from baseband.report.table import Summary, TextTable, megabits, number

if TYPE_CHECKING:
    from baseband.experiments.compare.results import ComparePoint, CompareResult
    from baseband.experiments.goodput import GoodputResult

_UTILITY_HEADERS = {"geometric mean": "geo. mean", "weighted sum": "weighted"}


def scheme_labels(result: CompareResult) -> dict[str, str]:
    """The label of each scheme of the result, in their order."""
    schemes = [point.scheme for point in result.points] + [point.scheme for point in result.region]
    return scheme_names(schemes)


def utility_name(result: CompareResult) -> str | None:
    """What the schemes maximise, if that is not the plain sum."""
    adaptive = result.scenario.adaptive
    if adaptive.goal == "fair":
        return "geometric mean"
    return "weighted sum" if adaptive.weights else None


def comparison_summary(result: CompareResult) -> Summary:
    """The standings of the schemes, and each user's goodput."""
    labels, utility = scheme_labels(result), utility_name(result)
    standings, users = [], []
    previous_snr_db = None
    for point in result.points:
        snr = "" if point.snr_db == previous_snr_db else f"{point.snr_db:g}"
        previous_snr_db = point.snr_db
        place = {"SNR dB": snr, "scheme": labels[point.scheme]}

        standing = {"sum": f"{megabits(point.goodput_bps)} ± {_half_width(point, 'goodput_bps')}"}
        if utility:
            standing[_UTILITY_HEADERS[utility]] = megabits(point.utility_bps)
        standing["gap to the best"] = _gap_to_best(result, point)
        standing["Jain"] = number(point.fairness, ".2f")
        standing["of capacity"] = f"{point.capacity_share:.0%}"
        standings.append(place | standing)

        blers = [user.bler for user in point.users if user.bler is not None]
        details = {f"user {user.user}": megabits(user.goodput_bps) for user in point.users}
        details["worst BLER"] = number(max(blers, default=None), ".2f")
        details["SIC"] = f"{point.superposed:.0%}"
        details["air s"] = f"{point.air_time_s:.2f}"
        details["real s"] = f"{point.loop_time_s:.2f}"
        users.append(place | details)
    tables = [
        TextTable.of_rows(standings, left=2, keys=2, title="Goodput in Mbit/s"),
        TextTable.of_rows(users, left=2, keys=2, title="Each user's goodput in Mbit/s"),
    ]
    note = (
        f"± is the 95% interval. The gap to the best is in the {utility or 'sum'}, paired on the "
        "same channels. SIC is the share of soundings in which a user cancelled another's stream."
    )
    return Summary("Schemes compared", _describe_comparison(result), tables, [note])


def _describe_comparison(result: CompareResult) -> list[str]:
    """What was compared and on what, in two lines. An emulated result says that it is."""
    scenario, backend = result.scenario, result.backend or {}
    medium = f"backend {backend.get('name')}"
    if result.level == "symbol":
        medium = f"simulated at symbol level on the {scenario.channel.model} channel"
    elif backend.get("name") == "emulator":
        medium = f"the waveform on the emulated {scenario.channel.model} channel"
    elif backend.get("emulated"):
        medium += ", emulated"
    frames = max((point.frames for point in result.points), default=0)
    return [
        f"{scenario.array.users} users, {describe_antennas(scenario)}, {describe_goal(scenario)}, "
        f"{describe_csi(scenario)}, {scenario.radio.sample_rate_hz / 1e6:g} MS/s, "
        f"seed {scenario.seed}",
        f"{medium}, {frames} frames for each scheme and SNR",
    ]


def _gap_to_best(result: CompareResult, point: ComparePoint) -> str:
    rivals = [each for each in result.points if each.snr_db == point.snr_db]
    best = max(rivals, key=lambda each: each.utility_bps)
    for gap in result.differences:
        if gap.snr_db == point.snr_db and {gap.scheme, gap.baseline} == {point.scheme, best.scheme}:
            return f"{megabits(-abs(gap.utility_bps), 'z.2f')} ± {_half_width(gap, 'utility_bps')}"
    return "best"


def _half_width(record: Record, name: str) -> str:
    """From a mean in bit/s to the top of its interval."""
    high = getattr(record, f"{name}_high")
    return megabits(None if high is None else high - getattr(record, name))


def goodput_summary(result: GoodputResult) -> Summary:
    """A row for each SNR, and a column for each goal and scheme."""
    scenario = result.scenario
    precoder = describe_precoder(scenario)
    if scenario.pattern.power == "fixed-ratio":
        precoder += f" (μ = {scenario.pattern.mu:g})"
    lines = [
        f"{scenario.array.users} users, {scenario.array.beams} beams, "
        f"{describe_antennas(scenario)}, {precoder}, "
        f"{scenario.radio.sample_rate_hz / 1e6:g} MS/s, seed {scenario.seed}",
        f"simulated at symbol level on {result.drops} {scenario.channel.model} drops, perfect CSI",
    ]
    rows = {point.snr_db: {"SNR dB": f"{point.snr_db:g}"} for point in result.points}
    for point in sorted(result.points, key=lambda point: point.goal):
        rows[point.snr_db][f"{point.goal}: {point.scheme}"] = megabits(point.goodput_bps)
    title = "Goodput in Mbit/s, of all users together and of the worst user"
    return Summary("Goodput", lines, [TextTable.of_rows(rows.values(), title=title)])
