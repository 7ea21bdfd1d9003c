"""The paper's equation as a ``CoefficientProblem``, and its functional through the library's own evaluation.

This defines what the tuned kernel computes.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.coefficient.data import real_parts
from femconvex.convexify.coefficient.equation import Equation
from femconvex.convexify.coefficient.problem import CoefficientProblem
from femconvex.convexify.coefficient.splines import coefficient_space
from femconvex.convexify.jet import Tabulated
from femconvex.fem.fields import cell_quadrature, owned_cells
from femconvex.fem.forms import compile_form, integrate
from femconvex.fem.hermite import hermite_space
from femconvex.fem.hermite_grid import GAUSS_POINTS
from femconvex.fem.spaces import matching_nodes
from femconvex.imaging.starts.logarithmic.system import FourierSystem

# isort: split
import basix
import dolfinx
import ufl

_DEGREE, _CELLS_AT_ONCE = 2 * GAUSS_POINTS - 1, 128
_RULE = {"quadrature_degree": _DEGREE}


def squared(a: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.inner(a, a)


def paper_problem(system: FourierSystem, quadratic: Any = 1.0) -> CoefficientProblem:
    """For v = log(u/u₀)/k². ``quadratic`` multiplies the term in (∇v)²."""
    light, mesh = system.illumination, system.grid.mesh
    source = dolfinx.fem.Constant(
        mesh, np.array(-np.ones(3) if light.source is None else light.source, float)
    )
    direction = dolfinx.fem.Constant(
        mesh, np.array(np.zeros(3) if light.direction is None else light.direction, float)
    )
    is_point = dolfinx.fem.Constant(mesh, float(light.source is not None))

    def G(x: Any, k: Any, v: Any, grad_v: Any, c: Any) -> Any:
        curvature = is_point / ufl.sqrt(squared(x - source))
        along_ray = ufl.dot(curvature * (x - source) + direction, grad_v)
        return 1 - c - quadratic * k**2 * ufl.dot(grad_v, grad_v) - 2 * (1j * k - curvature) * along_ray

    return CoefficientProblem(mesh, G, interval=system.basis.interval, complex_valued=True)


class FormAssembly:
    """The functional, its gradient and its Gauss–Newton Hessian, from UFL.

    Components 2i and 2i + 1 are the real and imaginary parts of vᵢ. All methods are collective.
    """

    def __init__(self, system: FourierSystem) -> None:
        self.nonlinear = True
        self._system, grid = system, system.grid
        self._v, self._lift, self._quadratic = (
            dolfinx.fem.Function(grid.space),
            dolfinx.fem.Function(grid.space),
            self._constant(1.0),
        )
        problem = paper_problem(system, self._quadratic)
        # The series' equations do not change with c, so any will do.
        c = dolfinx.fem.Function(coefficient_space(problem))
        equation = Equation(problem, hermite_space(grid.mesh, (2,)), c)
        self._nodes, self._series = matching_nodes(grid.space, equation.jet.space), system.coefficients.series
        points = basix.make_quadrature(grid.mesh.basix_cell(), _DEGREE)[0]
        self._rows = Tabulated(equation.jet, equation.jet.rows(equation.residual), points)
        places, volumes = cell_quadrature(grid.mesh, _DEGREE)
        self._weights = (np.exp(system.weight_exponent(places[..., 2])) * volumes)[..., None, None]
        rest = self._regulariser_and_penalties(self._v, self._lift)
        self._rest, self._rest_gradient = compile_form(rest), compile_form(ufl.derivative(rest, self._v))

    def _constant(self, value: NDArray | float) -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(self._system.grid.mesh, np.asarray(value, dtype=float))

    def _regulariser_and_penalties(self, v: dolfinx.fem.Function, lift: dolfinx.fem.Function) -> ufl.Form:
        tuning = self._system.tuning
        epsilon, values, flux, back, sides = map(
            self._constant,
            (tuning.regularization, tuning.on_values, tuning.on_flux, tuning.on_back, tuning.on_sides),
        )
        outward = ufl.FacetNormal(self._system.grid.mesh)[2]
        # Factors of 0 or 1, since FFCx fails on a test function inside a conditional.
        at_gamma, at_back = (ufl.conditional(sign * outward > 0.5, 1, 0) for sign in (-1, 1))
        penalty = at_gamma * (values * squared(v - lift) + flux * squared((v - lift).dx(2)))
        penalty += (at_back * back + (1 - at_gamma - at_back) * sides) * squared(v)
        norm = squared(v) + squared(ufl.grad(v)) + squared(ufl.grad(ufl.grad(v)))
        return epsilon * norm * ufl.dx(metadata=_RULE) + penalty * ufl.ds(metadata=_RULE)

    def _terms(self, x: PETSc.Vec) -> NDArray:
        """(node of the equation's space, term, part)."""
        self._quadratic.value = float(self.nonlinear)
        return real_parts(self._system.grid.with_ghosts(x).T[self._nodes], 2)

    def _batches(self) -> Iterator[NDArray]:
        cells = owned_cells(self._system.grid.mesh)
        return (cells[first : first + _CELLS_AT_ONCE] for first in range(0, len(cells), _CELLS_AT_ONCE))

    def _assemble(self, at: NDArray, rows_of: Callable[[NDArray], NDArray], out: PETSc.Vec) -> float:
        """This rank's weighted squares of some rows. Their gradient, with the rest's, goes into ``out``."""
        grid, value = self._system.grid, 0.0
        total = dolfinx.fem.assemble_vector(self._rest_gradient).array.reshape(-1, grid.components, 2)
        for cells in self._batches():
            weighted = self._weights[cells] * (rows := rows_of(cells))
            value += float(np.vdot(rows, weighted))
            np.add.at(
                total,
                grid.space.dofmap.list[cells],
                self._rows.transposed(self._series, at, cells, 2 * weighted)[0],
            )
        grid.sum_over_ranks(total, out)
        return value

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        _assign(self._v, self._system.grid.with_ghosts(x))
        _assign(self._lift, self._system.lift)
        terms = self._terms(x)
        value = self._assemble(terms, lambda cells: self._rows.values(self._series, terms, cells), gradient)
        return self._system.grid.comm.allreduce(value) + integrate(self._rest)

    def linearise(self, x: PETSc.Vec) -> None:
        self._base = self._terms(x)

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        # The regulariser and penalties are quadratic: with no data, their gradient is their Hessian's action.
        _assign(self._v, self._system.grid.with_ghosts(direction))
        self._lift.x.array[:], change = 0, self._terms(direction)
        self._assemble(
            self._base, lambda cells: self._rows.changes(self._series, self._base, cells, change), out
        )


def _assign(function: dolfinx.fem.Function, coefficients: NDArray) -> None:
    function.x.array.view(complex)[:] = coefficients.T.ravel()
