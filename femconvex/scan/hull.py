"""The convex body that holds a large object, found from the shadows that it casts."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from femconvex.scan.antennas import Antennas
from femconvex.scan.experiments import Sounding
from femconvex.scan.region import Region, grid_points
from femconvex.scan.sampling import evenly

# By dimension: how many faces a hull has, and how many points a side are tried for it.
_FACES, _POINTS_A_SIDE = {2: 64, 3: 200}, {2: 40, 3: 17}
_MOST_VIEWS, _MOST_PASSES = 16, 3
# A point is in a view's deep or faint shadow if the refocused field is above these shares of its greatest.
# That counts as at least so many times the noise.
_DEEP, _FAINT, _ABOVE_NOISE = 0.3, 0.08, 8.0
# Sparse receivers refocus to ghosts that are brighter than this, which no shadow is.
_BRIGHTEST = 3.0
# A point is in either if these shares of the views that see it say so.
_SHADED = (0.7, 0.9)
# A delay of 2π leaves a gap in a shadow. Filling it adds a few wavelengths, so that counts only above this.
_WIDE = 14.0
# A ray shows the directions within this angle of those across it.
_ANGLE_SHOWN = np.radians(15)
# In wavelengths, the room between the hull and the antennas.
_CLEARANCE = 0.6
# So many points, against all the faces, fit in a core's cache.
_AT_ONCE = 500


def spread_directions(dimension: int, count: int) -> NDArray:
    """Unit vectors (count, d), evenly spread over the circle, or over the sphere on a Fibonacci spiral."""
    steps = np.arange(count) + 0.5
    if dimension == 2:
        return np.c_[np.cos(2 * np.pi * steps / count), np.sin(2 * np.pi * steps / count)]
    z, angles = 1 - 2 * steps / count, np.pi * (1 + 5**0.5) * steps
    return np.c_[np.sqrt(1 - z * z) * np.cos(angles), np.sqrt(1 - z * z) * np.sin(angles), z]


@dataclass(frozen=True, eq=False)
class Hull:
    """The points x with ``normals`` · (x - ``middle``) ≤ ``offsets``."""

    middle: NDArray
    normals: NDArray
    offsets: NDArray

    @classmethod
    def around(cls, points: NDArray, margin: float = 0.0) -> "Hull":
        middle, d = (points.min(axis=0) + points.max(axis=0)) / 2, points.shape[1]
        normals = np.r_[spread_directions(d, _FACES[d]), np.eye(d), -np.eye(d)]
        blocks = np.array_split(points - middle, len(points) // _AT_ONCE + 1)
        return cls(middle, normals, np.max([(each @ normals.T).max(axis=0) for each in blocks], 0) + margin)

    @property
    def width(self) -> float:
        """Its mean over the directions."""
        return 2 * float(self.offsets.mean())

    def depth(self, points: NDArray) -> NDArray:
        """How far points (n, d) lie inside. Negative outside."""
        blocks = np.array_split(points - self.middle, len(points) // _AT_ONCE + 1)
        return np.concatenate([(self.offsets - each @ self.normals.T).min(axis=1) for each in blocks])

    def rim(self, directions: NDArray) -> NDArray:
        """Where those rays from the middle leave it."""
        return self.middle + directions / (directions @ self.normals.T / self.offsets).max(axis=1)[:, None]

    def bounds(self) -> NDArray:
        """The lower and the upper corner of a box around it."""
        d = len(self.middle)
        rim = self.rim(spread_directions(d, 16 * _FACES[d]))
        return np.array([rim.min(axis=0), rim.max(axis=0)])

    def clear_of(self, sources: Antennas, receivers: Antennas) -> "Hull":
        """Its part that keeps away from the antennas, and lies among them if the sources are points."""
        places = receivers.places if sources.plane_waves else np.r_[receivers.places, sources.places]
        places, offsets = places - self.middle, self.offsets.copy()
        faces = KDTree(self.normals).query(places / np.linalg.norm(places, axis=1, keepdims=True))[1]
        np.minimum.at(offsets, faces, (places * self.normals[faces]).sum(axis=1) - _CLEARANCE)
        if not sources.plane_waves:
            offsets = np.minimum(offsets, (places @ self.normals.T).max(axis=0) - _CLEARANCE)
        return replace(self, offsets=offsets)


def rays(source: Antennas, points: NDArray) -> NDArray:
    """The unit vector along which one source's wave passes each point."""
    if source.plane_waves:
        return np.broadcast_to(source.places, points.shape)
    offsets = points - source.places
    return offsets / (np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-12)


class View:
    """One source of a sounding whose data are single samples, and its receivers in their order."""

    def __init__(self, sounding: Sounding, number: int) -> None:
        mix = sounding.mixes[number]
        self.source, self.receivers = sounding.sources[number : number + 1], sounding.receivers[mix.indices]
        self.scattered = sounding.data[sounding.spans[number]] / mix.data
        incident = sounding.unit_gain[sounding.spans[number]] / mix.data
        self.ratios = self.scattered / np.where(incident == 0, np.inf, incident)
        self._tree = KDTree(self._across(self.receivers.places))
        self._spacings = self._tree.query(self._tree.data, 2 * self.source.dimension - 1)[0][:, -1]

    def _across(self, points: NDArray) -> NDArray:
        """Coordinates that tell the rays apart."""
        along = rays(self.source, points)
        return points - self.source.path(points)[:, None] * along if self.source.plane_waves else along

    def sees(self, points: NDArray) -> NDArray:
        """Whether the ray through each point goes on to meet the receivers."""
        gaps, nearest = self._tree.query(self._across(points))
        ahead = self.source.path(points) < self.source.path(self.receivers.places)[nearest]
        return ahead & (gaps <= 1.5 * self._spacings[nearest])

    def among(self, points: NDArray, chosen: NDArray) -> NDArray:
        """Whether each point's ray lies among those of the chosen ones, as a delay of 2π does in a shadow."""
        if not chosen.any():
            return chosen
        across, axis = self._across(points), rays(self.source, points[chosen]).mean(axis=0)
        across = across - np.outer(across @ axis, axis) / (axis @ axis)
        return Hull.around(across[chosen]).depth(across) > -1e-9

    def refocused(self, k: float, points: NDArray) -> NDArray:
        """|u/u₀ - 1| at the points, by Kirchhoff's integral backward."""
        sides = self._spacings * (1 if self.source.plane_waves else self.source.path(self.receivers.places))
        weighted = (self.scattered.conj() * sides ** (points.shape[1] - 1)).astype(np.complex64)
        field = weighted @ self.receivers.waves(k, list(points.T))[:, 0]
        return 2 * k * abs(field / self.source.waves(k, list(points.T))[0, 0])


def views_of(sounding: Sounding) -> NDArray:
    """The numbers of the sources that have enough receivers to make a ``View``."""
    return np.flatnonzero([mix.shape[0] >= 2 * sounding.sources.dimension for mix in sounding.mixes])


def unseen_share(sounding: Sounding, points: NDArray, weights: NDArray) -> float:
    """The share of the directions in which no ray shows how the medium varies, as a mean over the points.

    A ray shows only what varies across it.
    """
    directions, views = spread_directions(points.shape[1], _FACES[points.shape[1]]), views_of(sounding)
    seen = np.zeros((len(points), len(directions)), bool)
    for view in (View(sounding, number) for number in views[evenly(len(views), 4 * _MOST_VIEWS)]):
        across = abs(rays(view.source, points) @ directions.T) < np.sin(_ANGLE_SHOWN)
        seen |= across & view.sees(points)[:, None]
    return float(np.average(1 - seen.mean(axis=1), weights=weights))


def shadow_hulls(sounding: Sounding, noise: float) -> tuple[Hull, Hull] | None:
    """Around the points in the deep shadow of nearly every view, and around the faint shadow that joins it.

    None if there is no such shadow. ``noise`` is that of u/u₀.
    """
    places, d = sounding.receivers.places, sounding.receivers.dimension
    if not sounding.sources.plane_waves:
        places = np.r_[places, sounding.sources.places]
    middle, half = (places.min(axis=0) + places.max(axis=0)) / 2, np.ptp(places, axis=0) / 2
    half = np.full(d, 1.2 * half.max()) if sounding.sources.plane_waves else half
    box, among, hulls = Region(middle - half, middle + half, places), Hull.around(places), None
    for _ in range(_MOST_PASSES):
        points, step = grid_points(box.voxel_centres(1e-9, _POINTS_A_SIDE[d])), box.size / _POINTS_A_SIDE[d]
        free = box.clearance(points) > _CLEARANCE
        free &= sounding.sources.plane_waves | (among.depth(points) > 0)
        deep, faint = _shadows(sounding, points, free, noise)
        if not deep.any():
            break
        labels = ndimage.label(faint.reshape((_POINTS_A_SIDE[d],) * d))[0].ravel()
        faint = np.isin(labels, labels[deep])
        hulls = Hull.around(points[deep]), Hull.around(points[faint], float(step.max()) / 2)
        closer = box.around(points[faint].min(axis=0) - 2 * step, points[faint].max(axis=0) + 2 * step)
        if closer.size.max() > 0.75 * box.size.max():
            break
        box = closer
    return hulls


def _shadows(sounding: Sounding, points: NDArray, free: NDArray, noise: float) -> tuple[NDArray, NDArray]:
    """Which of the ``free`` points are in the deep shadow, and which may be in the faint one."""
    seen, shaded, views = np.zeros(len(points), int), np.zeros((3, len(points)), int), views_of(sounding)
    for number in views[evenly(len(views), _MOST_VIEWS)]:
        view = View(sounding, number)
        if (visible := free & view.sees(points)).any():
            refocused = view.refocused(sounding.k, points[visible])
            # The points may all miss a small object, which the receivers then show to be stronger.
            greatest = max(min(refocused.max(), _BRIGHTEST), abs(view.ratios).max(), _ABOVE_NOISE * noise)
            deep, faint = refocused > np.c_[[_DEEP, _FAINT]] * greatest
            seen[visible] += 1
            filled = view.among(points[visible], deep)
            shaded[:, visible] += [deep, filled, faint | filled]
    deep, filled, faint = shaded >= np.array(_SHADED)[[0, 0, 1], None] * seen
    well_seen = 2 * seen > max(seen.max(), 2)
    if (filled := filled & well_seen).any() and Hull.around(points[filled]).width > _WIDE:
        deep = filled
    # Among point sources, what no view rules out may be there. Plane waves would leave no bound.
    return deep & well_seen, (deep | faint) & (well_seen if sounding.sources.plane_waves else free)
