"""Figures of rate studies."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from baseband.arrays import Real
from baseband.experiments.paper import FigureName, PaperPoint, PaperResult, Reading
from baseband.experiments.rate.results import RateResult, all_points
from baseband.records import Record
from baseband.report import style, sweep_plot
from baseband.report.curves import curve_style, draw_curve, draw_line
from baseband.report.intervals import estimate
from baseband.report.rate_table import SCHEME_NAMES, describe_cell, outage_rates, total_labels
from baseband.report.sweep import Sweep


class _PaperPlot(NamedTuple):
    """A figure: the setting along its x axis, and what its rows below the rate show."""

    title: str
    swept: str
    label: str
    rows: tuple[str, ...] = ()
    note: str = ""


_POWER_LABEL = r"total power $P_\mathrm{sum}$ (dB)"
STUDIES: dict[FigureName, _PaperPlot] = {
    "mu": _PaperPlot("Sum rate against μ, fixed-ratio power", "mu", r"power gain factor $\mu$"),
    "policy": _PaperPlot("Simple against optimal policy", "snr_db", _POWER_LABEL),
    "power": _PaperPlot("Sum rate against power, optimal policy", "snr_db", _POWER_LABEL),
    "min-rate": _PaperPlot(
        "Sum rate against the required rate, optimal policy",
        "min_rate",
        r"required rate $R_\mathrm{min}$ (bit/s/Hz)",
        ("users_served", "infeasible_drops"),
        "The requirement is on the paper's rates. An infeasible drop counts as zero rate. A dotted "
        "line is the better of two SIC orders: the link's, and weakest user first. ",
    ),
    "same-users": _PaperPlot(
        "The same users for every scheme, OMA by time sharing",
        "users",
        "number of users $K$",
        ("users_served", "fairness"),
    ),
    "clusters": _PaperPlot(
        "Two clusters of five users against one array of all their antennas",
        "cross_gain_db",
        "gain to the other group (dB)",
        note="The paper assumes the left end, where the clusters are isolated. One array has the "
        "same users, pattern and total power, and forms all beams together. PDMA is 3×5 for each "
        "group. A beam for each user is zero forcing on its best receive direction. ",
    ),
}
_READINGS: dict[Reading, tuple[str, str]] = {
    "paper": ("unnormalised beams", "sum_rate"),
    "shared": ("equal power, shared streams", "delivered_rate"),
    "independent": ("equal power, independent streams", "delivered_rate"),
}
_READINGS_CAPTION = "(a) is equation (11). (b) and (c) are delivered. Bars are 95% intervals."
_LABELS = {
    "sum_rate": "sum rate, eq. (11) (bit/s/Hz)",
    "delivered_rate": "delivered rate (bit/s/Hz)",
    "users_served": "users served",
    "infeasible_drops": "infeasible drops (%)",
    "fairness": "Jain's fairness",
}
_BARS: dict[str, dict[str, Any]] = {
    "sum_rate": {"label": "equation (11)", "color": "white", "hatch": "/////"},
    "delivered_rate": {"label": "delivered", "color": style.PALE},
    "weighted_rate": {"color": style.PALE},
    "capacity": {"label": "capacity (DPC)", "color": "0.92", "hatch": "xxxxx"},
}
_USER_RATES = sweep_plot.UserQuantity(
    "Each user's rate",
    _LABELS["delivered_rate"],
    "Means over the drops. Bars are 95% intervals.",
    lambda user: sweep_plot.Plotted(*estimate(user, "delivered_rate")),
    logarithmic=False,
)


def rate_figures(result: RateResult) -> dict[str, style.PaperFigure]:
    """The rates, as bars for one point and as curves for several. Also the outage, if asked for."""
    sweep = Sweep(all_points(result), any_key=len(result.points) > 1)
    if len(sweep.points) == 1:
        figures = {"rates": _bar_figure(result)}
    else:
        figures = {"rates": _sum_figure(sweep)}
        figures["user-rates"] = sweep_plot.user_figure(sweep, _USER_RATES)
    if result.outage_rate is not None:
        caption = (
            f"The users are sent at {outage_rates(result)}. Lines are 95% intervals. A point with "
            "no outage has an arrow at its upper bound, or on a fixed channel is left out."
        )
        read = partial(sweep_plot.plotted_probability, name="outage")
        outage = sweep_plot.UserQuantity("Outage", "outage probability", caption, read)
        figures["outage"] = sweep_plot.user_figure(sweep, outage)
    return figures


def _sum_figure(sweep: Sweep) -> style.PaperFigure:
    """Each curve's delivered sum rate, or its weighted sum, under its capacity."""
    weighted = all(point.weighted_rate is not None for point in sweep.points)
    caption = "Bars are 95% intervals. The capacity is by dirty-paper coding on the same drops."
    figure = style.new_figure((style.COLUMN_IN, 2.6), "Sum rate", caption)
    axes = figure.subplots()
    # The capacity of a point with weights bounds only its weighted sum.
    capacities = [
        tuple(p.capacity if weighted or p.weighted_rate is None else None for p in curve.points)
        for curve in sweep.curves
    ]
    unjoined: dict[str, Any] = {"linestyle": "none"} if sweep.names else {}
    for index, (curve, capacity) in enumerate(zip(sweep.curves, capacities, strict=True)):
        x = [sweep.x(point) for point in curve.points]
        label = style.legend_label(curve.label() or "delivered")
        values = style.estimates(curve.points, "weighted_rate" if weighted else "delivered_rate")
        draw_curve(axes, x, values, curve_style(index) | unjoined | {"label": label})
        look = {"color": curve_style(index)["color"], "label": f"{label}: capacity"}
        if len(set(capacities)) == 1:
            look = {"color": "black", "label": "capacity (DPC)"}
        if any(capacity) and capacity not in capacities[index + 1 :]:
            axes.plot(x, np.array(capacity, float), marker="_", alpha=0.45, **look | unjoined)
    y_label = "weighted sum rate (bit/s/Hz)" if weighted else "sum rate (bit/s/Hz)"
    axes.set(xlabel=sweep_plot.x_label(sweep), ylabel=y_label)
    axes.set_ylim(0, 1.06 * axes.dataLim.ymax or 1)
    sweep_plot.fit_x_axis([axes], sweep)
    style.add_legend(figure)
    return figure


def _bar_figure(result: RateResult) -> style.PaperFigure:
    """Each user's rates and how often it is served, beside the sums and the capacity."""
    totals = [name for name in total_labels(result, result) if name in _BARS]
    by_user: list[str] = [name for name in ("sum_rate", "delivered_rate") if name in totals]
    total = "sum"
    if "weighted_rate" in totals:
        total, totals = "weighted sum", [name for name in totals if name not in by_user]
    caption = f"(a) Each user. (b) Their {total}. Bars end in 95% intervals."
    if "sum_rate" in by_user:
        caption += " Equation (11) counts a symbol once for each beam, so it may exceed capacity."
    figure = style.new_figure((style.COLUMN_IN, 2.7), "Rates", caption)
    mosaic = figure.subplot_mosaic("ab;cb", height_ratios=(3, 1), width_ratios=(3, 1))
    rates, sums, served = mosaic["a"], mosaic["b"], mosaic["c"]
    users, width = np.array([user.user for user in result.users]), 0.8 / len(by_user)
    for index, name in enumerate(by_user):
        _draw_bars(rates, users - 0.4 + width * (index + 0.5), width, result.users, name)
    for index, name in enumerate(totals):
        _draw_bars(sums, np.array([index]), 0.8, [result], name)
    served.bar(users, [100 * user.served for user in result.users], 0.8, color="0.6")
    served.set(xlabel="user", ylabel="served (%)", ylim=(0, 100), xlim=(0.4, len(users) + 0.6))
    served.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
    served.grid(False, axis="x")
    rates.set(ylabel="rate (bit/s/Hz)", ylim=0, xlim=served.get_xlim(), xticks=[])
    sums.set(xlabel="all users", ylabel=f"{total} rate (bit/s/Hz)", xticks=[])
    style.label_panel(rates, 0)
    style.label_panel(sums, 1)
    style.add_legend(figure)
    return figure


def _draw_bars(axes: Axes, x: Real, width: float, records: Sequence[Record], name: str) -> None:
    mean, low, high = style.estimates(records, name)
    axes.bar(x, mean, width, edgecolor="black", **_BARS[name])
    axes.vlines(x, low, high, "black", linewidth=0.8)


def paper_figures(result: PaperResult) -> dict[str, style.PaperFigure]:
    """A figure for each study of the result."""
    studies = dict.fromkeys(point.study for point in result.points)
    return {study: paper_figure(result, study) for study in studies}


def paper_figure(result: PaperResult, study: FigureName) -> style.PaperFigure:
    """One figure of ``paper_study``, with a column of panels for each reading."""
    layout = STUDIES[study]
    settings = [("each cluster has " if study == "clusters" else "") + describe_cell(result)]
    if layout.swept != "snr_db":
        settings.insert(0, f"total power {result.scenario.channel.snr_db:g} dB")
    size_in = style.PAGE_IN, 2.4 + 1.15 * len(layout.rows)
    figure = style.new_figure(size_in, layout.title, layout.note + _READINGS_CAPTION)
    figure.settings = "; ".join(settings)
    heights = [1.8] + [1] * len(layout.rows)
    grid = figure.subplots(len(heights), 3, sharex=True, squeeze=False, height_ratios=heights)
    for index, (reading, (label, rate)) in enumerate(_READINGS.items()):
        points = [p for p in result.points if (p.study, p.reading) == (study, reading)]
        for axes, name in zip(grid[:, index], (rate, *layout.rows), strict=True):
            _draw_panel(axes, points, layout.swept, name, result.drops)
        style.label_panel(grid[0, index], index, label)
        grid[-1, index].set_xlabel(layout.label)
    for row in grid:
        for axes in row:
            axes.set_ylim(0, max(other.dataLim.ymax for other in row) * 1.06 or 1)
    figure.align_ylabels()
    dotted = Line2D([], [], color="k", ls=":", label="better of two SIC orders")
    most_columns = 3 if study in ("policy", "same-users", "clusters") else 5
    style.add_legend(figure, [dotted] if study == "min-rate" else [], most_columns)
    return figure


def _curve_name(point: PaperPoint) -> str:
    if point.study == "clusters":
        array = "one array" if point.clusters == 1 else f"{point.clusters} clusters"
        return f"{array}, {'PDMA' if point.scheme == 'pdma' else 'a beam for each user'}"
    if point.study == "same-users":
        return SCHEME_NAMES[point.scheme]
    beams = f"{point.beams} beams, " if point.study == "policy" else ""
    return f"{SCHEME_NAMES[point.scheme]}, {beams}{point.users} users"


def _draw_panel(axes: Axes, points: list[PaperPoint], swept: str, name: str, drops: int) -> None:
    curves: dict[tuple[str, str], list[PaperPoint]] = defaultdict(list)
    for point in points:
        curves[_curve_name(point), point.power].append(point)
    schemes = list(dict.fromkeys(scheme for scheme, _ in curves))
    for (scheme, power), curve in curves.items():
        x = [getattr(point, swept) for point in curve]
        look = curve_style(schemes.index(scheme)) | {"label": scheme, "linestyle": "-"}
        # Where a scheme has two curves, its marker is the same and the dashes show the policy.
        if len(curves) > len(schemes) and power == "fixed-ratio":
            look |= {"label": f"{scheme}, simple (μ = {curve[0].mu:g})", "linestyle": "--"}
        elif len(curves) > len(schemes):
            look |= {"label": f"{scheme}, optimal", "markerfacecolor": look["color"]}
        if name == "infeasible_drops":
            draw_line(
                axes, x, [100 * (point.infeasible_drops or 0) / drops for point in curve], look
            )
            continue
        values = style.estimates(curve, name)
        draw_curve(axes, x, values, look)
        if name == "delivered_rate" and swept == "min_rate":
            best = np.fmax(values[0], style.estimates(curve, "gain_order_rate")[0])
            axes.plot(x, best, ":", color=look["color"])
    style.scale_x_axis(axes, [getattr(point, swept) for point in points])
    axes.set_ylabel(_LABELS[name])
