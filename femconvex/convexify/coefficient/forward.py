"""Solve a coefficient problem's own equation for a given c, as for test data."""

from numbers import Integral, Number

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

# isort: split
import dolfinx

from femconvex.convexify.coefficient.data import at_points, parameters_of, real_parts
from femconvex.convexify.coefficient.galerkin import Galerkin
from femconvex.convexify.coefficient.history import History
from femconvex.convexify.coefficient.problem import CoefficientProblem
from femconvex.convexify.coefficient.splines import coefficient_space, interpolated
from femconvex.convexify.coefficient.terms import Group, Terms
from femconvex.convexify.problem import Samples
from femconvex.errors import InputError, SolverError
from femconvex.fem import boundary, spaces
from femconvex.fem.direct import scatter, summed
from femconvex.fem.fields import Field
from femconvex.fem.points import checked_points, locate

_DEGREE, _TERMS = 3, 14
# Values are imposed as a Robin condition that is this stiff, over the domain's half-width.
_STIFFNESS = 1e9
_MOST_STEPS, _TOLERANCE, _SHORTEST_STEP = 60, 1e-8, 1e-3


class Forward:
    """v for a given c. Its samples have a row for each point and a column for each t in `sampled_at`.

    The methods are collective, and every rank gets all the samples.
    """

    def __init__(self, sampled_at: NDArray, history: History) -> None:
        self.sampled_at, self._history = sampled_at, history

    def at(self, t: float) -> dolfinx.fem.Function:
        """v at one t."""
        return self._history.at(t)

    def values(self, points: ArrayLike) -> NDArray:
        """At points of shape (n, dim)."""
        return self._sampled(checked_points(self._history.space.mesh, points, "The points"), None)

    def flux(self, points: ArrayLike, normals: ArrayLike | None = None) -> NDArray:
        """The derivative along the `normals`. On the boundary they default to the outward ones."""
        mesh = self._history.space.mesh
        places = checked_points(mesh, points, "The points")
        if normals is None:
            return self._sampled(
                places, boundary.normals_at(mesh, boundary.exterior_facets(mesh), places, "flux")
            )
        if (along := checked_points(mesh, normals, "The normals")).shape != places.shape:
            raise InputError(f"There are {len(places)} points, but {len(along)} normals.")
        return self._sampled(places, along)

    def samples(
        self,
        points: ArrayLike,
        normals: ArrayLike | None = None,
        *,
        noise: float = 0.0,
        relative_noise: float = 0.0,
        seed: int = 0,
    ) -> tuple[Samples, Samples]:
        """The values and the flux with Gaussian noise, whose standard deviation they state.

        `noise` is a share of how far the exact ones lie from their mean, at most. `relative_noise` is a
        share of each.
        """
        random, made = np.random.default_rng(seed), []
        for exact in (self.values(points), self.flux(points, normals)):
            deviation = np.hypot(noise * abs(exact - exact.mean()).max(), relative_noise * abs(exact))
            draws = random.normal(size=(*exact.shape, 2))
            unit = draws @ [0.5**0.5, 0.5**0.5 * 1j] if np.iscomplexobj(exact) else draws[..., 0]
            made.append(Samples(points, exact + deviation * unit, noise=deviation))
        return made[0], made[1]

    def _sampled(self, points: NDArray, along: NDArray | None) -> NDArray:
        space, history = self._history.space, self._history
        trace = locate(space.mesh, points, "the points").trace(space, along) @ scatter(space)
        fields = [
            summed(space.mesh.comm, trace @ a.reshape(len(a), -1)).reshape(-1, *a.shape[1:])
            for a in history.fields
        ]
        return history.terms.at(fields, self.sampled_at) @ np.array([1, 1j][: space.dofmap.bs])


def solve_forward(problem: CoefficientProblem, c: Field, *, terms: int = _TERMS) -> Forward:
    """Solve the problem's equation for that c, by cubic elements and Newton's method. Collective.

    Its `conditions` hold where it has them, and its `values`, a number or a callable, on the rest of the
    boundary. Its `flux` is not used. With derivatives in t it needs `initial`, and v has that many `terms`.
    """
    mesh, t, parts = problem.mesh, parameters_of(problem), 1 + problem.complex_valued
    coefficient = interpolated(coefficient_space(problem), c, "c")
    imaginary = parts == 2 and mesh.comm.allreduce(bool(coefficient.x.array[1::2].any()), op=MPI.LOR)
    if imaginary and not problem.complex_c:
        raise InputError("c is complex, but the problem's c is real. Set complex_c=True.")
    model = Galerkin(problem, coefficient, _DEGREE, _STIFFNESS / spaces.half_width(mesh), np.zeros(parts))
    equation, held = model.equation, boundary.spread_points(mesh, model.equation.free_facets)[0]
    if len(held) and not (isinstance(problem.values, Number) or callable(problem.values)):
        raise InputError(
            "A forward solve needs a condition on all the boundary. Give values as a number or a callable of "
            "(points, t), or cover the boundary with conditions."
        )
    if any(each is None for each in equation.initial):
        raise InputError(f"The equation is of order {equation.order} in t, and needs as many initial states.")
    if not (isinstance(terms, Integral) and terms > equation.order):
        raise InputError(f"terms must be an integer above the equation's order in t, not {terms!r}.")
    series = (
        Terms.coupled(problem.interval, t, terms, equation.order)
        if equation.order
        else Terms.separate(problem.interval, t)
    )
    fields: list[NDArray] = []
    for group in series.groups:
        shape = model.space.dofmap.index_map.size_global, len(group.nodes), parts
        load, start = np.zeros(shape), np.zeros(shape)
        if len(held):
            load = group.series[0].test @ _load(model, group.series[0].t)
            start += real_parts(at_points(problem, "values", problem.values, held, group.nodes), parts).mean(
                axis=0
            )
        fields.append(_newton(model, group, fields[-1] if fields else start, load))
    PETSc.garbage_cleanup(mesh.comm)
    return Forward(t, History(model.space, series, fields))


def _load(model: Galerkin, t: NDArray) -> NDArray:
    """That of the values on the boundary: (node, t, part)."""
    problem, parts = model.equation.problem, model.space.dofmap.bs

    def inputs(points: NDArray, normals: NDArray) -> NDArray:
        values = real_parts(at_points(problem, "values", problem.values, points, t), parts)
        return model.kappa * values.reshape(len(points), len(t) * parts)

    return model.boundary_load(inputs).reshape(-1, len(t), parts)


def _newton(model: Galerkin, group: Group, field: NDArray, load: NDArray) -> NDArray:
    """A step is halved until the next one, with the same Jacobian, is shorter."""

    def step_from(field: NDArray) -> NDArray:
        return solver.solve_transposed((load - model.residual(group, field)).ravel()).reshape(field.shape)

    for _ in range(_MOST_STEPS):
        solver, share = model.transposed_jacobian(group, field), 1.0
        step = step_from(field)
        while share > _SHORTEST_STEP:
            moved = field + share * step
            left = np.linalg.norm(step_from(moved))
            if left <= _TOLERANCE * np.linalg.norm(moved):
                return moved
            if left < (1 - share / 4) * np.linalg.norm(step):
                break
            share /= 2
        else:
            break
        field = moved
    raise SolverError(
        f"Newton's method finds no solution for t up to {group.nodes[-1]:g}. Check that the conditions "
        "fix v, which a flux alone may not, and that the equation has a solution for this c."
    )
