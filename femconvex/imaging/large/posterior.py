"""The prior of a map on a lattice, and its posterior with a convolution for the Hessian of the data.

The penalty is that of ``models.map_prior``: (1/2α) Σ |D m|²/v + |m|²/v₀, with local variances from the
present map. No matrix is stored. Solves are by conjugate gradients, and traces by random probes.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

# No local variance is below this share of a typical one: of the map's values, its curvature and its slope.
_LEAST_OF_VALUES, _LEAST_OF_CURVATURE, _LEAST_OF_SLOPE = 0.003, 0.02, 0.003
_EDGE_POWER = 0.9
_TOLERANCE, _MOST_STEPS = 1e-2, 100
_LEVELS = 3
# The weight of the rim in the preconditioner.
_ON_RIM = 4.0
# Of what the data typically see of a wavenumber, the share that a step expects of any.
_LEAST_SEEN = 0.5


def _gradient(m: NDArray) -> NDArray:
    return np.array([np.roll(m, -1, axis) - m for axis in range(m.ndim)])


def _divergence(flux: NDArray) -> NDArray:
    """The transpose of ``_gradient``."""
    return sum((np.roll(each, 1, axis) - each for axis, each in enumerate(flux)), np.zeros((), flux.dtype))


def _laplacian(m: NDArray) -> NDArray:
    total = -2 * m.ndim * m
    for axis in range(m.ndim):
        total += np.roll(m, 1, axis)
        total += np.roll(m, -1, axis)
    return total


def _wavenumbers(shape: tuple[int, ...]) -> NDArray:
    """The size of each, as differences see it and ``rfftn`` orders it."""
    waves = np.ix_(*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1]))
    return np.sqrt(sum(4 * np.sin(np.pi * each) ** 2 for each in waves))


def without_gaps(symbol: NDArray, shape: tuple[int, ...]) -> NDArray:
    """What the middle of the lattice does not see, another place may. A step must not count on those gaps.

    Where the data see a wavenumber, their precision falls as one over it, as for straight rays.
    """
    sizes = np.maximum(_wavenumbers(shape), 2 * np.pi / min(shape))
    levels = symbol * sizes
    return np.maximum(symbol, _LEAST_SEEN * np.vdot(levels, levels) / levels.sum() / sizes)


class LatticePrior:
    """At α = 1. The slowly varying variances are averaged over ``blur`` nodes.

    Attributes:
        windows: They part the nodes by their level of variance, and fade out toward the rim.
        rim: What their squares lack of 1 there.
        symbols: The spectrum of the precision, in each window.
        diagonal: About that of the precision.
    """

    def __init__(self, contrast: NDArray, inside: NDArray, edges: bool, blur: float) -> None:
        self.inside = inside
        self._inner: Callable[[NDArray], NDArray] = np.asarray if edges else _laplacian
        squares = (abs(_gradient(self._inner(contrast))) ** 2).sum(axis=0)
        self._of_values = _weights(abs(contrast) ** 2, blur, _LEAST_OF_VALUES, 1.0)
        self._of_slopes = (
            _weights(squares, 0.5, _LEAST_OF_SLOPE, _EDGE_POWER)
            if edges
            else _weights(squares, blur, _LEAST_OF_CURVATURE, 1.0)
        )
        power = 2 if edges else 6
        order = _wavenumbers(contrast.shape) ** power
        # A derivative of high order makes a window's own edge stiff, and so each must change gently.
        fade = np.sin(np.pi / 2 * np.minimum(ndimage.distance_transform_edt(inside) / power, 1)) ** 2
        windows = _windows(np.log(ndimage.gaussian_filter(self._of_slopes, 1)), inside, power / 3)
        self.windows, self.rim = (windows * fade).astype(np.float32), (1 - fade**2) * inside
        self.diagonal = self._of_values + self._of_slopes * order.mean()
        values, slopes = (
            [np.exp(np.average(np.log(each), weights=window**2 + 1e-20)) for window in windows]
            for each in (self._of_values, self._of_slopes)
        )
        self.symbols = np.array([a + b * order for a, b in zip(values, slopes, strict=True)])

    def __call__(self, m: NDArray) -> NDArray:
        """Its precision times a map."""
        return self._of_values * m + self._inner(_divergence(self._of_slopes * _gradient(self._inner(m))))

    def probe(self, rng: np.random.Generator) -> NDArray:
        """A random map whose covariance is the precision."""
        values, *slopes = rng.standard_normal((self.inside.ndim + 1, *self.inside.shape))
        return self._of_values**0.5 * values + self._inner(
            _divergence(self._of_slopes**0.5 * np.array(slopes))
        )


def _weights(squares: NDArray, blur: float, least: float, power: float) -> NDArray:
    local = ndimage.gaussian_filter(squares, blur, mode="constant") + 1e-20
    floor = least * np.vdot(local, local) / local.sum()
    return 1 / (floor * (1 + local / floor) ** power)


def _windows(levels: NDArray, inside: NDArray, blur: float) -> NDArray:
    low, high = np.quantile(levels[inside], [0.03, 0.97])
    steps = np.clip((levels - low) / (high - low + 1e-9), 0, 1) * (_LEVELS - 1)
    windows = [np.maximum(1 - abs(steps - n), 0) ** 0.5 * inside for n in range(_LEVELS)]
    blurred = np.array([ndimage.gaussian_filter(each, blur) for each in windows])
    return blurred / (np.linalg.norm(blurred, axis=0) + 1e-9) * inside


class LatticePosterior:
    """Of one real map, which is 0 outside the prior's ``inside``.

    ``symbol`` is the spectrum of the data's precision, and ``weight`` is α.
    """

    def __init__(self, prior: LatticePrior, symbol: NDArray, weight: float) -> None:
        self._prior, self._symbol, self.weight, self._inside = prior, symbol, weight, prior.inside

    def _filtered(self, m: NDArray, symbol: NDArray) -> NDArray:
        shape = self._inside.shape
        spectrum = scipy.fft.rfftn(m.astype(np.float32, copy=False), shape)
        spectrum *= symbol.astype(np.float32, copy=False)
        return scipy.fft.irfftn(spectrum, shape) * self._inside

    def pull(self, m: NDArray) -> NDArray:
        """The gradient of the penalty."""
        return self._prior(m) * self._inside / self.weight

    def solve(self, load: NDArray) -> NDArray:
        """The covariance times a map.

        The prior varies too much for one convolution to precondition it, so each of its windows has one.
        The rim has Jacobi's preconditioner.
        """
        shape, prior = load.shape, self._prior
        inverses = (1 / (self._symbol + prior.symbols / self.weight)).astype(np.float32)
        on_rim = _ON_RIM * prior.rim / (self._symbol.mean() + prior.diagonal / self.weight)

        def precision(m: NDArray) -> NDArray:
            return self._filtered(m, self._symbol) + self.pull(m)

        def guess(m: NDArray) -> NDArray:
            parts = prior.windows * self._filtered(prior.windows * m.astype(np.float32), inverses)
            return parts.sum(axis=0) + on_rim * m

        operator, first = (
            LinearOperator((load.size,) * 2, lambda a, f=f: f(a.reshape(shape)).ravel(), dtype=float)
            for f in (precision, guess)
        )
        load = (load * self._inside).ravel()
        return cg(operator, load, rtol=_TOLERANCE, maxiter=_MOST_STEPS, M=first)[0].reshape(shape)

    def best(self, m: NDArray, gradient: NDArray) -> NDArray:
        """The best map of the linearised problem, given the data's gradient at the map m."""
        return m - self.solve(gradient + self.pull(m))

    def determined(self) -> float:
        """How many combinations of the map the data determine."""
        probe = self._filtered(
            np.random.default_rng(0).standard_normal(self._inside.shape), self._symbol**0.5
        )
        return max(float(np.vdot(probe, self.solve(probe))), 1.0)

    def weigh(self, best: NDArray, determined: float, least: float) -> None:
        """Move α toward the greatest evidence by MacKay's rule, but not below ``least``."""
        wanted = float(np.vdot(best, self._prior(best))) / determined
        self.weight = float(np.clip(wanted, max(self.weight / 10, least), self.weight * 10))

    def sample(self, seed: int) -> NDArray:
        """A random map with its covariance."""
        rng = np.random.default_rng(seed)
        of_data = self._filtered(rng.standard_normal(self._inside.shape), self._symbol**0.5)
        return self.solve(of_data + self._prior.probe(rng) / self.weight**0.5)


def deviation(samples: Sequence[NDArray], inside: NDArray, blur: float) -> NDArray:
    """The standard deviation of those samples of a posterior, averaged over ``blur`` nodes."""
    share = ndimage.gaussian_filter(1.0 * inside, blur) + 1e-9
    return np.sqrt(ndimage.gaussian_filter(np.mean(np.square(samples), axis=0), blur) / share) * inside
