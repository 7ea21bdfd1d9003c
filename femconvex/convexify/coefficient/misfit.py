"""χ² of the samples as a function of c, at the inputs that suit that c best."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from femconvex.convexify.coefficient.data import Data
from femconvex.convexify.coefficient.galerkin import Galerkin
from femconvex.convexify.coefficient.group_misfit import GroupMisfit, Sensors
from femconvex.convexify.coefficient.splines import Splines
from femconvex.convexify.coefficient.terms import Terms


@dataclass(frozen=True, eq=False)
class State:
    """c's weights, and for each group its field and the weights of its inputs.

    `chi2` includes the inputs' penalty, and is infinite if the equation could not be solved.
    """

    weights: NDArray
    fields: list[NDArray]
    inputs: list[NDArray]
    chi2: float = np.inf


@dataclass(frozen=True, eq=False)
class Quadratic:
    """χ² at c's flat weights a is about ‖`data` - `matrix` a‖² + `rest`, with so much `freedom` for noise."""

    matrix: NDArray
    data: NDArray
    rest: float
    freedom: float

    def __call__(self, weights: NDArray) -> float:
        return float(np.sum((self.data - self.matrix @ weights.ravel()) ** 2) + self.rest)


class Misfit:
    """All calls are collective."""

    def __init__(self, model: Galerkin, splines: Splines, data: Data, terms: Terms) -> None:
        self._splines, self.terms, self.sensors = splines, terms, Sensors(model, splines, data)
        self._groups = [GroupMisfit(self.sensors, group) for group in terms.groups]

    def start(self, weights: NDArray, fields: list[NDArray]) -> State:
        inputs = [np.zeros(fields[0].shape[2] * sum(a.size for a in each.loads)) for each in self._groups]
        return State(weights, fields, inputs)

    def linearised(self, state: State) -> Quadratic:
        """About a state, which need not solve the equation."""
        self._splines.load(state.weights)
        parts = [
            each.linearise(*own) for each, *own in zip(self._groups, state.fields, state.inputs, strict=True)
        ]
        self._jacobian, residual = (np.concatenate([part[n] for part in parts]) for n in (0, 1))
        values, vectors = np.linalg.eigh(self._jacobian.T @ self._jacobian)
        kept = values > 1e-13 * values[-1]
        self._to_rows = (vectors[:, kept] / np.sqrt(values[kept])).T
        matrix, along = self._to_rows * values[kept, None], self._to_rows @ (residual @ self._jacobian)
        rest = max(float(residual @ residual - along @ along), 0.0)
        return Quadratic(matrix, along + matrix @ state.weights.ravel(), rest, sum(part[2] for part in parts))

    def at(self, weights: NDArray, near: State) -> State:
        """The state at those weights, from one nearby."""
        self._splines.load(weights)
        found = []
        for each, field, inputs in zip(self._groups, near.fields, near.inputs, strict=True):
            found.append(each.settled(field, inputs))
            if np.isinf(found[-1][2]):
                return replace(near, weights=weights, chi2=np.inf)
        fields, inputs, chi2 = zip(*found, strict=True)
        return State(weights, list(fields), list(inputs), sum(chi2))

    def stepped(self, state: State, share: float) -> State:
        """After that share of one Newton step of the fields, at the same c."""
        self._splines.load(state.weights)
        steps = [a.step(*own) for a, *own in zip(self._groups, state.fields, state.inputs, strict=True)]
        fields = [a + share * (step[0] - a) for a, step in zip(state.fields, steps, strict=True)]
        inputs = [a + share * (step[1] - a) for a, step in zip(state.inputs, steps, strict=True)]
        return State(state.weights, fields, inputs)

    def correct(self, state: State, model: Galerkin, terms: Terms) -> None:
        """Correct the data for the errors of the mesh and the terms, by a finer model with more of them."""
        self._splines.load(state.weights)
        for each, group, *own in zip(self._groups, terms.groups, state.fields, state.inputs, strict=True):
            each.correct(model, group, *own)

    def correction(self) -> NDArray:
        """That change, as one of the last linearisation's `data`."""
        white = np.concatenate([each.whitened_correction() for each in self._groups])
        return self._to_rows @ (white @ self._jacobian)

    @property
    def beyond_terms(self) -> NDArray:
        return np.sum([each.beyond_terms for each in self._groups], axis=0)
