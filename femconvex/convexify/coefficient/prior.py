"""Gaussian priors of c, and the one under which the linearised data are likeliest (empirical Bayes)."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from femconvex.convexify.coefficient.kernels import Kernel, gaussian, matern_three_halves
from femconvex.convexify.coefficient.misfit import Quadratic
from femconvex.convexify.coefficient.splines import Splines

_KERNELS, _LENGTHS, _LOCALISATIONS = (gaussian, matern_three_halves), 8, 3
# Local variances are averaged over so many knots, and no deviation is below this share of the largest.
_BLUR, _LEAST_SCALE = 1.2, 0.04
# Each independent local variance that stands out costs this much a factor e, as it was read from the data.
_COST = 0.25
# The same for a slope, whose variance is this power of its square. Total variation has 1/2.
_LEAST_SLOPE, _EDGE_POWER = 0.005, 0.7
# Variances to try, against the least that the data could show.
_VARIANCES = np.geomspace(1e-2, 1e14, 129)
# Priors whose evidence is within this logarithm of the best are plausible.
_PLAUSIBLE = 3.0
# A prior that was read from the data has an evidence that is unsure by about this logarithm.
_TEMPERATURE = 30.0
_NUGGET = 1e-7


@dataclass(frozen=True, eq=False)
class Prior:
    """Over the flat weights of c's splines. `cost` is for what was read from the data to make it."""

    mean: NDArray
    correlation: NDArray
    variance: float = 1.0
    cost: float = 0.0

    @cached_property
    def root(self) -> NDArray:
        """The lower Cholesky factor of the covariance."""
        return np.sqrt(self.variance) * scipy.linalg.cholesky(self.correlation, lower=True)

    def whitened(self, change: NDArray) -> NDArray:
        return scipy.linalg.solve_triangular(self.root, change, lower=True)

    def penalty(self, weights: NDArray) -> float:
        return float(np.sum(self.whitened(weights.ravel() - self.mean) ** 2))


class Posterior:
    """For a prior of any variance, and noise whose variance is `noise` times what χ² assumes."""

    def __init__(self, prior: Prior, data: Quadratic) -> None:
        self.prior, self._data = prior, data
        spread = data.matrix @ prior.correlation
        values, self._vectors = np.linalg.eigh(spread @ data.matrix.T)
        self._values, self._spread = np.maximum(values, 0.0), self._vectors.T @ spread
        self._along = self._vectors.T @ (data.data - data.matrix @ prior.mean)

    def surprise(self, variances: NDArray | float, noise: float) -> NDArray:
        """Minus the logarithm of the evidence, less what does not depend on the prior."""
        spreads = 1 + np.multiply.outer(variances, self._values) / noise
        return np.sum(np.log(spreads) + self._along**2 / noise / spreads, axis=-1) / 2 + self.prior.cost

    def variances(self, noise: float) -> NDArray:
        return _VARIANCES * noise / self._values[-1]

    def least(self, noise: float) -> tuple[float, float]:
        """The least surprise, and the variance that has it."""
        surprises = self.surprise(variances := self.variances(noise), noise)
        return float(surprises.min()), float(variances[surprises.argmin()])

    def gain(self, variance: float, noise: float, change: NDArray) -> NDArray:
        """How the mean responds to a change of the data."""
        return (self._vectors.T @ change / (self._values + noise / variance)) @ self._spread

    def mean(self, variance: float, noise: float) -> NDArray:
        return self.prior.mean + self.gain(variance, noise, self._vectors @ self._along)

    def covariance(self, variance: float, noise: float) -> NDArray:
        learnt = self._spread / np.sqrt(self._values + noise / variance)[:, None]
        return variance * (self.prior.correlation - learnt.T @ learnt)

    def noise_shown(self, variance: float, noise: float) -> float:
        """The variance of the noise that the residual shows."""
        followed = self._values / (self._values + noise / variance)
        left = self._data(self.mean(variance, noise))
        return left / max(self._data.freedom - followed.sum(), 1.0)


class Choice:
    """Five families of priors against one linearisation, each at its likeliest correlation length.

    c is analytic or has one derivative, and its variance is the same everywhere or is local: large where
    the estimate stands out from the background. The fifth keeps edges.
    `level` is the background, and `noise` a variance.
    """

    def __init__(self, splines: Splines, data: Quadratic, level: NDArray, noise: float) -> None:
        self._splines, self._data, self._noise = splines, data, noise
        self._mean, self._distances = np.tile(level, len(splines)), cdist(splines.centres, splines.centres)
        self._lengths = np.geomspace(0.8 * splines.spacing, np.ptp(splines.nodes, axis=0).max() / 2, _LENGTHS)
        uniform = self._families = [
            self._likeliest(kernel, np.ones(len(splines)), 0.0) for kernel in _KERNELS
        ]
        for _ in range(_LOCALISATIONS):
            guide = min(self._families[-len(_KERNELS) :], key=lambda each: each.least(noise)[0])
            scales, cost = self._local_scales(guide.mean(guide.least(noise)[1], noise))
            self._families = uniform + [self._likeliest(kernel, scales, cost) for kernel in _KERNELS]
        self._with_edges = uniform[-1]
        for _ in range(3 * _LOCALISATIONS):
            self._with_edges = self._edges(self._with_edges.mean(self._with_edges.least(noise)[1], noise))

    def best(self, noise: float) -> tuple[Posterior, float]:
        """With its variance."""
        posterior = min([*self._families, self._with_edges], key=lambda each: each.least(noise)[0])
        return posterior, posterior.least(noise)[1]

    def mean(self, noise: float, limits: NDArray) -> NDArray:
        """Of the families' most probable weights, by their tempered evidence."""
        families = [*self._families, self._with_edges]
        surprises, variances = np.transpose([each.least(noise) for each in families])
        shares = scipy.special.softmax(-surprises / _TEMPERATURE)
        priors = (
            replace(each.prior, variance=variance) for each, variance in zip(families, variances, strict=True)
        )
        return shares @ [most_probable(each, self._data, noise, limits) for each in priors]

    def second_moment(self, about: NDArray, noise: float) -> NDArray:
        """The mean over the families of the posterior's squared distance from some weights.

        The data say little of what they do not resolve, so their evidence does not rule a family out.
        Each has its widest plausible variance.
        """
        moments = []
        for each in self._families:
            variances = each.variances(noise)
            widest = variances[each.surprise(variances, noise) < each.least(noise)[0] + _PLAUSIBLE][-1]
            bias = each.mean(widest, noise) - about
            moments.append(each.covariance(widest, noise) + np.outer(bias, bias))
        return np.mean(moments, axis=0)

    def _likeliest(self, kernel: Kernel, scales: NDArray, cost: float) -> Posterior:
        """The evidence has one peak over the lengths, so the search walks uphill from a long one."""

        @cache
        def tried(number: int) -> tuple[float, Posterior]:
            varying = kernel(self._distances / self._lengths[number]) + _NUGGET * np.eye(len(scales))
            # The background is as uncertain as c is.
            posterior = self._posterior(varying * np.outer(scales, scales) + 1, cost)
            return posterior.least(self._noise)[0], posterior

        number = _LENGTHS - 3
        while (
            best := min(range(max(number - 1, 0), min(number + 2, _LENGTHS)), key=lambda n: tried(n)[0])
        ) != number:
            number = best
        return tried(number)[1]

    def _edges(self, weights: NDArray) -> Posterior:
        """The slope's variance follows the estimate's slope from knot to knot, as in total variation."""
        splines, links = (
            self._splines,
            (self._distances > 0) & (self._distances < 1.3 * self._splines.spacing),
        )
        by_parts = weights.reshape(len(splines), -1)
        slopes = (links * cdist(by_parts, by_parts, "sqeuclidean")).sum(axis=1)
        relative = 1 + slopes / (_LEAST_SLOPE**2 * slopes.max() + 1e-300)
        stiffness = links * (np.add.outer(relative, relative) / 2) ** -_EDGE_POWER
        anchor = 1 / relative.max() / len(splines)
        covariance = np.linalg.inv(np.diag(stiffness.sum(axis=1) + anchor) - stiffness)
        return self._posterior(
            covariance / covariance.max(), _COST * _EDGE_POWER * self._information(relative)
        )

    def _posterior(self, correlation: NDArray, cost: float) -> Posterior:
        """For the correlation of one part of c. A known background is c's mean along the boundary."""
        splines = self._splines
        if splines.level is not None:
            along = correlation @ splines.on_boundary
            correlation = correlation - (1 - _NUGGET) * np.outer(along, along) / (along @ splines.on_boundary)
        return Posterior(
            Prior(self._mean, np.kron(correlation, np.eye(splines.parts)), cost=cost), self._data
        )

    def _information(self, relative: NDArray) -> float:
        """The sum of the logarithms of those local variances that are independent."""
        splines = self._splines
        return float(
            splines.shares @ np.log(relative) / splines.shares.max() / (2 * _BLUR) ** splines.centres.shape[1]
        )

    def _local_scales(self, weights: NDArray) -> tuple[NDArray, float]:
        """Standard deviations that follow the estimate, and the cost of reading them from the data."""
        splines = self._splines
        blur = gaussian(self._distances / (_BLUR * splines.spacing))
        local = blur @ ((weights - self._mean).reshape(len(splines), -1) ** 2).sum(axis=1) / blur.sum(axis=1)
        relative = 1 + local / (_LEAST_SCALE**2 * local.max() + 1e-300)
        return _LEAST_SCALE * np.sqrt(relative), _COST * self._information(relative)


def most_probable(prior: Prior, data: Quadratic, noise: float, limits: NDArray) -> NDArray:
    """The flat weights that minimise χ²/`noise` plus the prior's penalty, within `limits` (2, weight)."""
    rows = data.matrix @ prior.root / np.sqrt(noise)
    factor = np.linalg.qr(np.r_[rows, np.eye(len(prior.mean))], mode="r")
    pull = rows.T @ (data.data - data.matrix @ prior.mean) / np.sqrt(noise)
    free = prior.mean + prior.root @ scipy.linalg.cho_solve((factor, False), pull)
    if ((limits[0] <= free) & (free <= limits[1])).all():
        return free
    # The nearest point in the posterior's norm, from the dual problem, whose only bounds are signs.
    spread = scipy.linalg.solve_triangular(factor, prior.root.T, trans="T")
    finite, unit = np.isfinite(limits).ravel(), np.sqrt(np.mean(np.sum(spread**2, axis=0)))
    normals, gaps = np.c_[spread, -spread][:, finite], np.r_[limits[0] - free, free - limits[1]][finite]
    system, last = np.r_[normals, gaps[None]] / unit, np.eye(len(normals) + 1)[-1]
    left = system @ scipy.optimize.nnls(system, last, maxiter=30 * len(gaps))[0] - last
    return np.clip(free - left[:-1] @ spread / left[-1], *limits)
