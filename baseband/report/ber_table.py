"""A BER sweep as tables."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from baseband.report.descriptions import describe_link, describe_medium
from baseband.report.intervals import rate_interval, too_few_notes
from baseband.report.run_table import drawn_interval
from baseband.report.sweep import Sweep, SweepCurve, marked, marks_note
from baseband.report.table import INTERVAL, Summary, TextTable, megabits, ratio

if TYPE_CHECKING:
    from baseband.experiments.ber.results import BerPoint, BerResult, BerUser


def sweep_summary(result: BerResult) -> Summary:
    sweep = Sweep(result.points)
    link = sweep.common_parts(result.scenario, lambda each: describe_link(each).split(", "))
    tables = [table for curve in sweep.curves for table in _curve_tables(sweep, curve)]
    return Summary("BER curves", [link, _medium(result)], tables, _notes(result))


def _medium(result: BerResult) -> str:
    """The level of the sweep, and what the signal went through."""
    varied = "channel.model" in result.points[0].settings
    channel = "channel" if varied else f"{result.scenario.channel.model} channel"
    text = f"symbol level, simulated {channel}" if result.level == "symbol" else "radios"
    if result.backend:
        text = f"waveform level, {describe_medium(result.backend, channel)}"
    return f"{text}, importance splitting" if result.method == "importance" else text


def _curve_tables(sweep: Sweep, curve: SweepCurve) -> list[TextTable]:
    """The BER by point and user, and a similar table of each other quantity that the curve has."""
    quantities: dict[str, Callable[[BerUser], str]] = {
        "BER": _marked_ber,
        "BER in theory": lambda user: ratio(user.theory_ber),
        "BER with lost frames at 1/2 (lost/sent)": _with_lost,
        "BLER": lambda user: marked(user, "bler"),
        "Goodput in Mbit/s": lambda user: megabits(user.goodput_bps, ".3f"),
    }
    users = [user for point in curve.points for user in point.users]
    return [
        sweep.user_table(curve, name, cell)
        for name, cell in quantities.items()
        if name == "BER" or any(cell(user).strip() != "-" for user in users)
    ]


def _notes(result: BerResult) -> list[str]:
    """How to read the tables."""
    users = [user for point in result.points for user in point.users]
    cells = [_marked_ber(user) for user in users]
    cells += [marked(user, "bler") for user in users if user.bler_high is not None]
    notes = [f"Long-run {marks_note(cells)} --report and --json give the intervals."]
    wide = [user for user in users if _marked_ber(user).endswith("?")]
    if any(drawn_interval(user) != (user.ber_low, user.ber_high) for user in wide):
        key = "channel.block" if result.level == "symbol" else "waveform.symbols"
        notes.append(f"The intervals cover fades that were not drawn. To narrow them, lower {key}.")
    if unfinished := sum(point.stop is None for point in result.points):
        notes.append(f"{unfinished} of {len(result.points)} points are unfinished.")
    return notes


def _marked_ber(user: BerUser) -> str:
    if user.ber_high is None and user.frames_lost:
        return "lost "
    return marked(user, "ber", unreliable=user.ber_status == "unreliable")


def _with_lost(user: BerUser) -> str:
    if not user.frames_lost:
        return "-"
    sent = (user.frames_found or 0) + user.frames_lost
    return f"{ratio(user.ber_with_lost)} ({user.frames_lost}/{sent})"


def counts_summary(result: BerResult) -> Summary:
    """For the page: each user's counts and intervals at each point."""
    sweep = Sweep(result.points)
    tables = []
    for curve in sweep.curves:
        points = [point for point in curve.points for _ in point.users]
        cells = [_counts(point, user) for point in curve.points for user in point.users]
        tables.append(sweep.table(curve.title("Counts"), points, cells))
    note = (
        "The first interval holds only for the channels that were drawn. The long-run interval "
        "is for the mean over all channels: quote that one."
    )
    return Summary("Every point", [], tables, [note, *too_few_notes(tables, "vectors")])


def _counts(point: BerPoint, user: BerUser) -> dict[str, str]:
    return {
        "user": str(user.user),
        "vectors": str(point.vectors),
        "stopped by": point.stop or "unfinished",
        "errors": "-" if user.ber_status else str(user.errors),
        "status": user.ber_status or "-",
        "BER": ratio(user.ber, ".2e"),
        INTERVAL: rate_interval(user.ber, *drawn_interval(user)),
        "long-run 95% interval": rate_interval(user.ber, user.ber_low, user.ber_high),
    }
