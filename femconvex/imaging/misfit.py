"""The misfit χ² between the data and a medium's scattered field, and its derivatives."""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.fem.parallel import on_every_rank
from femconvex.limits import require_memory
from femconvex.models.parametrisation import Linearised, Parametrisation
from femconvex.scan.experiments import Experiments, by_gain
from femconvex.scan.gains import Gains
from femconvex.waves.model import ForwardModel, Problem
from femconvex.waves.t_matrices import TMatrices, has_t_matrices
from femconvex.waves.volume import Volume

# An instrument's gain at one wavenumber is held to 1 this firmly, against the pull of the data there.
_GAIN_FIRMNESS = 0.05


def forward_model(problem: Problem, medium: Parametrisation) -> ForwardModel:
    """The quickest that serves. Collective."""
    return TMatrices(problem, medium) if has_t_matrices(problem, medium) else Volume(problem, medium)


def gains_of(experiments: Experiments, scattered: list[NDArray], incident: list[NDArray]) -> Gains:
    """The unknown gains, given those two fields at each wavenumber.

    The whole scan has one, or each wavenumber if the pulse is unknown. An instrument with an error of its
    own also gets the size and the phase of the scattered field a little wrong at each wavenumber.
    """
    if not experiments.instrument_error:
        return Gains(*experiments.gain_patterns([a + b for a, b in zip(incident, scattered, strict=True)]))
    firmness = [_GAIN_FIRMNESS * np.linalg.norm(each.data) ** 2 for each in experiments.soundings]
    patterns, precisions = experiments.gain_patterns(incident)
    return Gains(np.c_[patterns, by_gain(scattered, True)], np.r_[precisions, firmness])


class Misfit:
    """χ² = ‖data − scattered field‖² at the best gains, for media near ``medium``. All calls are collective.

    ``evaluate`` fixes the medium. The attributes and the other methods refer to that medium.

    Attributes:
        scattered: The modelled scattered field at a gain of 1, in the units of the data.
        gains: The best gain at each wavenumber.
        residual: What is left of the data at those gains.
    """

    def __init__(self, problem: Problem, medium: Parametrisation, model: ForwardModel | None = None) -> None:
        self._experiments, self._comm, self._mine = problem.experiments, problem.comm, problem.mine
        self._size, self._owners = len(medium.parameters), problem.owners
        self.model = model or forward_model(problem, medium)

    def _gathered(self, own: Iterable) -> list:
        """Each rank's items, by wavenumber."""
        parts = self._comm.allgather(list(own)) if self._comm.size > 1 else [list(own)]
        return [parts[owner].pop(0) for owner in self._owners]

    def evaluate(self, medium: Parametrisation) -> float:
        experiments, fields = self._experiments, self._gathered(self.model.scattered(medium))
        self.scattered = np.concatenate(fields)
        self.solved = self._comm.allreduce(self.model.solved, op=MPI.LAND)
        gains, self._left = (
            gains_of(experiments, fields, [each.unit_gain for each in experiments.soundings]),
            experiments.data - self.scattered,
        )
        self.gains = np.ones(len(fields)) + gains.best(self._left)[-len(fields) :]
        self.residual = gains.removed(self._left)
        self.chi2 = float(np.vdot(self._left, self.residual).real)
        return self.chi2

    def shares(self) -> NDArray:
        """The scattered field of each part, at the gains: (parts, data)."""
        return np.hstack(
            [a * b for a, b in zip(self.gains, self._gathered(self.model.shares()), strict=True)]
        )

    def gradient(self) -> NDArray:
        """Of χ², by the parameters, from the adjoint."""
        weights = [self.gains[n] * self.residual[self._experiments.spans[n]].conj() for n in self._mine]
        return -2 * sum(self._gathered(self.model.adjoint(weights)), np.zeros(self._size)).real

    def linearised(self, variance: float, further: NDArray | None = None) -> Linearised:
        """Of χ²/``variance``, less what the gains can take up.

        The columns of ``further`` are the derivatives of the data by more parameters, which come last.
        """
        experiments = self._experiments
        needed = 40 * len(experiments.data) * self._size
        if needed > 1e9:
            on_every_rank(self._comm, lambda: require_memory(needed, "the Jacobian of the waveform fit"))
        columns = np.c_[self.scattered, experiments.unit_gain, self._left]
        columns = columns if further is None else np.c_[columns, further]
        rows, others = zip(
            *self._gathered(self.model.jacobians([columns[experiments.spans[n]] for n in self._mine])),
            strict=True,
        )
        left, scale = np.concatenate(others)[:, 2], (2 / variance) ** 0.5
        gains = gains_of(experiments, [a[:, 0] for a in others], [a[:, 1] for a in others])
        jacobian = np.concatenate([complex(scale * a) * b for a, b in zip(self.gains, rows, strict=True)])
        if further is not None:
            jacobian = np.c_[jacobian, scale * np.concatenate(others)[:, 3:]]
        jacobian, residual = gains.whitened(jacobian), scale * gains.whitened(left)
        return Linearised(np.r_[jacobian.real, jacobian.imag], np.r_[residual.real, residual.imag])
