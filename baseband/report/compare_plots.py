"""Figures of a comparison of schemes, and of a goodput study."""

from itertools import chain, count, cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from baseband.arrays import Real
from baseband.experiments.compare.results import CompareResult
from baseband.experiments.goodput import GoodputResult
from baseband.report import style
from baseband.report.compare_table import scheme_labels, utility_name
from baseband.report.rate_table import SCHEME_NAMES
from baseband.report.summary import summary

# A scheme looks the same in every figure. Schemes are often equal, so their markers nest.
_MARKERS = {
    "tdma": ("s", 4.6),
    "sdma": ("o", 8),
    "noma": ("D", 8.2),
    "rsma": ("o", 1.4),
    "pdma": ("x", 10),
    "pattern": ("^", 4.5),
}
_OTHER_MARKERS = ">v*<phPX"
_COINCIDING = "Where schemes are equal, their markers share a centre."
_GOALS = {"sum": "sum goodput (Mbit/s)", "worst": "worst user's goodput (Mbit/s)"}


@style.styled()
def comparison_figures(result: CompareResult) -> dict[str, style.PaperFigure]:
    """The sum against SNR, the same for the goal's own figure, and two users' rate region."""
    figures = {"compare": _against_snr(result, "goodput_bps", "sum goodput")}
    if utility := utility_name(result):
        figures["utility"] = _against_snr(result, "utility_bps", f"{utility} of goodputs")
    if result.region:
        figures["region"] = _region(result)
    return figures


def _styles(result: CompareResult) -> dict[str, dict[str, Any]]:
    """Each scheme's colour, marker and label."""
    labels = scheme_labels(result)
    # Other schemes take the one spare colour, and then the colours of the schemes that are absent.
    absent = [index for index, scheme in enumerate(_MARKERS) if scheme not in labels]
    spare_indices = chain([len(_MARKERS)], absent, count(len(_MARKERS) + 1))
    spare_markers = cycle(_OTHER_MARKERS)
    styles = {}
    for scheme, label in labels.items():
        if scheme in _MARKERS:
            index = list(_MARKERS).index(scheme)
            marker, size = _MARKERS[scheme]
        else:
            index, marker, size = next(spare_indices), next(spare_markers), 5
        if ":" not in scheme:
            label = "fixed pattern" if scheme == "pattern" else scheme.upper()
        styles[scheme] = style.curve_style(index) | {"marker": marker, "markersize": size}
        styles[scheme] |= {"label": style.legend_label(label), "clip_on": False}
    return styles


def _panel(result: CompareResult, title: str, caption: str) -> tuple[style.PaperFigure, Axes]:
    caption = f"{caption} {_COINCIDING}"
    figure = style.new_figure((style.COLUMN_IN, 2.5), title, caption, summary(result).lines)
    return figure, figure.subplots()


def _against_snr(result: CompareResult, name: str, label: str) -> style.PaperFigure:
    figure, axes = _panel(result, f"{label.capitalize()} against SNR", "Bars are 95% intervals.")
    if name == "goodput_bps":
        limits = {point.snr_db: point.capacity_bps / 1e6 for point in result.points}
        axes.plot(list(limits), list(limits.values()), "_-", color="0.6", label="sum capacity")
    styles = _styles(result)
    for scheme in dict.fromkeys(point.scheme for point in result.points):
        points = [point for point in result.points if point.scheme == scheme]
        snrs_db = [point.snr_db for point in points]
        style.draw_curve(axes, snrs_db, style.estimates(points, name) / 1e6, styles[scheme])
    measured = any(point.tx_gain_db is not None for point in result.points)
    axes.set_xlabel("measured SNR (dB)" if measured else "SNR (dB)")
    axes.set(ylabel=f"{label} (Mbit/s)", ylim=(0, None))
    style.add_legend(figure, axes.lines)
    return figure


def _region(result: CompareResult) -> style.PaperFigure:
    snr_db = result.region[0].snr_db
    title = f"Rate region at an SNR of {snr_db:g} dB"
    caption = (
        "Markers are the corners of the region that each scheme reached under several weights, "
        "and lines are time sharing. Their runs may be shorter, and have no intervals."
    )
    figure, axes = _panel(result, title, caption)
    styles = _styles(result)
    for scheme in dict.fromkeys(point.scheme for point in result.region):
        reached = np.array([p.goodput_bps for p in result.region if p.scheme == scheme]) / 1e6
        corners = _boundary(reached)
        axes.plot(corners[:, 0], corners[:, 1], **styles[scheme])
    axes.set(xlabel="user 1's goodput (Mbit/s)", ylabel="user 2's goodput (Mbit/s)")
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.tick_params(pad=5)  # clear of the markers on the axes
    axes.set_title(f"SNR {snr_db:g} dB", loc="right")
    style.add_legend(figure, axes.lines)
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


@style.styled()
def goodput_figure(result: GoodputResult) -> style.PaperFigure:
    """Sum goodput and the worst user's against SNR, with their 95% intervals."""
    caption = "Each scheme is set up for (a) the sum, (b) the worst user. Bars are 95% intervals."
    settings = summary(result).lines
    figure = style.new_figure((style.COLUMN_IN, 3.9), "Goodput against SNR", caption, settings)
    panels = figure.subplots(2, sharex=True)
    schemes = list(dict.fromkeys(point.scheme for point in result.points))
    labels = SCHEME_NAMES | {"oma": "OMA, scheduled"}
    for panel, goal in enumerate(_GOALS):
        for index, scheme in enumerate(schemes):
            points = [p for p in result.points if (p.goal, p.scheme) == (goal, scheme)]
            goodputs = style.estimates(points, "goodput_bps") / 1e6
            look = style.curve_style(index, len(schemes)) | {"label": labels[scheme]}
            style.draw_curve(panels[panel], [point.snr_db for point in points], goodputs, look)
        panels[panel].set(ylabel=_GOALS[goal], ylim=(0, None))
        style.label_panel(panels[panel], panel)
    panels[1].set_xlabel("SNR (dB)")
    style.add_legend(figure, panels[0].lines)
    return figure
