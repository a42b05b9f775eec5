"""A BER sweep as tables."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from baseband.report.descriptions import describe_link
from baseband.report.intervals import rate_interval
from baseband.report.run_table import drawn_interval
from baseband.report.sweep import Sweep, SweepCurve, marked, marks_note
from baseband.report.table import INTERVAL, Summary, TextTable, megabits, number, ratio
from baseband.study.grid import describe_settings

if TYPE_CHECKING:
    from baseband.experiments.ber.results import BerPoint, BerResult, BerUser


def sweep_summary(result: BerResult) -> Summary:
    sweep = Sweep(result.points)
    link = sweep.common_parts(result.scenario, lambda each: describe_link(each).split(", "))
    tables = [table for curve in sweep.curves for table in _curve_tables(sweep, curve)]
    return Summary("BER curves", [link, _medium(result)], tables, _notes(result))


def _medium(result: BerResult) -> str:
    """What the signal went through. An emulated result always says that it is."""
    varied = "channel.model" in result.points[0].settings
    channel = "channel" if varied else f"{result.scenario.channel.model} channel"
    backend = result.backend
    if backend is None:
        text = f"symbol level, simulated {channel}" if result.level == "symbol" else "radios"
    elif not backend.get("emulated"):
        text = f"waveform level, backend {backend['name']}"
    elif backend["name"] == "emulator":
        text = f"waveform level, emulated {channel}"
    else:
        text = f"waveform level, emulated {channel}, through the {backend['name']} backend"
    return f"{text}, importance splitting" if result.method == "importance" else text


def _curve_tables(sweep: Sweep, curve: SweepCurve) -> list[TextTable]:
    """The BER by point and user, and a like table of each other quantity that the curve has."""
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
    notes = [f"Long-run {marks_note(cells)} --report and --json give their ends."]
    wide = [user for user in users if _marked_ber(user).endswith("?")]
    if any(drawn_interval(user) != (user.ber_low, user.ber_high) for user in wide):
        key = "channel.block" if result.level == "symbol" else "waveform.symbols"
        notes.append(f"They allow for fades that were not drawn. To tighten them, lower {key}.")
    if unfinished := sum(point.stop is None for point in result.points):
        notes.append(f"{unfinished} of {len(result.points)} points are unfinished.")
    return notes


def _marked_ber(user: BerUser) -> str:
    if user.ber_high is None and user.frames_lost:
        return "lost "
    return marked(user, "ber", unreliable=user.ber_status == "unreliable")


def _with_lost(user: BerUser) -> str:
    return f"{ratio(user.ber_with_lost)} ({_lost_of_sent(user)})" if user.frames_lost else "-"


def _lost_of_sent(user: BerUser) -> str:
    frames = (user.frames_found or 0) + (user.frames_lost or 0)
    return f"{user.frames_lost}/{frames}" if frames else "-"


def full_table(sweep: Sweep, curve: SweepCurve) -> TextTable:
    """One row for each user at each point. Columns with nothing to show are left out."""
    rows = []
    for point in curve.points:
        shared = sweep.place(point)
        shared |= {"vectors": str(point.vectors), "stop": point.stop or "unfinished"}
        for user in point.users:
            rows.append(shared | _user_cells(user, point))
            shared = dict.fromkeys(shared, "")
    titles = [describe_settings(curve.settings)] if curve.settings else []
    if any(row["long-run 95%"] != "-" for row in rows):
        titles.append("The first interval is of the channels drawn; quote the long-run one")
    optional = set(rows[0]) - {"BER", INTERVAL}
    return TextTable.of_rows(rows, optional, title=". ".join(titles))


def _user_cells(user: BerUser, point: BerPoint) -> dict[str, str]:
    drawn = _interval(user, point, drawn_interval(user))
    long_run = _interval(user, point, (user.ber_low, user.ber_high))
    return {
        "user": str(user.user),
        "errors": "" if user.ber_status else str(user.errors),
        "BER": "0" if user.ber == 0 else number(user.ber, ".2e"),
        INTERVAL: drawn,
        "long-run 95%": "-" if long_run == drawn else long_run,
        "status": "" if user.ber_status == "estimate" else user.ber_status or "",
        "with lost": number(user.ber_with_lost if user.frames_lost else None, ".2e"),
        "theory": number(user.theory_ber, ".2e"),
        "lost": _lost_of_sent(user),
        "BLER": "0" if user.bler == 0 else number(user.bler, ".1e"),
        "goodput Mbit/s": megabits(user.goodput_bps, ".3f"),
    }


def _interval(user: BerUser, point: BerPoint, ends: tuple[float | None, float | None]) -> str:
    if not (user.ber or user.bits):
        return "not served" if point.vectors and not user.frames_lost else "-"
    return rate_interval(user.ber, *ends)
