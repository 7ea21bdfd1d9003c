"""Ways to lay out a list of traces as a map, in which neighbouring cells hold neighbouring antennas."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import NDArray
from scipy.spatial import KDTree

from femconvex.plot import wording
from femconvex.plot.canvas.sheet import Place, Sheet
from femconvex.scan.antennas import Antennas
from femconvex.scan.detector import Pixels, pixels_of

# How far antennas may stray from a line, a ring or a plane, as a share of its size.
_ON_CURVE, _ON_PLANE = 0.03, 0.55
# A step this many times the usual one is a gap, and is left grey.
_GAP = 2.5
# If fewer pairs of a source and a receiver than this were measured, the receivers move with the source.
_LEAST_FILL = 0.15
_LONGEST_CHAIN, _MAP_CELLS = 3000, 100


class Ruler(NamedTuple):
    """A coordinate for each of some antennas, and what to call the one at {}."""

    label: str
    positions: NDArray
    name: str = ""

    def at(self, numbers: NDArray) -> "Ruler":
        return self._replace(positions=self.positions[numbers])


@dataclass(frozen=True, eq=False)
class Gather:
    """A map whose cell (i, j), at ``x[i]`` and ``y[j]``, shows the trace ``table[i, j]``, or with -1 none.

    Attributes:
        row_name: Of a row, with {} for its y.
        to_scale: Both axes are lengths.
    """

    x: NDArray
    y: NDArray
    table: NDArray
    labels: tuple[str, str]
    row_name: str
    to_scale: bool = False

    @classmethod
    def of_grid(cls, x: NDArray, y: NDArray, unit: str) -> "Gather":
        labels = wording.axis_label("x", unit), wording.axis_label("y", unit)
        return cls(x, y, np.arange(len(x) * len(y)).reshape(len(x), -1), labels, "Along y = {}", True)

    def cells(self, values: NDArray, row: int | slice = slice(None)) -> NDArray:
        """The values of the traces, laid out as the map or as one row of it. An empty cell is NaN."""
        return np.concatenate([values, np.nan * values[:1]])[self.table[:, row]]

    def against(self, y: NDArray, label: str) -> "Gather":
        """A map of one row's ``cells`` against another axis. Its values have the shape (len(x), len(y))."""
        return Gather(
            self.x, y, np.arange(len(self.x) * len(y)).reshape(-1, len(y)), (self.labels[0], label), ""
        )

    def panel(self, sheet: Sheet, place: Place, title: str, values: NDArray, colours: ScalarMappable) -> Axes:
        """A map of a value for each trace."""
        axes = sheet.panel(place, title, *self.labels)
        cells = self.cells(values.ravel()).T
        mesh = axes.pcolormesh(_edges(self.x), _edges(self.y), cells, cmap=colours.cmap, rasterized=True)
        mesh.set_norm(colours.norm)
        if self.to_scale and min(self.table.shape) > 1:
            axes.set_aspect("equal")
        elif np.array_equal(self.y, np.arange(len(self.y)) + 1):
            axes.locator_params("y", integer=True)
        return axes

    def strongest_row(self, energy: NDArray, unit: str) -> tuple[int, str]:
        """The row with the most of this ``energy`` of each trace, and its name."""
        row = int(np.nansum(self.cells(energy), axis=0).argmax())
        return row, self.row_name.replace("{}", wording.length(self.y[row], unit * self.to_scale))

    def along(self, row: int, values: NDArray) -> tuple[NDArray, NDArray]:
        """The positions and the values of that row's traces, with a NaN in each gap."""
        starts = np.flatnonzero(np.diff(self.table[:, row], prepend=-2))
        middles = np.add.reduceat(self.x, starts) / np.diff(starts, append=len(self.x))
        return middles, self.cells(values, row)[starts]


def field_colours(*arrays: NDArray, signed: bool = True) -> ScalarMappable:
    """Up to a percentile, so that one bad detector does not wash out the rest. Missing samples are grey."""
    top = max(np.percentile(np.append(abs(a[np.isfinite(a)]), 0), 99.5) for a in arrays) or 1.0
    palette = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.72")
    return ScalarMappable(Normalize(-top if signed else 0, top), palette)


def phase_colours() -> ScalarMappable:
    """Cyclic, and pale at 0."""
    return ScalarMappable(Normalize(-np.pi, np.pi), colormaps["twilight_shifted"].with_extremes(bad="0.55"))


def _edges(centres: NDArray) -> NDArray:
    """Of the cells around these positions. A lone position still gets a cell with a width."""
    first, last = np.diff(centres)[[0, -1]] / 2 if len(centres) > 1 else (0.5, 0.5)
    return np.r_[centres[0] - first, (centres[1:] + centres[:-1]) / 2, centres[-1] + last]


def gather_of(senders: Antennas, receivers: NDArray, unit: str) -> Gather:
    """A row for each source. Traces that have one source in all, or one each, lie as their receivers do."""
    if (pixels := pixels_of(senders, receivers)) is not None:
        return _sinogram(pixels, receivers, unit)
    sources, sent = Antennas(senders.places).distinct()
    stations, heard = Antennas(receivers).distinct()
    noun, source_unit = ("wave", "") if senders.plane_waves else ("source", unit)
    if len(stations) == len(receivers) and len(sources) in (1, len(receivers)):
        return _of_points(receivers, "receiver", unit)
    if len(stations) == 1 and len(sources) == len(receivers):
        return _of_points(senders.places, noun, source_unit)
    across = _ruler(stations.places, "receiver", unit).at(heard)
    down = _ruler(sources.places, noun, source_unit).at(sent)
    # A pair that was measured again, as for another polarisation, gets a further row.
    repeats = _rank_within(sent * len(stations) + heard, np.arange(len(sent)))
    rows = np.unique(np.c_[repeats, down.positions], axis=0, return_inverse=True)[1].ravel()
    if repeats.any():
        down = Ruler(f"{noun} and polarisation, in order", rows + 1.0, "Row {}")
    if len(sent) < _LEAST_FILL * len(stations) * (rows.max() + 1):
        across = Ruler(f"receiver of each {noun}, in order", _rank_within(rows, across.positions) + 1.0)
    return _tabulated(across, down)


def _sinogram(pixels: Pixels, receivers: NDArray, unit: str) -> Gather:
    """A row for each view. In 3D it shows the detector's middle row of pixels."""
    shown, label = np.arange(len(receivers)), "place on the detector"
    if receivers.shape[1] == 3:
        heights = np.unique(receivers[:, 2])
        shown, label = (
            np.flatnonzero(receivers[:, 2] == heights[len(heights) // 2]),
            "place on the middle row",
        )
    angles = _unbroken(np.degrees(pixels.angles[shown]).round(6) % 360)
    across = Ruler(wording.axis_label(label, unit), _snapped(pixels.along[shown]))
    return _tabulated(across, Ruler("angle of the view (deg)", angles, "View at {}°"), shown)


def view_of(pixels: Pixels, receivers: NDArray, unit: str) -> Gather:
    """The plane of pixels of a 3D sinogram's first view."""
    shown = np.flatnonzero(pixels.angles == pixels.angles[0])
    across = Ruler(wording.axis_label("place on the row", unit), _snapped(pixels.along[shown]))
    down = Ruler(wording.axis_label("z", unit), _snapped(receivers[shown, 2]))
    return replace(_tabulated(across, down, shown), to_scale=True)


def _snapped(positions: NDArray) -> NDArray:
    """With those that differ only by rounding made equal."""
    ordered = np.sort(positions)
    firsts = ordered[np.diff(ordered, prepend=-np.inf) > 1e-4 * np.ptp(ordered)]
    return firsts[np.searchsorted(firsts, positions, side="right") - 1]


def _rank_within(groups: NDArray, keys: NDArray) -> NDArray:
    order, ranks = np.lexsort((keys, groups)), np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def _tabulated(across: Ruler, down: Ruler, traces: NDArray | None = None) -> Gather:
    """From a position on each ruler for each trace, or for those with these numbers."""
    x, y = _with_gaps(across.positions), _with_gaps(down.positions)
    table = np.full((len(x), len(y)), -1)
    columns, rows = np.searchsorted(x, across.positions), np.searchsorted(y, down.positions)
    table[columns, rows] = range(len(rows)) if traces is None else traces
    return Gather(x, y, table, (across.label, down.label), down.name)


def _with_gaps(positions: NDArray) -> NDArray:
    """Each once, ascending, and one more at each end of a gap to close the cells beside it."""
    x = np.unique(positions)
    step = np.median(np.diff(x)) if len(x) > 1 else 0
    gaps = np.flatnonzero(np.diff(x) > _GAP * step)
    return np.sort(np.r_[x, x[gaps] + step, x[gaps + 1] - step])


def _of_points(points: NDArray, noun: str, unit: str) -> Gather:
    """A true map if they cover a surface that a coordinate plane can show, and otherwise one row."""
    sizes = np.ptp(points, axis=0)
    kept = np.sort(np.argsort(sizes)[-2:])
    flat = points[:, kept]
    if len(points) > 9 and (len(sizes) == 2 or sizes.min() < _ON_PLANE * sizes[kept].min()):
        tree = KDTree(flat)
        # The usual distance to the second neighbour.
        step = np.median(tree.query(flat, 3)[0][:, 2])
        if 4 * step < sizes[kept].min() and len(points) * step**2 > 0.25 * sizes[kept].prod():
            x, y = np.linspace(flat.min(axis=0) - step / 2, flat.max(axis=0) + step / 2, _MAP_CELLS).T
            distances, table = tree.query(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1))
            first, second = (wording.axis_label("xyz"[axis], unit) for axis in kept)
            name = f"Near {'xyz'[kept[1]]} = {{}}"
            return Gather(x, y, np.where(distances < 1.2 * step, table, -1), (first, second), name, True)
    return _tabulated(_ruler(points, noun, unit), Ruler("", np.ones(len(points)), f"Every {noun}"))


def _ruler(points: NDArray, noun: str, unit: str) -> Ruler:
    """The coordinate along their line, the angle on their ring, or else a rank that keeps neighbours near."""
    offsets, sizes = points - points.mean(axis=0), np.ptp(points, axis=0)
    spread = np.linalg.svd(offsets, compute_uv=False)
    rulers = []
    if len(points) < 3 or spread[1] <= _ON_CURVE * spread[0]:
        axis = sizes.argmax()
        label, name = f"{noun}'s {'xyz'[axis]}", f"{noun.capitalize()} at {'xyz'[axis]} = {{}}"
        rulers.append(Ruler(wording.axis_label(label, unit), points[:, axis], name))
    elif len(sizes) == 2 or sizes[2] <= _ON_CURVE * sizes.max():
        flat = offsets[:, :2]
        centre = np.linalg.lstsq(np.c_[2 * flat, np.ones(len(flat))], (flat**2).sum(axis=1))[0][:2]
        spokes = (flat - centre) @ [1, 1j]
        if abs(spokes).std() <= _ON_CURVE * abs(spokes).mean():
            angles = _unbroken(np.angle(spokes, deg=True).round(6) % 360)
            rulers.append(Ruler(f"{noun}'s angle (deg)", angles, f"{noun.capitalize()} at {{}}°"))
    if rulers and len(np.unique(rulers[0].positions)) == len(points):
        return rulers[0]
    return Ruler(
        f"{noun}, neighbours together", np.argsort(_chain(points)) + 1.0, f"{noun.capitalize()} {{}}"
    )


def _unbroken(angles: NDArray) -> NDArray:
    """An arc through 0° starts at a negative angle."""
    ordered = np.unique(angles)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = gaps.argmax()
    return angles - 360 * (angles > ordered[widest]) * (gaps[widest] > _GAP * np.median(gaps))


def _chain(points: NDArray) -> NDArray:
    """An order that starts at the outermost point, and always goes on to the nearest one left."""
    if len(points) > _LONGEST_CHAIN:
        return KDTree(points, leafsize=1).indices
    order, taken = [np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()], np.zeros(len(points))
    for _ in points[1:]:
        taken[order[-1]] = np.inf
        order.append((((points - points[order[-1]]) ** 2).sum(axis=1) + taken).argmin())
    return np.array(order)
