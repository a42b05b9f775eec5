"""Figures of a comparison of schemes, and of a goodput study."""

from collections.abc import Sequence
from itertools import chain, count, groupby
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from baseband.arrays import Real
from baseband.experiments.compare.results import CompareResult
from baseband.experiments.goodput import GoodputResult
from baseband.report import style
from baseband.report.compare_table import scheme_labels, utility_name
from baseband.report.curves import curve_style, draw_curve, draw_line
from baseband.report.labels import key_label, shorten_plugins
from baseband.report.rate_table import SCHEME_NAMES
from baseband.report.style import PaperFigure
from baseband.report.sweep import Sweep
from baseband.study.grid import describe_settings

# A built-in scheme looks the same in every figure.
_SCHEMES = ("tdma", "sdma", "noma", "rsma", "pdma", "pattern", "mimo-noma", "hrs")
_PANEL_IN = 2.5
_GOALS = {"sum": "sum goodput (Mbit/s)", "worst": "worst user's goodput (Mbit/s)"}


def comparison_figures(result: CompareResult) -> dict[str, PaperFigure]:
    """The sum goodput, the goal's utility, and the rate region. A grid's cells are panels."""
    sweep = Sweep(result.points)
    figures = {}
    if result.points:
        figures["compare"] = _curves(result, sweep, "goodput_bps")
    if any(utility_name(result, curve) for curve in sweep.curves):
        figures["utility"] = _curves(result, sweep, "utility_bps")
    if result.region:
        figures["region"] = _region(result)
    for figure in figures.values():
        style.add_legend(figure)
    return figures


def _styles(result: CompareResult) -> dict[str, dict[str, Any]]:
    """Each scheme's colour, marker and label."""
    labels = scheme_labels(result)
    # Other schemes take the one spare colour, and then the styles of the schemes that are absent.
    absent = [index for index, scheme in enumerate(_SCHEMES) if scheme not in labels]
    spare = chain([len(_SCHEMES)], absent, count(len(_SCHEMES) + 1))
    styles = {}
    for scheme, label in labels.items():
        index = _SCHEMES.index(scheme) if scheme in _SCHEMES else next(spare)
        if ":" not in scheme:
            label = "fixed pattern" if scheme == "pattern" else scheme.upper()
        styles[scheme] = curve_style(index) | {"label": style.legend_label(label), "clip_on": False}
    return styles


def _panel_figure(
    result: CompareResult, title: str, caption: str, labels: Sequence[str]
) -> tuple[PaperFigure, list[Axes]]:
    """A figure with a panel for each label. Each panel has its own scales."""
    columns = min(len(labels), 2)
    rows = ceil(len(labels) / columns)
    size_in = (style.COLUMN_IN if columns == 1 else style.PAGE_IN, _PANEL_IN * rows)
    figure = style.new_figure(size_in, title, caption)
    all_axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(labels))]
    for index, (axes, label) in enumerate(zip(all_axes, labels, strict=True)):
        if label:
            style.label_panel(axes, index, style.legend_label(shorten_plugins(label, [result])))
    return figure, all_axes


def _curves(result: CompareResult, sweep: Sweep, name: str) -> PaperFigure:
    """``goodput_bps`` or ``utility_bps``, against the SNR or the key that takes its place."""
    key, styles = sweep.key, _styles(result)
    quantities = []
    for curve in sweep.curves:
        utility = utility_name(result, curve) if name == "utility_bps" else None
        quantities.append(f"{utility} of goodputs" if utility else "sum goodput")
    x_label = "SNR (dB)"
    if key:
        x_label = key_label(key)
    elif any(point.tx_gain_db is not None for point in result.points):
        x_label = "measured SNR (dB)"
    title = f"{' or '.join(dict.fromkeys(quantities)).capitalize()} against {x_label}"
    labels = [describe_settings(curve.settings) for curve in sweep.curves]
    caption = "Bars are 95% intervals. Where schemes are equal, their markers stand side by side."
    figure, all_axes = _panel_figure(result, title, caption, labels)
    for curve, axes, quantity in zip(sweep.curves, all_axes, quantities, strict=True):
        limits = {sweep.x(point): point.capacity_bps / 1e6 for point in curve.points}
        if name == "goodput_bps":
            axes.plot(list(limits), list(limits.values()), "_-", color="0.6", label="sum capacity")
        for scheme in dict.fromkeys(point.scheme for point in curve.points):
            points = [point for point in curve.points if point.scheme == scheme]
            values = style.estimates(points, name) / 1e6
            values[:, [bool(point.missed_floors()) for point in points]] = np.nan
            draw_curve(axes, [sweep.x(point) for point in points], values, styles[scheme])
        if key:
            style.scale_x_axis(axes, list(limits))
        axes.set(xlabel=x_label, ylabel=f"{quantity} (Mbit/s)", ylim=(0, None))
    if any(point.missed_floors() for point in result.points):
        figure.suptitle("A point that missed a floor is not drawn.", fontsize=style.SMALL_PT)
    return figure


def _region(result: CompareResult) -> PaperFigure:
    cells = [list(points) for _, points in groupby(result.region, lambda point: point.settings)]
    title = f"Rate region at an SNR of {result.region[0].snr_db:g} dB"
    caption = (
        "Each scheme was run with several weights for the two users. Markers are the corners of "
        "its region, and lines are time sharing. These runs may be shorter, and have no intervals."
    )
    labels = [describe_settings(points[0].settings) for points in cells]
    figure, all_axes = _panel_figure(result, title, caption, labels)
    styles = _styles(result)
    for points, axes in zip(cells, all_axes, strict=True):
        for scheme in dict.fromkeys(point.scheme for point in points):
            reached = np.array([p.goodput_bps for p in points if p.scheme == scheme]) / 1e6
            corners = _boundary(reached)
            draw_line(axes, corners[:, 0], corners[:, 1], styles[scheme])
        axes.set(xlabel="user 1's goodput (Mbit/s)", ylabel="user 2's goodput (Mbit/s)")
        axes.set(xlim=(0, None), ylim=(0, None))
        axes.tick_params(pad=5)  # clear of the markers on the axes
        axes.set_title(f"SNR {points[0].snr_db:g} dB", loc="right")
    return figure


def _boundary(points: Real) -> Real:
    """The upper convex hull from one axis to the other: what time sharing reaches."""
    ends = [(0.0, points[:, 1].max()), (points[:, 0].max(), 0.0)]
    hull: list[tuple[float, float]] = []
    for x, y in sorted({*map(tuple, points), *ends}, key=lambda point: (point[0], -point[1])):
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (x1 - x0) * (y - y0) < (y1 - y0) * (x - x0):
                break
            hull.pop()
        hull.append((x, y))
    return np.array(hull)


def goodput_figure(result: GoodputResult) -> PaperFigure:
    """Sum goodput and the worst user's against SNR, with their 95% intervals."""
    caption = "Each scheme maximises (a) the sum, (b) the worst user. Bars are 95% intervals."
    figure = style.new_figure((style.COLUMN_IN, 3.9), "Goodput against SNR", caption)
    both = figure.subplots(2, sharex=True)
    schemes = list(dict.fromkeys(point.scheme for point in result.points))
    labels = SCHEME_NAMES | {"oma": "OMA, scheduled"}
    for panel, goal in enumerate(_GOALS):
        for index, scheme in enumerate(schemes):
            points = [p for p in result.points if (p.goal, p.scheme) == (goal, scheme)]
            goodputs = style.estimates(points, "goodput_bps") / 1e6
            look = curve_style(index) | {"label": labels[scheme]}
            draw_curve(both[panel], [point.snr_db for point in points], goodputs, look)
        both[panel].set(ylabel=_GOALS[goal], ylim=(0, None))
        style.label_panel(both[panel], panel)
    both[1].set_xlabel("SNR (dB)")
    style.add_legend(figure)
    return figure
