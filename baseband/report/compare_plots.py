"""Figures of a comparison of schemes."""

from itertools import chain, count, cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from baseband.arrays import Real
from baseband.experiments.compare.results import CompareResult
from baseband.report import style
from baseband.report.compare_table import scheme_labels, utility_name
from baseband.report.rate_table import estimate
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


@style.styled()
def comparison_figures(result: CompareResult) -> dict[str, style.PaperFigure]:
    """The sum against SNR, the same for the goal's own figure, and two users' rate region."""
    figures = {"compare": _against_snr(result, "goodput_bps", "sum goodput")}
    if utility := utility_name(result):
        figures["utility"] = _against_snr(result, "utility_bps", f"{utility} of goodputs")
    if result.region:
        figures["region"] = _region(result)
    return figures


def _styles(result: CompareResult) -> dict[str, tuple[int, dict[str, Any]]]:
    """Each scheme's number in the house style, and its look."""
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
        own = {"marker": marker, "markersize": size, "label": style.legend_label(label)}
        styles[scheme] = index, style.curve_style(index) | own
    return styles


def _panel(result: CompareResult, title: str, caption: str) -> tuple[style.PaperFigure, Axes]:
    caption = f"{caption} {_COINCIDING}"
    figure = style.new_figure((style.COLUMN_IN, 2.5), title, caption, summary(result).lines)
    return figure, figure.subplots()


def _against_snr(result: CompareResult, name: str, label: str) -> style.PaperFigure:
    figure, axes = _panel(result, f"{label.capitalize()} against SNR", "Bars are 95% intervals.")
    if name == "goodput_bps":
        limits = {point.snr_db: point.capacity_bps / 1e6 for point in result.points}
        axes.plot(*zip(*limits.items(), strict=True), "_-", color="0.6", label="sum capacity")
    styles = _styles(result)
    for scheme in dict.fromkeys(point.scheme for point in result.points):
        points = [point for point in result.points if point.scheme == scheme]
        mean, low, high = np.array([estimate(point, name) for point in points], float).T / 1e6
        snrs_db, (index, look) = [point.snr_db for point in points], styles[scheme]
        axes.plot(snrs_db, mean, **look, clip_on=False)
        style.draw_intervals(axes, snrs_db, low, high, index)
    measured = any(point.tx_gain_db is not None for point in result.points)
    axes.set(xlabel="measured " * measured + "SNR (dB)", ylabel=f"{label} (Mbit/s)", ylim=(0, None))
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
        axes.plot(*_boundary(reached).T, **styles[scheme][1], clip_on=False)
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
