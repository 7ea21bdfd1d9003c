"""The paper's Algorithm 1: gradient descent with a fixed step, run by TAO."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from petsc4py import PETSc

from femconvex.convexify.tao import Iteration, Minimisation, OnIteration, Options, Reason, Stop, run_tao


@dataclass
class FixedSteps:
    """x ← x - ηJ'(x), where J' is the gradient of J in some inner product.

    Attributes:
        riesz: Writes that gradient, given J's derivative.
        rate: η.
        halving: Whether η is halved whenever a step raises J.
        constrain: May change a step from x in place, before it is taken.
    """

    value_and_gradient: Callable[[PETSc.Vec, PETSc.Vec], float]
    riesz: Callable[[PETSc.Vec, PETSc.Vec], object]
    rate: float
    halving: bool = False
    constrain: Callable[[PETSc.Vec, PETSc.Vec], None] | None = None
    _value: float = math.inf

    def run(
        self,
        x: PETSc.Vec,
        max_iterations: int,
        stop: Callable[[Sequence[Iteration]], Reason | None],
        watch: OnIteration | None,
        options: Options | None = None,
    ) -> Minimisation:
        """Minimise from `x`, in place. Collective."""
        return run_tao(
            "python",
            self._evaluate,
            x,
            max_iterations=max_iterations,
            configure=lambda tao: tao.setPythonContext(self),
            stop=stop,
            on_iteration=watch,
            petsc_options={"tao_ls_type": "unit", **(options or {})},
        )

    def step(self, tao: PETSc.TAO, x: PETSc.Vec, derivative: PETSc.Vec, direction: PETSc.Vec) -> None:
        """TAO's Python solver type calls this, and follows the direction with a unit step."""
        previous, self._value = self._value, tao.getObjectiveValue()
        if self.halving and self._value > previous:
            self.rate /= 2
        self.riesz(derivative, direction)
        direction.scale(-self.rate)
        if self.constrain is not None:
            self.constrain(x, direction)

    def _evaluate(self, x: PETSc.Vec, derivative: PETSc.Vec) -> float:
        value = self.value_and_gradient(x, derivative)
        if not math.isfinite(value + derivative.norm()):
            raise Stop(Reason.NOT_FINITE)
        return value
