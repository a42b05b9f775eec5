"""Figures of a waveform link, live or decoded."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from baseband.arrays import Real
from baseband.experiments.decode.recording import DecodeResult
from baseband.experiments.run_result import RunResult
from baseband.link.diagnostics import Stage, UserDiagnostics
from baseband.link.results import FrameResult
from baseband.modulation.qam import constellation
from baseband.report import style
from baseband.report.curves import colour, curve_style, dense_style
from baseband.report.style import COLUMN_IN, PAGE_IN, SMALL_PT, PaperFigure
from baseband.scenario.schema import is_adaptive

# Past these, panels would be too small to read. The users with the most errors are kept.
_MOST_USERS = 16
_MOST_STAGES = 6
_MOST_LABELLED_EDGES = 32
_TALLEST_IN = 9.0


@dataclass(frozen=True)
class _LinkData:
    """What the figures are drawn from. ``shown`` are the users who get a panel or a line."""

    views: Sequence[UserDiagnostics]
    shown: Sequence[UserDiagnostics]
    settings: Sequence[str]
    adaptive: bool
    coded: bool
    reordered: bool

    def figure(self, width_in: float, height_in: float, title: str, caption: str) -> PaperFigure:
        return style.new_figure((width_in, height_in), title, caption, self.settings)

    @property
    def whose(self) -> str:
        few = len(self.shown) < len(self.views)
        return f"the {len(self.shown)} worst users'" if few else "each user's"


@style.styled()
def link_figures(
    result: RunResult | DecodeResult, settings: Sequence[str]
) -> dict[str, PaperFigure]:
    """The figures by name. An adaptive link has no pattern, since each sounding brings another."""
    views, scenario = result.diagnostics, result.scenario
    if not views:
        return {}
    worst = sorted(views, key=lambda view: -sum(view.carrier_ber))[:_MOST_USERS]
    link = _LinkData(
        views,
        sorted(worst, key=lambda view: view.user),
        settings,
        adaptive=is_adaptive(scenario),
        coded=any(user.codewords is not None for user in result.users),
        reordered=scenario.pattern.order != "listed",
    )
    figures = {} if link.adaptive else {"pattern": _pattern(link)}
    return figures | {
        "leakage": _leakage(link),
        "constellations": _constellations(link),
        "frames": _frames(link, result.frames),
        "subcarriers": _subcarriers(link),
        "channels": _channels(link),
        "spectrum": _spectrum(link),
    }


def _pattern(link: _LinkData) -> PaperFigure:
    power = np.mean([view.pattern_power for view in link.views], axis=0)
    beams, users = power.shape
    edges = np.argwhere(power > 0)
    caption = "Which beams carry which users, with each edge's mean share of the power."
    if link.reordered:
        caption += (
            " Each sounding may put the users in another order, so these are all the edges of the "
            "run."
        )
    if not power.any(axis=0).all():
        caption += " A user with no edge had under a millionth of the power."
    width_in = COLUMN_IN if len(edges) <= 12 and users <= 8 and beams <= 5 else PAGE_IN
    figure = link.figure(width_in, 1.9, "Pattern", caption)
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
        else:
            staggered = users > 40 and user % 2 == 1
            label(x, -0.1 if staggered else 0, str(user), "circle,pad=0.1", SMALL_PT)
    axes.set(xlim=(0, 1), ylim=(-0.18, 1.1))
    axes.set_axis_off()
    return figure


def _label_places(top_x: Real, bottom_x: Real, label_size: tuple[float, float]) -> Real:
    """``[edges, 2]``: each edge's point that is furthest from other labels, then from edges."""
    heights = np.linspace(0.26, 0.84, 30)[:, None]
    across = heights * top_x + (1 - heights) * bottom_x
    candidates = np.dstack(np.broadcast_arrays(across, heights))  # [heights, edges, 2]

    def clearance(points: Real, obstacles: Real) -> Real:
        """From each point to the nearest obstacle, in label sizes, up to 1."""
        return (np.abs(points[:, None] - obstacles) / label_size).max(axis=2).min(axis=1, initial=1)

    places = np.empty((0, 2))
    for edge in range(len(top_x)):
        own = candidates[:, edge]
        other_edges = np.delete(candidates, edge, axis=1).reshape(-1, 2)
        best = np.argmax(2 * clearance(own, places) + clearance(own, other_edges))
        places = np.vstack([places, own[best]])
    return places


def _leakage(link: _LinkData) -> PaperFigure:
    views = link.views
    levels = {"signal of user": np.array([view.user_power_db for view in views], dtype=float)}
    if link.adaptive:
        title = "Received levels"
        caption = (
            "Mean levels at one antenna, over the frames in which the receiving user was served. "
            "The beams change with each sounding, so they are not shown."
        )
    else:
        levels = {"beam": np.array([view.beam_gain_db for view in views])} | levels
        title = "Beam leakage"
        caption = (
            "Mean levels at one antenna. Zero forcing nulls the other beams at a selected user; "
            "any other user receives them all, and its detector must separate them."
        )
        if link.reordered:
            caption += " Each sounding may select other users, which fills the nulls in."
    if np.isnan(levels["signal of user"]).any():
        caption += " A dash is a signal that was not sent."
    counts = [each.shape[1] for each in levels.values()]
    width_in = COLUMN_IN if sum(counts) <= 11 else PAGE_IN
    figure = link.figure(width_in, min(max(0.5 + 0.24 * len(views), 1.5), 8), title, caption)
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


def _spectrum(link: _LinkData) -> PaperFigure:
    caption = f"The samples of {link.whose} worst frame, before DC and carrier offset are removed."
    figure = link.figure(COLUMN_IN, 2.1, "Spectrum", caption)
    axes = figure.subplots()
    for view in link.shown:
        levels = view.worst.spectrum_db
        mhz = (np.arange(len(levels)) / len(levels) - 0.5) * view.sample_rate_hz / 1e6
        axes.plot(mhz, levels, **dense_style(view.user - 1, len(mhz)), label=f"user {view.user}")
    axes.set(
        xlabel="frequency from the receiver's carrier (MHz)", ylabel="PSD over its median (dB)"
    )
    style.add_legend(figure, axes.lines)
    return figure


def _channels(link: _LinkData) -> PaperFigure:
    rows = ceil(len(link.shown) / 4)
    columns = ceil(len(link.shown) / rows)
    caption = f"Each beam as estimated in {link.whose} worst frame."
    if link.adaptive:
        caption += (
            " The beams change with each sounding, so a number means one beam only within a frame."
        )
    width_in = COLUMN_IN if columns <= 2 else PAGE_IN
    figure = link.figure(width_in, 0.4 + 1.4 * rows, "Channel estimates", caption)
    labels = {"x_label": "subcarrier index", "y_label": "gain over noise (dB)"}
    panels = style.panel_grid(figure, len(link.shown), columns, **labels)
    for axes, view in zip(panels, link.shown, strict=True):
        for beam, levels in enumerate(view.worst.channel_db):
            look = dense_style(beam, len(levels), 4)
            axes.plot(view.carriers, levels, **look, label=f"beam {beam + 1}")
        axes.set_title(f"user {view.user}, frame {view.worst.frame}")
    panels[0].set_ylim(bottom=max(panels[0].get_ylim()[0], -25))
    style.add_legend(figure, max((axes.lines for axes in panels), key=len))
    return figure


def _constellations(link: _LinkData) -> PaperFigure:
    shown = link.shown
    stages = min(max(len(view.worst.stages) for view in shown), _MOST_STAGES)
    # Users go down the page, unless their stages are few enough to go down instead.
    across = stages <= 2 and len(shown) <= _MOST_STAGES
    rows, columns = (stages, len(shown)) if across else (len(shown), stages)
    width_in = COLUMN_IN if columns <= 3 else PAGE_IN
    side_in = max(min((width_in - 0.2) / columns, 1.7, _TALLEST_IN / rows - 0.25), 0.8)
    caption = (
        f"Symbols of {link.whose} worst frame, scaled so that its own constellation, the crosses, "
        "has unit power. "
    )
    if link.adaptive:
        caption += (
            "They are of the user's first stream, once the codewords decoded before it are "
            "cancelled. Clusters that touch are intended: the code corrects them."
        )
    else:
        caption += (
            "A cluster of clusters is harmless while it stays nearest to one cross: it is the "
            "users that come later."
        )
    figure = link.figure(width_in, (side_in + 0.22) * rows + 0.2, "Constellations", caption)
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


def _draw_symbols(axes: Axes, stage: Stage, bits_per_symbol: int) -> None:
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


def _frames(link: _LinkData, frames: Sequence[FrameResult]) -> PaperFigure:
    caption = "Peaks are fades or ill-matched beams. A BER of 0 is not drawn."
    if link.adaptive:
        caption = "The EVM moves with each sounding's beams and powers. A BER of 0 is not drawn."
    figure = link.figure(COLUMN_IN, 3.2, "EVM and BER by frame", caption)
    panels = figure.subplots(2, sharex=True)
    users = sorted({frame.user for frame in frames})
    if len(users) > _MOST_USERS:
        users = [view.user for view in link.shown]
        figure.caption += f" Of the {len(users)} worst users."
    handles, key = [], []
    for user in users:
        own = [frame for frame in frames if frame.user == user]
        numbers = np.array([frame.frame for frame in own])
        if (np.diff(numbers) <= 0).any():  # a cyclic waveform repeats its numbers
            numbers = np.arange(1, len(own) + 1)
        evm_db, ber = np.array([(frame.evm_db, frame.ber) for frame in own], dtype=float).T
        handles.append(_draw_user(panels, user, numbers, evm_db, ber))
        lost = numbers[[frame.status not in ("found", "not served") for frame in own]]
        if len(lost):
            heights = np.full(len(lost), 0.96 - 0.05 * ((user - 1) % 4))
            marks = curve_style(user - 1)
            marks.update(linestyle="none", markerfacecolor=marks["color"])
            panels[0].plot(lost, heights, **marks, transform=panels[0].get_xaxis_transform())
            key = [Line2D([], [], color="k", marker="o", ls="none", label="at top: frame lost")]
    panels[0].margins(y=0.3 if key else 0.05)
    _label_evm_and_ber(panels, "frame", "BER after decoding" if link.coded else "BER")
    style.add_legend(figure, handles + key)
    return figure


def _subcarriers(link: _LinkData) -> PaperFigure:
    caption = (
        "Means over the run. A lone peak is a spur or DC; raised edges are a filter, or clock or "
        "timing error. A BER of 0 is not drawn."
    )
    if len(link.shown) < len(link.views):
        caption += f" Of the {len(link.shown)} worst users."
    figure = link.figure(COLUMN_IN, 3.2, "EVM and BER by subcarrier", caption)
    panels = figure.subplots(2, sharex=True)
    handles = []
    for view in link.shown:
        carriers, evm_db, ber = np.array([view.carriers, view.carrier_evm_db, view.carrier_ber])
        handles.append(_draw_user(panels, view.user, carriers, evm_db, ber))
    _label_evm_and_ber(panels, "subcarrier index", "BER before decoding" if link.coded else "BER")
    style.add_legend(figure, handles)
    return figure


def _draw_user(panels: Sequence[Axes], user: int, x: Real, evm_db: Real, ber: Real) -> Line2D:
    look = dense_style(user - 1, len(x), 24 if len(x) <= 24 else 10)
    for axes, values in zip(panels, (evm_db, np.where(ber > 0, ber, np.nan)), strict=True):
        # A point beside a gap may have little or no line, so it needs its marker.
        gaps = np.pad(np.isnan(values), 1)
        marked = gaps[:-2] | gaps[2:]
        marked[look["markevery"]] = True
        (line,) = axes.plot(x, values, **look, label=f"user {user}")
        line.set_markevery(marked)
    return line


def _label_evm_and_ber(panels: Sequence[Axes], x_label: str, ber_label: str) -> None:
    evm_axes, ber_axes = panels
    evm_axes.set(ylabel="EVM (dB)")
    ber_axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    drawn = np.concatenate([np.asarray(line.get_ydata()) for line in ber_axes.lines])
    if np.isnan(drawn).all():
        ber_axes.text(0.5, 0.5, "no errors were counted", ha="center", transform=ber_axes.transAxes)
    ber_axes.set_ylim(np.nanmin([*drawn, 2e-3]) / 2, 1)
    ber_axes.set(xlabel=x_label, ylabel=ber_label, yscale="log")
