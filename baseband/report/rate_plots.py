"""Figures of rate studies."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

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
from baseband.report.rate_table import SCHEME_NAMES, describe_cell, user_rates
from baseband.report.summary import summary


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


@style.styled()
def rate_figure(result: RateResult) -> style.PaperFigure:
    """Each user's rates and how often it is served, beside the sums and the capacity."""
    names = list(user_rates(result))
    weighted = result.weighted_rate is not None
    totals = ["weighted_rate"] if weighted else names.copy()
    if result.capacity is not None:
        totals.append("capacity")
    total_name = "weighted sum" if weighted else "sum"
    caption = f"(a) Each user. (b) Their {total_name}. Bars end in 95% intervals."
    if "sum_rate" in names:
        caption += (
            " Equation (11) counts a symbol once for each beam, so it need not be achievable, "
            "and may pass the capacity."
        )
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
    sums.set(xlabel="all users", ylabel=f"{total_name} rate (bit/s/Hz)", xticks=[])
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
        study: ``"mu"``, ``"policy"``, ``"power"``, ``"min-rate"`` or ``"same-users"``.
    """
    if study not in STUDIES:
        raise InputError(f"study is {study!r}; use one of {', '.join(STUDIES)}")
    layout = STUDIES[study]
    settings = [describe_cell(result)]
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
    handles = list(grid[0, 0].lines)
    if any(line.get_gid() == "gain order" for line in grid[0, 1].lines):
        handles.append(Line2D([], [], color="k", ls=":", label="better of two SIC orders"))
    style.add_legend(figure, handles, 3 if study in ("policy", "same-users") else 8)
    return figure


def _draw_panel(axes: Axes, points: list[PaperPoint], swept: str, name: str, drops: int) -> None:
    curves: dict[tuple[str, str], list[PaperPoint]] = defaultdict(list)
    for point in points:
        size = "" if swept == "users" else f" {point.beams}×{point.users}"
        curves[SCHEME_NAMES[point.scheme] + size, point.power].append(point)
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
            axes.plot(x, [100 * point.infeasible_drops / drops for point in curve], **look)
            continue
        values = style.estimates(curve, name)
        style.draw_curve(axes, x, values, look)
        if name == "delivered_rate" and swept == "min_rate":
            in_gain_order = style.estimates(curve, "gain_order_rate")[0]
            if np.isfinite(in_gain_order).any():
                look |= {"linestyle": ":", "markersize": 2, "label": None, "gid": "gain order"}
                axes.plot(x, np.fmax(values[0], in_gain_order), **look)
    if swept == "mu":
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
    elif swept == "users":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylabel(_LABELS[name])
