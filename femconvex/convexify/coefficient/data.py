"""A coefficient problem's data as samples with their noise, and how many terms in t they hold."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.convexify.coefficient.problem import CoefficientProblem, gamma_of
from femconvex.convexify.coefficient.terms import Interval, gauss_points, polynomials
from femconvex.convexify.problem import Samples, SampleTable
from femconvex.errors import InputError
from femconvex.fem import boundary
from femconvex.fem.parallel import on_every_rank
from femconvex.fem.spaces import half_width

MOST_TERMS = 20
LEAST_NOISE = 2e-4
"""As a share of v's amplitude. No mesh is as exact as exact data."""

_DEFAULT_COLUMNS = 24
# Noise that is not given is first taken for the scatter in t. Samples that scatter by over the first share
# of their spread are not smooth in t, and get the second share.
_MOST_SCATTER, _GUESSED_NOISE = 0.3, 0.03
# Where the signal crosses zero, relative noise would otherwise claim that a sample is exact.
_LEAST_SIGNAL = 0.03
# A term is in the data if it holds so many standard deviations more than noise would.
_SIGNIFICANT = 4.0


@dataclass(frozen=True, eq=False)
class Readings:
    """Samples of the values or of the flux. Every rank holds them all.

    Attributes:
        normals: The outward normal at each point of the flux, or None for values.
        data: (point, t, part).
        precision: One over the variance of each part, and 0 for what is missing: (point, t).
    """

    points: NDArray
    normals: NDArray | None
    data: NDArray
    precision: NDArray

    def mean(self, values: NDArray) -> NDArray:
        """Of an array like the data, over the samples that are present: (part,)."""
        return values[self.precision > 0].mean(axis=0)

    def projections(self, basis: NDArray) -> NDArray:
        """The whitened data on the columns of `basis`, made orthonormal in turn: (point, term, part)."""
        roots = np.sqrt(self.precision)[..., None]
        return np.linalg.qr(roots * basis)[0].mT @ (roots * self.data)


@dataclass(frozen=True, eq=False)
class Data:
    """All the readings, whose columns are at `t`.

    Attributes:
        origin: A typical value of v: (part,).
        noise_is_given: Whether the size of all the noise is known.
    """

    interval: Interval
    t: NDArray
    readings: tuple[Readings, ...]
    origin: NDArray
    noise_is_given: bool

    @cached_property
    def terms(self) -> int:
        """How many polynomials in t hold the data, to within their noise."""
        basis = polynomials(self.interval, self.t, min(len(np.unique(self.t)), MOST_TERMS))
        energies = [
            (each.projections(basis) ** 2).swapaxes(0, 1).reshape(basis.shape[1], -1)
            for each in self.readings
        ]
        excess = [(each.mean(axis=1) - 1) * np.sqrt(each.shape[1] / 2) for each in energies]
        return int(np.flatnonzero(np.max(excess, axis=0) > _SIGNIFICANT).max(initial=0)) + 1

    def smoothed(self, count: int) -> "Data":
        """At that many Gauss points, by each point's polynomial. Points with too few samples are left out."""
        nodes, readings = gauss_points(self.interval, count), []
        for each in self.readings:
            roots = np.sqrt(each.precision)[..., None]
            inverse = np.linalg.pinv(roots * polynomials(self.interval, self.t, count), rcond=1e-9)
            to_nodes = polynomials(self.interval, nodes, count) @ inverse
            enough = (each.precision > 0).sum(axis=1, keepdims=True) >= count
            precision = enough / ((to_nodes**2).sum(axis=2) + 1e-300)
            readings.append(replace(each, data=to_nodes @ (roots * each.data), precision=precision))
        return replace(self, t=nodes, readings=tuple(readings))


def parameters_of(problem: CoefficientProblem) -> NDArray:
    if problem.sampled_at is None:
        return np.linspace(*problem.interval, _DEFAULT_COLUMNS)
    return np.asarray(problem.sampled_at, dtype=float)


def read(problem: CoefficientProblem, free_facets: NDArray) -> Data:
    """`free_facets` are those with no condition. Collective."""
    mesh, t, length = problem.mesh, parameters_of(problem), half_width(problem.mesh)
    gamma = gamma_of(problem)
    facets = {
        "values": gamma if problem.values_on == "gamma" else boundary.exterior_facets(mesh),
        "flux": np.intersect1d(gamma, free_facets).astype(np.int32),
    }
    given = {kind: getattr(problem, kind) for kind in facets if getattr(problem, kind) is not None}
    if not given:
        raise InputError("The problem has no data: give values, flux or both.")
    if "flux" in given and not mesh.comm.allreduce(len(facets["flux"]), op=MPI.SUM):
        raise InputError(
            "The conditions fix the flux on all of Γ, so samples of it tell nothing. Leave it out."
        )
    tables = {kind: _table(problem, kind, data, facets[kind], t) for kind, data in given.items()}
    means = {kind: a.values[a.present].mean() * (kind == "values") for kind, a in tables.items()}
    spreads = {kind: _rms(a.values[a.present] - means[kind]) for kind, a in tables.items()}
    units = {"values": 1.0, "flux": 1 / length}
    amplitude = max(spreads[kind] / units[kind] for kind in tables) or abs(means.get("values", 0.0)) or 1.0
    readings, parts = [], 1 + problem.complex_valued
    for kind, table in tables.items():
        points = table.points[:, : mesh.geometry.dim]
        signal = np.maximum(abs(table.values), _LEAST_SIGNAL * _rms(table.values[table.present]))
        variance = table.noise**2 + (table.relative_noise * signal) ** 2
        if not table.noise_is_given:
            scatter = _scatter_in_t(problem.interval, t, table)
            variance += (
                scatter if scatter < _MOST_SCATTER * spreads[kind] else _GUESSED_NOISE * spreads[kind]
            ) ** 2
        variance += (LEAST_NOISE * max(spreads[kind], 0.1 * amplitude * units[kind])) ** 2
        normals = boundary.normals_at(mesh, facets[kind], points, kind) if kind == "flux" else None
        readings.append(
            Readings(points, normals, real_parts(table.values, parts), parts * table.present / variance)
        )
    origin = real_parts(np.array(means.get("values", 0.0)), parts)
    return Data(problem.interval, t, tuple(readings), origin, all(a.noise_is_given for a in tables.values()))


def real_parts(values: NDArray, parts: int) -> NDArray:
    """With a last axis for the real part and, if there are two, the imaginary one."""
    return np.stack([values.real, values.imag][:parts], axis=-1).astype(float)


def at_points(problem: CoefficientProblem, kind: str, data: Any, points: NDArray, t: NDArray) -> NDArray:
    """A number, or a callable of (points, t): (point, t). Collective."""
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T

    def column(one: float) -> NDArray:
        given = np.ma.asarray(data(padded, one) if callable(data) else data)
        if given.shape not in ((), (len(points),)):
            raise InputError(
                f"{kind} returned shape {given.shape}. For points of shape (3, n) it must give (n,)."
            )
        if np.ma.is_masked(given) or not np.isfinite(given.data).all():
            raise InputError(f"{kind} is NaN, infinite or masked at some points.")
        if given.data.imag.any() and not problem.complex_valued:
            raise InputError(f"{kind} is complex, but the problem is real. Set complex_valued=True.")
        return np.broadcast_to(given.data, len(points))

    return on_every_rank(problem.mesh.comm, lambda: np.column_stack([column(one) for one in t.tolist()]))


def _table(problem: CoefficientProblem, kind: str, data: Any, facets: NDArray, t: NDArray) -> SampleTable:
    if not isinstance(data, Samples):
        points = boundary.spread_points(problem.mesh, facets)[0]
        data = Samples(points, at_points(problem, kind, data, points, t), noise=0.0)
    return SampleTable.of(data)


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(abs(values) ** 2)))


def _scatter_in_t(interval: Interval, t: NDArray, table: SampleTable) -> float:
    """The standard deviation of the samples about a polynomial in t, or infinity if they are too few."""
    count = min(2 * len(t) // 3, MOST_TERMS)
    spare = np.maximum(table.present.sum(axis=1) - count, 0).sum()
    if not (count and spare):
        return np.inf
    design = table.present[..., None] * polynomials(interval, t, count)
    left = table.values[..., None] - design @ (np.linalg.pinv(design) @ table.values[..., None])
    return float(np.linalg.norm(left) / np.sqrt(spare))
