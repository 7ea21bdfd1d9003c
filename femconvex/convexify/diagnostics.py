"""Check a functional's derivatives, and measure its convexity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.fitting import lift_data
from femconvex.convexify.functional import Subspace
from femconvex.convexify.problem import CauchyProblem
from femconvex.convexify.series_discretisation import discretise
from femconvex.convexify.solver import build_functional, releases_petsc_objects, start_dofs
from femconvex.convexify.weights import Weight, check_weight, default_weight, log_weight
from femconvex.errors import InputError
from femconvex.fem.fields import Field
from femconvex.fem.matrices import extreme_eigenvalue

_WAVES = 6


@dataclass(frozen=True)
class TaylorTest:
    """What is left of J(u + t h) after its first-order and its second-order expansion, for each step t.

    The orders are 2 and 3 if the gradient and the Hessian are right, and infinite if only rounding is
    left, as it is of a linear equation's second-order expansion.
    """

    steps: NDArray
    gradient_remainders: NDArray
    hessian_remainders: NDArray
    gradient_order: float
    hessian_order: float


@dataclass(frozen=True)
class ConvexityProbe:
    """`least_eigenvalues[i, j]` is that of J's Hessian relative to H², at `strengths[i]` and point j."""

    strengths: NDArray
    least_eigenvalues: NDArray

    @property
    def suggested_strength(self) -> float | None:
        """The least λ tried for which J was convex at every point, as it was at the next. None if none."""
        convex = (self.least_eigenvalues > 0).all(axis=1)
        confirmed = convex & np.append(convex[1:], True)
        return float(self.strengths[confirmed][0]) if confirmed.any() else None


@releases_petsc_objects
def taylor_test(
    problem: CauchyProblem,
    *,
    weight: Weight | None = None,
    regularization: float | None = None,
    at: Field | None = None,
    seed: int = 0,
) -> TaylorTest:
    """Compare J with its Taylor expansions about the field `at`, along a random direction. Collective."""
    functional, _ = build_functional(problem, weight, regularization)
    subspace, x = functional.subspace, functional.start_at(start_dofs(functional.subspace.discretisation, at))
    size = functional.size(x) or 1.0
    direction, gradient = random_member(subspace, size, np.random.default_rng(seed)), x.duplicate()
    value = functional.value_and_gradient(x, gradient)
    slope, bend = gradient.dot(direction), direction.dot(functional.hessian(x, exact=True) @ direction)
    steps = 0.02 / 2.0 ** np.arange(5)
    values = np.array([functional.value(x + direction * step) for step in steps.tolist()])
    first = values - value - steps * slope
    second = first - steps**2 * bend / 2

    def order(remainders: NDArray) -> float:
        """The rate between the two shortest steps whose remainders are above rounding."""
        clear = ~(np.abs(remainders) <= 1e-11 * np.abs(values))
        return math.log2(abs(remainders[clear][-2] / remainders[clear][-1])) if clear.sum() > 1 else math.inf

    return TaylorTest(steps, np.abs(first), np.abs(second), order(first), order(second))


@releases_petsc_objects
def probe_convexity(
    problem: CauchyProblem,
    *,
    radius: float,
    strengths: Sequence[float] = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0),
    weight: Weight | None = None,
    regularization: float | None = None,
    points: int = 8,
    seed: int = 0,
) -> ConvexityProbe:
    """The true Hessian's least eigenvalue at random points of the ball B(`radius`), for each λ. Collective.

    `weight` gives Ψ; its own strength is ignored. The points are smooth, with H² norms that run evenly up
    to the radius. A negative eigenvalue disproves convexity; positive ones are evidence, not proof.
    """
    if not 0 < radius < math.inf or points < 1 or not len(strengths):
        raise InputError("The probe needs a finite radius > 0, at least one point and at least one strength.")
    discretisation = discretise(problem)
    geometry, ordered = discretisation.geometry, sorted(strengths)
    shape = default_weight(geometry) if weight is None else weight
    check_weight(shape, geometry)
    exponents = [log_weight(replace(shape, strength=strength), geometry) for strength in ordered]
    lift, random = lift_data(discretisation, exponents[len(exponents) // 2]), np.random.default_rng(seed)
    members = [random_member(lift.subspace, radius * (n + 1) / points, random) for n in range(points)]
    functionals = [lift.functional(exponent, regularization) for exponent in exponents]
    least = []
    for functional in functionals:
        least.append(
            [extreme_eigenvalue(functional.hessian(x, exact=True), lift.subspace.gram) for x in members]
        )
        PETSc.garbage_cleanup(discretisation.comm)
    return ConvexityProbe(np.array(ordered, dtype=float), np.array(least))


def random_member(subspace: Subspace, norm: float, random: np.random.Generator) -> PETSc.Vec:
    """A smooth function of the subspace with that H² norm, the same on any number of ranks. Collective."""
    discretisation = subspace.discretisation
    count, length = discretisation.equation.count, discretisation.length
    wavevectors = random.normal(scale=1.5 / length, size=(_WAVES, 3))
    phases = random.uniform(0, 2 * np.pi, (_WAVES, 1))
    amplitudes = random.normal(size=(count, _WAVES, 2)) @ [
        1,
        1j if discretisation.problem.complex_valued else 0,
    ]
    waves = discretisation.interpolate(
        lambda x: amplitudes @ np.cos(wavevectors @ x + phases), "a random field", change=True
    )
    member = subspace.project(waves)
    member.scale(norm / subspace.norm(member))
    return member
