"""Off-screen PyVista renderings placed in Matplotlib panels, which then letter the axes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from femconvex.plot.canvas.rendering import new_plotter
from femconvex.plot.canvas.sheet import round_ticks

_PIXELS = 800
_AZIMUTH, _ELEVATION = np.radians(-62), np.radians(30)
# Rows: to the right, upward, and toward the viewer. This keeps x rightward and y away, so letters read.
_RIGHT = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
_TOWARD = np.array([*np.cos(_ELEVATION) * np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH)]), np.sin(_ELEVATION)])
OBLIQUE = np.array([_RIGHT, np.cross(_TOWARD, _RIGHT), _TOWARD])


class Camera:
    """Takes pictures of the meshes in ``plotter`` that lie in ``box``, of shape (3, 2)."""

    def __init__(self, plotter: Any, box: NDArray) -> None:
        self.plotter, self._box = plotter, box

    def oblique(self, axes: Axes, labels: Sequence[str]) -> None:
        """Draw the rendering at its true coordinates, in a frame."""
        limits = _limits(self._box)
        half = np.ptp(limits, axis=1).max() / 2
        centre, camera = self._box.mean(1), self.plotter.camera
        self.plotter.camera_position = [centre + 8 * half * OBLIQUE[2], centre, OBLIQUE[1]]
        camera.parallel_projection, camera.parallel_scale = True, half
        camera.clipping_range = (half, 16 * half)
        self.plotter.render()
        image = self.plotter.screenshot(return_img=True, transparent_background=True)
        u, v = limits.mean(1)
        axes.imshow(
            image, extent=(u - half, u + half, v - half, v + half), zorder=2, interpolation="bilinear"
        )
        draw_frame(axes, self._box, labels)


def _limits(box: NDArray) -> NDArray:
    """Of the box as it is seen."""
    corners = np.array(list(product(*box))) @ OBLIQUE[:2].T
    return np.array([corners.min(0), corners.max(0)]).T


def draw_frame(axes: Axes, box: NDArray, labels: Sequence[str]) -> None:
    """Make the panel an oblique view of the box, with its far walls ruled and its axes lettered."""
    limits = _limits(box)
    axes.set(aspect="equal", xlim=limits[0] + np.ptp(limits[0]) * np.array([0, 0.07]), ylim=limits[1])
    axes.set_axis_off()
    widths = np.ptp(box, axis=1)
    ticks = [
        [
            tick
            for tick in round_ticks(max(2, round(5 * width / widths.max()))).tick_values(*ends)
            if abs(tick - ends.mean()) <= 0.501 * width
        ]
        for ends, width in zip(box, widths, strict=True)
    ]
    _rule_walls(axes, box, ticks)
    (x0, x1), (y0, _), (z0, _) = box
    # At the front corner, the numbers of x and y would run together.
    ticks[1] = [tick for tick in ticks[1] if tick - y0 > 0.03 * widths[1]]
    # For each axis: a point on the edge that carries its numbers, and where they stand from it.
    edges = [((x0, y0, z0), (-7, -10)), ((x1, y0, z0), (15, -7)), ((x0, y0, z0), (-17, 2))]
    for axis, (start, offset) in enumerate(edges):
        notes = [(f"{round(t, 12) + 0.0:g}".replace("-", "−"), t, 1.0, 9) for t in ticks[axis]]
        for text, value, away, size in [*notes, (labels[axis], box[axis].mean(), 2.5, 10)]:
            place = OBLIQUE[:2] @ np.where(np.arange(3) == axis, value, start)
            along = np.degrees(np.arctan2(*OBLIQUE[1::-1, axis])) if away > 1 and len(text) > 1 else 0
            axes.annotate(
                text,
                tuple(place),
                (away * offset[0], away * offset[1]),
                textcoords="offset points",
                ha="center",
                va="center",
                size=size,
                rotation=along,
                annotation_clip=False,
            )


def _rule_walls(axes: Axes, box: NDArray, ticks: list[list[float]]) -> None:
    """Grid lines on the three faces of the box that lie behind its contents."""
    lines, shades = [], []
    for wall, across in product(range(3), repeat=2):
        if wall == across:
            continue
        for number, value in enumerate([*ticks[across], *box[across]]):
            ends = box.T.copy()
            ends[:, wall] = box[wall, int(OBLIQUE[2, wall] < 0)]
            ends[:, across] = value
            lines.append(ends @ OBLIQUE[:2].T)
            shades.append("0.86" if number < len(ticks[across]) else "0.45")
    axes.add_collection(LineCollection(lines, colors=shades, linewidths=0.6, zorder=1, clip_on=False))


@contextmanager
def camera_on(box: NDArray) -> Iterator[Camera]:
    plotter = new_plotter(off_screen=True, notebook=False, window_size=(_PIXELS, _PIXELS))
    try:
        # Multisampling is slow in software. The picture is smoothed when it is scaled down.
        plotter.disable_anti_aliasing()
        yield Camera(plotter, box)
    finally:
        plotter.close()
