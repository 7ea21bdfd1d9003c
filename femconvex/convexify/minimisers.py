"""The minimisers a user can choose. TAO runs each, and each measures lengths in H².

‖v‖ is the norm of v less the mean of its given values, so no stopping rule depends on a unit or an offset.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from petsc4py import PETSc

from femconvex.convexify.fixed_steps import FixedSteps
from femconvex.convexify.functional import Functional, Subspace
from femconvex.convexify.minimise import gauss_newton
from femconvex.convexify.tao import Iteration, Minimisation, OnIteration, Options, Reason, Stop, run_tao
from femconvex.errors import InputError
from femconvex.fem.matrices import extreme_eigenvalue

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class _Settings:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (
                value > 0 or (value == 0 and name in ("tolerance", "max_iterations"))
            ):
                raise InputError(f"{type(self).__name__}'s {name} must be positive, not {value}.")


@dataclass(frozen=True, kw_only=True)
class GaussNewton(_Settings):
    """With a line search. Stops at a step below `tolerance` times ‖v‖, or when J stops falling."""

    tolerance: float = 1e-6
    max_iterations: int = 100

    def _minimise(
        self, functional: Functional, x: PETSc.Vec, watch: OnIteration | None, options: Options
    ) -> Minimisation:
        inner = [0]

        def note_step(step: int, iterate: PETSc.Vec) -> None:
            inner.append(functional.inverse.iterations)
            if watch is not None:
                watch(step, iterate)

        run = gauss_newton(
            functional,
            x,
            max_iterations=self.max_iterations,
            decrease_tolerance=self.tolerance**2,
            cg_tolerance=1e-6,
            max_cg_iterations=20,
            on_iteration=note_step,
            # The functional's preconditioner is a whole solve.
            petsc_options={"tao_nls_ksp_type": "preonly", "tao_nls_ksp_norm_type": "none", **options},
            is_small=lambda step: functional.subspace.norm(step) <= self.tolerance * functional.size(x),
        )
        steps = (replace(each, inner_iterations=n) for each, n in zip(run.history, inner, strict=False))
        return replace(run, history=tuple(steps))


@dataclass(frozen=True, kw_only=True)
class LBFGS(_Settings):
    """L-BFGS in the H² inner product. Stops at a step below `tolerance` times ‖v‖."""

    tolerance: float = 1e-7
    max_iterations: int = 10_000

    def _minimise(
        self, functional: Functional, x: PETSc.Vec, watch: OnIteration | None, options: Options
    ) -> Minimisation:
        subspace, previous = functional.subspace, x.copy()
        # TAO has thresholds on the curvature, so it gets J and the norm free of the units of x and of A.
        discretisation = subspace.discretisation
        of_norm = discretisation.length ** (4 - discretisation.problem.mesh.geometry.dim)
        of_value = of_norm / discretisation.squared_size

        def evaluate(point: PETSc.Vec, gradient: PETSc.Vec) -> float:
            value = functional.value_and_gradient(point, gradient)
            gradient.scale(of_value)
            return of_value * value

        def configure(tao: PETSc.TAO) -> None:
            tao.setLMVMH0(subspace.gram * of_norm)
            solver = tao.getLMVMH0KSP()
            solver.setType("preonly")
            solver.getPC().setType("python")
            solver.getPC().setPythonContext(_Riesz(subspace, of_norm))

        def stop(history: Sequence[Iteration]) -> Reason | None:
            previous.axpy(-1.0, x)
            small = subspace.norm(previous) <= self.tolerance * functional.size(x)
            x.copy(previous)
            return Reason.SMALL_STEP if small else None

        run = run_tao(
            "lmvm",
            evaluate,
            x,
            max_iterations=self.max_iterations,
            configure=configure,
            stop=stop,
            on_iteration=watch,
            petsc_options={"tao_lmvm_mat_lmvm_hist_size": 30, **options},
        )
        steps = (
            replace(each, value=each.value / of_value, gradient_norm=each.gradient_norm / of_value)
            for each in run.history
        )
        return replace(run, history=tuple(steps))


@dataclass(frozen=True, kw_only=True)
class GradientDescent(_Settings):
    """The paper's Algorithm 1: u ← u - η J'(u), with J' the gradient in H².

    `step` is η, by default 2 / (L + Λ) from the Hessian's extreme eigenvalues at the start and at u = 0.
    Stops at a step below `tolerance` times ‖v‖, or as a failure when ‖u‖ reaches `radius`, M.
    """

    step: float | None = None
    radius: float = math.inf
    tolerance: float = 1e-6
    max_iterations: int = 10_000

    def _minimise(
        self, functional: Functional, x: PETSc.Vec, watch: OnIteration | None, options: Options
    ) -> Minimisation:
        if (length := functional.subspace.norm(x)) >= self.radius:
            raise InputError(f"The start has the H² norm {length:.4g}, outside B(M). Raise the radius.")
        return _descend_in_ball(self, functional, x, watch, options)


@dataclass(frozen=True, kw_only=True)
class GradientProjection(_Settings):
    """As GradientDescent, with each iterate projected onto the ball of that `radius`."""

    radius: float
    step: float | None = None
    tolerance: float = 1e-6
    max_iterations: int = 10_000

    def _minimise(
        self, functional: Functional, x: PETSc.Vec, watch: OnIteration | None, options: Options
    ) -> Minimisation:
        x.scale(self.radius / max(functional.subspace.norm(x), self.radius))
        return _descend_in_ball(self, functional, x, watch, options)


type Minimiser = GaussNewton | LBFGS | GradientDescent | GradientProjection


def curvature_bounds(functional: Functional, points: Sequence[PETSc.Vec]) -> tuple[float, float]:
    """The paper's Λ and L, estimated by the true Hessian's extreme eigenvalues at the points. Collective."""
    gram, bounds = functional.subspace.gram, []
    for point in points:
        hessian = functional.hessian(point, exact=True)
        bounds += [extreme_eigenvalue(hessian, gram), extreme_eigenvalue(hessian, gram, largest=True)]
    return min(bounds), max(map(abs, bounds))


class _Riesz:
    """The inverse of the H² inner product times a `factor`, as a PETSc preconditioner."""

    def __init__(self, subspace: Subspace, factor: float) -> None:
        self._solver, self._factor = subspace.riesz, factor

    def apply(self, preconditioner: PETSc.PC, derivative: PETSc.Vec, gradient: PETSc.Vec) -> None:
        self._solver.solve(derivative, gradient).scale(1 / self._factor)


def _descend_in_ball(
    settings: GradientDescent | GradientProjection,
    functional: Functional,
    x: PETSc.Vec,
    watch: OnIteration | None,
    options: Options,
) -> Minimisation:
    subspace, length = functional.subspace, math.inf

    def constrain(point: PETSc.Vec, step: PETSc.Vec) -> None:
        nonlocal length
        step.axpy(1.0, point)
        if (reach := subspace.norm(step)) >= settings.radius:
            if isinstance(settings, GradientDescent):
                raise Stop(Reason.LEFT_BALL)
            step.scale(settings.radius / reach)
        step.axpy(-1.0, point)
        length = subspace.norm(step)

    def stop(history: Sequence[Iteration]) -> Reason | None:
        if length < settings.tolerance * functional.size(x):
            return Reason.SMALL_STEP
        return Reason.DIVERGED if history[-1].value > 10 * history[0].value else None

    rate = settings.step or _estimate_rate(functional, x)
    steps = FixedSteps(functional.value_and_gradient, subspace.riesz.solve, rate, constrain=constrain)
    return steps.run(x, settings.max_iterations, stop, watch, options)


def _estimate_rate(functional: Functional, x: PETSc.Vec) -> float:
    points = [x, functional.subspace.vector()] if x.norm() else [x]
    convexity, lipschitz = curvature_bounds(functional, points)
    # The margin is for the curvature between the points, where it was not measured.
    rate = 2 / (1.25 * lipschitz + max(convexity, 0.0))
    if x.comm.rank == 0:
        logger.info("Λ ≈ %.3g and L ≈ %.3g, so the step is %.3g.", convexity, lipschitz, rate)
        if convexity <= 0:
            logger.warning("J is not convex at the start (Λ ≈ %.3g). Raise the weight's strength.", convexity)
        elif convexity < 1e-3 * lipschitz:
            logger.warning(
                "Fixed steps shrink the error by only Λ/L ≈ %.0e each, so a small step need not mean a "
                "small error. Lower the weight's strength, or use GaussNewton.",
                convexity / lipschitz,
            )
    return rate
