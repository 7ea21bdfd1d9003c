"""Where the sources and the receivers are, drawn to scale around the image. Needs no OpenGL."""

from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.canvas.camera import OBLIQUE, draw_frame
from femconvex.plot.canvas.sheet import Place, Sheet
from femconvex.plot.content.ground import INTERFACE, interfaces
from femconvex.plot.content.voxels import image_box
from femconvex.scan.antennas import Antennas

SOURCE, RECEIVER, PLANE = "#d9480f", "#1f5fa8", "#7f9fc4"
_MOST_DOTS = 4000


def _thinned(points: NDArray) -> NDArray:
    """A million pixels would take long to draw, and would only fill the panel."""
    return points[np.random.default_rng(0).permutation(len(points))[:_MOST_DOTS]]


def senders_of(traces: Any) -> Antennas:
    """The source of each trace of ``Traces``, or of their ``Result``."""
    waves = traces.sources is None
    return Antennas(traces.directions if waves else traces.sources, plane_waves=waves)


@dataclass(frozen=True, eq=False)
class Setup:
    """Each antenna once.

    Attributes:
        receivers: (m, d). If ``planar``, the four corners of the detector plane.
        box: Of the image, if there is one.
        interfaces: The heights of the tops of the layers.
    """

    senders: Antennas
    receivers: NDArray
    unit: str
    box: NDArray | None = None
    planar: bool = False
    interfaces: tuple[float, ...] = ()

    @classmethod
    def of_traces(cls, traces: Any, box: NDArray | None = None) -> "Setup":
        """From ``Traces``, or from their ``Result``."""
        receivers = Antennas(traces.receivers).distinct()[0].places
        tops = interfaces(traces) if isinstance(traces, Result) else [each.top for each in traces.layers[1:]]
        return cls(
            senders_of(traces).distinct()[0], receivers, traces.length_unit, box, interfaces=tuple(tops)
        )

    @classmethod
    def of(cls, result: Result) -> "Setup":
        box, data = image_box(result), result.comparison
        if result.receivers is not None:
            return cls.of_traces(result, box)
        x, y = box[:2] if data is None else (np.asarray(data.x), np.asarray(data.y))
        corners = np.array([(x[i], y[j], result.plane) for i, j in ((0, 0), (-1, 0), (-1, -1), (0, -1))])
        source = Antennas(np.array([result.source or result.direction]), plane_waves=result.source is None)
        return cls(source, corners, result.length_unit, box, planar=True)

    def arrows(self) -> tuple[NDArray, float]:
        """For plane waves: where the arrow of each starts, outside all the rest, and its length."""
        points = self.receivers if self.box is None else np.r_[self.receivers, list(product(*self.box))]
        centre = points.mean(axis=0) if self.box is None else self.box.mean(axis=1)
        radius = float(np.linalg.norm(points - centre, axis=1).max()) or 1.0
        return centre - 1.5 * radius * self.senders.places, 0.35 * radius

    def bounds(self) -> NDArray:
        """A box around everything, shape (d, 2)."""
        senders = self.arrows()[0] if self.senders.plane_waves else self.senders.places
        points = np.concatenate([senders, self.receivers, *([] if self.box is None else [self.box.T])])
        low, high = points.min(axis=0), points.max(axis=0)
        margin = 0.07 * (high - low).max() or 1.0
        return np.c_[low - margin, high + margin]

    def interface_outlines(self) -> list[NDArray]:
        """For each interface within the ``bounds``, a line across them, or in 3D a loop around them."""
        *flat, (bottom, top) = self.bounds()
        corners = np.array(list(product(*flat)))[[0, 1, 3, 2, 0] if len(flat) == 2 else [0, 1]]
        return [np.c_[corners, np.full(len(corners), a)] for a in self.interfaces if bottom <= a <= top]

    def draw(self, sheet: Sheet, place: Place, view: int = 0, **options: Any) -> None:
        """A panel. In 3D, ``view`` 0 is oblique, and 1 and 2 look along the set-up's shorter axes."""
        bounds = self.bounds()
        sizes, title, kept = np.ptp(bounds, axis=1), "Set-up", [0, 1] if len(bounds) == 2 else []
        if view:
            along = int(np.argsort(sizes, kind="stable")[view - 1])
            title, kept = f"Set-up, seen along {'xyz'[along]}", [axis for axis in range(3) if axis != along]
        labels = [wording.axis_label(name, self.unit) for name in "xyz"]
        axes = sheet.panel(place, title, *(labels[axis] for axis in kept), **options)
        if kept:
            # The shorter side is widened to fill the panel.
            room = np.array(axes.bbox.size)
            halves = room * (sizes[kept] / room).max() / 2
            xlim, ylim = bounds[kept].mean(axis=1)[:, None] + np.outer(halves, [-1, 1])
            axes.set(xlim=xlim, ylim=ylim)
        else:
            # A thin box would have no room for its numbers.
            halves = np.maximum(sizes, 0.6 * sizes.max()) / 2
            draw_frame(axes, bounds.mean(axis=1)[:, None] + np.outer(halves, [-1, 1]), labels)
        self._draw_parts(axes, np.eye(len(bounds))[kept] if kept else OBLIQUE[:2])

    def _draw_parts(self, axes: Axes, view: NDArray) -> None:
        for outline in self.interface_outlines():
            axes.plot(*view @ outline.T, **INTERFACE, scalex=False, scaley=False)
        if self.box is not None:
            pairs = combinations(np.array(list(product(*self.box))), 2)
            edges = [np.array([a, b]) @ view.T for a, b in pairs if np.count_nonzero(a != b) == 1]
            axes.add_collection(LineCollection(edges, colors="0.15", linewidths=0.9, zorder=3), autolim=False)
        if self.planar:
            axes.fill(*view @ self.receivers.T, fc=PLANE, ec=RECEIVER, alpha=0.6, lw=1.5, zorder=2)
        else:
            size = float(np.clip(40 / len(self.receivers) ** 0.5, 2.5, 7))
            axes.plot(*view @ _thinned(self.receivers).T, ".", color=RECEIVER, ms=size, mew=0.3, zorder=2)
        if self.senders.plane_waves:
            starts, length = self.arrows()
            look: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "inches"}
            steps = length * view @ self.senders.places.T
            axes.quiver(*view @ starts.T, *steps, color=SOURCE, width=0.018, zorder=4, **look)
        else:
            size = 8 if len(self.senders) <= 20 else 5
            axes.plot(*view @ self.senders.places.T, "^", color=SOURCE, ms=size, mec="w", mew=0.5, zorder=4)

    def key(self) -> list[Any]:
        """Handles for a legend."""
        noun, marker = ("plane wave", "$→$") if self.senders.plane_waves else ("source", "^")
        senders = wording.counted(len(self.senders), noun)
        receivers = wording.counted(len(self.receivers), "receiver")
        return [
            Line2D([], [], color=SOURCE, marker=marker, ms=8, ls="", label=senders),
            Patch(fc=PLANE, label="detector plane")
            if self.planar
            else Line2D([], [], color=RECEIVER, marker=".", ls="", label=receivers),
            *[Line2D([], [], label="top of a layer", **INTERFACE)] * bool(self.interfaces),
            *[Patch(fill=False, ec="0.15", label="imaged region")] * (self.box is not None),
        ]
