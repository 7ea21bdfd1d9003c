"""The three minimisers that either stage one can run, all of them TAO's."""

import itertools
import math
from collections.abc import Callable, Sequence

from petsc4py import PETSc

from femconvex.convexify.minimise import NewtonSystem, Objective, gauss_newton
from femconvex.convexify.tao import Iteration, Minimisation, Reason, Stop, run_tao
from femconvex.errors import SolverError
from femconvex.fem.options import prefixed_options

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
    calls, latest = itertools.count(), math.nan
    limit = evaluations * (_SLOWER if minimiser == "gradient" else 1)

    def evaluate(point: PETSc.Vec, gradient: PETSc.Vec) -> float:
        nonlocal latest
        # Near the minimum, rounding can keep a line search busy for long.
        if next(calls) > 1.3 * limit + _WINDOW:
            raise Stop(Reason.STALLED)
        latest = objective.value_and_gradient(point, gradient)
        return latest

    def stop(history: Sequence[Iteration]) -> Reason | None:
        settled = len(history) > _WINDOW and history[-1 - _WINDOW].value - history[-1].value < least_fall
        return Reason.SMALL_DECREASE if settled else None

    if minimiser == "gauss-newton":
        watched = _Watched(objective)
        run = gauss_newton(
            watched,
            x,
            max_iterations=-(-evaluations // _CG_ITERATIONS),
            decrease_tolerance=1e-4,
            cg_tolerance=0.05,
            max_cg_iterations=_CG_ITERATIONS,
            on_iteration=lambda *_: on_step(watched.value),
        )
        return checked(run).reason

    def configure(tao: PETSc.TAO) -> None:
        if minimiser == "gradient":
            tao.setPythonContext(_FixedSteps(objective, x))
        elif preconditioned:
            _start_from_preconditioner(tao, objective, x)

    # TAO does not hand its prefix on to the matrix of L-BFGS.
    with prefixed_options("", {} if preconditioned else _LBFGS):
        run = run_tao(
            "python" if minimiser == "gradient" else "lmvm",
            evaluate,
            x,
            max_iterations=limit,
            configure=configure,
            stop=stop,
            on_iteration=lambda *_: on_step(latest),
            petsc_options={"tao_ls_type": "unit"} if minimiser == "gradient" else {},
        )
    return checked(run).reason


def checked(run: Minimisation) -> Minimisation:
    if run.reason is Reason.NOT_FINITE:
        raise SolverError(f"convexification failed: {run.reason}. Check the scan with `femconvex inspect`")
    return run


class _Watched:
    """An objective that keeps its latest value."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self.value = objective, math.nan
        self.linearise, self.hessian_action = objective.linearise, objective.hessian_action
        self.precondition = objective.precondition

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        self.value = self._objective.value_and_gradient(x, gradient)
        return self.value


def _start_from_preconditioner(tao: PETSc.TAO, objective: Objective, x: PETSc.Vec) -> None:
    """L-BFGS's first Hessian is one whose inverse is the preconditioner."""
    system = NewtonSystem(objective)
    first = PETSc.Mat().createPython((x.getSizes(), x.getSizes()), system, comm=x.comm)
    first.setUp()
    tao.setLMVMH0(first)
    first.destroy()
    solver = tao.getLMVMH0KSP()
    solver.setType("preonly")
    solver.getPC().setType("python")
    solver.getPC().setPythonContext(system)


class _FixedSteps:
    """The paper's Algorithm 1: x ← x - ηJ'(x), with J' the gradient in the preconditioner's inner product.

    η is 1/L, with L the largest curvature at the start. It is halved whenever a step raises J.
    """

    def __init__(self, objective: Objective, x: PETSc.Vec) -> None:
        self._objective, self._value = objective, math.inf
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
        self._rate = 1 / curvature
        direction.destroy()
        image.destroy()

    def step(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec, direction: PETSc.Vec) -> None:
        value = tao.getObjectiveValue()
        self._rate, self._value = self._rate / (2 if value > self._value else 1), value
        self._objective.precondition(gradient, direction)
        direction.scale(-self._rate)
