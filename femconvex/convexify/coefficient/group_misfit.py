"""The misfit of one group of terms, with its unknown inputs eliminated."""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy import sparse

from femconvex.convexify.coefficient.data import Data
from femconvex.convexify.coefficient.galerkin import Galerkin
from femconvex.convexify.coefficient.inputs import Inputs, Load
from femconvex.convexify.coefficient.splines import Splines
from femconvex.convexify.coefficient.terms import Group, polynomials
from femconvex.fem.direct import scatter, summed
from femconvex.fem.points import locate

_MOST_ITERATIONS, _MEMORY = 40, 6
# A field has settled when a step changes it by less than this many standard deviations of the samples.
_SETTLED = 0.02
_COLUMNS_AT_ONCE = 512


class Sensors:
    """What the groups share: the places of the samples, and the inputs. Collective to make.

    Attributes:
        noise: A factor of the samples' stated noise, which holds from the next linearisation on.
        rows: For each kind of reading, the number of each point among the sensors.
        modes: For the flux, the modes of the input at its points. For values, None.
    """

    def __init__(self, model: Galerkin, splines: Splines, data: Data) -> None:
        self.model, self.data, self.noise = model, data, 1.0
        self.inputs, self._traces = Inputs(model, data), dict[Galerkin, sparse.csr_array]()
        points, rows = np.unique(
            np.concatenate([a.points for a in data.readings]), axis=0, return_inverse=True
        )
        self._located = locate(model.space.mesh, points, "the samples' points")
        self.rows = np.split(rows, np.cumsum([len(a.points) for a in data.readings])[:-1])
        self.modes = [
            None if a.normals is None else self.inputs.on_boundary(a.points, a.normals) for a in data.readings
        ]
        self.to_nodes = splines.by_parts(splines.at_nodes)

    def trace(self, model: Galerkin) -> sparse.csr_array:
        """The matrix from a field of that model to its values at the sensors."""
        if model not in self._traces:
            self._traces[model] = model.comm.allreduce(
                self._located.trace(model.space) @ scatter(model.space)
            )
        return self._traces[model]


class GroupMisfit:
    """One group's samples, reduced at each point to as many numbers as it has terms, with white noise."""

    def __init__(self, sensors: Sensors, group: Group) -> None:
        self._sensors, self._model, self.group, data = sensors, sensors.model, group, sensors.data
        self._t, self._sizes = data.t[group.columns], sensors.inputs.sizes(group)
        self._in_t = polynomials(data.interval, self._t, len(self._sizes)) * self._sizes
        self.loads = sensors.inputs.loads(sensors.model, group, self._sizes)
        samples = [each.data[:, group.columns] for each in data.readings]
        self._reductions, self._count = [], 0
        for each in data.readings:
            roots = np.sqrt(each.precision[:, None, group.columns])
            vectors, sizes, _ = np.linalg.svd(roots.mT * group.basis(self._t), full_matrices=False)
            seen = sizes > 1e-9 * sizes.max()
            self._reductions.append(seen[..., None] * vectors.mT * roots)
            self._count += int(seen.sum()) * each.data.shape[2]
        self._data = self.reduced(samples) * sensors.noise
        triples = zip(data.readings, samples, self._reductions, strict=True)
        squares = [
            np.sum(a.precision[:, group.columns, None] * b**2) - np.sum((c @ b) ** 2) for a, b, c in triples
        ]
        present = sum(
            np.count_nonzero(a.precision[:, group.columns]) * a.data.shape[2] for a in data.readings
        )
        self.beyond_terms = np.array([max(sum(squares), 0.0), present - self._count])
        """χ² of what the terms cannot hold, and its degrees of freedom."""

    def predicted(self, model: Galerkin, group: Group, field: NDArray, inputs: NDArray) -> list[NDArray]:
        """The samples of each kind, for a field of any model and any group of terms."""
        sensors, basis = self._sensors, group.basis(self._t)
        values = basis @ (sensors.trace(model) @ field.reshape(len(field), -1)).reshape(-1, *field.shape[1:])
        of_boundary = inputs[: self.loads[0].size * field.shape[2]].reshape(
            -1, len(self._sizes), field.shape[2]
        )
        return [
            values[rows]
            if modes is None
            else np.tensordot(modes, self._in_t @ of_boundary, 1)
            - model.kappa * (values[rows] - model.origin)
            for rows, modes in zip(sensors.rows, sensors.modes, strict=True)
        ]

    def reduced(self, samples: list[NDArray]) -> NDArray:
        parts = [(a @ b).ravel() for a, b in zip(self._reductions, samples, strict=True)]
        return np.concatenate(parts) / self._sensors.noise

    def linearise(self, field: NDArray, inputs: NDArray) -> tuple[NDArray, NDArray, float]:
        """With the inputs eliminated: the Jacobian by c's weights, the residual, and its freedom."""
        sensors, model = self._sensors, self._model
        self._solver = model.transposed_jacobian(self.group, field)
        by_c = (model.by_coefficient(self.group, field) @ sensors.to_nodes).T.tocsr()
        sensors = sparse.kron(sensors.trace(model).T, sparse.eye_array(field[0].size), "csc")
        of_c, of_inputs = [], []
        for first in range(0, sensors.shape[1], _COLUMNS_AT_ONCE):
            adjoints = self._solver.solve_columns(sensors[:, first : first + _COLUMNS_AT_ONCE])
            of_c.append(-summed(model.comm, by_c @ adjoints).T)
            of_inputs.append(
                np.hstack([load.against(adjoints.reshape(*field.shape, -1)) for load in self.loads])
            )
        self._by_inputs = self._observed(np.concatenate(of_inputs), field.shape[1:], direct=True)
        covariance = self._by_inputs @ self._by_inputs.T
        covariance[np.diag_indices_from(covariance)] += 1 + 1e-14 * covariance.max()
        factor = scipy.linalg.cholesky(covariance, lower=True, check_finite=False)
        self._whiten = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        jacobian = self._whiten @ self._observed(np.concatenate(of_c), field.shape[1:], direct=False)
        freedom = float(np.sum(self._whiten**2)) - (len(covariance) - self._count)
        return jacobian, self.step(field, inputs)[2], freedom

    def settled(self, field: NDArray, inputs: NDArray) -> tuple[NDArray, NDArray, float]:
        """The field, the inputs and χ² at the present c, by the last linearisation and Anderson's method."""
        steps, ends, shape, size = list[NDArray](), list[NDArray](), field.shape, field.size
        for _ in range(_MOST_ITERATIONS):
            new_field, new_inputs, residual = self.step(field, inputs)
            if not np.isfinite(residual).all():
                break
            before, after = (self.predicted(self._model, self.group, a, inputs) for a in (field, new_field))
            change = np.linalg.norm(self.reduced([b - a for a, b in zip(before, after, strict=True)]))
            if change < _SETTLED * max(1, np.linalg.norm(residual) / 30):
                return new_field, new_inputs, float(residual @ residual)
            steps = [*steps[-_MEMORY:], (new_field - field).ravel()]
            ends = [*ends[-_MEMORY:], np.r_[new_field.ravel(), new_inputs]]
            if np.linalg.norm(steps[-1]) > 30 * np.linalg.norm(steps[0]):
                break
            mix = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-10)[0]
            best = ends[-1] - mix @ np.diff(ends, axis=0)
            field, inputs = best[:size].reshape(shape), best[size:]
        return field, inputs, np.inf

    def step(self, field: NDArray, inputs: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """A Newton step of the field, with the inputs that then fit best, and the whitened residual."""
        solved = field - self._solve(_loaded(self._model.residual(self.group, field), self.loads, inputs))
        predicted = self.predicted(self._model, self.group, solved, inputs)
        misses = self._data / self._sensors.noise - self.reduced(predicted)
        residual = self._whiten @ (misses + self._by_inputs @ inputs)
        best = (residual @ self._whiten) @ self._by_inputs
        return solved - self._solve(_loaded(np.zeros_like(field), self.loads, best - inputs)), best, residual

    def _solve(self, residual: NDArray) -> NDArray:
        return self._solver.solve_transposed(residual.ravel()).reshape(residual.shape)

    def _observed(self, at_sensors: NDArray, shape: tuple[int, ...], *, direct: bool) -> NDArray:
        """From derivatives of the terms at the sensors to those of the reduced samples.

        The input at the boundary is also a `direct` part of the flux.
        """
        sensors, (count, parts), width = self._sensors, shape, at_sensors.shape[1]
        by_terms, basis, blocks = (
            at_sensors.reshape(len(at_sensors) // count // parts, count, parts * width),
            self.group.basis(self._t),
            [],
        )
        for reduction, rows, modes in zip(self._reductions, sensors.rows, sensors.modes, strict=True):
            block = (reduction @ basis @ by_terms[rows]).reshape(*reduction.shape[:2], parts, width)
            if modes is not None:
                block *= -self._model.kappa
                own = modes[:, None, :, None] * (reduction @ self._in_t)[:, :, None]
                for part in range(parts * direct):
                    block[:, :, part, part : self.loads[0].size * parts : parts] += own.reshape(
                        *block.shape[:2], -1
                    )
            blocks.append(block.reshape(len(rows) * reduction.shape[1] * parts, width))
        return np.concatenate(blocks) / sensors.noise

    def correct(self, model: Galerkin, group: Group, field: NDArray, inputs: NDArray) -> None:
        """Take from the data what a finer model adds to them, after one Newton step there from this field."""
        loads = self._sensors.inputs.loads(model, group, self._sizes)
        finer = self.group.basis(group.nodes) @ model.taking(self._model.space, field)
        residual = _loaded(model.residual(group, finer), loads, inputs).ravel()
        finer -= model.transposed_jacobian(group, finer).solve_transposed(residual).reshape(finer.shape)
        pairs = (
            self.predicted(model, group, finer, inputs),
            self.predicted(self._model, self.group, field, inputs),
        )
        # What other inputs could make up is left in. Near a resonance it is too large to be linear.
        white = self._whiten @ self.reduced([a - b for a, b in zip(*pairs, strict=True)])
        self._correction = white @ self._whiten * self._sensors.noise
        self._data = self._data - self._correction

    def whitened_correction(self) -> NDArray:
        return self._whiten @ self._correction / self._sensors.noise


def _loaded(residual: NDArray, loads: list[Load], weights: NDArray) -> NDArray:
    ends = np.cumsum([load.size * residual.shape[2] for load in loads])[:-1]
    for load, own in zip(loads, np.split(weights, ends), strict=True):
        load.add_to(residual, own)
    return residual
