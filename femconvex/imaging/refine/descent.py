"""Fit the parameters of a few parts to the echo, by damped Gauss–Newton in TAO."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.minimise import gauss_newton
from femconvex.convexify.tao import Reason, Stop
from femconvex.imaging.refine.fit import Fit, chi2_unit
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.problem import Problem, spacing_for

logger = logging.getLogger(__name__)

_MOST_EVALUATIONS_A_STEP = 5


class Objective:
    """χ² plus the priors, over the free parameters. Each rank holds them all, and gets the same values."""

    def __init__(self, problem: Problem, parts: Sequence[Part], spacing: float) -> None:
        self.parts, self.patches = tuple(parts), problem.patches(parts, spacing)
        self.waveform, self._effort = problem.waveform(self.patches), problem.effort
        self.start = np.concatenate([part.parameters[part.free] for part in parts])
        precisions, offsets = zip(*(part.prior() for part in parts), strict=True)
        # The priors gain weight with the model's error, which makes the data say less than they seem to.
        self.precision = chi2_unit(
            float(np.linalg.norm(problem.echo.data) ** 2), parts
        ) * scipy.linalg.block_diag(*precisions)
        self._mean = self.start - np.concatenate(offsets)
        self._metric = np.concatenate([part.step_sizes() for part in parts]) ** -2
        self._splits = np.cumsum([part.free.sum() for part in parts])[:-1]
        self._point: NDArray | None = None
        self._stride, self._promise = 1.0, (0.0, 0.0)
        self._evaluations, self._length = 0, 0.0
        self._data_curvature: NDArray | None = None

    def evaluate(self, point: NDArray) -> None:
        """Sets ``parts``, ``chi2``, ``value`` and ``gradient``."""
        if self._point is not None and np.array_equal(point, self._point):
            return
        self._point = point.copy()
        self.parts = tuple(
            a.moved_to(b) for a, b in zip(self.parts, np.split(point, self._splits), strict=True)
        )
        pairs = list(zip(self.parts, self.patches, strict=True))
        self.chi2 = self.waveform.misfit([part.contrast(patch) for part, patch in pairs])
        self.excess = self.chi2 - self.waveform.residual.size
        pull = self.precision @ (point - self._mean)
        self.value = self.chi2 + float(pull @ (point - self._mean))
        self._pullbacks = [part.pullback(patch) for part, patch in pairs]
        by_node = (a.reshape(1, -1) for a in self.waveform.gradient())
        self.gradient = 2 * pull + np.concatenate(
            [f(a)[0] for f, a in zip(self._pullbacks, by_node, strict=True)]
        )

    def curvature(self) -> NDArray:
        """Half the Gauss–Newton Hessian of χ², at the point last evaluated."""
        rows = self.waveform.sensitivities()
        self._data_curvature = self.waveform.hessian(
            [f(a) for f, a in zip(self._pullbacks, rows, strict=True)]
        )
        return self._data_curvature

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        self._evaluations += 1
        if self._evaluations > _MOST_EVALUATIONS_A_STEP:
            raise Stop(Reason.STALLED)
        self.evaluate(x.array_r)
        gradient.array[:] = self.gradient
        return self.value

    def linearise(self, x: PETSc.Vec) -> None:
        """Damp the Hessian until the step is no longer than a stride, which grows while steps do well."""
        self.evaluate(x.array_r)
        before, promised = self._promise
        if promised:
            achieved = (before - self.value) / promised if self._evaluations == 1 else 0.0
            self._stride = min(
                self._length * (2.0 if achieved > 0.6 else 1.0 if achieved > 0.25 else 0.4), 3.0
            )
        self._evaluations = 0
        self._effort.count_factorisation(len(self.start))
        hessian = 2 * (self.curvature() + self.precision)
        damping = 1e-9 * np.trace(hessian / self._metric)
        for _ in range(4):
            self._hessian = hessian + np.diag(damping * self._metric)
            self._factor = scipy.linalg.cho_factor(self._hessian, check_finite=False)
            newton = scipy.linalg.cho_solve(self._factor, self.gradient, check_finite=False)
            self._length = float(np.sqrt(newton @ (self._metric * newton)))
            if self._length <= 1.3 * self._stride:
                break
            # Moré and Sorensen's update.
            rate = (self._metric * newton) @ scipy.linalg.cho_solve(self._factor, self._metric * newton)
            damping += self._length**2 / rate * (self._length / self._stride - 1)
        self._promise = self.value, float(self.gradient @ newton - newton @ hessian @ newton / 2)
        if self._length < self._stride / 2:
            self._length = self._stride / 2

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._hessian @ direction.array_r

    def precondition(self, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = scipy.linalg.cho_solve(self._factor, residual.array_r, check_finite=False)

    def as_fit(self, history: Sequence[float]) -> Fit:
        waveform = self.waveform
        complexity = float(len(self.start))
        if complexity > 60 and (curvature := self._data_curvature) is not None:
            complexity = float(np.trace(np.linalg.solve(curvature + self.precision, curvature)))
        return Fit(
            self.parts,
            self.chi2,
            waveform.residual,
            waveform.echoes,
            waveform.gain,
            complexity,
            waveform.solved,
            tuple(history),
        )


def fit_parts(
    problem: Problem,
    parts: Sequence[Part],
    steps: int,
    fine: bool = False,
    history: Sequence[float] = (),
    abandon: Callable[[Sequence[Part]], bool] = lambda parts: False,
) -> Fit:
    """At most ``steps`` steps from ``parts``. The lattice is laid anew when they outgrow it. Collective."""
    values = list(history)
    limit = len(values) + steps
    while True:
        objective = Objective(problem, parts, spacing_for(parts, fine, problem.echo.k[-1]))
        outgrown = _minimise(problem, objective, limit - len(values), fine, values)
        parts = objective.parts
        logger.debug("%s: excess %.0f after %d steps", parts, objective.excess, len(values) - len(history))
        if not outgrown or len(values) >= limit or abandon(parts) or problem.effort.is_gone():
            return objective.as_fit(values)


def _minimise(problem: Problem, objective: Objective, steps: int, fine: bool, history: list[float]) -> bool:
    """Returns whether it stopped because the parts outgrew their patches."""
    spacing = objective.patches[0].spacing
    objective.evaluate(objective.start)
    values, outgrown = [objective.value], False

    def after_step(number: int, x: PETSc.Vec) -> None:
        nonlocal outgrown
        objective.evaluate(x.array_r)
        history.append(objective.chi2)
        values.append(objective.value)
        problem.tick()
        outgrown = not 0.88 < spacing_for(
            objective.parts, fine, problem.echo.k[-1]
        ) / spacing < 1.4 or not all(
            problem.holds(patch, part) for patch, part in zip(objective.patches, objective.parts, strict=True)
        )
        # A fall that is small beside the noise, or beside what is still unexplained, changes no decision.
        settled = values[-2] - values[-1] < 0.5 + (0.004 if fine else 0.02) * max(objective.excess, 0)
        if outgrown or settled or problem.effort.is_gone():
            raise Stop(Reason.SMALL_DECREASE)

    x = PETSc.Vec().createWithArray(objective.start.copy(), comm=MPI.COMM_SELF)
    try:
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
    return outgrown
