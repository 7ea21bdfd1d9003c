"""Stage two: fit c to the samples by Gauss-Newton, with a prior and a noise level chosen from the data."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.coefficient.misfit import Misfit, Quadratic, State
from femconvex.convexify.coefficient.prior import Choice, Posterior, Prior, most_probable
from femconvex.convexify.coefficient.splines import Splines
from femconvex.convexify.minimise import gauss_newton
from femconvex.errors import SolverError

logger = logging.getLogger(__name__)

_MOST_STEPS, _MOST_HALVINGS, _MOST_NEWTON_STEPS = 20, 5, 12
# A step that is to lower χ² by so much may be wrong by as much as the noise. Longer ones are held back.
_LINEAR_FALL = 300.0
# Another prior is taken only if its evidence is greater by this logarithm, so that the fit settles.
_CLEARLY_LIKELIER = 2.0
# Noise that is not given may be this share of its first guess.
_LEAST_SHARE_OF_GUESS = 1e-3


class Fit:
    """The fit so far. The methods are collective.

    Attributes:
        data: The last linearisation.
        variance: That of the noise which the residual shows, over what `data` assumes.
    """

    def __init__(self, misfit: Misfit, splines: Splines, limits: NDArray, start: State) -> None:
        self.misfit, self._splines, self._limits, self.state = misfit, splines, limits, start
        self.prior: Prior | None = None
        self.variance, self.steps, self.converged = 1.0, 0, False

    def run(self, tolerance: float) -> None:
        """Until the χ² of a step itself is less than that."""
        self.converged = False
        while not self.converged and self.steps < _MOST_STEPS:
            self.steps += 1
            self.misfit.sensors.noise *= np.sqrt(self.variance)
            self._linearise()
            level = self._splines.background(self.state.weights)
            self.choice = Choice(self._splines, self.data, level, self._noise_left)
            self.variance = self._noise_shown()
            fall = self._aim(self.variance)[2]
            noise = self.variance * max(fall / _LINEAR_FALL, 1.0)
            self.prior, target, _ = self._aim(noise)
            before = self.state
            self.state = _line_search(self, self.prior, noise, target)
            if self.misfit.sensors.model.comm.rank == 0:
                logger.info(
                    "Step %d: χ² %.4g to %.4g for %.0f, with %.3g of the stated noise.",
                    *(self.steps, before.chi2, self.state.chi2, self.data.freedom, self.noise),
                )
            self.converged = fall < tolerance and 0.5 < self.variance < 2
            if self.state is before and not self.converged:
                self.converged = fall < max(tolerance, 0.01 * self.data.freedom)
                return

    @cached_property
    def answer(self) -> NDArray:
        """c's weights, averaged over the priors. To be read once the fit has ended."""
        if not self.converged:
            return self.state.weights
        return self.choice.mean(self.variance, self._limits).reshape(self.state.weights.shape)

    @property
    def noise(self) -> float:
        """The standard deviation of the noise that the residual shows, over the stated one."""
        return float(self.misfit.sensors.noise * np.sqrt(self.variance))

    def _linearise(self) -> None:
        """At a state that solves the equation, which Newton's method may have to find first."""
        for _ in range(_MOST_NEWTON_STEPS):
            self.data: Quadratic = self.misfit.linearised(self.state)
            solved = self.misfit.at(self.state.weights, self.state)
            if np.isfinite(solved.chi2):
                self.state = solved
                return
            self.state = self.misfit.stepped(self.state, 0.5)
        raise SolverError("Newton's method finds no solution of the equation near the convexified one.")

    @property
    def _least_noise(self) -> float:
        sensors = self.misfit.sensors
        return ((1.0 if sensors.data.noise_is_given else _LEAST_SHARE_OF_GUESS) / sensors.noise) ** 2

    @property
    def _noise_left(self) -> float:
        """The variance of what no c could explain."""
        return max(self.data.rest / max(self.data.freedom - len(self.data.data), 1.0), self._least_noise)

    def _noise_shown(self) -> float:
        variance, least = self._noise_left, self._least_noise
        for _ in range(3):
            posterior, size = self.choice.best(variance)
            variance = max(posterior.noise_shown(size, variance), least)
        return variance

    def _aim(self, noise: float) -> tuple[Prior, NDArray, float]:
        """The prior for that noise, the weights that it then gives, and the fall that they promise."""
        posterior, size = self.choice.best(noise)
        prior, weights = replace(posterior.prior, variance=size), self.state.weights
        if self.prior is not None:
            kept = Posterior(self.prior, self.data).surprise(self.prior.variance, noise)
            prior = self.prior if kept < posterior.surprise(size, noise) + _CLEARLY_LIKELIER else prior
        target = most_probable(prior, self.data, noise, self._limits)
        # Only the data's share counts: the linearisation can be wrong about nothing else.
        return prior, target, float(np.sum((self.data.matrix @ (target - weights.ravel())) ** 2) / noise)


@dataclass
class _Step:
    """χ²/`noise` plus the penalty, as an `Objective` whose Newton step ends at the `target`."""

    fit: Fit
    prior: Prior
    noise: float
    target: NDArray
    tried: list[State]

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        start, data, prior, weights = self.fit.state, self.fit.data, self.prior, x.array_r.copy()
        moved = not np.array_equal(weights, start.weights.ravel())
        self.tried.append(self.fit.misfit.at(weights.reshape(start.weights.shape), start) if moved else start)
        # The line search takes the slope at its start alone, where the linearisation is exact.
        of_prior = np.linalg.solve(prior.root.T, prior.whitened(weights - prior.mean))
        gradient.array[:] = 2 * (of_prior - (data.data - data.matrix @ weights) @ data.matrix / self.noise)
        return self.tried[-1].chi2 / self.noise + prior.penalty(weights)

    def linearise(self, x: PETSc.Vec) -> None:
        """The fit has done that."""

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        matrix, root = self.fit.data.matrix, self.prior.root
        of_prior = np.linalg.solve(root.T, self.prior.whitened(direction.array_r))
        out.array[:] = 2 * (of_prior + matrix @ direction.array_r @ matrix / self.noise)

    def precondition(self, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.fit.state.weights.ravel() - self.target


def _line_search(fit: Fit, prior: Prior, noise: float, target: NDArray) -> State:
    """The state after one step of TAO's, which all ranks take alike, or the same object if none helps."""
    step = _Step(fit, prior, noise, target, [])
    x = PETSc.Vec().createWithArray(fit.state.weights.ravel().copy(), comm=MPI.COMM_SELF)
    options = {
        "tao_nls_ksp_type": "preonly",
        "tao_nls_ksp_norm_type": "none",
        "tao_ls_max_funcs": _MOST_HALVINGS,
    }
    gauss_newton(
        step,
        x,
        max_iterations=1,
        decrease_tolerance=0.0,
        cg_tolerance=1e-6,
        max_cg_iterations=1,
        petsc_options=options,
    )
    return next(each for each in step.tried if np.array_equal(each.weights.ravel(), x.array_r))
