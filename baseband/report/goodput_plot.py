"""The figure of a goodput study."""

import numpy as np

from baseband.experiments.goodput import GoodputResult
from baseband.report import style
from baseband.report.rate_table import SCHEME_NAMES, estimate
from baseband.report.summary import summary

_LABELS = {"sum": "sum goodput (Mbit/s)", "worst": "worst user's goodput (Mbit/s)"}


@style.styled()
def goodput_figure(result: GoodputResult) -> style.PaperFigure:
    """Sum goodput and the worst user's against SNR, with their 95% intervals."""
    caption = "Each scheme is set up for (a) the sum, (b) the worst user. Bars are 95% intervals."
    figure = style.new_figure(
        (style.COLUMN_IN, 3.9), "Goodput against SNR", caption, summary(result).lines
    )
    panels = figure.subplots(2, sharex=True)
    schemes = list(dict.fromkeys(point.scheme for point in result.points))
    for panel, (axes, (goal, label)) in enumerate(zip(panels, _LABELS.items(), strict=True)):
        for index, scheme in enumerate(schemes):
            points = [p for p in result.points if (p.goal, p.scheme) == (goal, scheme)]
            snrs_db = [point.snr_db for point in points]
            mean, low, high = np.array([estimate(p, "goodput_bps") for p in points], float).T / 1e6
            name = SCHEME_NAMES[scheme] + ", scheduled" * (scheme == "oma")
            axes.plot(snrs_db, mean, **style.curve_style(index, len(schemes)), label=name)
            style.draw_intervals(axes, snrs_db, low, high, index)
        axes.set(ylabel=label, ylim=(0, None))
        style.label_panel(axes, panel)
    panels[1].set_xlabel("SNR (dB)")
    style.add_legend(figure, panels[0].lines)
    return figure
