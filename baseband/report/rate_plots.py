"""Figures of rate studies."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from baseband.arrays import Real
from baseband.errors import InputError
from baseband.experiments.paper import PaperPoint, PaperResult, Reading, Study
from baseband.experiments.rate.results import RateResult
from baseband.records import Record
from baseband.report import style
from baseband.report.rate_table import (
    SCHEME_NAMES,
    capacities,
    describe_cell,
    has_paper_rate,
    outage_rates,
    total_name,
    user_rates,
)
from baseband.report.summary import summary
from baseband.report.sweep import Sweep, estimate
from baseband.report.sweep_plot import (
    Plotted,
    UserQuantity,
    draw_points,
    fit_x_axis,
    marks_legend,
    plotted_probability,
    probability_axis,
    user_figure,
    x_label,
)


@dataclass(frozen=True)
class _PaperPlot:
    """A figure: the setting along its x axis, and what its rows below the rate show."""

    title: str
    swept: str
    label: str
    rows: tuple[str, ...] = ()
    note: str = ""


_POWER_LABEL = r"total power $P_\mathrm{sum}$ (dB)"
STUDIES: dict[Study, _PaperPlot] = {
    "mu": _PaperPlot("Sum rate against μ, fixed-ratio power", "mu", r"power gain factor $\mu$"),
    "policy": _PaperPlot("Simple against optimal policy", "snr_db", _POWER_LABEL),
    "power": _PaperPlot("Sum rate against power, optimal policy", "snr_db", _POWER_LABEL),
    "min-rate": _PaperPlot(
        "Rate, users served and infeasible drops against the required rate, optimal policy",
        "min_rate",
        r"required rate $R_\mathrm{min}$ (bit/s/Hz)",
        ("users_served", "infeasible_drops"),
        "The requirement is on the paper's rates, not the delivered ones, and an infeasible drop "
        "counts as zero rate. A dotted line is the better of the link's SIC order and weakest user "
        "first. ",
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
_READINGS_CAPTION = (
    "(a) is the paper's equation (11), on its unnormalised beams. (b) and (c) are what is "
    "delivered at equal radiated power. Bars are 95% intervals."
)
_PAPER_RATE_NOTE = (
    "Equation (11) counts a symbol once for each beam, so it need not be achievable, and may pass "
    "the capacity."
)
_LABELS = {
    "sum_rate": "sum rate, eq. (11) (bit/s/Hz)",
    "delivered_rate": "delivered rate (bit/s/Hz)",
    "users_served": "users served",
    "infeasible_drops": "infeasible drops (%)",
    "fairness": "Jain's fairness",
}
# A rate's label, colour and hatch.
_BARS = {
    "sum_rate": ("equation (11)", "white", "/////"),
    "delivered_rate": ("delivered", style.PALE, ""),
    "weighted_rate": ("delivered", style.PALE, ""),
    "capacity": ("capacity (DPC)", "0.92", "xxxxx"),
}
_USER_RATES = UserQuantity(
    "Each user's rate",
    _LABELS["delivered_rate"],
    "Means over the drops. Bars are 95% intervals.",
    lambda user: Plotted(*estimate(user, "delivered_rate")),
    logarithmic=False,
)


def rate_figures(result: RateResult) -> dict[str, style.PaperFigure]:
    """The rates, and the outage if that was asked for: bars for one point, or else curves."""
    settings = summary(result).lines
    sweep = Sweep(result.points, any_key=True) if len(result.points) > 1 else None
    if sweep is None:
        figures = {"rates": rate_figure(result)}
    else:
        figures = {"rates": _sum_figure(result, sweep, settings)}
        figures["user-rates"] = user_figure(sweep, _USER_RATES, settings)
    if result.outage_rate is not None:
        caption = (
            f"The users are sent at {outage_rates(result)}. Lines are 95% intervals. A point with "
            "no outage has an arrow at its upper bound, or on a fixed channel is left out."
        )
        read = partial(plotted_probability, name="outage")
        outage = UserQuantity("Outage", "outage probability", caption, read)
        if sweep is None:
            figures["outage"] = _outage_bars(result, outage, settings)
        else:
            figures["outage"] = user_figure(sweep, outage, settings)
    return figures


@style.styled()
def _sum_figure(result: RateResult, sweep: Sweep, settings: list[str]) -> style.PaperFigure:
    """Each curve's sum rate under its capacity. A single curve also has equation (11)."""
    name, count = total_name(result), len(sweep.curves)
    caption = (
        "Bars are 95% intervals. The capacity is that of dirty-paper coding on the same drops."
    )
    figure = style.new_figure((style.COLUMN_IN, 2.6), "Sum rate", caption, settings)
    axes = figure.subplots()
    one_capacity = len({capacities(curve, name) for curve in sweep.curves}) == 1
    unjoined: dict[str, Any] = {"linestyle": "none"} if sweep.names else {}
    for index, curve in enumerate(sweep.curves):
        x = [sweep.x(point) for point in curve.points]
        label = style.legend_label(curve.label()) if count > 1 else "delivered"
        look = style.curve_style(index, count) | unjoined | {"label": label}
        style.draw_curve(axes, x, style.estimates(curve.points, name), look)
        fixed = [point for point in curve.points if has_paper_rate(result, point)]
        if count == 1 and fixed:
            look = style.curve_style(1) | unjoined | {"label": "equation (11)"}
            values = style.estimates(fixed, "sum_rate")
            style.draw_curve(axes, [sweep.x(point) for point in fixed], values, look)
            figure.caption += f" {_PAPER_RATE_NOTE}"
        limits = np.array(capacities(curve, name), dtype=float)
        if np.isfinite(limits).any() and (index == count - 1 or not one_capacity):
            limit: dict[str, Any] = {"color": "0.6", "label": "capacity (DPC)"}
            if not one_capacity:
                limit = {"color": look["color"], "alpha": 0.45, "label": f"{label}: capacity"}
            axes.plot(x, limits, marker="_", markersize=6, **limit | unjoined)
    total = "weighted sum" if name == "weighted_rate" else "sum"
    axes.set(xlabel=x_label(sweep), ylabel=f"{total} rate (bit/s/Hz)")
    axes.set_ylim(0, 1.06 * axes.dataLim.ymax or 1)
    fit_x_axis([axes], sweep)
    style.add_legend(figure, axes.lines)
    return figure


@style.styled()
def _outage_bars(
    result: RateResult, outage: UserQuantity, settings: list[str]
) -> style.PaperFigure:
    figure = style.new_figure((style.COLUMN_IN, 2.2), outage.title, outage.caption, settings)
    axes = figure.subplots()
    users = np.array([user.user for user in result.users])
    values = [outage.read(user) for user in result.users]
    axes.bar(users, [value.mean or 0 for value in values], 0.6, color=style.PALE, edgecolor="black")
    draw_points(axes, users, values, {"color": "black", "linestyle": "none", "marker": "_"})
    probability_axis(axes, values)
    axes.set(xlabel="user", ylabel=outage.label, xlim=(0.4, len(users) + 0.6))
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
    axes.grid(False, axis="x")
    style.add_legend(figure, marks_legend(values, outage.interval_name))
    return figure


@style.styled()
def rate_figure(result: RateResult) -> style.PaperFigure:
    """Each user's rates and how often it is served, beside the sums and the capacity."""
    names = list(user_rates(result))
    weighted = result.weighted_rate is not None
    totals = ["weighted_rate"] if weighted else names.copy()
    if result.capacity is not None:
        totals.append("capacity")
    total = "weighted sum" if weighted else "sum"
    caption = f"(a) Each user. (b) Their {total}. Bars end in 95% intervals."
    if "sum_rate" in names:
        caption += f" {_PAPER_RATE_NOTE}"
    figure = style.new_figure((style.COLUMN_IN, 2.7), "Rates", caption, summary(result).lines)
    grid = figure.add_gridspec(2, 2, height_ratios=(3, 1), width_ratios=(3, 1))
    rates = figure.add_subplot(grid[0, 0])
    served = figure.add_subplot(grid[1, 0], sharex=rates)
    sums = figure.add_subplot(grid[:, 1])
    users = np.array([user.user for user in result.users])
    width = 0.8 / len(names)
    for index, name in enumerate(names):
        _draw_bars(rates, users - 0.4 + width * (index + 0.5), width, result.users, name)
    for index, name in enumerate(totals):
        _draw_bars(sums, np.array([index]), 0.8, [result], name)
    served.bar(users, [100 * user.served for user in result.users], 0.8, color="0.6")
    rates.set(ylabel="rate (bit/s/Hz)", ylim=0)
    rates.tick_params(labelbottom=False)
    sums.set(xlabel="all users", ylabel=f"{total} rate (bit/s/Hz)", xticks=[])
    served.set(xlabel="user", ylabel="served (%)", ylim=(0, 100), xlim=(0.4, len(users) + 0.6))
    served.xaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
    for axes in (rates, served):
        axes.grid(False, axis="x")
    style.label_panel(rates, 0)
    style.label_panel(sums, 1)
    figure.align_ylabels([rates, served])
    legend: dict[str, Artist] = {}
    for axes in (rates, sums):
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    style.add_legend(figure, list(legend.values()))
    return figure


def _draw_bars(axes: Axes, x: Real, width: float, records: Sequence[Record], name: str) -> None:
    mean, low, high = style.estimates(records, name)
    label, fill, hatch = _BARS[name]
    axes.bar(
        x, mean, width, yerr=np.nan_to_num([mean - low, high - mean]), color=fill, hatch=hatch,
        edgecolor="black", label=label, error_kw={"linewidth": 0.8, "capsize": 1.5},
    )  # fmt: skip


@style.styled()
def paper_figure(result: PaperResult, study: Study) -> style.PaperFigure:
    """One figure of ``paper_study``, with a column of panels for each reading.

    Args:
        study: ``"mu"``, ``"policy"``, ``"power"``, ``"min-rate"``, ``"same-users"`` or
            ``"clusters"``. A result of an earlier release has no ``"clusters"``.
    """
    measured = dict.fromkeys(point.study for point in result.points)
    if study not in measured:
        raise InputError(f"study is {study!r}; use one of {', '.join(measured)}")
    layout = STUDIES[study]
    settings = [describe_cell(result)]
    if study == "clusters":
        settings[0] = "each cluster has " + settings[0]
    if layout.swept != "snr_db":
        settings.insert(0, f"total power {result.scenario.channel.snr_db:g} dB")
    size_in = style.PAGE_IN, 2.4 + 1.15 * len(layout.rows)
    figure = style.new_figure(size_in, layout.title, layout.note + _READINGS_CAPTION, settings)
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
    handles = [line for line in grid[0, 1].lines if line.get_gid() != "gain order"]
    if len(handles) < len(grid[0, 1].lines):
        handles.append(Line2D([], [], color="k", ls=":", label="better of two SIC orders"))
    style.add_legend(figure, handles, 3 if study in ("policy", "same-users", "clusters") else 8)
    return figure


def _curve_name(point: PaperPoint) -> str:
    if point.study == "clusters":
        array = "one array" if point.clusters == 1 else f"{point.clusters} clusters"
        return f"{array}, {'PDMA' if point.scheme == 'pdma' else 'a beam for each user'}"
    size = "" if point.study == "same-users" else f" {point.beams}×{point.users}"
    return SCHEME_NAMES[point.scheme] + size


def _draw_panel(axes: Axes, points: list[PaperPoint], swept: str, name: str, drops: int) -> None:
    curves: dict[tuple[str, str], list[PaperPoint]] = defaultdict(list)
    for point in points:
        curves[_curve_name(point), point.power].append(point)
    schemes = list(dict.fromkeys(scheme for scheme, _ in curves))
    for (scheme, power), curve in curves.items():
        x = [getattr(point, swept) for point in curve]
        look = style.curve_style(schemes.index(scheme), len(schemes))
        look["label"] = scheme
        # Where a scheme has two curves, its marker is the same and the dashes show the policy.
        if len(curves) > len(schemes) and power == "fixed-ratio":
            look |= {"label": f"{scheme}, simple (μ = {curve[0].mu:g})", "linestyle": "--"}
        elif len(curves) > len(schemes):
            filled = {"markerfacecolor": look["color"], "markersize": look["markersize"] - 1}
            look |= {"label": f"{scheme}, optimal", "linestyle": "-"} | filled
        elif swept == "min_rate":
            look["linestyle"] = "-"
        if name == "infeasible_drops":
            axes.plot(x, [100 * (point.infeasible_drops or 0) / drops for point in curve], **look)
            continue
        values = style.estimates(curve, name)
        style.draw_curve(axes, x, values, look)
        if name == "delivered_rate" and swept == "min_rate":
            in_gain_order = style.estimates(curve, "gain_order_rate")[0]
            if np.isfinite(in_gain_order).any():
                look |= {"linestyle": ":", "markersize": 2, "label": None, "gid": "gain order"}
                axes.plot(x, np.fmax(values[0], in_gain_order), **look)
    style.scale_x_axis(axes, [getattr(point, swept) for point in points])
    axes.set_ylabel(_LABELS[name])
