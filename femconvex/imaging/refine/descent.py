"""Fit the parameters of a few parts to the data, by damped Gauss–Newton in TAO."""

import logging
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.minimise import gauss_newton
from femconvex.convexify.tao import Reason, Stop
from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.expansion import expands
from femconvex.imaging.refine.fit import Fit, chi2_unit
from femconvex.imaging.refine.limits import Limits
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.problem import Detail, Problem
from femconvex.imaging.refine.waveform import Waveform

logger = logging.getLogger(__name__)

_MOST_EVALUATIONS_A_STEP = 5
# A fit that would need more than this many of its latest step to reach its goal is given up.
_PATIENCE = 8
_WARM_UP = 3
# What a fit leaves of the data lies in about this many directions, if it is far from them or near.
_FAR_DIRECTIONS, _NEAR_DIRECTIONS = 200, 50


class Objective:
    """χ² plus the priors, over the free parameters. Each rank holds them all, and gets the same values."""

    def __init__(
        self, problem: Problem, parts: Sequence[Part], stride: float = 1.0, limits: Limits | None = None
    ) -> None:
        self.parts, self.waveform, self._problem = tuple(parts), Waveform(problem, parts), problem
        self.start = np.concatenate([part.parameters[part.free] for part in parts])
        precisions, means, steps = zip(*(part.prior() for part in parts), strict=True)
        # The priors gain weight with the errors, which make the data say less than they seem to.
        self.unit = chi2_unit(problem.experiments, parts)
        self.precision = self.unit * scipy.linalg.block_diag(*precisions)
        self._mean, self._metric = np.concatenate(means), np.concatenate(steps) ** -2
        self._splits = np.cumsum([part.free.sum() for part in parts])[:-1]
        self._limits = limits
        self._point: NDArray | None = None
        self._gradient: NDArray | None = None
        self.stride, self._promise = stride, (np.inf, 0.0)
        self._evaluations, self._length, self.slack = 0, 0.0, 1.0

    def evaluate(self, point: NDArray) -> None:
        """Sets ``parts``, ``chi2`` and ``value``."""
        if self._point is not None and np.array_equal(point, self._point):
            return
        self._point = point.copy()
        self.parts = tuple(
            a.moved_to(b) for a, b in zip(self.parts, np.split(point, self._splits), strict=True)
        )
        self.chi2 = self.waveform.misfit(self.parts)
        self._add_priors()

    def _add_priors(self) -> None:
        offset = self._point - self._mean
        self._pull = self.precision @ offset
        self.value, self._gradient = self.chi2 + float(self._pull @ offset), None

    @property
    def gradient(self) -> NDArray:
        if self._gradient is None:
            self._gradient = 2 * self._pull + self.waveform.gradient()
        return self._gradient

    def curvature(self) -> NDArray:
        """Half the Gauss–Newton Hessian of χ², at the point last evaluated."""
        return self.waveform.hessian()

    def weigh_priors(self) -> None:
        """Far from the data they weigh more, which keeps a part from mimicking what the model lacks.

        In the last fits they weigh less, if the errors turn out smaller than was allowed for.
        """
        excess = max(self.chi2 - self._problem.experiments.noise, 0.0)
        least = min((0.5 + excess / _NEAR_DIRECTIONS) / self.unit, 1.0) if self._problem.fine else 1.0
        self.slack = max(excess / _FAR_DIRECTIONS / self.unit, least)
        self.precision = self.slack * self.precision
        self._add_priors()

    def has_outgrown(self) -> bool:
        """Whether the parts need another solver, or the priors another weight."""
        excess = self.chi2 - self._problem.experiments.noise
        return not self.waveform.solver.suits(self.parts) or (
            self.slack > 2 and excess < self.slack * self.unit * _FAR_DIRECTIONS / 4
        )

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        self._evaluations += 1
        if self._evaluations > _MOST_EVALUATIONS_A_STEP:
            raise Stop(Reason.STALLED)
        self.evaluate(x.array_r)
        # The line search turns down a step that raises the value, whatever the gradient.
        if self.value <= self._promise[0]:
            gradient.array[:] = self.gradient
        return self.value

    def linearise(self, x: PETSc.Vec) -> None:
        """Damp the Hessian until the step is no longer than a stride, which grows while steps do well."""
        self.evaluate(x.array_r)
        before, promised = self._promise
        if promised:
            achieved = (before - self.value) / promised if self._evaluations == 1 else 0.0
            self.stride = min(
                self._length * (2.0 if achieved > 0.6 else 1.0 if achieved > 0.25 else 0.4), 3.0
            )
        self._evaluations = 0
        hessian = 2 * (self.curvature() + self.precision)
        damping = 1e-9 * np.trace(hessian / self._metric) + 1e-12
        for _ in range(4):
            self._hessian = hessian + np.diag(damping * self._metric)
            self._factor = scipy.linalg.cho_factor(self._hessian, check_finite=False)
            newton = scipy.linalg.cho_solve(self._factor, self.gradient, check_finite=False)
            self._length = float(np.sqrt(newton @ (self._metric * newton)))
            if self._length <= 1.3 * self.stride:
                break
            # Moré and Sorensen's update.
            rate = (self._metric * newton) @ scipy.linalg.cho_solve(self._factor, self._metric * newton)
            damping += self._length**2 / rate * (self._length / self.stride - 1)
        if self._limits:
            self._hessian = self._limits.stiffened(self._hessian, x.array_r, self.gradient)
            self._factor = scipy.linalg.cho_factor(self._hessian, check_finite=False)
            newton = scipy.linalg.cho_solve(self._factor, self.gradient, check_finite=False)
        self._promise = self.value, float(self.gradient @ newton - newton @ hessian @ newton / 2)
        self._length = max(self._length, self.stride / 2)

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._hessian @ direction.array_r

    def precondition(self, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = scipy.linalg.cho_solve(self._factor, residual.array_r, check_finite=False)

    def as_fit(self, history: Sequence[float]) -> Fit:
        waveform = self.waveform
        return Fit(
            self._problem.experiments,
            self.parts,
            self.chi2,
            waveform.residual,
            waveform.shares(),
            waveform.gains,
            waveform.solved,
            tuple(history),
        )


def fit_parts(
    problem: Problem,
    parts: Sequence[Part],
    steps: int,
    history: Sequence[float] = (),
    goal: float = np.inf,
) -> Fit:
    """At most ``steps`` steps from ``parts``, and fewer if χ² will not reach ``goal``. Collective."""
    if not parts:
        return Fit.empty(problem.experiments)
    values, stride = list(history), 1.0
    limit, limits = len(values) + steps, Limits(parts, problem.detail is Detail.SKETCH)
    while True:
        objective = Objective(problem, parts, stride, limits)
        unfinished = _minimise(problem, objective, limit - len(values), values, goal)
        parts, stride = objective.parts, objective.stride
        if not unfinished or len(values) >= limit:
            fit = objective.as_fit(values)
            logger.debug(
                "  excess %.0f of %.0f after %d steps: %s",
                fit.excess,
                fit.signal,
                len(values) - len(history),
                parts,
            )
            return fit


def _minimise(problem: Problem, objective: Objective, steps: int, history: list[float], goal: float) -> bool:
    """Returns whether it stopped only because the lattices must be laid anew."""
    objective.evaluate(objective.start)
    if all(isinstance(a, Body) for a in objective.parts):
        objective.weigh_priors()
    values, unfinished, experiments = [objective.value], False, problem.experiments

    def after_step(number: int, x: PETSc.Vec) -> None:
        nonlocal unfinished
        objective.evaluate(x.array_r)
        history.append(objective.chi2 / len(experiments.data))
        values.append(objective.value)
        problem.tick()
        fall, excess = values[-2] - values[-1], max(objective.chi2 - experiments.noise, 0)
        # A fall that is small beside the noise, or beside what is still unexplained, changes no decision.
        settled = fall < (
            0.4 * objective.unit + 0.003 * excess if problem.fine else 4 * objective.unit + 0.015 * excess
        )
        # New corners have no direction to turn in until they have grown a little.
        warming = number <= _WARM_UP and any(
            isinstance(a, Body) and a.is_nearly_round for a in objective.parts
        )
        hopeless = objective.chi2 - _PATIENCE * fall > goal and not warming
        strayed = any(a.mimics_metal or not experiments.region.holds(a.middle, 0.2) for a in objective.parts)
        strayed |= problem.detail is Detail.SKETCH and not expands(problem, objective.parts)
        if hopeless or strayed or problem.effort.is_overdue():
            raise Stop(Reason.SMALL_DECREASE)
        unfinished = objective.has_outgrown()
        if (settled and not warming) or unfinished:
            raise Stop(Reason.SMALL_DECREASE)

    x = PETSc.Vec().createWithArray(objective.start.copy(), comm=MPI.COMM_SELF)
    try:
        if steps:
            gauss_newton(
                objective,
                x,
                max_iterations=steps,
                decrease_tolerance=0.0,
                cg_tolerance=1e-6,
                max_cg_iterations=2,
                on_iteration=after_step,
            )
        objective.evaluate(x.array_r)
    finally:
        x.destroy()
    return unfinished
