"""Curves that can be distinguished in colour, in grey, and where they coincide."""

from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.transforms import IdentityTransform
from numpy.typing import ArrayLike

from baseband.arrays import Real

# After Okabe and Ito, whose colours stay apart under colour blindness, but dark enough for grey.
_COLOURS = (
    "#000000", "#D55E00", "#0072B2", "#009E73", "#B0558B", "#A87800", "#5D4A9E", "#1FAFD0",
    "#7A2E12",
)  # fmt: skip
_MARKERS = "osD^v<>*pX"
_DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1.2)), (0, (3, 1, 1, 1, 1, 1)))
# In marker sizes: markers that are closer than _HIDING are moved _SPACING apart.
_HIDING = 0.6
_SPACING = 1.4


def colour(index: int) -> str:
    """The colour of curve ``index``."""
    return _COLOURS[index % len(_COLOURS)]


def curve_style(index: int) -> dict[str, Any]:
    """The colour, marker and dashes of curve ``index``. All markers have one size."""
    filled = index // len(_MARKERS) % 2 == 1  # on every second round of the markers
    return {
        "color": colour(index),
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": colour(index) if filled else "none",
    }


def dense_style(index: int, points: int, markers: int = 8) -> dict[str, Any]:
    """The style of a curve with many points. Each curve has its markers on different points."""
    step = ceil(points / markers)
    first = int(step * (0.382 * index % 1))  # the golden ratio spreads the first markers evenly
    return curve_style(index) | {"markevery": slice(first, None, step), "linewidth": 0.7}


def draw_line(axes: Axes, x: ArrayLike, y: ArrayLike, look: dict[str, Any]) -> Line2D:
    """As ``axes.plot``, but a marker that would hide another is moved a little along its line."""
    line = axes.add_line(_StaggeredLine(np.asarray(x), np.asarray(y), **look))
    axes.autoscale(enable=None)  # type: ignore[arg-type]  # None leaves fixed limits as they are
    return line


def draw_curve(axes: Axes, x: ArrayLike, values: Real, look: dict[str, Any]) -> None:
    """A curve with a bar for each interval. ``values`` is ``[mean, low, high]``."""
    mean, low, high = values
    draw_line(axes, x, mean, look)
    axes.vlines(x, low, high, color=look["color"], linewidth=0.5)


class _StaggeredLine(Line2D):
    """A line that places its markers when it is drawn. Its data stay as they were measured."""

    def draw(self, renderer: RendererBase) -> None:
        line = Line2D(*self.get_data())
        line.update_from(self)
        line.set_marker("none")
        line.draw(renderer)

        size = float(np.asarray(renderer.points_to_pixels(self.get_markersize())))
        markers = Line2D(*self.marker_pixels(size).T)
        markers.update_from(self)
        markers.set(linestyle="none", transform=IdentityTransform())
        markers.draw(renderer)

    def marker_pixels(self, size: float) -> Real:
        """``[points, 2]``: where markers of this size are drawn."""
        assert self.axes is not None
        lines = [line for line in self.axes.lines if isinstance(line, _StaggeredLine)]
        to_pixels = self.get_transform().transform
        points = to_pixels(self.get_xydata())
        all_points = to_pixels(np.vstack([line.get_xydata() for line in lines]))
        coinciding = np.linalg.norm(points[:, None] - all_points, axis=2) < _HIDING * size
        earlier = sum(np.size(line.get_xdata()) for line in lines[: lines.index(self)])
        rank = coinciding[:, :earlier].sum(axis=1)

        # A marker moves towards the next point, or else the previous one, or else sideways.
        box = self.axes.bbox
        towards = np.zeros_like(points)
        towards[:, 0] = np.where(points[:, 0] < box.intervalx.mean(), box.width, -box.width)
        if self.get_linestyle() != "None":
            steps = np.diff(points, axis=0)
            joined = np.hypot(*steps.T) > 0  # false beside a gap, which is NaN
            towards[1:][joined] = -steps[joined]
            towards[:-1][joined] = steps[joined]
        room = 1 / np.maximum(coinciding.sum(axis=1), 1)
        share = np.minimum(_SPACING * size / np.hypot(*towards.T), room)
        return points + (rank * share)[:, None] * towards
