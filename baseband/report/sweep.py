"""The points of a sweep as curves, and the table that shows a curve."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from baseband.report.intervals import TOO_WIDE, estimate, rate_is_unknown, upper_bound
from baseband.report.labels import key_label, short_names
from baseband.report.table import TextTable, number, ratio
from baseband.scenario.schema import Scenario
from baseband.study.grid import describe_settings, grid_cells, setting_text, x_axis_key

# An error rate is marked by how far the ends of its interval lie from it.
_CLOSE_SHARE = 0.2
_ROUGH_FACTOR = 2.0
_MARKS = {
    "~": f"~ is within a factor of {_ROUGH_FACTOR:g}",
    "?": "? is wider, or unreliable",
    "<": "< is an upper bound",
    "- ": "- means that nothing was sent",
}


@dataclass(frozen=True)
class SweepCurve:
    """Points that differ only along the x axis. ``settings`` are the other keys, as short text."""

    settings: dict[str, str]
    points: list[Any]

    def title(self, name: str) -> str:
        return f"{name}: {describe_settings(self.settings)}" if self.settings else name

    def label(self) -> str:
        return ", ".join(f"{key_label(key)} = {text}" for key, text in self.settings.items())


class Sweep:
    """The points of a study. Each has ``settings``, ``snr_db`` and ``users``.

    Args:
        any_key: With one SNR, the x axis may also be a key whose values are not numbers.

    Attributes:
        key: The key along the x axis, or ``None`` if that is the SNR.
        names: That key's values as text, if they are not numbers. The x axis then counts them.
    """

    def __init__(self, points: Sequence[Any], *, any_key: bool = False) -> None:
        self.points = points
        settings = [point.settings for point in points]
        values = [value for each in settings for value in each.values()]
        self._short = short_names(value for value in values if isinstance(value, str))
        asked_db = {_asked_db(point) for point in points}
        self.key = x_axis_key(settings, asked_db)
        self.names: list[str] = []
        if any_key and self.key is None and len(asked_db) == 1:
            self.key = next(k for k in settings[0] if any(s[k] != settings[0][k] for s in settings))
            self.names = list(dict.fromkeys(self._text(point, self.key) for point in points))

        curves: dict[tuple[str, ...], SweepCurve] = {}
        for point in points:
            texts = {key: self._text(point, key) for key in point.settings if key != self.key}
            curves.setdefault(tuple(texts.values()), SweepCurve(texts, [])).points.append(point)
        self.curves = list(curves.values())
        for curve in self.curves:
            curve.points.sort(key=self.x)

    def x(self, point: Any) -> float:
        """A point's position along the x axis."""
        if self.key is None:
            ebn0_db = getattr(point, "ebn0_db", None)
            return point.snr_db if ebn0_db is None else ebn0_db
        if self.names:
            return self.names.index(self._text(point, self.key))
        return point.settings[self.key]

    def _place(self, point: Any) -> dict[str, str]:
        """The first cells of a point's row: the swept key and the SNR."""
        ebn0_db = getattr(point, "ebn0_db", None)
        cells = {self.key: self._text(point, self.key)} if self.key else {}
        cells["Eb/N0 dB"] = number(ebn0_db, "g")
        cells["SNR dB"] = number(round(point.snr_db, 9 if ebn0_db is None else 2), "g")
        cells["TX dB"] = number(getattr(point, "tx_gain_db", None), "g")
        return cells

    def table(
        self, title: str, points: Sequence[Any], cells: Sequence[dict[str, str]]
    ) -> TextTable:
        """A row of ``cells`` by header for each point. A column with only dashes is left out."""
        rows = [self._place(point) | row for point, row in zip(points, cells, strict=True)]
        table = TextTable.of_rows(rows, optional={header for row in rows for header in row})
        keys = len(self._place(points[0]).keys() & table.headers)
        return replace(table, left=1 if self.names else 0, keys=keys, title=title)

    def user_table(self, curve: SweepCurve, name: str, cell: Callable[[Any], str]) -> TextTable:
        """One quantity of one curve, with a column for each user."""
        cells = [{f"user {user.user}": cell(user) for user in p.users} for p in curve.points]
        return self.table(curve.title(name), curve.points, cells)

    def common_parts(self, base: Scenario, describe: Callable[[Scenario], list[str]]) -> str:
        """The parts of a description that hold for every point, and the keys that vary."""
        cells = {describe_settings(point.settings): point.settings for point in self.points}
        described = []
        for settings in cells.values():
            (cell,) = grid_cells(base, {key: [value] for key, value in settings.items()}, 1)
            described.append(describe(cell.scenario))
        common = ", ".join(part for part in described[0] if all(part in d for d in described))
        varied = ", ".join(self.points[0].settings)
        return f"{common}; varied: {varied}" if varied else common

    def _text(self, point: Any, key: str) -> str:
        value = point.settings[key]
        text = "not set" if value is None else setting_text(value)
        return self._short.get(text, text)


def _asked_db(point: Any) -> float:
    """The Eb/N0 or the SNR that was asked for. Radios measure an SNR that differs a little."""
    if getattr(point, "ebn0_db", None) is not None:
        return point.ebn0_db
    if getattr(point, "tx_gain_db", None) is not None:
        return point.target_snr_db or 0.0  # with no target, all points have the scenario's gain
    return point.snr_db


def marked(record: Any, name: str, *, unreliable: bool = False) -> str:
    """An error rate with one of ``_MARKS``. A plain value ends in a blank, to align its digits."""
    rate, low, high = estimate(record, name)
    if low is None or high is None:
        return "- "
    if high == 0:
        return "0 "
    if not rate and rate_is_unknown(rate, low, high):
        return TOO_WIDE if rate is None else "0" + TOO_WIDE
    if not rate:
        return f"<{upper_bound(high)} "
    if unreliable or low < rate / _ROUGH_FACTOR or high > rate * _ROUGH_FACTOR:
        return ratio(rate) + "?"
    return ratio(rate) + (" " if max(rate - low, high - rate) <= _CLOSE_SHARE * rate else "~")


def marks_note(cells: Iterable[str]) -> str:
    """What the marks of these ``marked`` cells mean."""
    text = "".join(cells)
    marks = [f"a plain value is within ±{_CLOSE_SHARE:.0%}"]
    marks += [meaning for mark, meaning in _MARKS.items() if mark in text]
    return f"95% intervals: {'; '.join(marks)}."
