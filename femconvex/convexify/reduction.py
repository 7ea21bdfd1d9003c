"""Reduce a problem with a parameter, such as time or frequency, to an elliptic system.

v(x, t) is expanded as origin + Σ vₙ(x) Ψₙ(t), and the equation is projected on each Ψₘ.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Integral, Number
from typing import Any, Literal

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import ArrayLike, NDArray

# isort: split
import dolfinx
import ufl

from femconvex.convexify.basis import FrequencyBasis
from femconvex.convexify.coefficient.data import read, real_parts
from femconvex.convexify.coefficient.problem import CoefficientProblem
from femconvex.convexify.jet import HIGHEST_DERIVATIVE, Jet, Series, joined
from femconvex.convexify.problem import CauchyProblem, Projection, Samples, SampleTable, gamma_facets
from femconvex.convexify.solver import Solution
from femconvex.errors import InputError
from femconvex.fem import boundary, spaces
from femconvex.fem.fields import unit_dofs
from femconvex.fem.user_functions import is_function, required_arguments

_NARROW_BAND, _WIDE_BAND = 0.25, 1.0
"""The basis is polynomials times an exponential, whose exponent rises by this much over the interval. The
less, the better it holds what is steady or decays. A differentiated equation divides by it."""

_SPARE_TERMS, _LEAST_TERMS, _MOST_TERMS = 1, 3, 12
"""Where the data choose the terms. v changes faster in t inside than where it is sampled."""

_MORE_TERMS = 3
"""Of the solution that an answer is checked against."""

_WORST_CONDITION = 100.0
"""Readings at a point that fix its coefficients less well than this do not cover the interval."""


@dataclass(frozen=True, eq=False)
class _SeriesProblem(CauchyProblem):
    _of: Projection | None = None

    @property
    def _projection(self) -> Projection | None:
        return self._of


@dataclass(frozen=True, eq=False)
class Reduction:
    """Δv = G(x, t, v, ∇v) for a scalar v(x, t) and t in an `interval`, as a `problem` to solve. Collective.

    G: returns UFL. It takes derivatives in t by `ufl.diff(v, t)` and the like, up to the fourth.
    terms: the number of basis functions, and so of equations. By default the data choose.
    values, flux: each a number, a callable of (points, t), or Samples with a column for each t in
        `sampled_at`. No data are needed at either end of the interval.
    differentiated: whether the equation is Δ(∂v/∂t) = G, as when a derivative in the frequency has removed
        an unknown coefficient.

    The rest is as in CauchyProblem, but `diffusion` depends on x alone.
    """

    mesh: dolfinx.mesh.Mesh
    G: Callable[[Any, Any, Any, Any], Any]
    _: KW_ONLY
    interval: tuple[float, float]
    terms: int | None = None
    values: Any
    flux: Any
    gamma: Any
    sampled_at: ArrayLike | None = None
    values_on: Literal["boundary", "gamma"] = "boundary"
    complex_valued: bool = False
    diffusion: Any = None
    differentiated: bool = False

    def __post_init__(self) -> None:
        if np.shape(self.interval) != (2,) or not -math.inf < self.interval[0] < self.interval[1] < math.inf:
            raise InputError(f"interval must be two finite numbers, the lower first, not {self.interval!r}.")
        if self.terms is not None and not (isinstance(self.terms, Integral) and self.terms > 1):
            raise InputError(f"terms must be an integer above 1, not {self.terms!r}.")
        if not is_function(self.G):
            raise InputError("G must be a function of (x, t, v, grad_v) that returns UFL.")
        if is_function(self.diffusion) and required_arguments(self.diffusion) > 1:
            raise InputError(
                "In a Reduction, diffusion may depend on x alone. Divide the equation by the rest."
            )
        for kind in ("values", "flux"):
            data = getattr(self, kind)
            if not (
                isinstance(data, Samples | Number) or (is_function(data) and required_arguments(data) == 2)
            ):
                raise InputError(f"{kind} must be a number, a callable of (points, t), or Samples.")
        if self.terms is None:
            object.__setattr__(self, "terms", self._terms_in_the_data())
        self.problem  # noqa: B018  (so that every rank makes it now, and bad data are refused at once)

    @property
    def problem(self) -> CauchyProblem:
        """The system for the coefficients vₙ. `solve` judges its answer by their sum, at every t."""
        return self._problem

    def basis(self, t: ArrayLike) -> NDArray:
        """Ψ at those t, with the terms along a new last axis. They are orthonormal in the mean over t."""
        shares = (np.asarray(t, dtype=float) - self.interval[0]) / self._width
        if not (np.abs(shares - 0.5) <= 0.5 + 1e-9).all():
            raise InputError(
                f"t must lie in the interval {self.interval}: the basis means nothing outside it."
            )
        table = self._band_basis(self._band * shares.ravel()) * math.sqrt(self._band)
        return table.reshape(*shares.shape, self._count)

    def at(self, solution: Solution, t: float) -> dolfinx.fem.Function:
        """v at one t, from the solution of `problem`. Collective."""
        terms, space = solution.v, spaces.h2_space(self.mesh)
        if terms.ufl_shape != (self._count,) or terms.function_space.mesh is not self.mesh:
            raise InputError("That is not a solution of this reduction's problem.")
        v = dolfinx.fem.Function(space, dtype=terms.dtype, name="v")
        sums = terms.x.array.reshape(-1, self._count) @ self.basis(float(t))
        v.x.array[space.dofmap.list] = sums[terms.function_space.dofmap.list]
        v.x.array[:] += self._origin * unit_dofs(space)
        return v

    @property
    def _count(self) -> int:
        assert self.terms is not None
        return self.terms

    @property
    def _width(self) -> float:
        return self.interval[1] - self.interval[0]

    @property
    def _band(self) -> float:
        return _WIDE_BAND if self.differentiated else _NARROW_BAND

    @cached_property
    def _band_basis(self) -> FrequencyBasis:
        """The interval is mapped onto a fixed band, so that nothing depends on the unit of t."""
        return FrequencyBasis(self._count, 0.0, self._band)

    def _quadrature(self, count: int) -> tuple[NDArray, NDArray]:
        """Values of t, and the matrix that takes a function's values there to its coefficients."""
        nodes, weights = self._band_basis.quadrature(count)
        t = self.interval[0] + self._width * nodes / self._band
        return t, self._band_basis(nodes).T * weights / math.sqrt(self._band)

    @cached_property
    def _derivative(self) -> NDArray:
        """The matrix from a function's coefficients to its derivative's, which has an inverse."""
        nodes, weights = self._band_basis.quadrature(self._count + 10)
        products = self._band_basis(nodes).T * weights @ self._band_basis(nodes, derivative=True)
        return np.triu(products) * self._band / self._width

    @cached_property
    def _problem(self) -> CauchyProblem:
        return _SeriesProblem(
            self.mesh,
            self._projected_G,
            values=self._coefficients("values", self._origin),
            flux=self._coefficients("flux", 0.0),
            gamma=self.gamma,
            values_on=self.values_on,
            components=self._count,
            complex_valued=self.complex_valued,
            coupling=self._derivative if self.differentiated else None,
            diffusion=self.diffusion,
            _of=Projection(
                self._series,
                self._sides,
                self.basis(np.linspace(*self.interval, 2 * self._count + 1)),
                self._longer,
            ),
        )

    @cached_property
    def _origin(self) -> complex:
        """A typical value of v. It is left out of the series, which holds no constant exactly."""
        if isinstance(self.values, Samples):
            table = SampleTable.of(self.values)
            mean = table.values[table.present].mean()
        else:
            facets = gamma_facets(
                CauchyProblem(self.mesh, self._projected_G, values=0, flux=0, gamma=self.gamma)
            )
            areas = boundary.quadrature(self.mesh, facets)[1]
            halfway = boundary.evaluate_at_quadrature(
                lambda x: _readings(self.values, x, np.mean(self.interval)), self.mesh, facets, 1, "values"
            )
            mean = self.mesh.comm.allreduce(areas @ halfway[:, 0]) / self.mesh.comm.allreduce(areas.sum())
        return complex(mean) if self.complex_valued else float(mean.real)

    def _longer(self) -> CauchyProblem | None:
        try:
            return replace(self, terms=self._count + _MORE_TERMS).problem
        except InputError:
            return None

    def _terms_in_the_data(self) -> int:
        names = ("interval", "sampled_at", "values", "flux", "gamma", "values_on", "complex_valued")
        alike = CoefficientProblem(
            self.mesh, lambda x, t, v, grad_v, c: c, **{a: getattr(self, a) for a in names}
        )
        data = read(alike, boundary.exterior_facets(self.mesh))
        return min(max(data.terms + _SPARE_TERMS, _LEAST_TERMS), _MOST_TERMS, max(len(np.unique(data.t)), 2))

    @cached_property
    def _series(self) -> Series:
        # Enough points for a product of two series.
        nodes, projection = self._quadrature(3 * self._count // 2 + 1)
        powers = (np.linalg.matrix_power(self._derivative, order) for order in range(HIGHEST_DERIVATIVE + 1))
        return Series(nodes, np.array([self.basis(nodes) @ each for each in powers]), projection)

    def _sides(self, jet: Jet) -> tuple[Any, Any]:
        origin = dolfinx.fem.Constant(self.mesh, real_parts(np.array(self._origin), jet.parts))
        v = joined(origin) + jet.v
        right = jet.call(self.G, "G", x=jet.x, t=jet.t, v=v, grad_v=ufl.grad(v))
        return joined(jet.derivatives[int(self.differentiated)]), right

    def _projected_G(self, x: Any, terms: Any, grad_terms: Any) -> list[Any]:
        """As one expression, which grows like the cube of the terms. Only the true Hessian needs it."""
        jet, series, at_nodes = Jet(spaces.h2_space(self.mesh, (2,) * self.complex_valued)), self._series, []
        right = jet.rows(self._sides(jet)[1])
        for number, t in enumerate(series.t.tolist()):
            at_nodes.append(
                joined(jet.substituted(right, t, [_combine(row, terms) for row in series.trial[:, number]]))
            )
        return [_combine(row, at_nodes) for row in series.test]

    def _coefficients(self, kind: str, origin: complex) -> Any:
        """The data of the system."""
        if isinstance(data := getattr(self, kind), Samples):
            return self._fitted(kind, SampleTable.of(data), origin)
        nodes, projection = self._quadrature(2 * self._count + 10)
        return lambda x: projection @ [_readings(data, x, t) - origin for t in nodes.tolist()]

    def _fitted(self, kind: str, table: SampleTable, origin: complex) -> Samples:
        """Each point's coefficients, by least squares, and their noise."""
        if self.sampled_at is None or np.shape(self.sampled_at) != table.values.shape[1:]:
            raise InputError(
                f"The samples of {kind} have {table.values.shape[1]} column(s). sampled_at must give their t."
            )
        designs = table.present[:, :, None] * self.basis(self.sampled_at)
        singular = np.linalg.svd(designs, compute_uv=False)
        usable = (table.present.sum(axis=1) >= self._count) & (
            singular[:, 0] < _WORST_CONDITION * singular[:, -1]
        )
        if not usable.any():
            raise InputError(
                f"The samples of {kind} do not determine {self._count} terms. They must be at that many t "
                "or more, spread over the whole interval."
            )
        inverses, readings = np.linalg.pinv(designs[usable]), table.values[usable]
        variance = table.noise[usable] ** 2 + np.abs(table.relative_noise[usable] * readings) ** 2
        return Samples(
            table.points[usable],
            np.einsum("pnt,pt->pn", inverses, readings - origin),
            noise=np.sqrt(np.einsum("pnt,pt->pn", inverses**2, variance)) if table.noise_is_given else None,
        )


def _readings(data: Any, points: NDArray, t: float) -> NDArray:
    values = np.ma.asarray(data(points, t) if callable(data) else data)
    return np.broadcast_to(np.where(values.mask, np.nan, values.data), points.shape[1:])


def _combine(numbers: NDArray, expressions: Any) -> Any:
    return sum(number * expressions[n] for n, number in enumerate(numbers.tolist()))
