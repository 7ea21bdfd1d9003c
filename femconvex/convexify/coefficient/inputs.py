"""What drives v and is not known: its input at the boundary, and any initial state. Each has a broad prior.

An input is a sum of modes in space times polynomials in t, with weights z that are standard normal.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from femconvex.convexify.coefficient.data import Data, Readings
from femconvex.convexify.coefficient.galerkin import Galerkin
from femconvex.convexify.coefficient.kernels import matern_seven_halves
from femconvex.convexify.coefficient.terms import Group, polynomials
from femconvex.fem import boundary, spaces
from femconvex.fem.direct import whole

# The prior is so many times wider than the data, and this share as smooth.
_BREADTH, _ROUGHNESS = 3.0, 0.7
# No term's prior is narrower than the one before it by more than this factor.
_DECAY = 0.3
_MOST_MODES, _MOST_POINTS, _WEAKEST_MODE = 400, 1200, 1e-11
# In half-widths of the domain.
_LENGTHS = np.geomspace(0.05, 3, 13)


def _correlation(a: NDArray, a_normals: NDArray | None, b: NDArray, b_normals: NDArray | None) -> NDArray:
    """Of points in units of the length. A flux may jump where the normal does."""
    alike = 1 if a_normals is None or b_normals is None else (1 + a_normals @ b_normals.T) / 2
    return matern_seven_halves(cdist(a, b)) * alike


class Modes:
    """The leading eigenfunctions of a random field's correlation over some points, scaled to their sizes."""

    def __init__(self, points: NDArray, normals: NDArray | None, length: float) -> None:
        some = _thinned(len(points), _MOST_POINTS)
        self._length, self._points = length, points[some] / length
        self._normals = None if normals is None else normals[some]
        values, vectors = np.linalg.eigh(
            _correlation(self._points, self._normals, self._points, self._normals)
        )
        kept = np.flatnonzero(values > _WEAKEST_MODE * values.max(initial=0.0))[-_MOST_MODES:]
        self._mix = vectors[:, kept] / np.sqrt(values[kept])

    def __call__(self, points: NDArray, normals: NDArray | None = None) -> NDArray:
        """(point, mode)."""
        return _correlation(points / self._length, normals, self._points, self._normals) @ self._mix


@dataclass(frozen=True, eq=False)
class Load:
    """One input of one group. Its weights (mode, term, part) take `modes` ⊗ `in_t` from the residual.

    Attributes:
        modes: (node, mode), on the `nodes` that it reaches.
        in_t: (equation, term).
    """

    nodes: NDArray
    modes: NDArray
    in_t: NDArray

    @property
    def size(self) -> int:
        return self.modes.shape[1] * self.in_t.shape[1]

    def add_to(self, residual: NDArray, weights: NDArray) -> None:
        by_terms = weights.reshape(self.modes.shape[1], self.in_t.shape[1], residual.shape[2])
        residual[self.nodes] -= np.tensordot(self.modes, self.in_t @ by_terms, 1)

    def against(self, adjoints: NDArray) -> NDArray:
        """Its products with fields (node, equation, part, field): (field, weight)."""
        products = np.einsum("ia,mn,imrf->fanr", self.modes, self.in_t, adjoints[self.nodes], optimize=True)
        return products.reshape(adjoints.shape[3], self.size * adjoints.shape[2])


class Inputs:
    """Their priors, from the size and the smoothness of the data. Collective to make."""

    def __init__(self, model: Galerkin, data: Data) -> None:
        mesh, self._data = model.space.mesh, data
        half_width, flux = spaces.half_width(mesh), [a for a in data.readings if a.normals is not None]
        self._changes = [a.data - data.origin * (a.normals is None) for a in data.readings]
        lengths = [
            _likeliest_length(*each, half_width * _LENGTHS)
            for each in zip(data.readings, self._changes, strict=True)
        ]
        length = _ROUGHNESS * min(lengths)
        self._to_flux = [model.kappa + 1 / length if a.normals is None else 1.0 for a in data.readings]
        points, normals = boundary.spread_points(mesh, model.equation.free_facets)
        self.on_boundary = Modes(
            np.concatenate([points, *(a.points for a in flux)]),
            np.concatenate([normals, *(a.normals for a in flux)]),
            length,
        )
        self._unknown = [order for order, miss in enumerate(model.equation.initial) if miss is None]
        self._length, self._loads = length, dict[Galerkin, list[NDArray]]()
        if self._unknown:
            nodes = whole(model.space, model.space.tabulate_dof_coordinates()[:, : mesh.geometry.dim])
            self._inside = Modes(nodes[np.lexsort(nodes.round(9).T)], None, min(length, half_width / 3))

    def sizes(self, group: Group) -> NDArray:
        """The standard deviation of each polynomial's share in the input at the boundary."""
        data, count = self._data, len(group.nodes)
        basis, squares, typical = (
            polynomials(data.interval, data.t[group.columns], count),
            np.zeros(count),
            0.0,
        )
        for readings, change, factor in zip(data.readings, self._changes, self._to_flux, strict=True):
            present = readings.precision > 0
            terms = (
                np.linalg.pinv(present[:, group.columns, None] * basis, rcond=1e-2)
                @ (change * present[..., None])[:, group.columns]
            )
            squares += factor**2 * np.mean(terms**2, axis=(0, 2))
            typical += factor**2 * np.mean(
                readings.mean(change**2) + 1 / np.median(readings.precision[present])
            )
        sizes = np.sqrt(squares) + _DECAY * np.sqrt(typical) * _DECAY ** np.arange(count)
        for term in range(1, count):
            sizes[term] = max(sizes[term], _DECAY * sizes[term - 1])
        return _BREADTH * sizes

    def loads(self, model: Galerkin, group: Group, sizes: NDArray) -> list[Load]:
        """That of the boundary comes first. Collective."""
        if model not in self._loads:
            self._loads[model] = [model.boundary_load(self.on_boundary)]
            self._loads[model] += (
                [model.initial_load(self._inside)] * len(self._unknown) if self._unknown else []
            )
        series, width = group.series[0], np.ptp(group.interval)
        in_t = [series.test @ polynomials(group.interval, series.t, len(sizes)) * sizes]
        # A state inside may be far larger than its trace on the boundary.
        size = _BREADTH * self._length * np.linalg.norm(sizes)
        in_t += [
            group.series[1 + order].test * size * (len(sizes) / width) ** order for order in self._unknown
        ]
        reached = [np.flatnonzero(each.any(axis=1)) for each in self._loads[model]]
        return [Load(a, b[a], c) for a, b, c in zip(reached, self._loads[model], in_t, strict=True)]


def _thinned(count: int, most: int) -> NDArray:
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def _likeliest_length(readings: Readings, change: NDArray, lengths: NDArray) -> float:
    """The correlation length under which a few columns of the data are likeliest."""
    surprise = np.zeros(len(lengths))
    for column in np.unique(np.linspace(0, change.shape[1] - 1, 8).astype(int)):
        rows = np.flatnonzero(readings.precision[:, column] > 0)
        rows = rows[_thinned(len(rows), 300)]
        values, normals = change[rows, column], None if readings.normals is None else readings.normals[rows]
        noise = np.diag(1 / readings.precision[rows, column])
        for number, length in enumerate(lengths if len(rows) else ()):
            points = readings.points[rows] / length
            prior = (
                _BREADTH**2
                * np.mean(values**2)
                * (_correlation(points, normals, points, normals) + 1e-10 * np.eye(len(rows)))
            )
            factor = scipy.linalg.cholesky(prior + noise, lower=True)
            white = scipy.linalg.solve_triangular(factor, values, lower=True)
            surprise[number] += np.sum(white**2) + 2 * values.shape[1] * np.log(factor.diagonal()).sum()
    # Of lengths that the data cannot tell apart, the longest would claim the most.
    return float(lengths[surprise < surprise.min() + 4][0]) if np.ptp(surprise) > 4 else float(lengths[-4])
