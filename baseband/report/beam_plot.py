"""The beams against angle."""

from matplotlib.figure import Figure

from baseband.experiments.beam_pattern import BeamPattern

_RANGE_DB = 40


def beam_figure(pattern: BeamPattern) -> Figure:
    """A line for each beam, and a mark at each user's angle."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for beam, gain_db in enumerate(pattern.gain_db):
        style = ("-", "--", "-.", ":")[beam % 4]
        axes.plot(pattern.angle_deg, gain_db, style, label=f"beam {beam + 1}")
    for angle_deg in pattern.user_angle_deg:
        axes.axvline(angle_deg, color="0.4", linewidth=0.7)
    users = axes.secondary_xaxis("top")
    users.set_xticks(
        pattern.user_angle_deg, [str(n + 1) for n in range(len(pattern.user_angle_deg))]
    )
    users.set_xlabel("user")
    top = max(map(max, pattern.gain_db)) + 2
    axes.set(xlim=(-90, 90), ylim=(top - _RANGE_DB, top), xticks=range(-90, 91, 30))
    axes.set(xlabel="angle from broadside (degrees)", ylabel="gain over one antenna (dB)")
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure
