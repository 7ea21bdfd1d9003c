"""Run a PETSc/TAO minimiser, and record why and how it stopped."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from petsc4py import PETSc

from femconvex.errors import InputError
from femconvex.fem.options import held_options, prefixed_options, require_read

logger = logging.getLogger(__name__)

OPTIONS_PREFIX = "femconvex_"

_FAMILIES = ("tao_nls_", "tao_lmvm_", "tao_bnk_", "tao_ls_armijo_", "multigrid_", "factor_")
"""Each is for one kind of solver. PETSc's database serves the whole program, so a later one may read it."""

type Options = Mapping[str, Any]
type OnIteration = Callable[[int, PETSc.Vec], None]


class Reason(StrEnum):
    """Why a minimiser stopped."""

    SMALL_DECREASE = "the functional stopped decreasing"
    SMALL_GRADIENT = "the gradient vanished"
    SMALL_STEP = "the step fell below the tolerance"
    TARGET_REACHED = "the functional reached its target"
    MAX_ITERATIONS = "the limit on iterations was reached"
    STALLED = "no step along the search direction lowered the functional enough"
    NOT_FINITE = "the functional or its gradient is NaN or infinite"
    LEFT_BALL = "an iterate left the ball B(M)"
    DIVERGED = "the functional grew, so the fixed step is too long"

    @property
    def converged(self) -> bool:
        return self.name.startswith(("SMALL", "TARGET"))


@dataclass(frozen=True)
class Iteration:
    """The state after a step. `inner_iterations` counts the Krylov iterations that the step took."""

    value: float
    gradient_norm: float
    inner_iterations: int


@dataclass(frozen=True)
class Minimisation:
    """How a minimisation went. `history[0]` is the start, and `history[n]` follows step n."""

    reason: Reason
    history: tuple[Iteration, ...]

    @property
    def converged(self) -> bool:
        return self.reason.converged


_TAO = PETSc.TAO.ConvergedReason
_REASONS = {
    _TAO.CONVERGED_GATOL: Reason.SMALL_GRADIENT,
    _TAO.CONVERGED_GRTOL: Reason.SMALL_GRADIENT,
    _TAO.CONVERGED_GTTOL: Reason.SMALL_GRADIENT,
    _TAO.CONVERGED_STEPTOL: Reason.SMALL_STEP,
    _TAO.CONVERGED_MINF: Reason.TARGET_REACHED,
    _TAO.DIVERGED_MAXITS: Reason.MAX_ITERATIONS,
    _TAO.DIVERGED_MAXFCN: Reason.MAX_ITERATIONS,
    _TAO.DIVERGED_NAN: Reason.NOT_FINITE,
    _TAO.DIVERGED_LS_FAILURE: Reason.STALLED,
    _TAO.DIVERGED_TR_REDUCTION: Reason.STALLED,
}


class Stop(Exception):
    """Raised in any callback, on every rank, to end the minimisation at the last iterate."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


def run_tao(
    kind: str,
    value_and_gradient: Callable[[PETSc.Vec, PETSc.Vec], float],
    x: PETSc.Vec,
    *,
    max_iterations: int,
    configure: Callable[[PETSc.TAO], None] | None = None,
    stop: Callable[[Sequence[Iteration]], Reason | None] | None = None,
    on_iteration: OnIteration | None = None,
    petsc_options: Options | None = None,
) -> Minimisation:
    """Minimise by the TAO solver `kind`. Collective.

    `x` is the start, and always holds the last accepted iterate. `configure` adds a Hessian, bounds and
    the like. After each step come `on_iteration(step, x)`, then `stop(history)`, which may name a reason
    to end. TAO's gradient tolerances are zero unless set. `petsc_options` have no prefix, and yield to
    `-femconvex_...` options in PETSc's database. A callback's exception comes out as itself, and so
    does an InputError after the first step, if the database has an option that no solver can read.
    """
    history: list[Iteration] = []
    reasons: list[Reason] = []
    given = held_options(OPTIONS_PREFIX)

    def evaluate(tao: PETSc.TAO, point: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value = value_and_gradient(point, gradient)
        if not history and not math.isfinite(value + gradient.norm()):
            history.append(Iteration(value, math.nan, 0))
            raise Stop(Reason.NOT_FINITE)
        return value

    def check_database(tao: PETSc.TAO) -> None:
        others = tuple(family for family in _FAMILIES if family != f"tao_{tao.getType()}_")
        names = [name for name in given if not name.startswith(others)]
        require_read(OPTIONS_PREFIX, names, x.comm.tompi4py())

    def record(tao: PETSc.TAO) -> None:
        step, value, gradient_norm, _, _, reason = tao.getSolutionStatus()
        if history and (step < len(history) or reason == _TAO.DIVERGED_LS_FAILURE):
            return  # A rejected step.
        solver = tao.getKSP()
        inner = solver.getIterationNumber() if history and solver else 0
        history.append(Iteration(value, gradient_norm, inner))
        logger.debug("%s step %d: value %.8e, gradient %.2e", kind, step, value, gradient_norm)
        iterate.copy(x)
        if not max_iterations:
            raise Stop(Reason.MAX_ITERATIONS)
        if len(history) == 2:
            check_database(tao)
        if len(history) > 1:
            if on_iteration is not None:
                on_iteration(len(history) - 1, x)
            if stop is not None and (verdict := stop(history)) is not None:
                reasons.append(verdict)
                tao.setConvergedReason(_TAO.CONVERGED_USER)

    # An exception leaves TAO's vectors locked, so it gets a copy.
    iterate = x.copy()
    tao = PETSc.TAO().create(x.comm)
    try:
        tao.setOptionsPrefix(OPTIONS_PREFIX)
        tao.setType(kind)
        tao.setSolution(iterate)
        tao.setObjectiveGradient(evaluate)
        tao.setTolerances(gatol=0.0, grtol=0.0, gttol=0.0)
        tao.setMaximumIterations(max(max_iterations, 1))  # TAO refuses 0.
        tao.setMaximumFunctionEvaluations(2**31 - 1)
        tao.setMonitor(record)
        if configure is not None:
            configure(tao)
        with prefixed_options(OPTIONS_PREFIX, petsc_options or {}):
            _read_options(tao)
            try:
                tao.solve()
                reason = reasons[0] if reasons else _REASONS[tao.getConvergedReason()]
            except (Stop, PETSc.Error) as error:
                reason = _reason_or_raise(error)
                # TAO was stopped short of its viewers.
                tao.viewFromOptions("-tao_view")
                x.viewFromOptions("-tao_view_solution", tao)
    finally:
        tao.destroy()
        iterate.destroy()
    return Minimisation(reason, tuple(history))


def _read_options(tao: PETSc.TAO) -> None:
    try:
        tao.setFromOptions()
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise InputError(f"PETSc refuses an option of the minimiser: {cause}") from None


def _reason_or_raise(error: BaseException) -> Reason:
    """Undo petsc4py's wrapping of a callback's exception, and raise it unless it is a Stop."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    if not isinstance(error, Stop):
        raise error from error.__cause__
    # A kept traceback would keep the callers' matrices alive.
    error.__traceback__ = None
    return error.reason
