"""Solve a Cauchy problem by minimising its convexified functional."""

import functools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Concatenate

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc

# isort: split
import dolfinx

from femconvex.convexify.discretisation import ROUNDING, Discretisation
from femconvex.convexify.fitting import lift_data
from femconvex.convexify.functional import Functional
from femconvex.convexify.lift import LEAST_LOG_WEIGHT
from femconvex.convexify.minimisers import LBFGS, GaussNewton, GradientDescent, GradientProjection, Minimiser
from femconvex.convexify.problem import CauchyProblem
from femconvex.convexify.search import Attempt, Search
from femconvex.convexify.series_discretisation import discretise
from femconvex.convexify.tao import Iteration, Options, Reason
from femconvex.convexify.trust import Doubt
from femconvex.convexify.weights import Weight, check_weight, default_weight, log_weight
from femconvex.errors import InputError
from femconvex.fem.fields import Field, value_range
from femconvex.fem.parallel import on_every_rank
from femconvex.fem.paraview import write_functions

logger = logging.getLogger(__name__)

_REMEDIES = {
    Reason.MAX_ITERATIONS: "Raise the minimiser's max_iterations, or pass this v as the next start.",
    Reason.STALLED: "Check G with taylor_test, and the weight's strength with probe_convexity.",
    Reason.NOT_FINITE: "G is undefined at an iterate. Shorten the step, or extend G to all v.",
    Reason.LEFT_BALL: "Raise the radius, shorten the step, or use GradientProjection.",
    Reason.DIVERGED: "Shorten the step.",
}


@dataclass(frozen=True)
class Solution:
    """The computed `v`, why the minimiser stopped, its history from the start on, and the λ and ε used.

    `residual` is ‖Δv - G‖ / ‖∇²v‖ in L², with no weight. `uncertainty` is a function of v's shape and unit
    that estimates |v - truth|. `doubts` are the reasons not to trust v, the weightiest first.
    """

    v: dolfinx.fem.Function
    reason: Reason
    history: tuple[Iteration, ...]
    weight: Weight
    regularization: float
    residual: float
    uncertainty: dolfinx.fem.Function | None = None
    doubts: tuple[Doubt, ...] = ()

    @property
    def converged(self) -> bool:
        return self.reason.converged

    @property
    def trusted(self) -> bool:
        """Whether v is within a tenth of its amplitude of the truth everywhere, as far as can be told."""
        return self.converged and self.uncertainty is not None and not self.doubts

    def save(self, path: str | PathLike) -> None:
        """Write v and its uncertainty to one .vtu file, for ParaView. Collective."""
        fields = {"v": self.v, "uncertainty": self.uncertainty}
        write_functions(path, {name: field for name, field in fields.items() if field is not None})


def releases_petsc_objects[**P, T](
    function: Callable[Concatenate[CauchyProblem, P], T],
) -> Callable[Concatenate[CauchyProblem, P], T]:
    """In parallel, petsc4py only queues dropped objects. Free them when the function has returned."""

    @functools.wraps(function)
    def releasing(problem: CauchyProblem, *args: P.args, **kwargs: P.kwargs) -> T:
        result = function(problem, *args, **kwargs)
        PETSc.garbage_cleanup(problem.mesh.comm)
        return result

    return releasing


def build_functional(
    problem: CauchyProblem, weight: Weight | None, regularization: float | None
) -> tuple[Functional, Weight]:
    """J for the problem, with defaults for what is None. Collective."""
    discretisation, weight = _set_up(problem, weight, regularization)
    exponent = log_weight(weight, discretisation.geometry)
    return lift_data(discretisation, exponent).functional(exponent, regularization), weight


def start_dofs(discretisation: Discretisation, start: Field | None) -> NDArray | None:
    """The dofs of the user's start. Collective."""
    if start is None:
        return None
    dofs = discretisation.interpolate(start, "start")
    # If v is a constant, what rounding leaves of the start must not count as its shape.
    largest = value_range(discretisation.comm, np.abs(dofs))[1]
    discretisation.least_size = max(discretisation.least_size, ROUNDING * largest)
    return dofs


@releases_petsc_objects
def solve(
    problem: CauchyProblem,
    *,
    weight: Weight | None = None,
    regularization: float | None = None,
    start: Field | None = None,
    minimiser: Minimiser | None = None,
    on_iteration: Callable[[int, dolfinx.fem.Function], None] | None = None,
    petsc_options: Options | None = None,
) -> Solution:
    """Minimise ∫ μ |Δv - G|² + ε ‖v - v₀‖² in H², over the v that have the problem's data. Collective.

    weight: μ, which is used as given. By default it is planar, or radial if Γ closes on itself, and λ is
        chosen: other strengths and starts are tried until the answer is certain, or none is left.
    regularization: ε. By default 10⁻⁶ of the least weight, or chosen from the noise of Samples.
    start: any field. It is moved to the nearest function that has the data. By default the lift v₀.
    minimiser: GaussNewton() by default.
    on_iteration: called on every rank with the step's number and v after it.
    petsc_options: TAO's options, without the prefix `femconvex_` that they have in PETSc's database.
        One that no solver reads is an InputError.

    An answer that is not `trusted` is returned all the same, with a warning that names the cause.
    """
    if not isinstance(minimiser, GaussNewton | LBFGS | GradientDescent | GradientProjection | None):
        raise InputError(f"minimiser must be an object such as femconvex.LBFGS(), not {minimiser!r}.")
    discretisation, first = _set_up(problem, weight, regularization)
    comm = discretisation.comm
    if (least := value_range(comm, log_weight(first, discretisation.geometry))[0]) < LEAST_LOG_WEIGHT:
        _warn(
            comm,
            f"The weight falls to exp({least:.0f}), below rounding, so the equation is not enforced far from "
            "Γ. Lower its strength if v is wanted there.",
        )

    def watch(step: int, dofs: NDArray) -> None:
        if on_iteration is not None:
            v = discretisation.to_function(dofs)
            on_every_rank(comm, lambda: on_iteration(step, v))

    dofs = start_dofs(discretisation, start)
    search = Search(discretisation, first, regularization, minimiser, watch, petsc_options or {}, dofs)
    if weight is None:
        search.improve()
    search.check_terms()
    best = search.best
    _report(comm, best, len(search.history) - 1)
    return Solution(
        discretisation.to_function(best.dofs),
        best.run.reason,
        tuple(search.history),
        best.weight,
        best.regularization,
        best.verdict.residual,
        best.verdict.uncertainty,
        best.verdict.doubts,
    )


def _set_up(
    problem: CauchyProblem, weight: Weight | None, regularization: float | None
) -> tuple[Discretisation, Weight]:
    if regularization is not None and not 0 <= regularization < math.inf:
        raise InputError(f"regularization must be finite and not negative, not {regularization}.")
    discretisation = discretise(problem)
    weight = default_weight(discretisation.geometry) if weight is None else weight
    check_weight(weight, discretisation.geometry)
    return discretisation, weight


def _report(comm: MPI.Comm, attempt: Attempt, steps: int) -> None:
    reason, verdict = attempt.run.reason, attempt.verdict
    if not reason.converged:
        _warn(comm, f"Not converged after {steps} steps: {reason}. {_REMEDIES[reason]}")
    if verdict.doubts:
        _warn(
            comm,
            f"Not trusted: {'; also, '.join(verdict.doubts)}. The uncertainty reaches {verdict.error:.0%} of "
            f"v's amplitude, and the relative residual is {verdict.residual:.2g}.",
        )


def _warn(comm: MPI.Comm, message: str) -> None:
    if comm.rank == 0:
        logger.warning("%s", message)
