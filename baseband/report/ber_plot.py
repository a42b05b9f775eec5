"""The figures of a BER sweep."""

from functools import partial

from baseband.experiments.ber.results import BerResult, BerUser
from baseband.report.run_table import drawn_interval
from baseband.report.style import PaperFigure
from baseband.report.summary import summary
from baseband.report.sweep import Sweep
from baseband.report.sweep_plot import Plotted, UserQuantity, plotted_probability, user_figure

_BARS = "Bars are 95% intervals of the long-run mean."
_LONG_RUN = "long-run 95% interval"


def ber_figure(result: BerResult) -> PaperFigure:
    """Each user's BER against the SNR, or against a key."""
    caption = _BARS
    if any(user.ber == 0 for point in result.points for user in point.users):
        caption += (
            " A point with no errors has an arrow. It is at its bound on the channels that were "
            "drawn, and is dotted up to its long-run bound."
        )
    if result.method == "importance":
        caption += " An arrow marks an upper bound, and a cross an unreliable estimate."
    quantity = UserQuantity("BER curves", "BER", caption, _plotted_ber, interval_name=_LONG_RUN)
    return user_figure(Sweep(result.points), quantity, summary(result).lines)


def bler_figure(result: BerResult) -> PaperFigure:
    """The same for the BLER, of the curves that have a code."""
    caption = f"{_BARS} A point with no failed block has an arrow at its upper bound."
    if result.level == "waveform":
        caption += " The blocks of a lost frame count as failed."
    read = partial(plotted_probability, name="bler")
    quantity = UserQuantity("BLER curves", "BLER", caption, read, interval_name=_LONG_RUN)
    return user_figure(Sweep(result.points), quantity, summary(result).lines)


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
