"""Figures of a waveform link, live or decoded."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from baseband.arrays import Real
from baseband.experiments.beam_pattern import BeamPattern
from baseband.experiments.decode.recording import DecodeResult
from baseband.experiments.run_result import RunResult
from baseband.link.diagnostics import DetectorStage, UserDiagnostics
from baseband.modulation.qam import constellation
from baseband.report import style
from baseband.report.curves import colour, curve_style, dense_style, draw_line
from baseband.report.style import COLUMN_IN, PAGE_IN, SMALL_PT, PaperFigure
from baseband.scenario.schema import is_adaptive

# With more than these, panels would be too small to read. The users with the most errors are kept.
_MOST_USERS = 16
_MOST_STAGES = 6
_MOST_LABELLED_EDGES = 32
_MOST_MARKERS = 10
_TALLEST_IN = 9.0
_BEAM_RANGE_DB = 40

LinkResult = RunResult | DecodeResult


def link_figures(result: LinkResult) -> dict[str, PaperFigure]:
    """The figures by name. An adaptive link has no pattern figure, as its pattern varies."""
    views, adaptive = result.diagnostics, is_adaptive(result.scenario)
    if not views:
        return {}
    worst = sorted(views, key=lambda view: -sum(view.carrier_ber))[:_MOST_USERS]
    shown = sorted(worst, key=lambda view: view.user)
    by_user = {
        "constellations": _constellations(shown, adaptive),
        "channels": _channels(shown, adaptive),
        "frames": _frames(result, shown),
        "subcarriers": _subcarriers(result, shown),
        "spectrum": _spectrum(shown),
    }
    if len(worst) < len(views):
        for figure in by_user.values():
            figure.caption += f" Only the {len(worst)} users with the most errors are shown."
    figures = {} if adaptive else {"pattern": _pattern(result)}
    return figures | {"leakage": _leakage(result)} | by_user


def _pattern(result: LinkResult) -> PaperFigure:
    power = np.mean([view.pattern_power for view in result.diagnostics], axis=0)
    beams, users = power.shape
    edges = np.argwhere(power > 0)
    caption = "A line joins each beam to the users that it carries, with their share of the power."
    if result.scenario.pattern.order != "listed":
        caption += " Each sounding may reorder the users, so the shares are means over the run."
    width_in = COLUMN_IN if len(edges) <= 12 and users <= 8 and beams <= 5 else PAGE_IN
    figure = style.new_figure((width_in, 1.9), "Pattern", caption)
    axes = figure.subplots()
    top, bottom = (np.arange(beams) + 0.5) / beams, (np.arange(users) + 0.5) / users

    def label(x: float, y: float, text: str, shape: str, size: float, edge: str = "k") -> None:
        box = {"boxstyle": shape, "facecolor": "white", "edgecolor": edge}
        axes.text(x, y, text, ha="center", va="center", size=size, bbox=box)

    for beam, user in edges:
        width = 0.4 + 3 * power[beam, user] ** 0.5
        axes.plot([top[beam], bottom[user]], [1, 0], color=colour(user), linewidth=width)
    if len(edges) <= _MOST_LABELLED_EDGES:
        places = _label_places(top[edges[:, 0]], bottom[edges[:, 1]], (0.4 / width_in, 0.11))
        for (beam, user), (x, y) in zip(edges, places, strict=True):
            share = f"{power[beam, user]:.1%}" if power[beam, user] >= 0.001 else "<0.1%"
            label(x, y, share, "round,pad=0.15", SMALL_PT, colour(user))
    for beam, x in enumerate(top, start=1):
        label(x, 1, f"beam {beam}", "square,pad=0.3", 8)
    for user, x in enumerate(bottom, start=1):
        if users <= _MOST_USERS:
            label(x, 0, f"user\n{user}", "circle,pad=0.15", 8)
        else:  # in two rows
            label(x, -0.1 * (user % 2), str(user), "circle,pad=0.1", SMALL_PT)
    axes.set(xlim=(0, 1), ylim=(-0.18, 1.1))
    axes.set_axis_off()
    return figure


def _label_places(top_x: Real, bottom_x: Real, label_size: tuple[float, float]) -> Real:
    """``[edges, 2]``: each edge's point that is furthest from other labels, then from edges."""
    heights = np.linspace(0.26, 0.84, 30)[:, None]
    across = heights * top_x + (1 - heights) * bottom_x
    candidates = np.dstack(np.broadcast_arrays(across, heights))  # [heights, edges, 2]

    def clearance(points: Real, obstacles: Real) -> Real:
        """The distance from each point to the nearest obstacle, in label sizes, up to 1."""
        return (np.abs(points[:, None] - obstacles) / label_size).max(axis=2).min(axis=1, initial=1)

    places = np.empty((0, 2))
    for edge in range(len(top_x)):
        own = candidates[:, edge]
        other_edges = np.delete(candidates, edge, axis=1).reshape(-1, 2)
        best = np.argmax(2 * clearance(own, places) + clearance(own, other_edges))
        places = np.vstack([places, own[best]])
    return places


def _leakage(result: LinkResult) -> PaperFigure:
    views = result.diagnostics
    levels = {"signal of user": np.array([view.user_power_db for view in views], dtype=float)}
    caption = "The mean level at one antenna of each user."
    if not is_adaptive(result.scenario):  # adaptive beams change at each sounding
        levels = {"beam": np.array([view.beam_gain_db for view in views])} | levels
        caption += (
            " A user that a beam is steered to should receive no other beam. Any other user "
            "receives all beams, and its detector must separate them."
        )
        if result.scenario.pattern.order != "listed":
            caption += " Each sounding may steer to other users, so the means hide the nulls."
    if np.isnan(levels["signal of user"]).any():
        caption += " A dash is a signal that was not sent."
    counts = [each.shape[1] for each in levels.values()]
    width_in = COLUMN_IN if sum(counts) <= 11 else PAGE_IN
    height_in = min(max(0.5 + 0.24 * len(views), 1.5), 8)
    figure = style.new_figure((width_in, height_in), "Received levels", caption)
    panels = figure.subplots(1, len(levels), sharey=True, width_ratios=counts, squeeze=False)[0]
    top = max(10, *(np.nanmax(each) for each in levels.values()))
    for axes, (name, grid) in zip(panels, levels.items(), strict=True):
        rows, columns = grid.shape
        x_edges, y_edges = np.arange(columns + 1) - 0.5, np.arange(rows + 1) - 0.5
        cells = axes.pcolormesh(x_edges, y_edges, grid, cmap="viridis", vmin=0, vmax=top)
        if max(rows, columns) <= _MOST_USERS:
            for (row, column), level in np.ndenumerate(grid):
                text = "–" if np.isnan(level) else str(round(level)).replace("-", "−")
                ink = "white" if level < 0.55 * top else "black"
                axes.text(column, row, text, ha="center", va="center", color=ink)
        ticks = range(0, columns, 1 + columns // 20)
        axes.set_xticks(ticks, [str(tick + 1) for tick in ticks])
        axes.set_xlabel(name)
        axes.grid(False)
    panels[0].set_yticks(range(len(views)), [str(view.user) for view in views])
    panels[0].set(ylabel="at user", ylim=(len(views) - 0.5, -0.5))
    figure.colorbar(cells, label="level over noise (dB)", aspect=12, extend="min")
    return figure


def _spectrum(shown: Sequence[UserDiagnostics]) -> PaperFigure:
    caption = "Each user's worst frame, before the DC and carrier offsets are removed."
    figure = style.new_figure((COLUMN_IN, 2.1), "Spectrum", caption)
    axes = figure.subplots()
    for view in shown:
        levels = view.worst.spectrum_db
        mhz = (np.arange(len(levels)) / len(levels) - 0.5) * view.sample_rate_hz / 1e6
        axes.plot(mhz, levels, **dense_style(view.user - 1, len(mhz)), label=f"user {view.user}")
    axes.set(
        xlabel="frequency from the receiver's carrier (MHz)", ylabel="PSD over its median (dB)"
    )
    style.add_legend(figure)
    return figure


def _channels(shown: Sequence[UserDiagnostics], adaptive: bool) -> PaperFigure:
    rows = ceil(len(shown) / 4)
    columns = ceil(len(shown) / rows)
    caption = "The gain of each beam, as estimated in each user's worst frame."
    if adaptive:
        caption += " A beam's number holds only within one frame."
    width_in = COLUMN_IN if columns <= 2 else PAGE_IN
    figure = style.new_figure((width_in, 0.4 + 1.4 * rows), "Channel estimates", caption)
    labels = {"x_label": "subcarrier number", "y_label": "gain over noise (dB)"}
    panels = style.panel_grid(figure, len(shown), columns, **labels)
    for axes, view in zip(panels, shown, strict=True):
        for beam, levels in enumerate(view.worst.channel_db):
            look = dense_style(beam, len(levels), 4)
            axes.plot(view.carriers, levels, **look, label=f"beam {beam + 1}")
        axes.set_title(f"user {view.user}, frame {view.worst.frame}")
    panels[0].set_ylim(bottom=max(panels[0].get_ylim()[0], -25))
    style.add_legend(figure)
    return figure


def _constellations(shown: Sequence[UserDiagnostics], adaptive: bool) -> PaperFigure:
    stages = min(max(len(view.worst.stages) for view in shown), _MOST_STAGES)
    # Each user has a row of stages. With few stages, each user has a column instead.
    across = stages <= 2 and len(shown) <= _MOST_STAGES
    rows, columns = (stages, len(shown)) if across else (len(shown), stages)
    width_in = COLUMN_IN if columns <= 3 else PAGE_IN
    side_in = max(min((width_in - 0.2) / columns, 1.7, _TALLEST_IN / rows - 0.25), 0.8)
    caption = "The symbols of each user's worst frame. Crosses are the user's constellation. "
    if adaptive:
        caption += (
            "The dots are its first stream, after the earlier streams are cancelled. Clusters may "
            "touch, because the code corrects the errors."
        )
    else:
        caption += (
            "Users that are not yet cancelled split each cluster. That is harmless while all parts "
            "stay nearest to the same cross."
        )
    figure = style.new_figure((width_in, (side_in + 0.22) * rows + 0.2), "Constellations", caption)
    grid = figure.subplots(rows, columns, squeeze=False)
    for view, panels in zip(shown, grid.T if across else grid, strict=True):
        steps = view.worst.stages
        if len(steps) > stages:
            steps = steps[: stages - 1] + steps[-1:]
        for axes, step in zip(panels, steps, strict=False):
            _draw_symbols(axes, step, view.worst.width)
            axes.set_title(f"at user {view.user},\n{step.name.removeprefix('the ')}", linespacing=1)
        for axes in panels[len(steps) :]:
            axes.remove()
    figure.supxlabel("in-phase (normalised)")
    figure.supylabel("quadrature (normalised)")
    return figure


def _draw_symbols(axes: Axes, stage: DetectorStage, bits_per_symbol: int) -> None:
    """Soft symbols as dots, and the ideal points as crosses."""
    if bits_per_symbol > 4:  # so many crosses would hide the symbols, so they are small and behind
        dot_colour, dot_layer, cross_colour, size = colour(2), 3, "0.6", 1.8
    else:
        dot_colour, dot_layer, cross_colour, size = style.PALE, 2, "k", 10 / max(bits_per_symbol, 2)
    ideal = constellation(bits_per_symbol)
    axes.plot(stage.i, stage.q, ".", color=dot_colour, markersize=2, mew=0, zorder=dot_layer)
    axes.plot(ideal.real, ideal.imag, "+", color=cross_colour, ms=size, mew=size / 6)
    reach = max(1.15 * float(np.percentile(np.abs([stage.i, stage.q]), 98)), 1.4)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.locator_params(nbins=3, integer=True, symmetric=True)
    axes.grid(False)


def _frames(result: LinkResult, shown: Sequence[UserDiagnostics]) -> PaperFigure:
    caption = "A peak is a fade, or beams that do not match the channel."
    if is_adaptive(result.scenario):
        caption = "The EVM changes with the beams and powers of each sounding."
    users = sorted({frame.user for frame in result.frames})  # also those that lost every frame
    if len(users) > _MOST_USERS:
        users = [view.user for view in shown]
    curves, lost = {}, {}
    for user in users:
        own = [frame for frame in result.frames if frame.user == user]
        numbers = np.array([frame.frame for frame in own])
        if (np.diff(numbers) <= 0).any():  # a cyclic waveform repeats its numbers
            numbers = np.arange(1, len(own) + 1)
        evm_db, ber = np.array([(frame.evm_db, frame.ber) for frame in own], dtype=float).T
        curves[user] = np.array([numbers, evm_db, ber])
        if is_lost := [i for i, f in enumerate(own) if f.status not in ("found", "not served")]:
            lost[user] = numbers[is_lost]
    figure = _evm_and_ber(result, curves, "frame", "after", caption)
    axes = figure.axes[0]
    for user, numbers in lost.items():
        heights = np.full(len(numbers), 0.96 - 0.05 * ((user - 1) % 4))
        look = curve_style(user - 1)
        look |= {"linestyle": "none", "markerfacecolor": look["color"]}
        axes.plot(numbers, heights, **look, transform=axes.get_xaxis_transform())
    if lost:
        axes.margins(y=0.45)
    lost_key = Line2D([], [], color="k", marker="o", ls="none", label="at top: frame lost")
    style.add_legend(figure, [lost_key] if lost else [])
    return figure


def _subcarriers(result: LinkResult, shown: Sequence[UserDiagnostics]) -> PaperFigure:
    caption = (
        "Means over the run. A single peak is a spur or DC. Raised band edges come from a filter, "
        "or from a clock or timing error."
    )
    curves = {v.user: np.array([v.carriers, v.carrier_evm_db, v.carrier_ber]) for v in shown}
    figure = _evm_and_ber(result, curves, "subcarrier", "before", caption)
    style.add_legend(figure)
    return figure


def _evm_and_ber(
    result: LinkResult, curves: dict[int, Real], x_name: str, decoding: str, caption: str
) -> PaperFigure:
    """EVM above BER. Each user's curve is ``[x, EVM in dB, BER]``."""
    caption += " A BER of 0 is not drawn."
    figure = style.new_figure((COLUMN_IN, 3.2), f"EVM and BER by {x_name}", caption)
    evm_axes, ber_axes = figure.subplots(2, sharex=True)
    for user, (x, evm_db, ber) in curves.items():
        look = dense_style(user - 1, len(x), _MOST_MARKERS) | {"label": f"user {user}"}
        for axes, values in ((evm_axes, evm_db), (ber_axes, np.where(ber > 0, ber, np.nan))):
            if len(x) <= _MOST_MARKERS:
                draw_line(axes, x, values, look)
                continue
            # A point beside a gap may have little or no line, so it needs its marker.
            gaps = np.pad(np.isnan(values), 1)
            marked = gaps[:-2] | gaps[2:]
            marked[look["markevery"]] = True
            axes.plot(x, values, **look | {"markevery": marked})
    drawn = [value for _, _, ber in curves.values() for value in ber if value > 0]
    if not drawn:
        ber_axes.text(0.5, 0.5, "no errors were counted", ha="center", transform=ber_axes.transAxes)
    evm_axes.set(ylabel="EVM (dB)")
    ber_axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ber_axes.set(xlabel=f"{x_name} number", ylim=(min([*drawn, 2e-3]) / 2, 1))
    coded = any(user.codewords is not None for user in result.users)
    ber_axes.set(ylabel=f"BER {decoding} decoding" if coded else "BER", yscale="log")
    return figure


def beam_figure(pattern: BeamPattern) -> PaperFigure:
    """Each beam's gain against angle, with a vertical line at each user's angle."""
    caption = (
        "Computed from the channel model, as means over its draws. Scattering makes the nulls "
        "shallower. Vertical lines mark the users."
    )
    figure = style.new_figure((COLUMN_IN, 2.4), "Beams against angle", caption)
    axes = figure.subplots()
    for beam, gain_db in enumerate(pattern.gain_db):
        look = dense_style(beam, len(gain_db))
        axes.plot(pattern.angle_deg, gain_db, **look, label=f"beam {beam + 1}")
    style.add_legend(figure)
    for angle_deg in pattern.user_angle_deg:
        axes.axvline(angle_deg, color="0.45", linewidth=0.5)
    users = axes.secondary_xaxis("top", xlabel="user")
    numbers = range(1, len(pattern.user_angle_deg) + 1)
    users.set_xticks(pattern.user_angle_deg, [str(number) for number in numbers])
    top = max(map(max, pattern.gain_db)) + 2
    axes.set(xlim=(-90, 90), ylim=(top - _BEAM_RANGE_DB, top), xticks=range(-90, 91, 30))
    axes.set(xlabel="angle from broadside (degrees)", ylabel="gain over one antenna (dB)")
    axes.grid(False, axis="x")
    return figure
