"""The three minimisers that either stage one can run, all of them TAO's."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

from petsc4py import PETSc

from femconvex.convexify.fixed_steps import FixedSteps
from femconvex.convexify.minimise import Objective, gauss_newton
from femconvex.convexify.tao import Iteration, Minimisation, Reason, Stop, run_tao
from femconvex.errors import SolverError

# A scalar first Hessian costs a pass less over the vectors than TAO's diagonal one, and steps as well.
_LBFGS = {"tao_lmvm_mat_lmvm_hist_size": 5, "tao_lmvm_mat_lmvm_scale_type": "scalar"}
_CG_ITERATIONS, _POWER_ITERATIONS = 10, 12
# The fall of the functional is judged over this many evaluations.
_WINDOW = 10
# Fixed steps are this many times as many as the others would be.
_SLOWER = 4


def descend(
    objective: Objective,
    x: PETSc.Vec,
    minimiser: str,
    *,
    evaluations: int,
    least_fall: float,
    on_step: Callable[[float], None],
    preconditioned: bool = True,
) -> Reason:
    """Minimise from ``x``, in place. Collective.

    It ends after about ``evaluations`` of the gradient or the Hessian, or when ten of them lower the
    functional by less than ``least_fall``. ``on_step`` gets the value after each step.
    """
    watched = Watched(objective, objective.precondition)
    limit = evaluations * (_SLOWER if minimiser == "gradient" else 1)

    def evaluate(point: PETSc.Vec, gradient: PETSc.Vec) -> float:
        # Near the minimum, rounding can keep a line search busy for long.
        if len(watched.values) > 1.3 * limit + _WINDOW:
            raise Stop(Reason.STALLED)
        return watched.value_and_gradient(point, gradient)

    def report(step: int, point: PETSc.Vec) -> None:
        on_step(watched.values[-1])

    def stop(history: Sequence[Iteration]) -> Reason | None:
        settled = len(history) > _WINDOW and history[-1 - _WINDOW].value - history[-1].value < least_fall
        return Reason.SMALL_DECREASE if settled else None

    if minimiser == "gauss-newton":
        run = gauss_newton(
            watched,
            x,
            max_iterations=-(-evaluations // _CG_ITERATIONS),
            decrease_tolerance=1e-4,
            cg_tolerance=0.05,
            max_cg_iterations=_CG_ITERATIONS,
            on_iteration=report,
        )
    elif minimiser == "gradient":
        steps = FixedSteps(
            evaluate, objective.precondition, 1 / _largest_curvature(objective, x), halving=True
        )
        run = steps.run(x, limit, stop, report)
    elif preconditioned:
        run = lbfgs(evaluate, objective.precondition, x, max_iterations=limit, stop=stop, on_iteration=report)
    else:
        run = run_tao(
            "lmvm", evaluate, x, max_iterations=limit, stop=stop, on_iteration=report, petsc_options=_LBFGS
        )
    return checked(run).reason


def checked(run: Minimisation) -> Minimisation:
    if run.reason is Reason.NOT_FINITE:
        raise SolverError(f"convexification failed: {run.reason}. Check the scan with `femconvex inspect`")
    return run


class Watched:
    """An ``Objective`` made of a functional and a preconditioner. It keeps the ``values`` that it gave."""

    def __init__(self, functional: Any, precondition: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._functional, self.precondition = functional, precondition
        self.linearise, self.hessian_action = functional.linearise, functional.hessian_action
        self.values: list[float] = []

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        self.values.append(self._functional.value_and_gradient(x, gradient))
        return self.values[-1]


def lbfgs(
    evaluate: Callable[[PETSc.Vec, PETSc.Vec], float],
    precondition: Callable[[PETSc.Vec, PETSc.Vec], None],
    x: PETSc.Vec,
    **options: Any,
) -> Minimisation:
    """Its first Hessian is one whose inverse is the preconditioner. The options are those of ``run_tao``."""
    inverse = SimpleNamespace(apply=lambda _, residual, out: precondition(residual, out))

    def configure(tao: PETSc.TAO) -> None:
        first = PETSc.Mat().createPython((x.getSizes(), x.getSizes()), SimpleNamespace(), comm=x.comm)
        first.setUp()
        tao.setLMVMH0(first)
        first.destroy()
        solver = tao.getLMVMH0KSP()
        solver.setType("preonly")
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(inverse)

    return run_tao("lmvm", evaluate, x, configure=configure, **options)


def _largest_curvature(objective: Objective, x: PETSc.Vec) -> float:
    """At x, in the preconditioner's inner product, by the power method."""
    direction, image = x.duplicate(), x.duplicate()
    objective.value_and_gradient(x, image)
    objective.linearise(x)
    curvature = 1.0
    for _ in range(_POWER_ITERATIONS):
        objective.precondition(image, direction)
        if not (size := abs(direction.dot(image))):
            break
        direction.scale(size**-0.5)
        objective.hessian_action(direction, image)
        curvature = direction.dot(image)
    direction.destroy()
    image.destroy()
    return curvature
