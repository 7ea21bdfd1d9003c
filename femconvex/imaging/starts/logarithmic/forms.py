"""The definition of stage one's functional, in UFL, and its assembly one basis index at a time.

A form over all N equations takes minutes to compile. Here one compiled form serves every equation,
with that equation's row of s, a and b as constants.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.fem.forms import compile_form, integrate
from femconvex.fem.hermite_grid import GAUSS_POINTS
from femconvex.imaging.starts.logarithmic.system import FourierSystem, weight_exponent

# isort: split
import dolfinx
import ufl

_RULE = {"quadrature_degree": 2 * GAUSS_POINTS - 1}


def squared(a: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.inner(a, a)


class FormAssembly:
    """The functional, its gradient and its Gauss–Newton Hessian from compiled forms.

    Components 2i and 2i + 1 are the real and imaginary parts of vᵢ. All methods are collective.
    """

    def __init__(self, system: FourierSystem) -> None:
        self.nonlinear = True
        self._system, grid = system, system.grid
        n = grid.components
        self._v, self._base, self._direction, self._lift = (
            dolfinx.fem.Function(grid.space) for _ in range(4)
        )
        self._s, self._a, self._b = (self._constant(np.zeros(shape)) for shape in (n, (n, n), n))
        test, dx = ufl.TestFunction(grid.space), ufl.dx(metadata=_RULE)

        top, stretch, strength = map(self._constant, (grid.lower[2], system.stretch, system.tuning.carleman))
        weight = ufl.exp(weight_exponent(ufl.SpatialCoordinate(grid.mesh)[2], top, stretch, strength))
        equation = weight * squared(self._residual(self._v)) * dx
        linearised = ufl.derivative(self._residual(self._base), self._base, self._direction)
        model = weight * squared(linearised) * dx
        rest = self._regulariser_and_penalties(self._v, self._lift)
        self._equation, self._rest = compile_form(equation), compile_form(rest)
        self._equation_gradient = compile_form(ufl.derivative(equation, self._v, test))
        self._rest_gradient = compile_form(ufl.derivative(rest, self._v, test))
        self._equation_hessian = compile_form(
            ufl.derivative(ufl.algorithms.expand_derivatives(model), self._direction, test)
        )

    def _constant(self, value: NDArray | float) -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(self._system.grid.mesh, np.asarray(value, dtype=float))

    def _residual(self, v: dolfinx.fem.Function) -> ufl.core.expr.Expr:
        """The real and imaginary parts of Σ sᵢ Δvᵢ + Σ aᵢⱼ ∇vᵢ·∇vⱼ + Σ Bᵢ·∇vᵢ."""
        grid, light = self._system.grid, self._system.illumination
        parts = [ufl.as_vector([v[2 * i + part] for i in range(grid.components)]) for part in (0, 1)]
        real, imaginary = (ufl.grad(part) for part in parts)

        offset = ufl.SpatialCoordinate(grid.mesh) - self._constant(
            -np.ones(3) if light.source is None else light.source
        )
        curvature = self._constant(light.source is not None) / ufl.sqrt(squared(offset))
        ray = curvature * offset + self._constant(np.zeros(3) if light.direction is None else light.direction)

        def same_part(part: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
            return ufl.dot(self._s, ufl.div(ufl.grad(part)) - 2 * curvature * ufl.grad(part) * ray)

        def product(left: ufl.core.expr.Expr, right: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
            return ufl.inner(left, self._a * right)

        return ufl.as_vector(
            [
                same_part(parts[0])
                - 2 * ufl.dot(self._b, imaginary * ray)
                + product(real, real)
                - product(imaginary, imaginary),
                same_part(parts[1])
                + 2 * ufl.dot(self._b, real * ray)
                + product(real, imaginary)
                + product(imaginary, real),
            ]
        )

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

    def _select(self, index: int) -> None:
        coefficients = self._system.coefficients
        self._s.value[:], self._b.value[:] = coefficients.s[index], coefficients.b[index]
        self._a.value[:] = self.nonlinear * coefficients.a[index]

    def _assemble(self, equation: dolfinx.fem.Form, out: PETSc.Vec) -> None:
        total = dolfinx.fem.assemble_vector(self._rest_gradient).array
        for index in range(self._system.grid.components):
            self._select(index)
            dolfinx.fem.assemble_vector(total, equation)
        self._system.grid.sum_over_ranks(total, out)

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        _assign(self._v, self._system.grid.with_ghosts(x))
        _assign(self._lift, self._system.lift)
        self._assemble(self._equation_gradient, gradient)
        value = integrate(self._rest)
        for index in range(self._system.grid.components):
            self._select(index)
            value += integrate(self._equation)
        return value

    def linearise(self, x: PETSc.Vec) -> None:
        _assign(self._base, self._system.grid.with_ghosts(x))

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        _assign(self._direction, self._system.grid.with_ghosts(direction))
        # The regulariser and penalties are quadratic: with no data, their gradient is their Hessian's action.
        self._v.x.array[:], self._lift.x.array[:] = self._direction.x.array, 0
        self._assemble(self._equation_hessian, out)


def _assign(function: dolfinx.fem.Function, coefficients: NDArray) -> None:
    function.x.array.view(complex)[:] = coefficients.T.ravel()
