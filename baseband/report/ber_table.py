"""A BER sweep as tables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from itertools import groupby
from typing import TYPE_CHECKING

from baseband.report.descriptions import describe_link
from baseband.report.labels import short_names
from baseband.report.run_table import drawn_interval
from baseband.report.table import INTERVAL, Summary, TextTable, megabits, number, ratio
from baseband.study.grid import describe_settings, grid_cells, setting_text

if TYPE_CHECKING:
    from baseband.experiments.ber.results import BerPoint, BerResult, BerUser

# An error rate is marked by how far the ends of its interval lie from it.
_CLOSE_SHARE = 0.2
_ROUGH_FACTOR = 2.0
_MARKS = {
    "~": f"~ within a factor of {_ROUGH_FACTOR:g}",
    "?": "? wider, or unreliable",
    "<": "< an upper bound",
    "- ": "- nothing was sent",
}
_PLACE_HEADERS = ("Eb/N0 dB", "SNR dB", "TX dB")


@dataclass(frozen=True)
class BerCurve:
    """The points of one cell of the grid, and its ``settings`` as short text."""

    settings: dict[str, str]
    points: list[BerPoint]


def curves(result: BerResult) -> list[BerCurve]:
    """The cells of the grid. Without a grid there is one, with no settings."""
    groups = [list(points) for _, points in groupby(result.points, key=lambda p: p.settings)]
    values = [value for points in groups for value in points[0].settings.values()]
    short = short_names(value for value in values if isinstance(value, str))
    cells = []
    for points in groups:
        texts = {key: setting_text(value) for key, value in points[0].settings.items()}
        cells.append(BerCurve({key: short.get(text, text) for key, text in texts.items()}, points))
    return cells


def sweep_summary(result: BerResult) -> Summary:
    tables = [table for curve in curves(result) for table in _curve_tables(curve)]
    return Summary("BER curves", [_common_link(result), _medium(result)], tables, _notes(result))


def _common_link(result: BerResult) -> str:
    """The parts of ``describe_link`` that all curves share, and the keys that vary."""
    links = []
    for curve in curves(result):
        grid = {key: [value] for key, value in curve.points[0].settings.items()}
        links.append(describe_link(grid_cells(result.scenario, grid, 1)[0].scenario).split(", "))
    common = ", ".join(part for part in links[0] if all(part in parts for parts in links))
    varied = ", ".join(result.points[0].settings)
    return f"{common}; varied: {varied}" if varied else common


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


def _curve_tables(curve: BerCurve) -> list[TextTable]:
    """The BER by SNR and user, and a like table of each other quantity that the curve has."""
    quantities: dict[str, Callable[[BerUser], str]] = {
        "BER": _marked_ber,
        "BER in theory": lambda user: ratio(user.theory_ber),
        "BER with lost frames at 1/2 (lost/sent)": _with_lost,
        "BLER": _marked_bler,
        "Goodput in Mbit/s": lambda user: megabits(user.goodput_bps, ".3f"),
    }
    places = TextTable.of_rows(map(_place, curve.points), optional=_PLACE_HEADERS)
    headers = [*places.headers, *(f"user {user.user}" for user in curve.points[0].users)]
    tables = []
    for name, cell in quantities.items():
        cells = [[cell(user) for user in point.users] for point in curve.points]
        if name == "BER" or any(text.strip() != "-" for row in cells for text in row):
            rows = [[*place, *row] for place, row in zip(places.rows, cells, strict=True)]
            title = f"{name}: {describe_settings(curve.settings)}" if curve.settings else name
            tables.append(TextTable(headers, rows, keys=len(places.headers), title=title))
    return tables


def _notes(result: BerResult) -> list[str]:
    """How to read the tables."""
    users = [user for point in result.points for user in point.users]
    cells = [_marked_ber(user) for user in users]
    cells += [_marked_bler(user) for user in users if user.bler_high is not None]
    marks = [f"unmarked within ±{_CLOSE_SHARE:.0%}"]
    marks += [meaning for mark, meaning in _MARKS.items() if any(mark in cell for cell in cells)]
    notes = [f"Long-run 95% intervals: {'; '.join(marks)}. --report and --json give their ends."]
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
    return _marked(user.ber, user.ber_low, user.ber_high, user.ber_status == "unreliable")


def _marked_bler(user: BerUser) -> str:
    return _marked(user.bler, user.bler_low, user.bler_high)


def _marked(
    rate: float | None, low: float | None, high: float | None, unreliable: bool = False
) -> str:
    """An error rate with one of ``_MARKS``, or a blank in its place so that the digits line up."""
    if low is None or high is None:
        return "- "
    if not rate:  # a bound is rounded up, so that it stays a bound
        return f"<{ratio(float(Context(2, ROUND_CEILING).create_decimal(repr(high))))} "
    if unreliable or low < rate / _ROUGH_FACTOR or high > rate * _ROUGH_FACTOR:
        return ratio(rate) + "?"
    return ratio(rate) + (" " if max(rate - low, high - rate) <= _CLOSE_SHARE * rate else "~")


def _with_lost(user: BerUser) -> str:
    return f"{ratio(user.ber_with_lost)} ({_lost_of_sent(user)})" if user.frames_lost else "-"


def _lost_of_sent(user: BerUser) -> str:
    frames = (user.frames_found or 0) + (user.frames_lost or 0)
    return f"{user.frames_lost}/{frames}" if frames else "-"


def _place(point: BerPoint) -> dict[str, str]:
    snr_db = round(point.snr_db, 9 if point.ebn0_db is None else 2)
    values = point.ebn0_db, snr_db, point.tx_gain_db
    return {name: number(value, "g") for name, value in zip(_PLACE_HEADERS, values, strict=True)}


def full_table(curve: BerCurve) -> TextTable:
    """One row for each user at each SNR. Columns with nothing to show are left out."""
    rows = []
    for point in curve.points:
        shared = _place(point) | {"vectors": str(point.vectors), "stop": point.stop or "unfinished"}
        for user in point.users:
            rows.append(shared | _user_cells(user, point))
            shared = dict.fromkeys(shared, "")
    titles = [describe_settings(curve.settings)] if curve.settings else []
    if any(row["long-run 95%"] != "-" for row in rows):
        titles.append("The first interval is of the channels drawn; quote the long-run one")
    return TextTable.of_rows(
        rows, optional=set(rows[0]) - {"BER", INTERVAL}, title=". ".join(titles)
    )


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
    low, high = ends
    if user.ber:
        form = ".2e" if (high or 0) < 1.2 * (low or 0) else ".1e"
        return f"{low:{form}}–{high:{form}}".replace("e-0", "e-")
    if user.bits:
        return f"< {high:.1e}".replace("e-0", "e-")
    return "not served" if point.vectors and not user.frames_lost else "-"
