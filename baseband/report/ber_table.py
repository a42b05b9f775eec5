"""A BER sweep as tables."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from itertools import groupby

from baseband.experiments.ber.results import BerPoint, BerResult, BerUser
from baseband.report.labels import short_names, shorten_plugins
from baseband.report.run_table import describe_link, met_interval, ratio
from baseband.report.table import INTERVAL, Table, print_tables
from baseband.report.terminal import number, print_line
from baseband.scenario.schema import Scenario
from baseband.study.grid import curves_of, describe_settings, setting_text

# An error rate is marked by how far the ends of its interval lie from it.
_CLOSE, _ROUGH = 0.2, 2.0
_MARKS = {
    "~": f"~ within a factor of {_ROUGH:g}",
    "?": "? wider, or unreliable",
    "<": "< an upper bound",
    "- ": "- nothing was sent",
}


@dataclass(frozen=True)
class Curve:
    """The points of one cell of the grid, and its ``settings`` as short text."""

    settings: dict[str, str]
    points: list[BerPoint]

    @property
    def name(self) -> str:
        return describe_settings(self.settings)


def curves(result: BerResult) -> list[Curve]:
    """The cells of the grid. Without a grid there is one, with no settings."""
    groups = [list(points) for _, points in groupby(result.points, key=lambda p: p.settings)]
    values = [value for points in groups for value in points[0].settings.values()]
    short = short_names(value for value in values if isinstance(value, str))
    cells = []
    for points in groups:
        texts = {key: setting_text(value) for key, value in points[0].settings.items()}
        cells.append(Curve({key: short.get(text, text) for key, text in texts.items()}, points))
    return cells


def describe_sweep(result: BerResult) -> list[str]:
    """What was sent, and through what. An emulated result always says that it is."""
    settings = result.points[0].settings
    links = [describe_link(_scenario_of(result, curve)).split(", ") for curve in curves(result)]
    link = ", ".join(part for part in links[0] if all(part in parts for parts in links))
    model = "" if "channel.model" in settings else f" {result.scenario.channel.model}"
    if result.backend is None:
        path = f"symbol level, simulated{model} channel" if result.level == "symbol" else "radios"
    elif result.backend.get("emulated"):
        name = result.backend["name"]
        through = "" if name == "emulator" else f", through the {name} backend"
        path = f"waveform level, emulated{model} channel{through}"
    else:
        path = f"waveform level, backend {result.backend['name']}"
    path += ", importance splitting" * (result.method == "importance")
    return [link + (f"; varied: {', '.join(settings)}" if settings else ""), path]


def _scenario_of(result: BerResult, curve: Curve) -> Scenario:
    grid = {key: [value] for key, value in curve.points[0].settings.items()}
    return curves_of(result.scenario, grid, 1)[0].scenario


def sweep_tables(result: BerResult) -> list[Table]:
    """Each curve's BER by SNR and user, and likewise what else it has to show."""
    figures: dict[str, Callable[[BerUser], str]] = {
        "BER": _marked_ber,
        "BER in theory": lambda user: ratio(user.theory_ber),
        "BER with lost frames at 1/2 (lost/sent)": _with_lost,
        "BLER": _marked_bler,
        "Goodput in Mbit/s": lambda user: number(
            user.goodput_bps and user.goodput_bps / 1e6, ".3f"
        ),
    }
    tables = []
    for curve in curves(result):
        places = [_place(point) for point in curve.points]
        keys = [key for key in places[0] if any(place[key] != "-" for place in places)]
        users = [f"user {user.user}" for user in curve.points[0].users]
        for name, cell in figures.items():
            cells = [[cell(user) for user in point.users] for point in curve.points]
            if name == "BER" or any(text.strip() != "-" for row in cells for text in row):
                rows = [[p[key] for key in keys] + r for p, r in zip(places, cells, strict=True)]
                title = ": ".join(filter(None, [name, curve.name]))
                tables.append(Table(keys + users, rows, keys=len(keys), title=title))
    return tables


def sweep_notes(result: BerResult) -> list[str]:
    """How to read ``sweep_tables``."""
    users = [user for point in result.points for user in point.users]
    used = "".join(_marked_ber(user) + _marked_bler(user).replace("- ", "") for user in users)
    marks = [f"unmarked within ±{_CLOSE:.0%}", *(_MARKS[mark] for mark in _MARKS if mark in used)]
    notes = [f"Long-run 95% intervals: {'; '.join(marks)}. --report and --json give their ends."]
    if any(_marked_ber(u)[-1] == "?" and met_interval(u) != (u.ber_low, u.ber_high) for u in users):
        key = "channel.block" if result.level == "symbol" else "waveform.symbols"
        notes.append(f"They allow for fades that were not met. To tighten them, lower {key}.")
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
    rate: float | None, low: float | None, high: float | None, doubted: bool = False
) -> str:
    """An error rate with one of ``_MARKS``, or a blank in its place so that the digits line up."""
    if low is None or high is None:
        return "- "
    if not rate:  # a bound is rounded up, so that it stays one
        return f"<{ratio(float(Context(2, ROUND_CEILING).create_decimal(repr(high))))} "
    if doubted or low < rate / _ROUGH or high > rate * _ROUGH:
        return ratio(rate) + "?"
    return ratio(rate) + (" " if max(rate - low, high - rate) <= _CLOSE * rate else "~")


def _with_lost(user: BerUser) -> str:
    if not user.frames_lost:
        return "-"
    frames = user.frames_lost + (user.frames_found or 0)
    return f"{ratio(user.ber_with_lost)} ({user.frames_lost}/{frames})"


def full_table(curve: Curve) -> Table:
    """One row for each user at each SNR. Columns with nothing to show are left out."""
    rows = []
    for point in curve.points:
        for user in point.users:
            shared = _place(point) | {
                "vectors": str(point.vectors),
                "stop": point.stop or "unfinished",
            }
            shared = shared if user is point.users[0] else dict.fromkeys(shared, "")
            rows.append(shared | _user_cells(user, point))
    headers = [
        header
        for header in rows[0]
        if header in ("BER", INTERVAL) or any(row[header] not in ("", "-") for row in rows)
    ]
    two = "The first interval is of the channels that were met; quote the long-run one"
    title = ". ".join(filter(None, [curve.name, two * ("long-run 95%" in headers)]))
    return Table(headers, [[row[header] for header in headers] for row in rows], title=title)


def _place(point: BerPoint) -> dict[str, str]:
    return {
        "Eb/N0 dB": number(point.ebn0_db, "g"),
        "SNR dB": f"{round(point.snr_db, 2 if point.ebn0_db is not None else 9):g}",
        "TX dB": number(point.tx_gain_db, "g"),
    }


def _interval(user: BerUser, point: BerPoint, low: float | None, high: float | None) -> str:
    if user.ber:
        form = ".2e" if (high or 0) < 1.2 * (low or 0) else ".1e"
        return f"{low:{form}}–{high:{form}}".replace("e-0", "e-")
    if user.bits:
        return f"< {high:.1e}".replace("e-0", "e-")
    return "not served" if point.vectors and not user.frames_lost else "-"


def _user_cells(user: BerUser, point: BerPoint) -> dict[str, str]:
    met, long_run = (
        _interval(user, point, *met_interval(user)),
        _interval(user, point, user.ber_low, user.ber_high),
    )
    frames = (user.frames_found or 0) + (user.frames_lost or 0)
    return {
        "user": str(user.user),
        "errors": "" if user.ber_status else str(user.errors),
        "BER": "0" if user.ber == 0 else number(user.ber, ".2e"),
        INTERVAL: met,
        "long-run 95%": "-" if long_run == met else long_run,
        "status": "" if user.ber_status == "estimate" else user.ber_status or "",
        "with lost": number(user.ber_with_lost if user.frames_lost else None, ".2e"),
        "theory": number(user.theory_ber, ".2e"),
        "lost": f"{user.frames_lost}/{frames}" if frames else "-",
        "BLER": "0" if user.bler == 0 else number(user.bler, ".1e"),
        "goodput Mbit/s": number(
            None if user.goodput_bps is None else user.goodput_bps / 1e6, ".3f"
        ),
    }


def print_ber(result: BerResult) -> None:
    for line in describe_sweep(result):
        print_line(shorten_plugins(line, [result]))
    print_tables(sweep_tables(result))
    for note in sweep_notes(result):
        print_line(note)
