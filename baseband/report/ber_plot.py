"""The figure of a BER sweep."""

from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.path import Path

from baseband.experiments.ber.results import BerPoint, BerResult
from baseband.report import style
from baseband.report.ber_table import Curve, curves
from baseband.report.run_table import met_interval
from baseband.report.summary import summary

# Past this, panels would be too small to read. The CSV has every user.
_MOST_PANELS = 16
# A bound and an unreliable point keep their curve's marker, and add an arrow below it or a cross.
_ARROW = Path([(0, -0.3), (0, -1), (-0.17, -0.72), (0, -1), (0.17, -0.72)])
_BOUND: dict[str, Any] = {"marker": _ARROW, "markersize": 17, "fillstyle": "none"}
_BOUND_KEY = _BOUND | {"marker": Path(_ARROW.vertices + np.array([0, 0.65])), "markersize": 6}
_DOUBTED: dict[str, Any] = {"marker": "x", "markersize": 8}


@style.styled()
def ber_figure(result: BerResult) -> style.PaperFigure:
    """BER against SNR: one panel with a line a user, or for a grid one panel a user."""
    cells = curves(result)
    users = max(len(point.users) for point in result.points)
    panels = min(users, _MOST_PANELS) if len(cells) > 1 else 1
    columns = 1 if panels <= 2 else 3 if panels in (3, 5, 6, 9) else 4
    rows = ceil(panels / columns)
    wide = columns > 1 or (len(cells) == 1 and users > _MOST_PANELS)
    size_in = style.PAGE_IN if wide else style.COLUMN_IN, 2.6 if panels == 1 else 1.8 * rows + 0.3
    caption = "Bars are 95% intervals of the long-run mean."
    if any(user.ber == 0 for point in result.points for user in point.users):
        caption += (
            " A point with no errors has an arrow. It is at its bound on the channels that were "
            "met, and is dotted up to its long-run bound."
        )
    if result.method == "importance":
        caption += " An arrow marks an upper bound, and a cross an unreliable estimate."
    if len(cells) > 1 and panels < users:
        caption += f" These are the first {panels} of {users} users."
    figure = style.new_figure(size_in, "BER curves", caption, summary(result).lines)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    handles = []
    if len(cells) == 1:
        for user in range(users):
            look = style.curve_style(user, users) | {"label": f"user {user + 1}"}
            handles.append(_draw(grid[0], cells[0].points, user, user, look))
    else:
        for index, cell in enumerate(cells):
            look = style.curve_style(index, len(cells)) | {
                "label": style.legend_label(_label(cell))
            }
            shown = range(min(len(cell.points[0].users), panels))
            handles += [_draw(grid[u], cell.points, u, index, look) for u in shown][:1]
    for index, axes in enumerate(grid[:panels]):
        _dress(axes, result)
        axes.set_title(f"user {index + 1}" if len(cells) > 1 else "")
        axes.set_ylabel("" if index % columns else "BER")
        if index + columns >= panels:
            axes.set_xlabel(_axis_label(result.points[0]))
            axes.tick_params(labelbottom=True)
    for axes in grid[panels:]:
        axes.remove()
    style.add_legend(figure, handles + _key(result))
    return figure


def _draw(
    axes: Axes, points: list[BerPoint], user: int, index: int, look: dict[str, Any]
) -> Line2D:
    """One user's curve: 95% bars, bounds where there was no error, and its closed form."""
    colour = style.colour(index)
    points = sorted(points, key=lambda point: point.snr_db)
    snr = np.array([p.snr_db if p.ebn0_db is None else p.ebn0_db for p in points])
    met = np.array([met_interval(point.users[user])[1] for point in points], dtype=float)
    ber, low, high, theory, lost, with_lost = (
        np.array([getattr(point.users[user], name) for point in points], dtype=float)
        for name in ("ber", "ber_low", "ber_high", "theory_ber", "frames_lost", "ber_with_lost")
    )
    bound, doubted = (
        np.array([point.users[user].ber_status == status for point in points])
        for status in ("bound", "unreliable")
    )
    clean = (ber == 0) | bound | doubted & np.isnan(ber)
    seen = np.where((ber > 0) & ~doubted, ber, np.nan)
    # Dashes are kept for theory, so markers alone tell the curves apart in grey.
    look = look | {"linestyle": "-"}
    (line,) = axes.plot(snr, seen, **look)
    style.draw_intervals(axes, snr[ber > 0], low[ber > 0], high[ber > 0], index)
    axes.vlines(snr[clean], met[clean], high[clean], colour, ":", linewidth=0.5)
    axes.plot(snr[clean], met[clean], ls="none", color=colour, gid="bound", **_BOUND)
    if doubted.any():
        axes.plot(snr[doubted], ber[doubted], ls="none", color=colour, gid="unreliable", **_DOUBTED)
    axes.plot(snr, np.where(theory > 0, theory, np.nan), "--", color=colour, linewidth=0.6)
    apart = np.where(clean, met, ber)[clean | doubted]
    look.update(linestyle="none", label=None)
    axes.plot(snr[clean | doubted], apart, **look)
    marked = np.where(with_lost > 0, with_lost, np.where(clean, met, seen))[lost > 0]
    axes.plot(snr[lost > 0], marked, "o", color="black", fillstyle="none", markersize=9, mew=0.4)
    return line


def _dress(axes: Axes, result: BerResult) -> None:
    """A log scale that spans what was measured, however far theory falls below it."""
    users = [user for point in result.points for user in point.users]
    drawn = [user.ber or met_interval(user)[1] or 1 for user in users]
    axes.set_yscale("log")
    axes.set_ylim(10 ** np.floor(np.log10(min(drawn) / 3)), 1)
    axes.grid(which="minor", axis="y", color="0.95")


def _key(result: BerResult) -> list[Line2D]:
    """Legend entries for the marks that this result has."""
    users = [user for point in result.points for user in point.users]
    marks: list[tuple[str, bool, dict[str, Any]]] = [
        (
            "long-run 95% interval",
            any(user.ber for user in users),
            {"marker": "|", "markersize": 7},
        ),
        (
            "bound on the channels met",
            any(user.ber == 0 for user in users),
            _BOUND_KEY,
        ),
        (
            "upper bound",
            any(user.ber_status and user.ber is None for user in users),
            _BOUND_KEY,
        ),
        (
            "unreliable",
            any(user.ber_status == "unreliable" and user.ber for user in users),
            _DOUBTED,
        ),
        (
            "with lost frames at 1/2",
            any(user.frames_lost for user in users),
            {"marker": "o", "markersize": 8, "markeredgewidth": 0.4},
        ),
        (
            "theory, no estimation error",
            any(user.theory_ber for user in users),
            {"linestyle": "--"},
        ),
    ]
    plain: dict[str, Any] = {"color": "black", "linestyle": "none", "fillstyle": "none"}
    return [Line2D([], [], label=text, **plain | look) for text, used, look in marks if used]


def _label(curve: Curve) -> str:
    return ", ".join(f"{key.rpartition('.')[2]} {text}" for key, text in curve.settings.items())


def _axis_label(point: BerPoint) -> str:
    if point.ebn0_db is not None:
        return "$E_b/N_0$ (dB)"
    return "SNR (dB)" if point.target_snr_db is None else "measured SNR (dB)"
