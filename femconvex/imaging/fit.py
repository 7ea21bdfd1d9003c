"""The one fit of stage two: Gauss–Newton on the score, with TAO's bounded trust-region steps."""

import logging
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.tao import Reason, Stop, run_tao
from femconvex.imaging.evidence import Fit, Likelihood, cost_share
from femconvex.imaging.misfit import Misfit
from femconvex.models.bodies import Bodies
from femconvex.models.parametrisation import Parametrisation
from femconvex.waves.model import Detail, Problem
from femconvex.waves.t_matrices import has_t_matrices

logger = logging.getLogger(__name__)

_MOST_STEPS, _MOST_EVALUATIONS_A_STEP = 14, 4
# A fit has settled when a step lowers the score by less than this: in the search, and on fine lattices.
_SETTLED = {False: 2.0, True: 0.4}
# A fit that would need more than this many of its latest step to reach its goal is given up.
_PATIENCE = 8
# In wavelengths, how far a body may leave the region before its fit is given up.
_OUTSIDE = 0.2
_TAO_OPTIONS = {
    "tao_bnk_init_type": "constant",
    "tao_trust0": 1.0,
    "tao_bnk_max_radius": 3.0,
    "tao_bnk_alpha5": 2.0,
    "tao_bnk_ksp_type": "gltr",
    "tao_bnk_pc_type": "none",
    "tao_bnk_ksp_rtol": 1e-7,
    "tao_bnk_ksp_max_it": 200,
}


class Objective:
    """The score over the steps x that the prior of a medium allows. Every rank holds them all.

    It is collective to make, and so are the methods.
    """

    def __init__(
        self, problem: Problem, medium: Parametrisation, error: float, misfit: Misfit | None = None
    ) -> None:
        """``error`` is the forward model's. A ``misfit`` that is given was last evaluated at the medium."""
        self._start = self.medium = medium
        self._problem, self.likelihood = problem, Likelihood(problem.experiments, error)
        self.misfit = misfit or Misfit(problem, medium)
        self.chi2 = misfit.chi2 if misfit else self.misfit.evaluate(medium)
        self.data = self.misfit.linearised(self.likelihood.variance(self.chi2))
        self.prior = medium.prior(self.data)
        problem.work.own += self.prior.work / problem.comm.size
        self.x = self._linearised_at = np.zeros(len(self.prior.mean))

    def value(self, x: NDArray) -> float:
        if not np.array_equal(x, self.x):
            self.x = x.copy()
            self.medium = self._start.moved_to(self._start.parameters + self.prior.directions @ x)
            self.chi2 = self.misfit.evaluate(self.medium)
        return self.likelihood(self.chi2) + self.prior.penalty(x) + self.prior.complexity + self._start.rarity

    def gradient(self) -> NDArray:
        """At the point last evaluated, as is the Hessian."""
        of_data = self.misfit.gradient() / self.likelihood.variance(self.chi2)
        return of_data @ self.prior.directions + self.prior.precision @ (self.x - self.prior.mean)

    def hessian(self) -> NDArray:
        if not np.array_equal(self.x, self._linearised_at):
            self.data, self._linearised_at = (
                self.misfit.linearised(self.likelihood.variance(self.chi2)),
                self.x,
            )
        rows = (self.data.jacobian @ self.prior.directions.astype(self.data.jacobian.dtype)).astype(float)
        return rows.T @ rows + self.prior.precision

    def as_fit(self, history: Sequence[float]) -> Fit:
        misfit, medium = self.misfit, self.medium
        # The complexity of a distributed medium is dear, and belongs to the prior that it was fitted with.
        prior = self.prior if medium.is_distributed else self._start.prior(self.data)
        cost = self.prior.penalty(self.x) + prior.complexity + medium.rarity
        found = misfit.residual, misfit.shares(), misfit.gains, misfit.solved, tuple(history)
        return Fit(self._problem.experiments, medium, self.chi2, cost, *found)


def fit(
    problem: Problem,
    medium: Parametrisation,
    history: Sequence[float] = (),
    rival: Fit | None = None,
    deadline: float = np.inf,
    steps: int = _MOST_STEPS,
    most_error: float = np.inf,
) -> Fit:
    """From ``medium`` until the score settles or will not beat the ``rival``. Collective.

    It also ends when the work is past its ``deadline``.
    """

    def around(medium: Parametrisation, misfit: Misfit | None) -> Objective:
        return Objective(problem, medium, min(medium.error(problem.experiments), most_error), misfit)

    values, objective = list(history), around(medium, None)
    while _descend(problem, objective, values, len(history) + steps, rival, deadline):
        medium, misfit = objective.medium, objective.misfit
        if problem.detail is Detail.COARSE and not has_t_matrices(problem, medium):
            break
        objective = around(medium, misfit if misfit.model.suits(medium) else None)
    found = objective.as_fit(values)
    logger.debug(
        "  %d steps: score %.0f, cost %.0f, excess %.0f of %.0f, %s",
        *(
            len(values) - len(history),
            found.score(found),
            found.cost,
            found.excess,
            found.signal,
            found.medium,
        ),
    )
    return found


def sharpened(problem: Problem, found: Fit) -> Fit:
    """Fitted again, if the residual shows a far smaller error of the model than was allowed for. Collective.

    That allowance keeps the search from needless parts, but it leaves a faint target or a fine detail to
    its prior.
    """
    shown = found.shown_likelihood
    if found.likelihood.least_variance < 1.5 * shown.least_variance:
        return found
    sharper = fit(problem, found.medium, found.history, most_error=shown.error)
    return sharper if sharper.medium.is_passive and sharper.chi2 < found.chi2 else found


def _descend(
    problem: Problem,
    objective: Objective,
    history: list[float],
    limit: int,
    rival: Fit | None,
    deadline: float,
) -> bool:
    """Returns whether it stopped only because the medium needs another discretisation or another prior."""
    prior, values, evaluations, unfinished = objective.prior, [objective.value(objective.x)], 0, False
    share = cost_share(objective.medium, rival.medium) if rival else 1.0
    goal = (
        objective.likelihood(rival.chi2) + share * rival.cost + (1 - share) * prior.complexity
        if rival
        else np.inf
    )
    if len(history) >= limit:
        return False
    accepted = start = np.clip(objective.x, prior.lower, prior.upper)

    def value(tao: PETSc.TAO, x: PETSc.Vec) -> float:
        nonlocal evaluations
        if (evaluations := evaluations + 1) > _MOST_EVALUATIONS_A_STEP:
            raise Stop(Reason.STALLED)
        return objective.value(x.array_r)

    def value_and_gradient(x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        nonlocal accepted
        score = objective.value(x.array_r)
        # TAO asks for this once it has accepted a step. The last step needs no gradient.
        if not np.array_equal(x.array_r, accepted):
            accepted = x.array_r.copy()
            after_step(score)
        gradient.array[:] = objective.gradient()
        return score

    def hessian(tao: PETSc.TAO, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        objective.value(x.array_r)
        matrix.getDenseArray()[:] = objective.hessian()
        matrix.assemble()

    def after_step(score: float) -> None:
        nonlocal evaluations, unfinished
        values.append(score)
        history.append(objective.chi2 / len(problem.experiments.data))
        problem.tick()
        medium, fall, evaluations = objective.medium, values[-2] - values[-1], 0
        strayed = isinstance(medium, Bodies) and not medium.lies_in(problem.experiments.region, _OUTSIDE)
        hopeless = values[-1] - _PATIENCE * fall > goal or strayed or not medium.is_passive
        if hopeless or len(history) >= limit or problem.work.spent() > deadline:
            raise Stop(Reason.MAX_ITERATIONS)
        settled = fall < _SETTLED[problem.fine]
        unfinished = not settled if medium.is_distributed else not objective.misfit.model.suits(medium)
        if settled or unfinished:
            raise Stop(Reason.SMALL_DECREASE)

    x, lower, upper = (
        PETSc.Vec().createWithArray(np.clip(a, PETSc.NINFINITY, PETSc.INFINITY), comm=MPI.COMM_SELF)
        for a in (start, prior.lower, prior.upper)
    )
    matrix = PETSc.Mat().createDense(len(start), comm=MPI.COMM_SELF).setUp()

    def configure(tao: PETSc.TAO) -> None:
        matrix.assemble()
        tao.setObjective(value)
        tao.setHessian(hessian, matrix)
        tao.setVariableBounds(lower, upper)

    try:
        run_tao(
            "bntr",
            value_and_gradient,
            x,
            max_iterations=limit,
            configure=configure,
            petsc_options=_TAO_OPTIONS,
        )
        objective.value(accepted)
    finally:
        for each in (x, lower, upper, matrix):
            each.destroy()
    return unfinished
