"""A problem on its finite element space: the weighted residual as a UFL form, and what UFL derives."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

# isort: split
import basix
import dolfinx
import dolfinx.fem.petsc
import ufl
from ufl.algorithms import expand_derivatives

from femconvex.convexify.equation import Equation
from femconvex.convexify.problem import CauchyProblem, gamma_facets
from femconvex.convexify.units import choose_units, read_data
from femconvex.convexify.weights import WeightGeometry
from femconvex.errors import InputError
from femconvex.fem import boundary, spaces
from femconvex.fem.fields import Field, evaluate, interpolate, owned_cells, unit_dofs
from femconvex.fem.forms import compile_expression, compile_form, integrate
from femconvex.fem.matrices import (
    SquaredOnEach,
    SquaredOperator,
    Squares,
    add_local,
    empty_matrix,
    times_block,
)

KINDS = ("values", "flux")

_VISCOSITIES = (27.0, 9.0, 3.0)

ROUNDING = 1e-9
"""Variations below this share of v's origin, or of its start, count as none."""


class Discretisation:
    """The forms, which act on the current `v` and `log_weight`. All methods are collective.

    Arrays of dofs cover this rank's dofs and then its ghosts, with the real components interleaved. They
    are in the equation's units, and `least_size` is the variation that counts as none in those.
    """

    def __init__(self, problem: CauchyProblem) -> None:
        mesh = problem.mesh
        self.problem, self.comm = problem, mesh.comm
        self.block = (problem.components or 1) * (2 if problem.complex_valued else 1)
        self.space = spaces.h2_space(mesh, (self.block,) if self.block > 1 else ())
        self.conforming = spaces.is_conforming(self.space)
        self.owned = self.space.dofmap.index_map.size_local * self.block
        self.gamma = gamma_facets(problem)
        self.geometry = WeightGeometry(mesh, self.gamma)
        self.length = spaces.half_width(mesh)

        self.v = dolfinx.fem.Function(self.space)
        self.equation = Equation(problem, self.v)
        self.log_weight = dolfinx.fem.Function(self.geometry.space)
        self._stretch = dolfinx.fem.Constant(mesh, np.eye(mesh.geometry.dim))
        self.root_weight = ufl.exp(ufl.min_value(self.log_weight, 0.0) / 2)
        self._test, self._trial = ufl.TestFunction(self.space), ufl.TrialFunction(self.space)
        self._state_equation()

        self.readings = {kind: read_data(self.equation, kind, self.facets_of(kind)) for kind in KINDS}
        choose_units(self.equation, self.v, self.readings)
        self.least_size = ROUNDING * float(
            np.abs(self.equation.origin.value / self.equation.scale.value).max()
        )
        self.squared_size = self._squared_principal_part()
        if not self.squared_size:
            raise InputError("The principal part is zero, or undefined. Check diffusion and coupling.")

    @cached_property
    def weighted_residual(self) -> Any:
        return self.root_weight * self.equation.residual

    @cached_property
    def form(self) -> ufl.Form:
        form, flux = (
            ufl.inner(self.weighted_residual, self.weighted_residual) * spaces.dx,
            self.equation.normal_flux,
        )
        return form if self.conforming else form + self._penalty(flux, flux)

    def viscosities(self) -> Iterator[float]:
        """Make the principal part larger, and then smaller step by step. It ends as it was."""
        try:
            for factor in _VISCOSITIES:
                self.equation.viscosity.value = factor
                yield factor
        finally:
            self.equation.viscosity.value = 1.0

    def facets_of(self, kind: str) -> NDArray:
        """The owned facets on which the "values" or the "flux" are given."""
        if kind == "values" and self.problem.values_on == "boundary":
            return boundary.exterior_facets(self.problem.mesh)
        return self.gamma

    def value(self) -> float:
        """That of the form."""
        return integrate(self._value)

    def add_gradient(self, local: NDArray) -> None:
        """Add this rank's part of the form's gradient."""
        dolfinx.fem.assemble_vector(local, self._gradient)

    @cached_property
    def gram(self) -> PETSc.Mat:
        """The H² inner product; for C⁰ elements, that of the cells plus the jumps of the gradient."""
        matrix = empty_matrix(self.space, across_facets=not self.conforming)
        self.add_gram(matrix, np.eye(self.problem.mesh.geometry.dim))
        matrix.assemble()
        return matrix

    def add_gram(self, matrix: PETSc.Mat, stretch: NDArray) -> None:
        """Add the H² inner product with each derivative multiplied by the matrix `stretch`."""
        self.h2_operator(stretch).add_to(matrix)
        if not self.conforming:
            add_local(matrix, self._gradient_jumps)

    def h2_operator(self, stretch: NDArray) -> Squares:
        """The operator whose square is the cells' part of that inner product, until the next call."""
        self._stretch.value[:] = stretch
        return self._h2_operator

    def curvature(self, dofs: NDArray) -> NDArray:
        """∫ (∇²v)² summed over the components: a matrix that says how much v bends in each direction."""
        mesh, dim = self.problem.mesh, self.problem.mesh.geometry.dim
        weights, cells = basix.make_quadrature(mesh.basix_cell(), 2)[1], owned_cells(mesh)
        by_cell, total = dofs.reshape(-1, self.block)[self.space.dofmap.list[cells]], np.zeros((dim, dim))
        for some in np.array_split(np.arange(len(cells)), len(cells) // 500 + 1):
            table = self._bending.eval(mesh, cells[some]) * np.sqrt(weights)[:, None, None, None]
            rows = np.einsum("cpabi,cin->cpnab", table, by_cell[some], optimize=True).reshape(-1, dim)
            total += rows.T @ rows
        return self.comm.allreduce(total)

    def relative_residual(self, dofs: NDArray) -> float:
        """The L² norm of the residual with no weight, over that of v's second derivatives."""
        # The last term is for a v that does not bend.
        size = np.trace(self.curvature(dofs)) + 1e-6 * self.size(dofs) ** 2
        self.v.x.array[:], self.log_weight.x.array[:] = dofs, 0.0
        return math.sqrt(self.value() / (self._squared_principal_part() * size or 1.0))

    def residual_at_quadrature(self) -> tuple[NDArray, NDArray]:
        """The present v's residual with no weight, and the points' volumes: (owned cell, point, row or 1)."""
        mesh, weights = self.problem.mesh, self.linearised.weights
        values = self._residual.eval(mesh, owned_cells(mesh)).reshape(-1, len(weights), self.block + 1)
        return values[..., :-1], values[..., -1:] * weights[:, None]

    def add_hessian(self, matrix: PETSc.Mat, *, exact: bool) -> None:
        """Add half the Hessian of the form, or half its Gauss-Newton approximation."""
        if exact:
            dolfinx.fem.petsc.assemble_matrix(matrix, self._half_hessian)
            return
        self.linearised.add_to(matrix)
        if not self.conforming:
            self._add_penalty(matrix)

    def interpolate(self, field: Field, name: str, *, change: bool = False) -> NDArray:
        """The dofs of a field that stands for v, or for a `change` of the unknown."""
        mesh, points = self.problem.mesh, self.space.element.interpolation_points
        values = evaluate(field, mesh, owned_cells(mesh), points, self.equation.count, name)
        values = self.equation.real_data(values, name)
        return interpolate(self.space, values if change else self.equation.to_unknown(values))

    def unscaled(self, dofs: NDArray) -> NDArray:
        """The dofs of the user's v: (node, real component)."""
        equation = self.equation
        return dofs.reshape(-1, self.block) * equation.scale.value + self._one * equation.origin.value

    def to_function(self, dofs: NDArray) -> dolfinx.fem.Function:
        """The user's v: of their shape, and complex if the problem is."""
        dtype = np.complex128 if self.problem.complex_valued else np.float64
        function = dolfinx.fem.Function(self._user_space, dtype=dtype, name="v")
        by_cell = self.unscaled(dofs)[self.space.dofmap.list].view(dtype)
        function.x.array.reshape(-1, self.equation.count)[self._user_space.dofmap.list] = by_cell
        return function

    def accumulate(self, dofs: NDArray) -> NDArray:
        """Add up the ranks' contributions to each dof, and give every rank the sums."""
        totals = dolfinx.la.vector(self.space.dofmap.index_map, self.block)
        totals.array[:] = dofs
        totals.scatter_reverse(dolfinx.la.InsertMode.add)
        totals.scatter_forward()
        return totals.array.copy()

    def gram_times(self, dofs: NDArray) -> NDArray:
        """This rank's own entries of the Gram matrix times the dofs."""
        right, left = self.gram.createVecs()
        right.array[:] = dofs[: self.owned]
        self.gram.mult(right, left)
        return left.array.copy()

    def norm(self, dofs: NDArray) -> float:
        """The H² norm."""
        return float(np.sqrt(max(self.comm.allreduce(dofs[: self.owned] @ self.gram_times(dofs)), 0.0)))

    def size(self, dofs: NDArray) -> float:
        """The H² norm of v less its origin, but no less than rounding: what tolerances are shares of."""
        dim = self.problem.mesh.geometry.dim
        return max(self.norm(dofs), self.least_size * self.length ** (dim / 2 - 2))

    def _squared_principal_part(self) -> float:
        """The square of the principal part's typical coefficient at the present v: 1 for Δ."""
        return self.equation.squared_diffusion() * float(self.equation.squared_coupling().sum(axis=1).mean())

    @cached_property
    def _one(self) -> NDArray:
        return unit_dofs(self.space)[:, None]

    @cached_property
    def _bending(self) -> dolfinx.fem.Expression:
        mesh = self.problem.mesh
        scaled = ufl.sqrt(abs(ufl.JacobianDeterminant(mesh))) * ufl.grad(
            ufl.grad(ufl.TestFunction(spaces.h2_space(mesh)))
        )
        return compile_expression(scaled, basix.make_quadrature(mesh.basix_cell(), 2)[0], self.comm)

    @cached_property
    def _residual(self) -> dolfinx.fem.Expression:
        entries = [*self.equation.residual, abs(ufl.JacobianDeterminant(self.problem.mesh))]
        return compile_expression(ufl.as_vector(entries), self.linearised.points, self.comm)

    @cached_property
    def _user_space(self) -> dolfinx.fem.FunctionSpace:
        return spaces.h2_space(self.problem.mesh, self.equation.shape)

    @cached_property
    def _h2_operator(self) -> Squares:
        mesh = self.problem.mesh
        terms = spaces.h2_terms(ufl.TestFunction(spaces.h2_space(mesh)), mesh, self._stretch)
        return SquaredOnEach(terms, self.space, spaces.QUADRATURE_DEGREE)

    @cached_property
    def _gradient_jumps(self) -> sparse.csr_array:
        jumps = spaces.jump_matrix(self.space, lambda gradient: gradient, 1.0)
        return times_block(jumps, np.eye(self.block))

    @cached_property
    def _value(self) -> dolfinx.fem.Form:
        return compile_form(self.form)

    @cached_property
    def _gradient(self) -> dolfinx.fem.Form:
        return compile_form(ufl.derivative(self.form, self.v, self._test))

    @cached_property
    def linearised(self) -> Squares:
        """The derivative of the weighted residual."""
        operator = ufl.derivative(self.weighted_residual, self.v, self._test)
        return SquaredOperator(operator, self.space, spaces.QUADRATURE_DEGREE)

    @cached_property
    def _penalty_matrix(self) -> dolfinx.fem.Form:
        flux = self.equation.normal_flux
        changes = [
            expand_derivatives(ufl.derivative(flux, self.v, each)) for each in (self._trial, self._test)
        ]
        return compile_form(self._penalty(*changes))

    @cached_property
    def _half_hessian(self) -> dolfinx.fem.Form:
        return compile_form(
            0.5 * ufl.derivative(ufl.derivative(self.form, self.v, self._test), self.v, self._trial)
        )

    def _state_equation(self) -> None:
        """Now, so that a wrong G is refused at once."""
        self.form  # noqa: B018

    def _add_penalty(self, matrix: PETSc.Mat) -> None:
        dolfinx.fem.petsc.assemble_matrix(matrix, self._penalty_matrix)

    def _penalty(self, first: Any, second: Any) -> ufl.Form:
        return spaces.interior_penalty(first, second, self.root_weight**2, self.problem.mesh)
