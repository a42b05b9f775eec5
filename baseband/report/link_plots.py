"""Figures of a waveform link, live or decoded."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from baseband.link.diagnostics import UserDiagnostics
from baseband.link.results import FrameResult
from baseband.modulation.qam import constellation

Views = Sequence[UserDiagnostics]

_WIDTH = 10.0
# Past these, panels would be too small to read. The users with the most errors are kept.
MOST_PANELS = 16
_MOST_STAGES = 6


def _colour(user: int) -> str:
    return f"C{(user - 1) % 10}"


def _figure(height: float) -> Figure:
    return Figure(figsize=(_WIDTH, height), layout="constrained")


def _worst_users(views: Views) -> list[UserDiagnostics]:
    worst = sorted(views, key=lambda view: -sum(view.carrier_ber))[:MOST_PANELS]
    return sorted(worst, key=lambda view: view.user)


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=8, frameon=False)


def pattern_figure(views: Views) -> Figure:
    """The pattern as a factor graph, each edge with its share of the power."""
    power = np.mean([view.pattern_power for view in views], axis=0)
    beams, users = power.shape
    figure = _figure(3.2)
    axes = figure.subplots()
    top, bottom = (np.arange(beams) + 0.5) / beams, (np.arange(users) + 0.5) / users
    for beam, user in np.argwhere(power > 0):
        share, colour = power[beam, user], _colour(user + 1)
        width = 0.6 + 7 * np.sqrt(share)
        axes.plot([top[beam], bottom[user]], [1, 0], color=colour, linewidth=width, alpha=0.75)
        if np.count_nonzero(power) <= 32:
            height = 0.22 + 0.13 * (beam % 3)
            place = bottom[user] + (top[beam] - bottom[user]) * height
            box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": colour}
            axes.text(place, height, f"{share:.1%}", ha="center", va="center", size=8, bbox=box)
    for beam, place in enumerate(top, start=1):
        box = {"boxstyle": "square,pad=0.4", "facecolor": "0.9"}
        axes.text(place, 1, f"beam {beam}", ha="center", va="center", size=9, bbox=box)
    for user, place in enumerate(bottom, start=1):
        box = {"boxstyle": "circle", "facecolor": "white", "edgecolor": _colour(user)}
        label, size = (f"user\n{user}", 9) if users <= 16 else (str(user), 6)
        axes.text(place, 0, label, ha="center", va="center", size=size, bbox=box)
    axes.set(xlim=(0, 1), ylim=(-0.18, 1.12))
    axes.set_axis_off()
    return figure


def leakage_figure(views: Views) -> Figure:
    """What each user hears of each beam, and of each user's signal."""
    gains = np.array([view.beam_gain_db for view in views])
    powers = np.array([view.user_power_db for view in views], dtype=float)
    figure = _figure(min(1.4 + 0.42 * len(views), 10))
    panels = figure.subplots(1, 2, sharey=True, width_ratios=[gains.shape[1], powers.shape[1]])
    top = max(gains.max(), 10)
    for axes, levels, label in zip(
        panels, (gains, powers), ("beam", "signal of user"), strict=True
    ):
        image = axes.imshow(levels, cmap="viridis", vmin=0, vmax=top, aspect="auto")
        if max(levels.shape) <= MOST_PANELS:
            for (row, column), level in np.ndenumerate(levels):
                text = "not sent" if np.isnan(level) else str(round(level))
                ink = "white" if level < 0.6 * top else "black"
                axes.text(column, row, text, ha="center", va="center", color=ink)
        columns = range(0, levels.shape[1], 1 + levels.shape[1] // 20)
        axes.set_xticks(columns, [str(column + 1) for column in columns])
        axes.set_xlabel(label)
    panels[0].set_yticks(range(len(views)), [str(view.user) for view in views])
    panels[0].set_ylabel("at user")
    figure.colorbar(image, label="dB over the noise")
    return figure


def spectrum_figure(views: Views) -> Figure:
    """Each user's received spectrum."""
    figure = _figure(3.2)
    axes = figure.subplots()
    for view in _worst_users(views):
        levels = view.worst.spectrum_db
        mhz = (np.arange(len(levels)) / len(levels) - 0.5) * view.sample_rate_hz / 1e6
        axes.plot(mhz, levels, color=_colour(view.user), linewidth=1, label=f"user {view.user}")
    axes.set(xlabel="frequency from the receiver's carrier (MHz)", ylabel="dB from the median")
    axes.grid(alpha=0.3)
    _legend(figure, axes)
    return figure


def channel_figure(views: Views) -> Figure:
    """Each user's estimate of each beam, across the band."""
    shown = _worst_users(views)
    rows = -(-len(shown) // 4)
    columns = -(-len(shown) // rows)
    figure = _figure(0.8 + 2.1 * rows)
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, view in zip(panels, shown, strict=False):
        for beam, levels in enumerate(view.worst.channel_db):
            style = ("-", "--", ":", "-.")[beam % 4]
            ink = ("0.1", "#7b3294", "#008837")[beam % 3]
            axes.plot(view.carriers, levels, style, color=ink, label=f"beam {beam + 1}")
        title = f"user {view.user}, frame {view.worst.frame}"
        axes.set_title(title, size=10, color=_colour(view.user))
        axes.set_xlabel("subcarrier")
        axes.tick_params(labelbottom=True)
        axes.grid(alpha=0.3)
    for axes in panels[len(shown) :]:
        axes.set_axis_off()
    panels[0].set_ylim(bottom=max(panels[0].get_ylim()[0], -25))
    figure.supylabel("gain over the noise (dB)", size=10)
    _legend(figure, panels[0])
    return figure


def constellation_figure(views: Views) -> Figure:
    """Each user's symbols after the filter and after each stage of cancellation."""
    shown = _worst_users(views)
    stages = min(max(len(view.worst.stages) for view in shown), _MOST_STAGES)
    # Users go down the page, unless their stages are few enough to go down instead.
    across = stages <= 2 and len(shown) <= _MOST_STAGES
    rows, columns = (stages, len(shown)) if across else (len(shown), stages)
    side = min(_WIDTH / columns, 2.3)
    figure = Figure(figsize=(side * columns, (side + 0.2) * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for view, panels in zip(shown, grid.T if across else grid, strict=True):
        ideal, steps = constellation(view.worst.width), view.worst.stages
        if len(steps) > stages:
            steps = steps[: stages - 1] + steps[-1:]
        for axes, step in zip(panels, steps, strict=False):
            reach = max(1.15 * float(np.percentile(np.abs([step.i, step.q]), 98)), 1.4)
            axes.plot(step.i, step.q, ".", color=_colour(view.user), markersize=2.5, alpha=0.6)
            axes.plot(ideal.real, ideal.imag, "k+", markersize=14 / view.worst.width)
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
            axes.set_title(f"user {view.user}: {step.name}", size=9)
            axes.tick_params(labelsize=7)
        for axes in panels[len(steps) :]:
            axes.set_axis_off()
    return figure


def frames_figure(frames: Sequence[FrameResult]) -> Figure:
    """EVM and BER of each frame. Lost frames are crosses along the top."""
    figure, evm_axes, ber_axes = _evm_and_ber("frame")
    users = sorted({frame.user for frame in frames})
    for user in users:
        own = [frame for frame in frames if frame.user == user]
        numbers = np.array([frame.frame for frame in own])
        if (np.diff(numbers) <= 0).any():  # a cyclic waveform repeats its numbers
            numbers = np.arange(1, len(own) + 1)
        evm_db, ber = np.array([(frame.evm_db, frame.ber) for frame in own], dtype=float).T
        _draw_user(evm_axes, ber_axes, user, numbers, evm_db, ber)
        lost = numbers[[frame.status not in ("found", "not served") for frame in own]]
        heights = np.full(len(lost), 0.97 - 0.04 * ((user - 1) % 5))
        top = evm_axes.get_xaxis_transform()
        evm_axes.plot(lost, heights, "x", color=_colour(user), transform=top)
    evm_axes.margins(y=0.2)
    return _finished(figure, evm_axes, ber_axes)


def carriers_figure(views: Views) -> Figure:
    """EVM and BER of each subcarrier, over the whole run."""
    figure, evm_axes, ber_axes = _evm_and_ber("subcarrier")
    for view in _worst_users(views):
        values = np.array([view.carriers, view.carrier_evm_db, view.carrier_ber])
        _draw_user(evm_axes, ber_axes, view.user, *values)
    return _finished(figure, evm_axes, ber_axes)


def _evm_and_ber(label: str) -> tuple[Figure, Axes, Axes]:
    figure = _figure(5)
    evm_axes, ber_axes = figure.subplots(2, sharex=True)
    evm_axes.set(ylabel="EVM (dB)")
    ber_axes.set(xlabel=label, ylabel="BER, where above 0", yscale="log")
    ber_axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure, evm_axes, ber_axes


def _draw_user(
    evm_axes: Axes, ber_axes: Axes, user: int, x: np.ndarray, evm_db: np.ndarray, ber: np.ndarray
) -> None:
    colour = _colour(user)
    evm_axes.plot(x, evm_db, ".-", color=colour, linewidth=0.8, markersize=3, label=f"user {user}")
    if (ber > 0).any():
        ber_axes.plot(x[ber > 0], ber[ber > 0], "o", color=colour, markersize=3.5)


def _finished(figure: Figure, evm_axes: Axes, ber_axes: Axes) -> Figure:
    if not ber_axes.lines:
        ber_axes.set_ylim(1e-5, 1)
        ber_axes.text(0.5, 0.5, "no errors were counted", ha="center", transform=ber_axes.transAxes)
    ber_axes.set_ylim(min(ber_axes.get_ylim()[0], 1e-3), 1)
    for axes in (evm_axes, ber_axes):
        axes.grid(alpha=0.3)
    _legend(figure, evm_axes)
    return figure
