"""Impose exact data as the paper does: by a lift v₀ that has them, and a space of u that has none."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.discretisation import KINDS, Discretisation
from femconvex.convexify.functional import Functional, Misfit, Subspace, misfit_at
from femconvex.convexify.noise import LocatedSamples
from femconvex.convexify.problem import Samples
from femconvex.convexify.tao import Reason
from femconvex.fem import boundary
from femconvex.fem.fields import value_range
from femconvex.fem.matrices import Factor
from femconvex.fem.spaces import PENALTY

_EXACT_DATA_EPSILON = 1e-6
LEAST_LOG_WEIGHT = -40.0
"""Below this, the weighted residual is lost in the rounding of its part next to Γ."""


@dataclass(frozen=True)
class Fit:
    """The minimiser `x` of a functional that holds samples, as `variance` times their χ².

    `stretch` is that of its norm, `samples` are its last misfits, and `miss` is their distance from the fit
    in units of their noise.
    """

    functional: Functional
    x: PETSc.Vec
    reason: Reason
    variance: float
    stretch: NDArray
    samples: Sequence[LocatedSamples]
    miss: float


@dataclass(frozen=True)
class Lift:
    """v₀, the homogeneous space, and the penalty on the flux, which C⁰ elements have no dofs for.

    `fit` is what made v₀ from noisy data, or None for exact data.
    """

    dofs: NDArray
    subspace: Subspace
    penalties: tuple[Misfit, ...]
    fit: Fit | None = None

    def functional(self, log_weight: NDArray, regularization: float | None = None) -> Functional:
        """J for that weight."""
        size = self.subspace.discretisation.squared_size
        if regularization is None:
            regularization = (
                self.fit.functional.regularization
                if self.fit
                else self.below_weight(log_weight, _EXACT_DATA_EPSILON * size)
            )
        penalties = [each.under(log_weight).scaled(size) for each in self.penalties]
        return Functional(self.subspace, self.dofs, log_weight, regularization, self.subspace.gram, penalties)

    def below_weight(self, log_weight: NDArray, epsilon: float) -> float:
        """ε times the least weight: as small beside the residual everywhere as ε is without a weight."""
        least = value_range(self.subspace.discretisation.comm, log_weight)[0]
        return epsilon * math.exp(max(least, LEAST_LOG_WEIGHT))


def exact_misfits(discretisation: Discretisation) -> dict[str, Misfit]:
    """The misfits to those of the problem's data that are not Samples."""
    to_unknown = discretisation.equation.to_unknown
    return {
        kind: replace(_integral(discretisation, kind), data=to_unknown(readings.data, kind))
        for kind, readings in discretisation.readings.items()
        if not isinstance(getattr(discretisation.problem, kind), Samples)
    }


def lift_exact_data(discretisation: Discretisation) -> Lift:
    """The function nearest to the origin in H² that has the data which are not Samples. Collective."""
    misfits = exact_misfits(discretisation)
    zero = np.zeros_like(discretisation.v.x.array)
    imposed, penalties, fixed = _divide(discretisation, misfits)
    dofs, subspace = zero, Subspace(discretisation, ~fixed)
    if imposed:
        on_boundary = Subspace(discretisation, fixed)
        mass = Factor(on_boundary.gram).of((1.0, on_boundary.matrix(imposed)))
        dofs = -on_boundary.dofs(mass.solve(on_boundary.misfit_gradient(imposed, zero)))
    slope = subspace.misfit_gradient(penalties, dofs)
    slope.axpy(2.0, subspace.vector(discretisation.gram_times(dofs)))
    terms = [(1.0, subspace.matrix(penalties))] if penalties else []
    curvature = subspace.solver().of((2.0, subspace.gram), *terms)
    return Lift(dofs - subspace.dofs(curvature.solve(slope)), subspace, penalties)


def lift_fit(fit: Fit) -> Lift:
    """Take the fit as v₀, and its own values and flux as the data. Collective."""
    discretisation, dofs = fit.functional.subspace.discretisation, fit.functional.dofs(fit.x)
    misfits = {kind: _integral(discretisation, kind) for kind in KINDS}
    misfits = {kind: replace(misfit, data=misfit.predict(dofs)) for kind, misfit in misfits.items()}
    _, penalties, fixed = _divide(discretisation, misfits)
    return Lift(dofs, Subspace(discretisation, ~fixed), penalties, fit)


def _integral(discretisation: Discretisation, kind: str) -> Misfit:
    """The misfit as a boundary integral, with the power of the cell size that makes it an H² norm."""
    points, areas = boundary.quadrature(discretisation.problem.mesh, discretisation.facets_of(kind))
    return misfit_at(
        discretisation, kind, points, PENALTY * areas / points.facet_sizes ** (1 if kind == "flux" else 3)
    )


def _divide(
    discretisation: Discretisation, misfits: Mapping[str, Misfit]
) -> tuple[list[Misfit], tuple[Misfit, ...], NDArray]:
    """The misfits that dofs can carry, the rest, and the mask of the dofs that carry them."""
    carried = {kind: kind == "values" or discretisation.conforming for kind in misfits}
    imposed = [misfit for kind, misfit in misfits.items() if carried[kind]]
    touched = np.zeros_like(discretisation.v.x.array)
    for misfit in imposed:
        touched += np.repeat(abs(misfit.trace).sum(axis=0), discretisation.block)
    penalties = tuple(misfit for kind, misfit in misfits.items() if not carried[kind])
    return imposed, penalties, discretisation.accumulate(touched) > 0
