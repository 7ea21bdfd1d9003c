"""Samples located on the mesh, with a model of their noise that improves as the fit does."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.convexify.discretisation import Discretisation
from femconvex.convexify.functional import Misfit, misfit_at
from femconvex.convexify.problem import SampleTable
from femconvex.fem import boundary

_FIRST_GUESS = 0.05
"""The noise assumed before there is a fit to measure it by, as a share of the data's variation."""

_ABSOLUTE_SHARES = (0.003, 0.01, 0.03, 0.1, 0.3, 0.6)
"""The candidates for the part of the variance that does not scale with the signal."""

_ZEROS = np.linspace(-3.0, 3.0, 61)
"""The candidates for the value at which the noise is least, in standard deviations from the mean."""

_EVIDENCE = 4.0
"""What -2 log of the likelihood must gain for uneven noise to count: Akaike's price of 2 parameters."""


class LocatedSamples:
    """One set of samples, in the equation's units. All ranks hold its arrays: (sample, real component)."""

    def __init__(self, discretisation: Discretisation, kind: str, typical: float) -> None:
        """`typical` is the size of such data, for a set that does not vary. Collective."""
        mesh, equation = discretisation.problem.mesh, discretisation.equation
        table, scale = SampleTable.of(getattr(discretisation.problem, kind)), equation.scale.value
        self.kind, self.points = kind, table.points[:, : mesh.geometry.dim]
        self._comm, self._parts = mesh.comm, equation.real_count // equation.count
        self.present = np.repeat(table.present, self._parts, axis=1)
        self.data = self.present * equation.to_unknown(discretisation.readings[kind].data, kind)
        found, self._rows, shares = boundary.locate(mesh, discretisation.facets_of(kind), self.points, kind)
        self._unit_misfit = misfit_at(discretisation, kind, found, shares)
        # Where the user's own zero lies, which relative noise refers to.
        self._zero = equation.to_unknown(np.zeros_like(scale), kind)
        self._zero_is_arbitrary = kind == "values"
        power = self._mean(self._power(self.data))
        self._mean_power = np.where(power > discretisation.least_size**2, power, max(power.max(), typical**2))
        self.noise_is_given = table.noise_is_given
        self._absolute = (np.repeat(table.noise, self._parts, axis=1) / scale) ** 2 / self._parts
        self._relative = np.repeat(table.relative_noise, self._parts, axis=1) ** 2
        self.variance = (
            self._given_variance(self.data)
            if self.noise_is_given
            else np.broadcast_to(_FIRST_GUESS**2 * self._mean_power, self.data.shape)
        )

    def misfit(self, data: NDArray | None = None) -> Misfit:
        """χ², against the samples or against other data at their points."""
        data = self.data if data is None else data
        weights = self.present / self.variance
        return replace(self._unit_misfit, data=data[self._rows]).scaled(weights[self._rows])

    def predict(self, dofs: NDArray) -> NDArray:
        """A function's values or fluxes at all the samples. Collective."""
        local = np.zeros_like(self.data)
        np.add.at(local, self._rows, self._unit_misfit.weights * self._unit_misfit.predict(dofs))
        return self._comm.allreduce(local)

    def leverage(self, response: NDArray, probe: NDArray) -> NDArray:
        """The mean share of each component's `probe` that the dofs of the `response` to it follow."""
        return self._mean(self.predict(response) / probe)

    def update(self, fitted: NDArray, leverage: NDArray) -> None:
        """Revise the variance, given a fit and the mean share of each component's noise that it follows."""
        if self.noise_is_given:
            self.variance = self._given_variance(fitted)
            return
        squares = (self.data - fitted) ** 2 / (1 - np.clip(leverage, 0.0, 0.9)) + self._floor
        # Noise may grow with the distance from some value. It is sought, as the zero of v means nothing.
        sought = self._zero_is_arbitrary and self._parts == 1
        signals = [self._power(fitted - zero * self._mean_power**0.5) for zero in (_ZEROS if sought else [0])]
        signals = [signal / (self._mean(signal) + self._floor) for signal in signals]
        uneven = [share + (1 - share) * signal for signal in signals for share in _ABSOLUTE_SHARES]
        shapes = [np.ones_like(squares), *uneven]
        candidates = np.array([shape * (self._mean(squares / shape) + self._floor) for shape in shapes])
        surprise = np.sum(self.present * np.log(candidates), axis=1)
        surprise[1:] += _EVIDENCE
        self.variance = np.take_along_axis(candidates, surprise.argmin(axis=0)[None, None], axis=0)[0]

    @property
    def _floor(self) -> NDArray:
        return 1e-10 * self._mean_power

    def _mean(self, values: NDArray) -> NDArray:
        return np.sum(self.present * values, axis=0) / np.maximum(self.present.sum(axis=0), 1)

    def _power(self, values: NDArray) -> NDArray:
        """|value|², shared equally between the real and the imaginary part."""
        return np.repeat((values**2).reshape(len(values), -1, self._parts).mean(axis=2), self._parts, axis=1)

    def _given_variance(self, signal: NDArray) -> NDArray:
        # Where the signal crosses zero, its own error would otherwise claim that a sample is exact.
        power = self._power(signal - self._zero) + _ABSOLUTE_SHARES[0] * self._mean_power
        return self._absolute + self._relative * power + self._floor
