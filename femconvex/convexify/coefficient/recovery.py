"""Recover c: convexify from no first guess, fit the samples from there, and judge by the posterior."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc

# isort: split
import dolfinx

from femconvex.convexify.coefficient import verdict
from femconvex.convexify.coefficient.data import MOST_TERMS, Data, read, real_parts
from femconvex.convexify.coefficient.equation import Equation
from femconvex.convexify.coefficient.fit import Fit
from femconvex.convexify.coefficient.galerkin import Galerkin
from femconvex.convexify.coefficient.history import History, as_function
from femconvex.convexify.coefficient.misfit import Misfit
from femconvex.convexify.coefficient.problem import CoefficientProblem, gamma_of, limits_of
from femconvex.convexify.coefficient.splines import Splines, interpolated
from femconvex.convexify.coefficient.system import Start, System
from femconvex.convexify.coefficient.terms import Terms
from femconvex.convexify.trust import OF_FALSE_MINIMA, Doubt
from femconvex.convexify.weights import Weight, WeightGeometry, check_weight, default_weight, log_weight
from femconvex.errors import InputError, SolverError
from femconvex.fem import spaces
from femconvex.fem.direct import whole
from femconvex.fem.fields import Field
from femconvex.fem.paraview import write_functions

logger = logging.getLogger(__name__)

# v changes faster in t inside than where it is sampled, so the fit has more terms than the data show.
_SPARE_TERMS, _LEAST_TERMS = 3, 4
# The share of J that a step may still gain: under a weight that another follows, and under the last.
_TOLERANCES = (3e-3, 1e-5)
# What a step may still promise to gain in χ²: before the mesh's error is measured, and at the end.
_ROUGHLY, _FINALLY = 100.0, 1.0


@dataclass(frozen=True)
class Recovery:
    """The coefficient `c`, its `uncertainty` as a 95 % half-width, and the `doubts`, the weightiest first.

    Attributes:
        misfit: The root mean square of the samples' residuals, over their noise. A right fit has 1.
        convexified: c as the convexification gave it, before the fit to the samples.
        terms: The number of terms of the Fourier-coefficient system.
        weight: The Carleman weight that it had.
        at: Gives the fitted v at one t. Collective.
    """

    c: dolfinx.fem.Function
    uncertainty: dolfinx.fem.Function
    doubts: tuple[Doubt, ...]
    misfit: float
    convexified: dolfinx.fem.Function
    terms: int
    weight: Weight
    at: Callable[[float], dolfinx.fem.Function] = field(repr=False)

    @property
    def trusted(self) -> bool:
        """Whether c is within a tenth of the truth in L², as far as can be told."""
        return not self.doubts

    def save(self, path: str | PathLike) -> None:
        """Write c, its uncertainty and the convexified c to one .vtu file, for ParaView. Collective."""
        write_functions(path, {"c": self.c, "uncertainty": self.uncertainty, "convexified": self.convexified})


class Stages:
    """One problem, ready for both stages. All methods are collective."""

    def __init__(self, problem: CoefficientProblem, terms: int | None = None) -> None:
        mesh, self.problem = problem.mesh, problem
        self.splines = Splines(problem)
        equation = Equation(
            problem, spaces.h2_space(mesh, (2,) * problem.complex_valued), self.splines.function
        )
        if not equation.takes_c:
            raise InputError(
                "G does not depend on c, so there is nothing to recover. For v alone, use Reduction."
            )
        self._order, self.data = equation.order, read(problem, equation.free_facets)
        self._count = terms or max(self.data.terms, _LEAST_TERMS + self._order)
        if self._count <= self._order:
            raise InputError(f"terms must be above the equation's order in t, which is {self._order}.")
        self._spare = _SPARE_TERMS * (terms is None)
        self.geometry = WeightGeometry(mesh, gamma_of(problem))
        # Samples that are hardly more than their terms, or not smooth in t, are taken as they are.
        compress = not self._order and self._count < min(0.8 * len(np.unique(self.data.t)), MOST_TERMS)
        data = self.data.smoothed(self._count) if compress else self.data
        self.system = System(equation, self.splines, self.geometry, data, self._terms(data, self._count))
        self._limits = np.tile(
            np.c_[limits_of(problem), [-np.inf, np.inf]][:, : self.splines.parts], len(self.splines)
        )
        self.background = self._background()
        self._models = [
            Galerkin(problem, self.splines.function, degree, 1 / spaces.half_width(mesh), self.data.origin)
            for degree in (2, 3)
        ]

    def convexify(self, weights: Sequence[Weight], start: Start = (None, None)) -> tuple[Start, float]:
        """Stage one, under each weight in turn: the field on the system's space with c's weights, and J."""
        for weight in weights:
            *start, run = self.system.minimise(
                log_weight(weight, self.geometry), self.background, start, _TOLERANCES[weight is weights[-1]]
            )
            if self.geometry.comm.rank == 0:
                logger.info(
                    "With λ = %g and %d terms, J = %.6g after %d steps: %s.",
                    *(
                        weight.strength,
                        len(self.system.terms),
                        run.history[-1].value,
                        len(run.history) - 1,
                        run.reason,
                    ),
                )
        return start, run.history[-1].value

    def start_at(self, c: Field | None, v: Callable[[NDArray, float], Any] | None) -> Start:
        return None if v is None else self._field_of(v), None if c is None else self.splines.nearest(
            c, "start"
        )

    def fit(self, fields: list[NDArray], weights: NDArray) -> Fit:
        """Stage two, from that start."""
        (model, finer), terms = self._models, self._terms(self.data, self._count + self._spare)
        misfit = Misfit(model, self.splines, self.data, terms)
        fields = [model.taking(self.system.space, each) for each in terms.taking(self.system.terms, fields)]
        inside = np.clip(weights.ravel(), *self._limits).reshape(weights.shape)
        fit = Fit(misfit, self.splines, self._limits, misfit.start(inside, fields))
        fit.run(_ROUGHLY)
        misfit.correct(fit.state, finer, self._terms(self.data, self._count + self._spare + _SPARE_TERMS))
        fit.run(_FINALLY)
        return fit

    def function(self, weights: NDArray, name: str) -> dolfinx.fem.Function:
        return as_function(self.splines.space, self.splines.at_nodes @ weights, name)

    def _terms(self, data: Data, count: int) -> Terms:
        if self._order:
            return Terms.coupled(data.interval, data.t, count, self._order)
        return Terms.separate(data.interval, data.t)

    def _background(self) -> NDArray:
        """The weights of the first likely constant c that is within the bounds and G's domain."""
        lower, upper = limits_of(self.problem)
        known = [] if self.problem.background is None else [self.problem.background]
        for level in (*known, 0.0, 1.0, lower + 1, upper - 1, (lower + upper) / 2):
            weights = np.tile(real_parts(np.array(level), self.splines.parts), (len(self.splines), 1))
            if lower <= level.real <= upper and np.isfinite(level) and self.system.is_finite(weights):
                return weights
        raise SolverError(
            "G or its derivative is NaN or infinite where the search starts, at a constant v and c = 0 or 1. "
            "Extend G smoothly to all v, or give bounds on c."
        )

    def _field_of(self, start: Callable[[NDArray, float], Any]) -> list[NDArray]:
        space = self.system.space

        def dofs(t: float) -> NDArray:
            return whole(
                space,
                interpolated(space, lambda x: start(x, t), "start_v").x.array.reshape(-1, space.dofmap.bs),
            )

        return [np.stack([*map(dofs, group.nodes.tolist())], axis=1) for group in self.system.terms.groups]


def recover(
    problem: CoefficientProblem,
    *,
    weight: Weight | None = None,
    terms: int | None = None,
    start: Field | None = None,
    start_v: Callable[[NDArray, float], Any] | None = None,
) -> Recovery:
    """Find c with no first guess, with its uncertainty and a verdict. Collective.

    weight: the Carleman weight, which is used as given. By default it is that of `solve`, and its answer is
        polished with λ = 0. If that does not explain the samples, λ = 0 is tried from the start.
    terms: the number of basis functions in t. By default the data choose.
    start, start_v: where the convexification starts, which should not matter: any field for c, and a
        callable of (points, t) for v.

    An answer that is not `trusted` is returned all the same, with a warning that names the cause.
    """
    if not isinstance(problem, CoefficientProblem):
        raise InputError(f"recover takes a CoefficientProblem, not {type(problem).__name__}.")
    if terms is not None and not (isinstance(terms, Integral) and terms > 0):
        raise InputError(f"terms must be a positive integer, not {terms!r}.")
    stages = Stages(problem, terms)
    first = default_weight(stages.geometry) if weight is None else weight
    check_weight(first, stages.geometry)
    flat = replace(first, strength=0.0)
    found, value = stages.convexify(
        [first, flat] if weight is None else [first], stages.start_at(start, start_v)
    )
    best = _judged(stages, found, first)
    if weight is None and set(best.doubts) & OF_FALSE_MINIMA:
        found, other = stages.convexify([flat])
        if not math.isclose(other, value, rel_tol=0.01):
            best = min(best, _judged(stages, found, flat), key=lambda each: each.misfit)
    if best.doubts and problem.mesh.comm.rank == 0:
        logger.warning("c is not trusted: %s.", "; also, ".join(best.doubts))
    del stages
    PETSc.garbage_cleanup(problem.mesh.comm)
    return best


def _judged(stages: Stages, start: Start, weight: Weight) -> Recovery:
    """Stage two and its verdict, from the answer of stage one under that weight."""
    fields, weights = start
    doubts: tuple[Doubt, ...]
    convexified, splines, system = stages.function(weights, "convexified"), stages.splines, stages.system
    try:
        fit = stages.fit(fields, weights)
    except (SolverError, np.linalg.LinAlgError) as error:
        logger.debug("The fit failed: %s", error)
        widths, doubts, miss = np.full(len(splines.nodes), np.inf), (Doubt.NO_SOLUTION,), np.inf
        history = History(system.space, system.terms, fields)
    else:
        weights, history = (
            fit.answer,
            History(fit.misfit.sensors.model.space, fit.misfit.terms, fit.state.fields),
        )
        widths, doubts, miss = verdict.judge(fit, splines)
    uncertainty = as_function(splines.space, widths[:, None], "uncertainty")
    c = stages.function(weights, "c")
    return Recovery(c, uncertainty, doubts, miss, convexified, len(system.terms), weight, history.at)
