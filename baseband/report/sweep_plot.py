"""Each user's curves in a sweep: BER, BLER, outage or rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.path import Path

from baseband.arrays import Real
from baseband.experiments.ber.results import BerResult, BerUser
from baseband.report import style
from baseband.report.curves import curve_style, draw_line
from baseband.report.intervals import estimate
from baseband.report.labels import key_label
from baseband.report.run_table import drawn_interval
from baseband.report.sweep import Sweep

# With more users than this, panels would be too small to read. The CSV has every user.
_MOST_PANELS = 16
# A bound and an unreliable point keep their curve's marker, and add an arrow below it or a cross.
_ARROW = Path([(0, -0.3), (0, -1), (-0.17, -0.72), (0, -1), (0.17, -0.72)])
_BOUND: dict[str, Any] = {"marker": _ARROW, "markersize": 17, "fillstyle": "none"}
_BOUND_KEY = _BOUND | {"marker": Path(_ARROW.vertices + np.array([0, 0.65])), "markersize": 6}
_UNRELIABLE: dict[str, Any] = {"marker": "x", "markersize": 8}


@dataclass(frozen=True)
class Plotted:
    """One point of a curve, with its 95% interval.

    Attributes:
        bound: Where only an upper bound is known, it is drawn in place of the mean.
        ring: The height of a ring, for a BER that leaves out lost frames.
    """

    mean: float | None
    low: float | None
    high: float | None
    bound: float | None = None
    bound_name: str = "upper bound"
    unreliable: bool = False
    theory: float | None = None
    ring: float | None = None


def plotted_probability(user: Any, name: str) -> Plotted:
    """A probability for a log axis. If it never happened, its interval's upper end is a bound."""
    mean, low, high = estimate(user, name)
    return Plotted(mean or None, low, high, bound=high if mean == 0 and high else None)


@dataclass(frozen=True)
class UserQuantity:
    """What a figure shows of each user. A ``logarithmic`` quantity is a probability."""

    title: str
    label: str
    caption: str
    read: Callable[[Any], Plotted]
    logarithmic: bool = True


def user_figure(sweep: Sweep, quantity: UserQuantity) -> style.PaperFigure:
    """One panel with a line for each user, or with several curves one panel for each user."""
    is_grid = len(sweep.curves) > 1
    users = max(len(point.users) for point in sweep.points)
    count = min(users, _MOST_PANELS) if is_grid else 1
    columns = {1: 1, 2: 1, 3: 3, 5: 3, 6: 3, 9: 3}.get(count, 4)
    width_in = style.PAGE_IN if columns > 1 or users > _MOST_PANELS else style.COLUMN_IN
    height_in = 2.6 if count == 1 else 1.8 * ceil(count / columns) + 0.3
    caption = quantity.caption
    if is_grid and count < users:
        caption += f" These are the first {count} of {users} users."
    figure = style.new_figure((width_in, height_in), quantity.title, caption)
    panels = style.panel_grid(figure, count, columns, x_label(sweep), quantity.label)

    for index, curve in enumerate(sweep.curves):
        for user in range(count if is_grid else users):
            points = [point for point in curve.points if user < len(point.users)]
            if is_grid:
                axes, label = panels[user], style.legend_label(curve.label())
                look = curve_style(index)
                axes.set_title(f"user {user + 1}")
            else:
                axes, label, look = panels[0], f"user {user + 1}", curve_style(user)
            # Dashes are kept for theory, so in grey the curves differ only in their markers.
            look |= {"label": label, "linestyle": "none" if sweep.names else "-"}
            values = [quantity.read(point.users[user]) for point in points]
            if any(value.mean is not None or value.bound for value in values):
                x = np.array([sweep.x(point) for point in points])
                _draw_points(axes, x, values, look)

    values = [quantity.read(user) for point in sweep.points for user in point.users]
    for axes in panels:
        if quantity.logarithmic:
            _probability_axis(axes, values)
        else:
            axes.set_ylim(bottom=0)
    fit_x_axis(panels, sweep)
    style.add_legend(figure, _marks_legend(values))
    return figure


def ber_figures(result: BerResult) -> dict[str, style.PaperFigure]:
    """Each user's BER, and its BLER if some curve has a code."""
    sweep, users = Sweep(result.points), [user for point in result.points for user in point.users]
    bars = "Bars are 95% intervals of the long-run mean, over all channels."
    caption = bars
    if any(user.ber == 0 for user in users):
        caption += (
            " An arrow marks a point with no errors. It starts at the upper bound for the channels "
            "that were drawn, and a dotted line leads up to the long-run bound."
        )
    if result.method == "importance":
        caption += " An arrow marks an upper bound, and a cross marks an unreliable estimate."
    ber = UserQuantity("BER curves", "BER", caption, _plotted_ber)
    figures = {"ber": user_figure(sweep, ber)}
    if any(user.bler is not None for user in users):
        caption = f"{bars} An arrow marks the upper bound of a point with no failed codeword."
        if result.level == "waveform":
            caption += " The codewords of a lost frame count as failed."
        read = partial(plotted_probability, name="bler")
        bler = UserQuantity("BLER curves", "BLER", caption, read)
        figures["bler"] = user_figure(sweep, bler)
    return figures


def _plotted_ber(user: BerUser) -> Plotted:
    only_bound = user.ber == 0 or (user.ber is None and user.ber_status is not None)
    bound = drawn_interval(user)[1] if only_bound else None
    return Plotted(
        user.ber or None,
        user.ber_low,
        user.ber_high,
        bound=bound,
        bound_name="bound on the channels drawn" if user.ber == 0 else "upper bound",
        unreliable=user.ber_status == "unreliable",
        theory=user.theory_ber or None,
        ring=(user.ber_with_lost or bound or user.ber) if user.frames_lost else None,
    )


def _draw_points(axes: Axes, x: Real, values: Sequence[Plotted], look: dict[str, Any]) -> None:
    """One curve with its 95% bars, its bounds, and its closed form."""

    def column(name: str) -> Real:
        return np.array([getattr(value, name) for value in values], dtype=float)

    mean, low, high, bound = map(column, ("mean", "low", "high", "bound"))
    unreliable = np.array([value.unreliable for value in values])
    measured, bounded, colour = np.isfinite(mean), np.isfinite(bound), look["color"]
    draw_line(axes, x, np.where(unreliable, np.nan, mean), look)
    axes.vlines(x[measured], low[measured], high[measured], colour, linewidth=0.5)

    axes.vlines(x[bounded], bound[bounded], high[bounded], colour, ":", linewidth=0.5)
    marks = {"linestyle": "none", "color": colour}
    axes.plot(x[bounded], bound[bounded], **marks, gid="bound", **_BOUND)
    if unreliable.any():
        axes.plot(x[unreliable], mean[unreliable], **marks, gid="unreliable", **_UNRELIABLE)
    axes.plot(x, column("theory"), "--", color=colour, linewidth=0.6)

    off_line = bounded | unreliable
    heights = np.where(bounded, bound, mean)
    draw_line(axes, x[off_line], heights[off_line], look | {"linestyle": "none", "label": None})
    rings = column("ring")
    ringed = np.isfinite(rings)
    axes.plot(x[ringed], rings[ringed], "o", color="black", fillstyle="none", markersize=9, mew=0.4)


def _probability_axis(axes: Axes, values: Sequence[Plotted]) -> None:
    """A log axis that spans what was measured, however far theory falls below it."""
    lowest = min(value.mean or value.bound or 1 for value in values)
    near_one = any((value.mean or 0) > 0.8 for value in values)  # its marker needs room
    axes.set_ylim(10 ** np.floor(np.log10(lowest / 3)), 1.3 if near_one else 1)
    axes.set_yscale("log")
    axes.grid(which="minor", axis="y", color="0.95")


def _marks_legend(values: Sequence[Plotted]) -> list[Line2D]:
    """Legend entries for the marks that these points have. The interval always has one."""
    marks: dict[str, dict[str, Any]] = {"95% interval": {"marker": "|", "markersize": 7}}
    marks |= {value.bound_name: _BOUND_KEY for value in values if value.bound}
    if any(value.unreliable and value.mean for value in values):
        marks["unreliable"] = _UNRELIABLE
    if any(value.ring for value in values):
        marks["with lost frames at 1/2"] = {"marker": "o", "markersize": 8, "markeredgewidth": 0.4}
    if any(value.theory for value in values):
        marks["theory, no estimation error"] = {"linestyle": "--"}
    plain: dict[str, Any] = {"color": "black", "linestyle": "none", "fillstyle": "none"}
    return [Line2D([], [], label=text, **plain | look) for text, look in marks.items()]


def x_label(sweep: Sweep) -> str:
    """The SNR, or the key with the one SNR that it was swept at."""
    point = sweep.points[0]
    name, value_db = "SNR", point.snr_db
    if getattr(point, "ebn0_db", None) is not None:
        name, value_db = "$E_b/N_0$", point.ebn0_db
    elif getattr(point, "target_snr_db", None) is not None:
        name, value_db = "target SNR" if sweep.key else "measured SNR", point.target_snr_db
    return f"{key_label(sweep.key)}, at {name} {value_db:g} dB" if sweep.key else f"{name} (dB)"


def fit_x_axis(panels: Sequence[Axes], sweep: Sweep) -> None:
    """Give panels that share their x axis the scale and the ticks of the sweep's key."""
    x = [sweep.x(point) for point in sweep.points]
    panels[0].update_datalim([(min(x), 1), (max(x), 1)], updatey=False)  # with points not drawn
    panels[0].autoscale(axis="x")
    if sweep.names:
        labels = [style.legend_label(name) for name in sweep.names]
        slant: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
        for axes in panels:
            axes.set_xticks(range(len(labels)), labels, **slant)
            axes.set_xlim(-0.5, len(labels) - 0.5)
    elif sweep.key:
        style.scale_x_axis(panels[0], x)
