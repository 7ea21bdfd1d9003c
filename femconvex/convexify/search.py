"""Choose λ, and get out of false minima, by minimising more than once.

A strong weight convexifies, and a mild one is more accurate on a given mesh. So the search starts at the
paper's λ, polishes under milder ones while that helps, and tries a stronger one on what is still in doubt.
Then come no weight at all, and a continuation in the viscosity. The verdicts say which attempt is best.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.discretisation import Discretisation
from femconvex.convexify.fitting import lift_data
from femconvex.convexify.lift import Lift
from femconvex.convexify.minimisers import GaussNewton, Minimiser
from femconvex.convexify.series_discretisation import discretise
from femconvex.convexify.tao import OPTIONS_PREFIX, Iteration, Minimisation, Options, Reason
from femconvex.convexify.trust import OF_FALSE_MINIMA, Doubt, Judge, Verdict
from femconvex.convexify.weights import Weight, log_weight
from femconvex.errors import SolverError
from femconvex.fem.fields import value_range
from femconvex.fem.options import prefixed_options, require_read
from femconvex.fem.spaces import matching_nodes

logger = logging.getLogger(__name__)

_MILDER = (0.5, 0.1)
_STRONGER = 2.2
"""Twice the paper's λ, and well short of the 3.3 at which rounding hides the far side."""

_GOOD_ENOUGH = 0.01
"""An uncertainty that is not worth another minimisation."""

_CLEARLY_BETTER = 0.8
"""The uncertainty is itself an estimate, so a smaller gain is none."""

_NEGLIGIBLE_TERM = 3e-4
"""As a share of the largest term of a series."""

_RETRY_STEPS = 30
"""Gauss-Newton needs a third of them in the right valley."""


@dataclass(frozen=True)
class Attempt:
    """One minimisation, and what it ended with."""

    weight: Weight
    regularization: float
    run: Minimisation
    dofs: NDArray
    verdict: Verdict
    lift: Lift


class Search:
    """Minimises one problem's functional under weights of one shape, and keeps the `best`. Collective.

    `history` runs through all attempts, and `watch` gets the number and the dofs of each of its steps.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        weight: Weight,
        regularization: float | None,
        minimiser: Minimiser | None,
        watch: Callable[[int, NDArray], None],
        options: Options,
        start: NDArray | None,
    ) -> None:
        self._discretisation, self._weight, self._regularization = discretisation, weight, regularization
        self._minimiser, self._watch, self._options, self._start = minimiser, watch, options, start
        self._judge = Judge(discretisation)
        self._lift = lift_data(discretisation, log_weight(weight, discretisation.geometry))
        self.history: list[Iteration] = []
        self.best = self._attempt(weight, start, minimiser or GaussNewton())
        self._last: Attempt | None = self.best

    def improve(self) -> None:
        """Try other strengths and starts, as far as the verdicts call for them."""
        limited = self._minimiser is not None or "tao_max_it" in self._options
        if limited and self.best.run.reason in (Reason.MAX_ITERATIONS, Reason.LEFT_BALL, Reason.DIVERGED):
            return  # The user's own limit ended it.
        first = self._weight.strength
        if self._in_doubt and self._start is not None:
            self._retry(first, None)
        self._polish(self.best)
        if self._in_doubt:
            self._retry(_MILDER[-1], None)
        if self._in_doubt and self._refit(_STRONGER) and (strong := self._retry(_STRONGER, None)):
            self._polish(self._retry(first, strong.dofs))
        if self._may_be_false and self._refit(0.0):
            self._retry(0.0, None)
        # A stated diffusion may be the small viscosity of a Hamilton-Jacobi equation.
        viscous = self._discretisation.problem.diffusion is not None
        if viscous and self._in_doubt and self._refit(0.0, viscous=True):
            self._retry(0.0, self._by_vanishing_viscosity())
        if self._last is not self.best:
            self.history.append(self.best.run.history[-1])
            self._watch(len(self.history) - 1, self.best.dofs)

    def check_terms(self) -> None:
        """Judge a series anew, beside one with more terms, unless its last term is negligible."""
        discretisation, best = self._discretisation, self.best
        projection, terms = discretisation.problem._projection, discretisation.unscaled(best.dofs)
        if projection is None or not best.run.converged:
            return
        by_terms = abs(terms).reshape(len(terms), discretisation.equation.count, -1)
        last, largest = (value_range(discretisation.comm, each)[1] for each in (by_terms[:, -1], by_terms))
        if last < _NEGLIGIBLE_TERM * largest or (problem := projection.longer()) is None:
            return
        longer = discretise(problem)
        nodes, exponent = (
            matching_nodes(discretisation.space, longer.space),
            log_weight(best.weight, longer.geometry),
        )
        try:
            functional = lift_data(longer, exponent).functional(exponent, self._regularization)
            padded = np.pad(terms[nodes], ((0, 0), (0, longer.block - discretisation.block)))
            x = functional.start_at((padded - longer.unscaled(0 * padded)).ravel())
            GaussNewton(tolerance=1e-3, max_iterations=_RETRY_STEPS)._minimise(functional, x, None, {})
        except SolverError as error:
            logger.debug("The attempt with more terms failed: %s", error)
            return
        self._judge.longer = longer.unscaled(functional.dofs(x))[np.argsort(nodes)]
        own = best.lift.functional(log_weight(best.weight, discretisation.geometry), self._regularization)
        verdict = self._judge.verdict(best.lift, own, own.start_at(best.dofs), converged=True)
        self.best = replace(best, verdict=verdict)

    @property
    def _in_doubt(self) -> bool:
        return bool(set(self.best.verdict.doubts) - {Doubt.NOISE})

    @property
    def _may_be_false(self) -> bool:
        return bool(OF_FALSE_MINIMA & set(self.best.verdict.doubts))

    def _by_vanishing_viscosity(self) -> NDArray | None:
        """The dofs of a start. With a large viscosity the equation is nearly linear."""
        if self._lift.fit is not None:
            return None
        flat, x = np.zeros(len(self._discretisation.geometry.nodes)), self._lift.subspace.vector()
        functional = self._lift.functional(flat, self._regularization)
        for _ in self._discretisation.viscosities():
            # A copy has no Hessian left from the last viscosity.
            GaussNewton(tolerance=1e-2, max_iterations=_RETRY_STEPS)._minimise(
                replace(functional), x, None, {}
            )
        return functional.dofs(x)

    def _polish(self, attempt: Attempt | None) -> None:
        """Continue from an attempt under ever milder weights, while that makes it better."""
        for strength in _MILDER:
            if attempt is None or (self.best.verdict.error < _GOOD_ENOUGH and not self._in_doubt):
                return
            milder = self._retry(strength, attempt.dofs)
            attempt = milder if milder and _is_better(milder, attempt) else None

    def _refit(self, strength: float, *, viscous: bool = False) -> bool:
        """Fit any samples anew under that weight, if their fit may be a false minimum."""
        if self._lift.fit is None:
            return True
        if not (viscous or self._may_be_false):
            return False
        exponent = log_weight(replace(self._weight, strength=strength), self._discretisation.geometry)
        try:
            self._lift = lift_data(self._discretisation, exponent, viscous=viscous)
        except SolverError:
            return False
        return True

    def _retry(self, strength: float, start: NDArray | None) -> Attempt | None:
        minimiser = self._minimiser or GaussNewton(max_iterations=_RETRY_STEPS)
        try:
            self._last = self._attempt(replace(self._weight, strength=strength), start, minimiser)
        except SolverError as error:
            logger.debug("The attempt with λ = %g failed: %s", strength, error)
            self._last = None
            return None
        if _is_better(self._last, self.best):
            self.best = self._last
        return self._last

    def _attempt(self, weight: Weight, start: NDArray | None, minimiser: Minimiser) -> Attempt:
        discretisation = self._discretisation
        PETSc.garbage_cleanup(discretisation.comm)  # The last attempt's matrices.
        functional = self._lift.functional(log_weight(weight, discretisation.geometry), self._regularization)
        x, done = functional.start_at(start), max(len(self.history) - 1, 0)

        def check_options() -> None:
            if not self.history:  # A later attempt may use a solver that is set up already.
                require_read(OPTIONS_PREFIX, self._options, discretisation.comm)

        def watch(step: int, iterate: PETSc.Vec) -> None:
            if step == 1:
                check_options()
            self._watch(done + step, functional.dofs(iterate))

        with prefixed_options(OPTIONS_PREFIX, self._options):
            run = minimiser._minimise(functional, x, watch, {})
            check_options()
        self.history += run.history[1:] if self.history else run.history
        verdict = self._judge.verdict(self._lift, functional, x, converged=run.converged)
        if discretisation.comm.rank == 0:
            logger.info(
                "With λ = %g the uncertainty is %.2g of v's amplitude.", weight.strength, verdict.error
            )
        return Attempt(weight, functional.regularization, run, functional.dofs(x), verdict, self._lift)


def _is_better(new: Attempt, old: Attempt) -> bool:
    if bool(new.verdict.doubts) != bool(old.verdict.doubts):
        return not new.verdict.doubts
    return new.verdict.reach < _CLEARLY_BETTER * old.verdict.reach
