"""Turn noisy samples into a lift, by smoothing them with the equation itself.

Imposed as they are, samples leave an error as large as their noise. The fit instead minimises

    ∫ |residual|² + ε ‖v‖² + α χ²,

which is a Gaussian model for v and for the noise. Its norm may smooth harder along the directions in
which v bends least. ε, α and that anisotropy are those that make the samples likeliest (empirical Bayes).
The fit has no Carleman weight, which would distort the model. It starts from a weighted fit, which finds
the right valley.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.discretisation import KINDS, Discretisation
from femconvex.convexify.functional import Functional
from femconvex.convexify.lift import Fit, Lift, lift_exact_data, lift_fit
from femconvex.convexify.minimisers import GaussNewton
from femconvex.convexify.noise import LocatedSamples
from femconvex.convexify.problem import Samples
from femconvex.convexify.tao import Reason
from femconvex.errors import SolverError
from femconvex.fem.matrices import Factor

logger = logging.getLogger(__name__)


class _Smoothing(NamedTuple):
    """Decimal logarithms of ε and α / ε in their natural units, and an anisotropy, 2 if it matches v's."""

    log_epsilon: float
    log_ratio: float
    anisotropy: float


_FIRST = _Smoothing(-3.0, 1.0, 0.0)
_LEAST, _GREATEST = _Smoothing(-8.0, -6.0, 0.0), _Smoothing(0.0, 8.0, 3.0)
_PROBES = 8


def lift_data(discretisation: Discretisation, log_weight: NDArray, *, viscous: bool = False) -> Lift:
    """The lift of the problem's data, whether exact or sampled. Collective.

    If `viscous`, a fit to samples starts by continuation in the viscosity.
    """
    problem, exact = discretisation.problem, lift_exact_data(discretisation)
    sampled = [kind for kind in KINDS if isinstance(getattr(problem, kind), Samples)]
    return lift_fit(_Fitter(exact, sampled).run(log_weight, viscous)) if sampled else exact


class _Fitter:
    def __init__(self, exact: Lift, sampled: list[str]) -> None:
        discretisation = exact.subspace.discretisation
        units = {"values": 1.0, "flux": 1 / discretisation.length}
        to_norm = discretisation.length ** (discretisation.problem.mesh.geometry.dim / 2 - 2)

        def variation(kind: str) -> float:
            readings = discretisation.readings[kind]
            data = discretisation.equation.to_unknown(readings.data, kind)
            return float(np.sqrt(discretisation.comm.size * np.sum(readings.shares * data**2, axis=0).max()))

        spread = max(variation(kind) / units[kind] for kind in sampled)
        amplitude = (
            spread if spread > discretisation.least_size else discretisation.size(exact.dofs) / to_norm
        )
        amplitude = amplitude or 1.0
        self._sets = [LocatedSamples(discretisation, kind, amplitude * units[kind]) for kind in sampled]
        self._exact, self._subspace = exact, exact.subspace
        self._epsilon_unit, self._ratio_unit = discretisation.squared_size, (amplitude * to_norm) ** 2
        self._noise_is_given = all(each.noise_is_given for each in self._sets)
        self._factor = Factor(self._subspace.gram)
        self._x = self._subspace.vector()

    def run(self, log_weight: NDArray, viscous: bool) -> Fit:
        discretisation, flat = self._subspace.discretisation, np.zeros_like(log_weight)
        smoothing, spacings = _FIRST, (1.0, 0.5) if self._noise_is_given else (1.0, 1.0, 0.5)
        functional = self._functional(log_weight, smoothing, self._subspace.gram)
        for _ in discretisation.viscosities() if viscous else ():
            self._minimise(replace(functional), tolerance=1e-2)
        self._minimise(functional, tolerance=1e-2)
        for done, spacing in enumerate(spacings):
            if done:
                self._update_noise(functional, smoothing)
            stretch_at = self._stretches(functional.dofs(self._x))
            gram_at = self._grams(stretch_at)
            smoothing = _search(
                self._surprise(self._exact.functional(flat, 0.0), gram_at), smoothing, spacing
            )
            functional = self._functional(flat, smoothing, gram_at(smoothing.anisotropy))
            reason = self._minimise(functional, tolerance=1e-6 if spacing < 1 else 1e-3)
        dofs = functional.dofs(self._x)
        squares = [
            ((each.predict(dofs) - each.data) ** 2 / each.variance)[each.present] for each in self._sets
        ]
        miss = math.sqrt(np.concatenate(squares).mean())
        if discretisation.comm.rank == 0:
            logger.info("Fitted the samples to %.2f of their noise, with %s.", miss, smoothing)
        alpha, stretch = self._parameters(smoothing)[1], stretch_at(smoothing.anisotropy)
        return Fit(functional, self._x, reason, alpha, stretch, self._sets, miss)

    def _parameters(self, smoothing: _Smoothing) -> tuple[float, float]:
        """ε and α."""
        epsilon = self._epsilon_unit * 10**smoothing.log_epsilon
        return epsilon, epsilon * self._ratio_unit * 10**smoothing.log_ratio

    def _functional(self, log_weight: NDArray, smoothing: _Smoothing, gram: PETSc.Mat) -> Functional:
        epsilon, alpha = self._parameters(smoothing)
        plain = self._exact.functional(log_weight, self._exact.below_weight(log_weight, epsilon))
        misfits = [each.misfit().under(log_weight).scaled(alpha) for each in self._sets]
        return replace(plain, gram=gram, misfits=[*plain.misfits, *misfits])

    def _minimise(self, functional: Functional, tolerance: float) -> Reason:
        reason = GaussNewton(tolerance=tolerance)._minimise(functional, self._x, None, {}).reason
        if reason is Reason.NOT_FINITE:
            raise SolverError(
                "The functional is NaN or infinite where the fit to the samples starts: G or its derivative "
                "is undefined there. Extend G smoothly to all v."
            )
        return reason

    def _stretches(self, dofs: NDArray) -> Callable[[float], NDArray]:
        """The norm's stretch for each anisotropy, along the principal directions of this v's curvature."""
        bends, directions = np.linalg.eigh(self._subspace.discretisation.curvature(dofs))
        logarithms = np.log(np.maximum(bends, max(1e-3 * bends.max(), 1e-300)))
        exponents = (logarithms.mean() - logarithms) / 8
        return lambda anisotropy: directions * np.exp(anisotropy * exponents) @ directions.T

    def _grams(self, stretch_at: Callable[[float], NDArray]) -> Callable[[float], PETSc.Mat]:
        return lru_cache(maxsize=3)(lambda anisotropy: self._subspace.stretched_gram(stretch_at(anisotropy)))

    def _surprise(
        self, equation: Functional, gram_at: Callable[[float], PETSc.Mat]
    ) -> Callable[[_Smoothing], float]:
        """-2 log of the samples' likelihood, up to a constant, with the equation linearised at the fit."""
        subspace, x = self._subspace, self._x
        misfits = [each.misfit() for each in self._sets]
        dofs, count = equation.dofs(x), sum(each.present.sum() for each in self._sets)
        chi_squared = subspace.discretisation.comm.allreduce(sum(each.value(dofs) for each in misfits))
        equation_slope, data_slope = x.duplicate(), subspace.misfit_gradient(misfits, dofs)
        equation.value_and_gradient(x, equation_slope)
        equation_hessian, data_hessian = equation.hessian(x, exact=False), subspace.matrix(misfits)
        scale_is_known = any(each.noise_is_given for each in self._sets)

        @cache
        def gain_and_volume(epsilon: float, alpha: float, anisotropy: float) -> tuple[float, float]:
            gram = gram_at(anisotropy)
            factor = self._factor.of((1.0, equation_hessian), (2 * epsilon, gram), (alpha, data_hessian))
            slope = equation_slope + (gram @ x) * (2 * epsilon) + data_slope * alpha
            return slope.dot(factor.solve(slope)) / 2, factor.log_determinant

        def surprise(smoothing: _Smoothing) -> float:
            epsilon, alpha = self._parameters(smoothing)
            with_data, without = (
                gain_and_volume(epsilon, each, smoothing.anisotropy) for each in (alpha, 0.0)
            )
            cost = max(chi_squared + (without[0] - with_data[0]) / alpha, 1e-12)
            fit = cost if scale_is_known else count * math.log(cost)
            # Where the samples cannot tell, the last term trusts the equation.
            return fit + with_data[1] - without[1] + 1.2 * smoothing.log_epsilon

        return surprise

    def _update_noise(self, functional: Functional, smoothing: _Smoothing) -> None:
        """Revise each set's noise. Random probes tell what share of its own noise the fit follows."""
        leverages = [np.zeros(each.data.shape[1]) for each in self._sets]
        if not self._noise_is_given:
            functional.linearise(self._x)
            alpha, random = self._parameters(smoothing)[1], np.random.default_rng(0)
            response, zero = self._x.duplicate(), np.zeros_like(functional.lift)
            for _ in range(_PROBES):
                probes = [random.choice([-1, 1], each.data.shape) * each.variance**0.5 for each in self._sets]
                misfits = [each.misfit(probe) for each, probe in zip(self._sets, probes, strict=True)]
                functional.precondition(self._subspace.misfit_gradient(misfits, zero), response)
                change = -alpha * self._subspace.dofs(response)
                for leverage, samples, probe in zip(leverages, self._sets, probes, strict=True):
                    leverage += samples.leverage(change, probe) / _PROBES
        for samples, leverage in zip(self._sets, leverages, strict=True):
            samples.update(samples.predict(functional.dofs(self._x)), leverage)


def _search(score: Callable[[_Smoothing], float], start: _Smoothing, spacing: float) -> _Smoothing:
    """Walk downhill on a lattice. Unlike a continuous search, it ends at one point on any number of ranks."""
    # A stretched norm of the same v is smaller, so those two move together as well.
    moves = spacing * np.array([(0, 1, 0), (0, 0, 1), (0, -0.5, 1), (1, 0, 0)])
    best, previous = start, None
    while best != previous:
        previous = best
        for move in (sign * each for each in moves for sign in (1, -1)):
            while True:
                trial = _Smoothing(*np.clip(best + move, _LEAST, _GREATEST).tolist())
                if not score(trial) < score(best) - 0.5:  # Less is no evidence.
                    break
                best = trial
    return best
