"""The convexified functional J(u) = ∫ μ |residual(v₀ + u)|² + ε ‖u‖², on the homogeneous space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from femconvex.convexify.discretisation import Discretisation
from femconvex.errors import SolverError
from femconvex.fem import boundary
from femconvex.fem.matrices import SAME_PATTERN, Factor, add_local, index_set
from femconvex.fem.multigrid import Multigrid, prolongations

MOST_FACTORISED = 8000
"""The unknowns in 3D above which multigrid is the faster. In 2D a factorisation always is."""

_STEP_TOLERANCE = 1e-5
"""That of an iterative solve for a Gauss-Newton step. The next step corrects what it leaves."""


@dataclass(frozen=True)
class Misfit:
    """Σ weights · (trace v - data)², over this rank's boundary points and the real components.

    `weight_trace` takes the dofs of log μ to the same points.
    """

    trace: sparse.csr_array
    weight_trace: sparse.csr_array
    data: NDArray
    weights: NDArray

    def predict(self, dofs: NDArray) -> NDArray:
        return self.trace @ dofs.reshape(-1, self.data.shape[1])

    def value(self, dofs: NDArray) -> float:
        return float(np.sum(self.weights * (self.predict(dofs) - self.data) ** 2))

    def gradient(self, dofs: NDArray) -> NDArray:
        return 2 * (self.trace.T @ (self.weights * (self.predict(dofs) - self.data))).ravel()

    def half_hessian(self) -> sparse.csr_array:
        trace = sparse.kron(self.trace, sparse.eye_array(self.data.shape[1]), format="csr")
        weights = np.broadcast_to(self.weights, self.data.shape).ravel()
        return sparse.csr_array(trace.T @ sparse.diags_array(weights) @ trace)

    def scaled(self, factor: float | NDArray) -> "Misfit":
        return replace(self, weights=self.weights * factor)

    def under(self, log_weight: NDArray) -> "Misfit":
        """The same with each point weighted by μ."""
        return self.scaled(np.exp(np.minimum(self.weight_trace @ log_weight, 0.0))[:, None])


def misfit_at(
    discretisation: Discretisation, kind: str, points: boundary.BoundaryPoints, weights: NDArray
) -> Misfit:
    """The misfit of the values or the flux at those points, to data that are zero for now."""
    return Misfit(
        points.trace(discretisation.space, flux=kind == "flux"),
        points.trace(discretisation.geometry.space),
        np.zeros((len(weights), discretisation.block)),
        weights[:, None],
    )


class Subspace:
    """The functions whose dofs are zero but for the `free` ones, as PETSc vectors of those. Collective."""

    def __init__(self, discretisation: Discretisation, free: NDArray) -> None:
        self.discretisation = discretisation
        self.indices = np.flatnonzero(free[: discretisation.owned])
        self._index_set = index_set(discretisation.space, self.indices)
        self.gram = self.restrict(discretisation.gram)

    def vector(self, dofs: NDArray | None = None) -> PETSc.Vec:
        """The free entries of an array of dofs, or zero."""
        vector = self.gram.createVecRight()
        vector.array[:] = 0.0 if dofs is None else dofs[self.indices]
        return vector

    def dofs(self, x: PETSc.Vec) -> NDArray:
        spread = np.zeros_like(self.discretisation.v.x.array)
        spread[self.indices] = x.array_r
        return self.discretisation.accumulate(spread)

    def matrix(self, misfits: Sequence[Misfit], *, exact: bool | None = None) -> PETSc.Mat:
        """The Hessian of the misfits; with `exact` given, plus the residual's true or Gauss-Newton one."""
        full = self.discretisation.gram.duplicate()
        if exact is not None:
            self.discretisation.add_hessian(full, exact=exact)
        for misfit in misfits:
            add_local(full, misfit.half_hessian())
        return self._finish(full, 2.0)

    def stretched_gram(self, stretch: NDArray) -> PETSc.Mat:
        """The H² inner product with each derivative multiplied by the matrix `stretch`."""
        full = self.discretisation.gram.duplicate()
        self.discretisation.add_gram(full, stretch)
        return self._finish(full, 1.0)

    def misfit_gradient(self, misfits: Sequence[Misfit], dofs: NDArray) -> PETSc.Vec:
        local = sum((misfit.gradient(dofs) for misfit in misfits), np.zeros_like(dofs))
        return self.vector(self.discretisation.accumulate(local))

    def norm(self, x: PETSc.Vec) -> float:
        """The H² norm."""
        return float(np.sqrt(abs(x.dot(self.gram @ x))))

    def solver(self) -> Factor | Multigrid:
        """A solver for positive definite matrices on this subspace."""
        problem = self.discretisation.problem
        large = problem.mesh.geometry.dim == 3 and self.gram.getSize()[0] > MOST_FACTORISED
        # Where the boundary is free, every harmonic function is nearly a null vector, and multigrid crawls.
        if large and problem.values_on == "boundary":
            return Multigrid(self.gram, self._prolongations)
        return Factor(self.gram)

    @cached_property
    def _prolongations(self) -> list[PETSc.Mat]:
        return prolongations(self.discretisation.space, self.indices)

    @cached_property
    def riesz(self) -> Factor | Multigrid:
        """Its `solve` turns a derivative into the gradient in H²."""
        return self.solver().of((1.0, self.gram))

    def project(self, dofs: NDArray) -> PETSc.Vec:
        """The member nearest in H² to any function."""
        # The free dofs are the answer as they are, if the others are zero.
        member = self.vector(dofs)
        rest = self.vector(self.discretisation.gram_times(dofs - self.dofs(member)))
        return member + self.riesz.solve(rest) if rest.norm() else member

    def _finish(self, full: PETSc.Mat, factor: float) -> PETSc.Mat:
        full.assemble()
        restricted = self.restrict(full)
        restricted.scale(factor)
        full.destroy()
        return restricted

    def restrict(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return matrix.createSubMatrix(self._index_set, self._index_set)


@dataclass(eq=False)
class Functional:
    """J as an `Objective` of u's free dofs.

    `lift` is v₀, `gram` the regulariser's inner product, and `misfits` hold data that no dof can carry.
    """

    subspace: Subspace
    lift: NDArray
    log_weight: NDArray
    regularization: float
    gram: PETSc.Mat
    misfits: Sequence[Misfit]
    _linearised_at: PETSc.Vec | None = field(default=None, init=False)

    def dofs(self, x: PETSc.Vec) -> NDArray:
        """Those of v = v₀ + u."""
        return self.lift + self.subspace.dofs(x)

    def start_at(self, dofs: NDArray | None) -> PETSc.Vec:
        """The u for which v₀ + u is nearest to those dofs in H², or 0. Refuses one where J is not finite."""
        x = self.subspace.vector() if dofs is None else self.subspace.project(dofs - self.lift)
        gradient = x.duplicate()
        value = self.value_and_gradient(x, gradient)
        if not math.isfinite(value + gradient.norm()):
            culprit = (
                "G has no derivative there, as sqrt and abs have none at 0"
                if math.isfinite(value)
                else "G is undefined there, as ln or sqrt of a negative number is, or it overflows"
            )
            raise SolverError(
                f"The functional or its gradient is NaN or infinite at the start: {culprit}. "
                "Give another start, or extend G smoothly to all v."
            )
        return x

    def size(self, x: PETSc.Vec) -> float:
        """That of v, which tolerances are shares of."""
        return self.subspace.discretisation.size(self.dofs(x))

    def value(self, x: PETSc.Vec) -> float:
        discretisation = self.load(x)
        misfit = sum(each.value(discretisation.v.x.array) for each in self.misfits)
        penalty = self.regularization * x.dot(self.gram @ x)
        return discretisation.value() + discretisation.comm.allreduce(misfit) + penalty

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        self.gradient(x, gradient)
        return self.value(x)

    def gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> None:
        discretisation, local = self.load(x), np.zeros_like(self.lift)
        discretisation.add_gradient(local)
        for misfit in self.misfits:
            local += misfit.gradient(discretisation.v.x.array)
        gradient.array[:] = discretisation.accumulate(local)[self.subspace.indices]
        gradient.axpy(2 * self.regularization, self.gram @ x)

    def hessian(self, x: PETSc.Vec, *, exact: bool) -> PETSc.Mat:
        """The true Hessian, or Gauss-Newton's."""
        self.load(x)
        matrix = self.subspace.matrix(self.misfits, exact=exact)
        matrix.axpy(2 * self.regularization, self.gram, SAME_PATTERN)
        return matrix

    def linearise(self, x: PETSc.Vec) -> None:
        if self._linearised_at is not None and x.equal(self._linearised_at):
            return
        self._linearised_at, matrix = None, self.hessian(x, exact=False)
        self.inverse.of((1.0, matrix))
        matrix.destroy()
        self._linearised_at = x.copy()

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        self.inverse.matrix.mult(direction, out)

    def precondition(self, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        self.inverse.solve(residual, out, tolerance=_STEP_TOLERANCE)

    @cached_property
    def inverse(self) -> Factor | Multigrid:
        """Solves with the Hessian of the last `linearise`."""
        return self.subspace.solver()

    def load(self, x: PETSc.Vec) -> Discretisation:
        """Make the forms act on this v and this weight."""
        discretisation = self.subspace.discretisation
        discretisation.v.x.array[:] = self.dofs(x)
        discretisation.log_weight.x.array[:] = self.log_weight
        return discretisation
