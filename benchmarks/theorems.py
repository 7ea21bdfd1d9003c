"""Measure the paper's theorems. The tests run the same measurements; theorems_figures.py draws them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import NDArray

# isort: split
import dolfinx
import ufl

import femconvex
from femconvex.convexify.diagnostics import random_member
from femconvex.convexify.functional import Functional
from femconvex.convexify.minimisers import Minimiser, curvature_bounds
from femconvex.convexify.paper_example import paper_problem
from femconvex.convexify.solver import build_functional
from femconvex.fem import spaces
from femconvex.fem.complex_split import components
from femconvex.fem.forms import compile_form, integrate
from femconvex.fem.matrices import SquaredOperator, extreme_eigenvalue


def sine_problem(cells: int) -> femconvex.CauchyProblem:
    """Δv = 10 sin 3v + f on (-1, 1)², where least squares has false minima. `values` is the solution."""
    mesh = femconvex.box_mesh((-1, -1), (1, 1), cells)
    x = ufl.SpatialCoordinate(mesh)
    exact = 1 + 0.3 * ufl.sin(2 * x[0] + x[1])
    source = ufl.div(ufl.grad(exact)) - 10 * ufl.sin(3 * exact)
    return femconvex.CauchyProblem(
        mesh,
        lambda x, v, grad_v: 10 * ufl.sin(3 * v) + source,
        values=exact,
        flux=ufl.dot(ufl.grad(exact), ufl.FacetNormal(mesh)),
        gamma=lambda x: np.isclose(x[1], -1),
    )


def distances(functional: Functional, minimiser: Minimiser, start: Any, goal: Any) -> NDArray:
    """The H² distance from `goal` of the start and of each iterate."""
    found = [functional.subspace.norm(start - goal)]
    minimiser._minimise(
        functional, start.copy(), lambda _, x: found.append(functional.subspace.norm(x - goal)), {}
    )
    return np.array(found)


def minimum(functional: Functional) -> Any:
    x = functional.subspace.vector()
    femconvex.GaussNewton(tolerance=1e-9)._minimise(functional, x, None, {})
    return x


@dataclass(frozen=True)
class Descent:
    convexity: float
    lipschitz: float
    with_proved_step: NDArray
    with_default_step: NDArray

    @property
    def bound(self) -> NDArray:
        """q^(m/2) times the first distance, where q = 1 - 2ηΛ + η²L² and η = Λ/L²."""
        steps = np.arange(len(self.with_proved_step))
        return self.with_proved_step[0] * (1 - (self.convexity / self.lipschitz) ** 2) ** (steps / 2)


def descent(strength: float = 0.2, cells: int = 16, steps: int = 600) -> Descent:
    """Algorithm 1 on the paper's test, with Λ and L measured along the segment from start to minimiser."""
    functional, _ = build_functional(paper_problem(cells=cells), femconvex.PlanarWeight(strength), None)
    goal, start = minimum(functional), functional.subspace.vector()
    convexity, lipschitz = curvature_bounds(
        functional, [goal * share for share in (0.0, 0.25, 0.5, 0.75, 1.0)]
    )
    proved = femconvex.GradientDescent(step=convexity / lipschitz**2, tolerance=2e-8, max_iterations=steps)
    default = femconvex.GradientDescent(tolerance=2e-8, max_iterations=steps)
    return Descent(
        convexity, lipschitz, *(distances(functional, each, start, goal) for each in (proved, default))
    )


def random_starts(strength: float, count: int = 20, cells: int = 16) -> list[NDArray]:
    """Gauss-Newton's distances from the true minimiser, from starts of H² norm 20 to 100. ‖v*‖ is about 3."""
    problem, random = sine_problem(cells), np.random.default_rng(0)
    functional, _ = build_functional(problem, femconvex.PlanarWeight(strength), None)
    subspace = functional.subspace
    goal = subspace.project(subspace.discretisation.interpolate(problem.values, "v*") - functional.lift)
    femconvex.GaussNewton(tolerance=1e-9)._minimise(functional, goal, None, {})
    starts = [random_member(subspace, norm, random) for norm in np.linspace(20, 100, count).tolist()]
    return [distances(functional, femconvex.GaussNewton(max_iterations=60), start, goal) for start in starts]


def stability(pairs: Sequence[tuple[float, float]], strength: float = 0.5, cells: int = 48) -> NDArray:
    """‖v - v*‖ in H² for each (δ, ε). The data are those of v* + δE, for a smooth E with ‖E‖ = 1."""
    problem = sine_problem(cells)
    mesh, exact = problem.mesh, problem.values
    x, size = ufl.SpatialCoordinate(mesh), dolfinx.fem.Constant(mesh, 0.0)

    def norm(field: Any) -> float:
        terms = spaces.h2_terms(field, mesh, ufl.Identity(2))
        return integrate(compile_form(ufl.inner(terms, terms) * spaces.dx)) ** 0.5

    shape = ufl.cos(x[0] - 2 * x[1])
    data = exact + size * shape
    perturbed = replace(problem, values=data, flux=ufl.dot(ufl.grad(data), ufl.FacetNormal(mesh)))
    errors, unit = [], norm(shape)
    for delta, epsilon in pairs:
        size.value = delta / unit
        solution = femconvex.solve(perturbed, weight=femconvex.PlanarWeight(strength), regularization=epsilon)
        errors.append(norm(solution.v - exact))
    return np.array(errors)


def carleman_constant(strength: float, cells: int) -> float:
    """The best C in ∫ μ |Δφ|² ≥ C ∫ μ (|∇²φ|² / λ + λ |∇φ|² + λ³ φ²), over φ with zero Cauchy data."""
    functional, _ = build_functional(sine_problem(cells), femconvex.PlanarWeight(strength), None)
    subspace, discretisation = functional.subspace, functional.subspace.discretisation
    discretisation.log_weight.x.array[:] = functional.log_weight
    phi, root = (
        ufl.TestFunction(discretisation.space),
        dolfinx.fem.Constant(discretisation.problem.mesh, strength**0.5),
    )
    right = [*components(ufl.grad(ufl.grad(phi)) / root), *components(root * ufl.grad(phi)), root**3 * phi]
    sides = []
    for terms in ([ufl.div(ufl.grad(phi))], right):
        matrix = discretisation.gram.duplicate()
        weighted = ufl.exp(discretisation.log_weight / 2) * ufl.as_vector(terms)
        SquaredOperator(weighted, discretisation.space, spaces.QUADRATURE_DEGREE).add_to(matrix)
        matrix.assemble()
        sides.append(subspace.restrict(matrix))
    return extreme_eigenvalue(*sides)
