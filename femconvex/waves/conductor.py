"""A conductor in an electric field, by the method of fundamental solutions.

On a lattice, charges and currents would each see the surface in another place. So dipoles just inside
the surface stand for it, with strengths that cancel the field along it. They do so in Galerkin's sense, since
least squares would chase the singular field at an edge, and get the echo of a box wrong by half.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar, Self

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from femconvex.backgrounds.green import dipole_terms, green, green_slope
from femconvex.scan.region import grid_points
from femconvex.waves.lattice import Lattice, interpolation

type Cover = Callable[[list[NDArray], float, float], NDArray]
"""As ``Part.cover``: from axes, the blur of the surface and its swelling, to the share covered."""

# The dipoles lie at most this share of the way to the conductor's middle.
_DEPTH_SHARE = 0.45
# By dimension: their depth in spacings, and how far apart the surface's points are, against the dipoles.
# Shallow ones follow the field around an edge, but in 3D they would be too many.
_LAYOUT = {2: (1.5, 0.25), 3: (3.0, 0.5)}
_RIDGE = 1e-4


def _surface(cover: Cover, lattice: Lattice, depth: float, apart: float) -> tuple[NDArray, NDArray, NDArray]:
    """Points at that depth, about so far apart; the outward normals there; and the area of each."""
    axes, step = lattice.fine_axes(3), lattice.spacing / 3
    # The inverse of a blurred step is not known here, but it is odd, and nearly straight across one cell.
    level = cover(axes, 6 * step, -depth) - 0.5
    slopes, places = np.array(np.gradient(level)), []
    for axis in range(level.ndim):
        before, after = (level.take(range(n, level.shape[axis] - 1 + n), axis) for n in (0, 1))
        crossing = (before > 0) != (after > 0)
        index = np.array(np.nonzero(crossing), float)
        index[axis] += before[crossing] / (before - after)[crossing]
        places.append(index)
    index = np.concatenate(places, axis=1)
    normals = -np.array([ndimage.map_coordinates(slope, index, order=1) for slope in slopes]).T
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30
    points = index.T * step + [axis[0] for axis in axes]
    tree, covered, kept = KDTree(points), np.zeros(len(points), bool), []
    for number in range(len(points)):
        if not covered[number]:
            kept.append(number)
            covered[tree.query_ball_point(points[number], apart)] = True
    # The lines of a grid cross a surface more often where it is tilted.
    crossed = step ** (level.ndim - 1) / np.maximum(abs(normals).sum(axis=1), 1)
    areas = np.bincount(KDTree(points[kept]).query(points)[1], crossed, len(kept))
    return points[kept], normals[kept], areas


@dataclass(frozen=True, eq=False)
class Conductor:
    """Its dipoles, and a quadrature of its surface. The lattice only carries fields to and from them."""

    lattice: Lattice
    dipoles: NDArray
    points: NDArray
    normals: NDArray
    areas: NDArray

    most_dipoles: ClassVar[int] = 250

    @classmethod
    def of(cls, cover: Cover, lattice: Lattice) -> Self:
        inside = np.pad(cover(lattice.fine_axes(3), lattice.spacing / 6, 0.0) > 0.5, 1)
        thickest = max(ndimage.distance_transform_edt(inside).max() - 0.5, 0.5) * lattice.spacing / 3
        spacings, closer = _LAYOUT[len(lattice.shape)]
        depth = min(spacings * lattice.spacing, _DEPTH_SHARE * thickest)
        dipoles = _surface(cover, lattice, depth, apart := 0.4 * depth)[0]
        if len(dipoles) > cls.most_dipoles:
            apart *= (len(dipoles) / cls.most_dipoles) ** (1 / (len(lattice.shape) - 1))
            dipoles = _surface(cover, lattice, depth, apart)[0]
        return cls(lattice, dipoles, *_surface(cover, lattice, 0.0, closer * apart))

    def response(self, k: float, host: complex) -> "ConductorResponse":
        return ConductorResponse(self, k, host)

    def reading(self, points: NDArray, along: int | None = None) -> NDArray:
        """The matrix from a smooth field at the nodes to its values, or its derivative along an axis, at
        points.
        """
        lattice = self.lattice
        places = ((points - lattice.lower) / lattice.spacing).T
        factors = [
            interpolation(n, x, int(a == along))
            for a, (n, x) in enumerate(zip(lattice.shape, places, strict=True))
        ]
        matrix = reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1),
            [a.astype(np.float32) for a in factors],
        )
        return matrix if along is None else matrix / np.float32(lattice.spacing)

    @cached_property
    def at_points(self) -> NDArray:
        return self.reading(self.points)

    @cached_property
    def at_dipoles(self) -> NDArray:
        return self.reading(self.dipoles)

    @cached_property
    def slopes_at_points(self) -> list[NDArray]:
        return [self.reading(self.points, axis) for axis in range(self.points.shape[1])]

    @cached_property
    def nearest_points(self) -> NDArray:
        """For each node of the lattice halved, the nearest point of the surface."""
        return KDTree(self.points).query(grid_points(self.lattice.halved().axes()))[1]


class ConductorResponse:
    """As ``Response``. The exciting field comes from elsewhere: the conductor's own is already in it."""

    def __init__(self, conductor: Conductor, k: float, host: complex = 1.0) -> None:
        self._conductor, self._k, self._host = conductor, k * host**0.5, host
        self._fields = self._unit_fields(k)
        count, self.components, _ = self._fields.shape
        cell = np.float32(conductor.lattice.cell)
        self.weight = np.tile(abs(conductor.at_points).sum(axis=0), self.components) * cell
        self._tests = (self._test_functions().conj() * conductor.areas).reshape(count, -1)
        system = self._tests @ self._held(self._fields).T
        system[np.diag_indices(count)] += _RIDGE * np.trace(system) / count + 1e-300
        # It meets only a few fields, so a pseudo-inverse would cost more than all their solves.
        self._factor = scipy.linalg.lu_factor(system)

    def _test_functions(self) -> NDArray:
        """The current that each source's field has on the surface: (sources, components, points)."""
        (r, rays), normals, d = self._rays(), self._conductor.normals.T, self.components
        slopes = green_slope(d, self._k, r, green(d, self._k, r)) * rays
        currents, outward = normals[:, None, None] * slopes, (slopes * normals).sum(axis=1)
        for axis, own in enumerate(currents):
            own[:, axis] -= outward
        return currents.reshape(self._fields.shape)

    def _unit_fields(self, k: float) -> NDArray:
        """Of each source under the surface: (sources, components, points)."""
        r, outward = self._rays()
        d = outward.shape[1]
        across, radial = dipole_terms(d, self._k, r)
        fields = radial * outward * outward.swapaxes(0, 1)[:, :, None] + across * np.eye(d)[:, None, :, None]
        return k * k * fields.reshape(-1, *outward.shape[1:])

    def _rays(self) -> tuple[NDArray, NDArray]:
        """The distance and the unit vector from each dipole to each point: (dipoles, 1 or d, points)."""
        offsets = (self._conductor.points - self._conductor.dipoles[:, None]).swapaxes(1, 2)
        r = np.linalg.norm(offsets, axis=1, keepdims=True)
        return r, offsets / r

    def _held(self, fields: NDArray) -> NDArray:
        """What the surface holds at 0, of fields (count, components, points): (count, conditions)."""
        normals = self._conductor.normals.T
        return (fields - normals * (fields * normals).sum(axis=1, keepdims=True)).reshape(len(fields), -1)

    def _by_component(self, strengths: NDArray) -> NDArray:
        """The moments at the dipoles, of sources with those strengths."""
        return strengths.astype(np.complex64)

    def _read(self, matrix: NDArray, fields: NDArray) -> NDArray:
        parts = fields.reshape(-1, matrix.shape[1])
        return (parts.real @ matrix.T + 1j * (parts.imag @ matrix.T)).reshape(
            len(fields), self.components, -1
        )

    def _strengths(self, fields: NDArray) -> NDArray:
        values = self._held(self._read(self._conductor.at_points, fields))
        return -scipy.linalg.lu_solve(self._factor, self._tests @ values.T, check_finite=False).T

    def __call__(self, fields: NDArray) -> NDArray:
        moments = self._by_component(self._strengths(fields))
        return self._read(self._conductor.at_dipoles.T, moments).reshape(fields.shape)

    def _total(self, fields: NDArray, strengths: NDArray) -> NDArray:
        return self._read(self._conductor.at_points, fields) + np.tensordot(strengths, self._fields, 1)

    def _on_surface(self, fields: NDArray) -> NDArray:
        """The total field across the surface, then i/k times its curl: (count, components, points)."""
        conductor, d, strengths = self._conductor, self.components, self._strengths(fields)
        total = self._total(fields, strengths)
        offsets = conductor.points - conductor.dipoles[:, None]
        r = np.linalg.norm(offsets, axis=2)
        rate = self._k**2 / self._host * green_slope(d, self._k, r, green(d, self._k, r)) / r
        # The dipoles' ∇∇ part has no curl.
        slopes = [
            self._read(matrix, fields) + strengths.reshape(len(fields), d, -1) @ (rate * offsets[..., axis])
            for axis, matrix in enumerate(conductor.slopes_at_points)
        ]
        curl = [1j / self._k * (slopes[i][:, j] - slopes[j][:, i]) for i in range(d) for j in range(i)]
        return np.stack([(total * conductor.normals.T).sum(axis=1), *curl], axis=1)

    def sensitivities(self, left: NDArray, right: NDArray, names: Sequence[str]) -> dict[str, NDArray]:
        """Hadamard's formula for a move of the surface, by the cover of the nodes of the lattice halved."""
        density = (self._on_surface(left) * self._on_surface(right)).sum(axis=1) * (
            self._conductor.lattice.halved().cell * self._host
        )
        return {"metal": density.astype(np.complex64)[:, self._conductor.nearest_points]}
