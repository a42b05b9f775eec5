"""The beams against angle."""

from collections.abc import Sequence

from baseband.experiments.beam_pattern import BeamPattern
from baseband.report import style
from baseband.report.curves import dense_style

_RANGE_DB = 40


@style.styled()
def beam_figure(pattern: BeamPattern, settings: Sequence[str]) -> style.PaperFigure:
    """A line for each beam, and a mark at each user's angle."""
    caption = (
        "Computed from the channel model, as means over its draws. Scattering fills the nulls in. "
        "Vertical lines are the users."
    )
    figure = style.new_figure((style.COLUMN_IN, 2.4), "Beams against angle", caption, settings)
    axes = figure.subplots()
    for beam, gain_db in enumerate(pattern.gain_db):
        look = dense_style(beam, len(gain_db))
        axes.plot(pattern.angle_deg, gain_db, **look, label=f"beam {beam + 1}")
    for angle_deg in pattern.user_angle_deg:
        axes.axvline(angle_deg, color=style.GREY, linewidth=0.5)
    users = axes.secondary_xaxis("top")
    users.set_xticks(
        pattern.user_angle_deg, [str(n + 1) for n in range(len(pattern.user_angle_deg))]
    )
    users.set_xlabel("user")
    top = max(map(max, pattern.gain_db)) + 2
    axes.set(xlim=(-90, 90), ylim=(top - _RANGE_DB, top), xticks=range(-90, 91, 30))
    axes.set(xlabel="angle from broadside (degrees)", ylabel="gain over one antenna (dB)")
    axes.grid(False, axis="x")
    style.add_legend(figure, axes.get_legend_handles_labels()[0])
    return figure
