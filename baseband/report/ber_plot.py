"""The figure of a BER sweep."""

from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.path import Path

from baseband.experiments.ber.results import BerPoint, BerResult, BerUser
from baseband.report import style
from baseband.report.ber_table import curves
from baseband.report.run_table import drawn_interval
from baseband.report.summary import summary

# Past this, panels would be too small to read. The CSV has every user.
_MOST_PANELS = 16
# A bound and an unreliable point keep their curve's marker, and add an arrow below it or a cross.
_ARROW = Path([(0, -0.3), (0, -1), (-0.17, -0.72), (0, -1), (0.17, -0.72)])
_BOUND: dict[str, Any] = {"marker": _ARROW, "markersize": 17, "fillstyle": "none"}
_BOUND_KEY = _BOUND | {"marker": Path(_ARROW.vertices + np.array([0, 0.65])), "markersize": 6}
_UNRELIABLE: dict[str, Any] = {"marker": "x", "markersize": 8}


@style.styled()
def ber_figure(result: BerResult) -> style.PaperFigure:
    """BER against SNR: one panel with a line a user, or for a grid one panel a user."""
    cells = curves(result)
    is_grid = len(cells) > 1
    users = max(len(point.users) for point in result.points)
    measurements = [user for point in result.points for user in point.users]
    count = min(users, _MOST_PANELS) if is_grid else 1
    columns = {1: 1, 2: 1, 3: 3, 5: 3, 6: 3, 9: 3}.get(count, 4)
    width_in = style.PAGE_IN if columns > 1 or users > _MOST_PANELS else style.COLUMN_IN
    height_in = 2.6 if count == 1 else 1.8 * ceil(count / columns) + 0.3

    caption = "Bars are 95% intervals of the long-run mean."
    if any(user.ber == 0 for user in measurements):
        caption += (
            " A point with no errors has an arrow. It is at its bound on the channels that were "
            "drawn, and is dotted up to its long-run bound."
        )
    if result.method == "importance":
        caption += " An arrow marks an upper bound, and a cross an unreliable estimate."
    if is_grid and count < users:
        caption += f" These are the first {count} of {users} users."
    figure = style.new_figure((width_in, height_in), "BER curves", caption, summary(result).lines)
    panels = style.panel_grid(figure, count, columns, _axis_label(result.points[0]), "BER")

    handles = []
    if is_grid:
        for index, cell in enumerate(cells):
            texts = (f"{key.rpartition('.')[2]} {text}" for key, text in cell.settings.items())
            look = style.curve_style(index, len(cells))
            look["label"] = style.legend_label(", ".join(texts))
            own_panels = panels[: len(cell.points[0].users)]
            lines = [_draw(axes, cell.points, user, look) for user, axes in enumerate(own_panels)]
            handles.append(lines[0])
    else:
        for user in range(users):
            look = style.curve_style(user, users) | {"label": f"user {user + 1}"}
            handles.append(_draw(panels[0], cells[0].points, user, look))

    # The scale spans what was measured, however far theory falls below it.
    lowest = min(user.ber or drawn_interval(user)[1] or 1 for user in measurements)
    for user, axes in enumerate(panels, start=1):
        axes.set_yscale("log")
        axes.set_ylim(10 ** np.floor(np.log10(lowest / 3)), 1)
        axes.grid(which="minor", axis="y", color="0.95")
        axes.set_title(f"user {user}" if is_grid else "")
    style.add_legend(figure, handles + _marks_legend(measurements))
    return figure


def _draw(axes: Axes, points: list[BerPoint], user: int, look: dict[str, Any]) -> Line2D:
    """One user's curve: 95% bars, bounds where there was no error, and its closed form."""
    colour = look["color"]
    points = sorted(points, key=lambda point: point.snr_db)
    own = [point.users[user] for point in points]
    snr = np.array([p.snr_db if p.ebn0_db is None else p.ebn0_db for p in points])
    ber, low, high = style.estimates(own, "ber")
    bound = np.array([drawn_interval(each)[1] for each in own], dtype=float)
    unreliable = np.array([each.ber_status == "unreliable" for each in own])
    only_bound = np.array([each.ber == 0 or each.ber_status == "bound" for each in own])
    only_bound |= unreliable & np.isnan(ber)

    # Dashes are kept for theory, so markers alone tell the curves apart in grey.
    reliable_ber = np.where((ber > 0) & ~unreliable, ber, np.nan)
    look = look | {"linestyle": "-"}
    (line,) = axes.plot(snr, reliable_ber, **look)
    axes.vlines(snr[ber > 0], low[ber > 0], high[ber > 0], colour, linewidth=0.5)

    axes.vlines(snr[only_bound], bound[only_bound], high[only_bound], colour, ":", linewidth=0.5)
    marks = {"linestyle": "none", "color": colour}
    axes.plot(snr[only_bound], bound[only_bound], **marks, gid="bound", **_BOUND)
    if unreliable.any():
        axes.plot(snr[unreliable], ber[unreliable], **marks, gid="unreliable", **_UNRELIABLE)

    theory = np.array([each.theory_ber or np.nan for each in own])
    axes.plot(snr, theory, "--", color=colour, linewidth=0.6)

    off_line = only_bound | unreliable
    heights = np.where(only_bound, bound, ber)
    look.update(linestyle="none", label=None)
    axes.plot(snr[off_line], heights[off_line], **look)

    lost = np.array([bool(each.frames_lost) for each in own])
    with_lost = np.array([each.ber_with_lost for each in own], dtype=float)
    rings = np.where(with_lost > 0, with_lost, np.where(only_bound, bound, reliable_ber))
    axes.plot(snr[lost], rings[lost], "o", color="black", fillstyle="none", markersize=9, mew=0.4)
    return line


def _marks_legend(users: list[BerUser]) -> list[Line2D]:
    """Legend entries for the marks that these measurements have."""
    marks: dict[str, dict[str, Any]] = {}
    if any(user.ber for user in users):
        marks["long-run 95% interval"] = {"marker": "|", "markersize": 7}
    if any(user.ber == 0 for user in users):
        marks["bound on the channels drawn"] = _BOUND_KEY
    if any(user.ber_status and user.ber is None for user in users):
        marks["upper bound"] = _BOUND_KEY
    if any(user.ber_status == "unreliable" and user.ber for user in users):
        marks["unreliable"] = _UNRELIABLE
    if any(user.frames_lost for user in users):
        marks["with lost frames at 1/2"] = {"marker": "o", "markersize": 8, "markeredgewidth": 0.4}
    if any(user.theory_ber for user in users):
        marks["theory, no estimation error"] = {"linestyle": "--"}
    plain: dict[str, Any] = {"color": "black", "linestyle": "none", "fillstyle": "none"}
    return [Line2D([], [], label=text, **plain | look) for text, look in marks.items()]


def _axis_label(point: BerPoint) -> str:
    if point.ebn0_db is not None:
        return "$E_b/N_0$ (dB)"
    return "SNR (dB)" if point.target_snr_db is None else "measured SNR (dB)"
