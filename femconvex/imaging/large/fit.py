"""The fit of a large map: rounds of TAO's L-BFGS, each under a prior that is taken from the map so far."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import batched
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.tao import Reason, Stop
from femconvex.fem.parallel import dealt_out
from femconvex.imaging.large.misfit import LatticeMisfit
from femconvex.imaging.large.posterior import LatticePosterior, LatticePrior, deviation, without_gaps
from femconvex.imaging.starts.descent import lbfgs
from femconvex.waves.liouville import squared_wavenumbers

logger = logging.getLogger(__name__)

_STEPS_A_ROUND, _WEIGHT_STEPS, _SAMPLES = 5, 2, 6
# No step changes a node by more than this share of the largest contrast, or of a weak one.
_LONGEST_STEP, _WEAK = 0.6, 0.02
# The contrast that the prior of an empty map allows.
_TYPICAL = 0.3
# A round ends early at a step that gains less than this share of what the round has gained.
_LEAST_GAIN = 0.01
# In wavelengths, and as a share of the lattice's width: over how much the prior's variances are averaged.
_BLUR, _BLUR_SHARE = 0.4, 0.015
# The least α of each part. The prior's variances are the map's own, so below 1 it erases the map.
_LEAST_WEIGHTS = (1.0, 1e-4, 1e-3)
LEAST_ERROR = 0.01
"""The share of the scattered field that no fit should try to explain."""
# Far from the data the residual is no noise but the error of a linearisation, and counts for up to this many
# times less. So the large scales are fitted first, which keeps the fit from skipping a cycle.
_CAUTION = 50.0
# But the whole scattered field keeps at least this χ², or the prior would rather have no map at all.
_LEAST_INFORMATION = 1000


@dataclass(frozen=True, eq=False)
class Estimate:
    """A map, and the settings of its prior.

    Attributes:
        parts: c - 1, the loss, and for sound perhaps the logarithm of the density.
        weights: α for each part.
        determined: How many combinations of the parts the data determine.
    """

    parts: NDArray
    edges: bool = False
    weights: tuple[float, ...] = (1.0, 0.01)
    determined: float = 0.0

    @property
    def contrast(self) -> NDArray:
        return self.parts[0] + 1j * self.parts[1]


class LargeFit:
    """Of χ²/ν + R(m), where ν is the variance that the residual shows. All methods are collective.

    Every rank holds the whole ``estimate``, which is 0 outside the nodes that are ``inside``.
    """

    def __init__(
        self, misfit: LatticeMisfit, inside: NDArray, start: Estimate, tick: Callable[[], None]
    ) -> None:
        self.misfit, self.history, self._inside, self._tick = misfit, list[float](), inside, tick
        self._blur = _BLUR / misfit.lattice.spacing + _BLUR_SHARE * float(np.mean(misfit.lattice.shape))
        self._caution = _CAUTION
        self.move_to(replace(start, parts=start.parts * inside))

    def move_to(self, estimate: Estimate) -> None:
        self.estimate, self._gradient = estimate, None
        self.misfit.evaluate(estimate.parts)

    def use(self, used: NDArray) -> None:
        """Fit those data from now on."""
        self.misfit.using(used)
        self._symbol, self._gradient = self.misfit.symbol(), None

    def round(self, reweigh: bool = True) -> bool:
        """A few steps. Returns whether caution held them back, so that another round may gain more."""
        count, before = np.count_nonzero(self.misfit.used), self.misfit.chi2
        power = float(np.mean(abs(self.misfit.experiments.data) ** 2))
        floor = LEAST_ERROR**2 * power
        variance = max(before / max(count - self.estimate.determined / 2, count / 5), floor)
        most = min(self._caution, count * power / variance / _LEAST_INFORMATION)
        caution = max(min(variance / (self.misfit.noise() + floor), most), 1)
        self._variance = variance * caution
        self._renew_prior(reweigh)
        self._descend()
        if self.misfit.chi2 > 0.7 * before:
            self._caution = max(caution / 4, 1)
        logger.debug("χ² is %.3f a datum, with α = %s", self.misfit.chi2 / count, self.estimate.weights)
        return caution > 2

    def _renew_prior(self, reweigh: bool) -> None:
        estimate = self.estimate
        # An empty map says nothing of its prior.
        like = estimate.contrast if estimate.parts.any() else _TYPICAL * self._inside
        self._prior = LatticePrior(like, self._inside, estimate.edges, self._blur)
        self._posteriors = self._with_data(without_gaps(self._symbol, self._inside.shape))
        for _ in range(_WEIGHT_STEPS * reweigh):
            self._reweigh()

    def _reweigh(self) -> None:
        posteriors, loads = self._posteriors, self._slopes() / self._variance
        triples = zip(posteriors, self.estimate.parts, loads, strict=True)
        jobs: list[Callable[[], Any]] = [partial(each.best, part, load) for each, part, load in triples]
        found = dealt_out(self.misfit.comm, jobs + [each.determined for each in posteriors])
        determined = found[len(posteriors) :]
        for each, best, count, least in zip(posteriors, found, determined, _LEAST_WEIGHTS, strict=False):
            each.weigh(best, count, least)
        weights = tuple(each.weight for each in posteriors)
        self.estimate = replace(self.estimate, weights=weights, determined=sum(determined))

    def _with_data(self, symbol: NDArray) -> list[LatticePosterior]:
        squares = squared_wavenumbers(self.misfit.lattice)[..., : symbol.shape[-1]]
        # A density of the wavenumber ξ acts as a contrast that is ξ²/2k² times as large.
        symbols = symbol, symbol, symbol * (squares * np.mean(0.5 / self.misfit.experiments.k**2)) ** 2
        pairs = zip(symbols, self.estimate.weights, strict=False)
        return [LatticePosterior(self._prior, own / self._variance, weight) for own, weight in pairs]

    def deviations(self) -> list[NDArray]:
        """The standard deviation of each part, under the prior of the last round."""
        jobs = [partial(a.sample, seed) for a in self._with_data(self._symbol) for seed in range(_SAMPLES)]
        samples = batched(dealt_out(self.misfit.comm, jobs), _SAMPLES)
        return [deviation(own, self._inside, self._blur / 2) for own in samples]

    def _slopes(self) -> NDArray:
        """Of χ², by the parts."""
        if self._gradient is None:
            self._gradient = self.misfit.gradient() * self._inside
        return self._gradient

    def _descend(self) -> None:
        shape, values = self.estimate.parts.shape, list[float]()
        x = PETSc.Vec().createWithArray(self.estimate.parts.flatten(), comm=MPI.COMM_SELF)

        def visit(point: PETSc.Vec) -> NDArray:
            if not np.array_equal(parts := point.array_r.reshape(shape), self.estimate.parts):
                self.move_to(replace(self.estimate, parts=parts.copy()))
            return self.estimate.parts

        def value_and_gradient(point: PETSc.Vec, gradient: PETSc.Vec) -> float:
            # The solver's own error can keep a line search from ending.
            if len(values) > _STEPS_A_ROUND + 1:
                raise Stop(Reason.STALLED)
            # A wild step would take the solver long, only to be refused.
            change, size = abs(point.array_r - x.array_r).max(), abs(x.array_r).max()
            if change > _LONGEST_STEP * max(size, _WEAK):
                return np.inf
            parts = visit(point)
            pulls = np.array([each.pull(part) for each, part in zip(self._posteriors, parts, strict=True)])
            values.append(self.misfit.chi2 / self._variance + float(np.vdot(parts, pulls)) / 2)
            # The line search refuses a higher value, and needs no gradient for that.
            if values[-1] <= min(values):
                gradient.array[:] = (self._slopes() / self._variance + pulls).ravel()
            return values[-1]

        def precondition(residual: PETSc.Vec, out: PETSc.Vec) -> None:
            pairs = zip(self._posteriors, residual.array_r.reshape(shape), strict=True)
            out.array[:] = np.ravel(
                dealt_out(self.misfit.comm, [partial(a.solve, load) for a, load in pairs])
            )

        def after_step(step: int, point: PETSc.Vec) -> None:
            self.history.append(self.misfit.chi2 / np.count_nonzero(self.misfit.used))
            self._tick()
            if min(values[:-1]) - values[-1] < _LEAST_GAIN * (values[0] - values[-1]):
                raise Stop(Reason.SMALL_DECREASE)

        try:
            lbfgs(
                value_and_gradient,
                precondition,
                x,
                max_iterations=_STEPS_A_ROUND,
                petsc_options={"tao_ls_type": "armijo"},
                on_iteration=after_step,
            )
            visit(x)
        finally:
            x.destroy()
