"""The misfit between the data and a model's echo, and its derivatives."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.imaging.refine.expansion import Expansion, expands
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.problem import Problem
from femconvex.imaging.refine.volume import Volume
from femconvex.scan.experiments import Experiments

# An instrument's gain at one wavenumber is held to 1 this firmly, against the pull of the echo there.
_GAIN_FIRMNESS = 0.05


class Solver(Protocol):
    """Its methods give an item for each of this rank's wavenumbers, at the parts last given to ``echoes``."""

    @property
    def solved(self) -> bool:
        """Whether every field met the tolerance."""

    def suits(self, parts: Sequence[Part]) -> bool:
        """Whether it still serves for parts that have moved so far."""

    def echoes(self, parts: Sequence[Part]) -> Iterable[NDArray]: ...

    def shares(self) -> Iterable[NDArray]:
        """The echo of each part."""

    def pulled_back(self, weights: Sequence[NDArray]) -> Iterable[NDArray]:
        """The derivatives of weights · echo by the free parameters."""

    def jacobians(self) -> Iterable[tuple[NDArray, NDArray, NDArray]]:
        """The echo's derivatives, the echo and the unit gain; or fewer rows with about the same products."""


class Waveform:
    """χ² = ‖residual‖² for parts near ``parts``. The methods are collective.

    ``misfit`` fixes the medium. The attributes and the other methods refer to that medium.

    Attributes:
        echo: The modelled echo, in the units of the data.
        residual: What is left of the data, at the best gains.
        solved: Whether every field met the tolerance.
    """

    def __init__(self, problem: Problem, parts: Sequence[Part], tolerance: float = 3e-4) -> None:
        self._experiments, self._comm, self._mine = problem.experiments, problem.comm, problem.mine
        self._count, self._size = len(parts), sum(int(part.free.sum()) for part in parts)
        self.solver: Solver = (
            Expansion(problem, parts) if expands(problem, parts) else Volume(problem, parts, tolerance)
        )

    def _gathered(self, pieces: Iterable[NDArray], *rows: int) -> NDArray:
        whole = np.zeros((*rows, len(self._experiments.data)), complex)
        for index, piece in zip(self._mine, pieces, strict=True):
            whole[..., self._experiments.spans[index]] = piece
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def misfit(self, parts: Sequence[Part]) -> float:
        self.echo = self._gathered(self.solver.echoes(parts))
        self.solved = self._comm.allreduce(self.solver.solved, op=MPI.LAND)
        self.gains, self.residual, chi2 = fit_gains(self._experiments, self.echo)
        return chi2

    def shares(self) -> NDArray:
        """The echo of each part: (parts, data)."""
        pairs = zip(self._mine, self.solver.shares(), strict=True)
        return self._gathered((self.gains[index] * each for index, each in pairs), self._count)

    def gradient(self) -> NDArray:
        """Of χ², by the free parameters."""
        weights = [self.gains[n] * self.residual[self._experiments.spans[n]].conj() for n in self._mine]
        return -2 * self._comm.allreduce(sum(self.solver.pulled_back(weights), np.zeros(self._size)).real)

    def hessian(self) -> NDArray:
        """Half the Gauss–Newton Hessian, less what the gains can take up."""
        experiments, size = self._experiments, self._size
        hessian, along_gain = np.zeros((size, size)), np.zeros(size + 1, complex)
        for index, (rows, echo, unit_gain) in zip(self._mine, self.solver.jacobians(), strict=True):
            rows = self.gains[index] * rows
            if experiments.instrument_error:
                # The share of each column that the gain at this wavenumber leaves, as ``fit_gains`` holds it.
                taken = (1 - np.sqrt(_GAIN_FIRMNESS / (1 + _GAIN_FIRMNESS))) / (
                    np.vdot(echo, echo).real + 1e-30
                )
                rows -= np.outer(taken * echo, echo.conj() @ rows)
            total = unit_gain + (0 if experiments.instrument_error else echo)
            along_gain += total.conj() @ np.column_stack([rows, total])
            stacked = np.concatenate([rows.real, rows.imag])
            hessian += stacked.T @ stacked
        self._comm.Allreduce(MPI.IN_PLACE, hessian)
        along_gain = self._comm.allreduce(along_gain)
        explained = np.array([along_gain[:-1].real, along_gain[:-1].imag])
        return hessian - explained.T @ explained / (along_gain[-1].real + experiments.gain_precision + 1e-30)


def fit_gains(experiments: Experiments, echo: NDArray) -> tuple[NDArray, NDArray, float]:
    """The gain at each wavenumber that best fits a modelled echo to the data; the residual; and χ².

    The whole scan has one unknown gain. An instrument with an error of its own also gets the size and
    the phase of the echo a little wrong at each wavenumber.
    """
    gains, own_errors = np.ones(len(experiments.k), complex), bool(experiments.instrument_error)
    total = experiments.unit_gain + (0 if own_errors else echo)
    # Both columns less what the gains at the wavenumbers take up. The scan's gain then fits one to the other.
    left = np.array([experiments.data - echo, total])
    shares = np.zeros((2, len(gains)), complex)
    for number, span in enumerate(experiments.spans if own_errors else []):
        firmness = _GAIN_FIRMNESS * np.linalg.norm(experiments.data[span]) ** 2
        shares[:, number] = (
            left[:, span] @ echo[span].conj() / (np.linalg.norm(echo[span]) ** 2 + firmness + 1e-30)
        )
        left[:, span] -= np.outer(shares[:, number], echo[span])
    change = np.vdot(total, left[0]) / (np.vdot(total, left[1]).real + experiments.gain_precision + 1e-30)
    residual = left[0] - change * left[1]
    chi2 = (
        np.vdot(experiments.data - echo - change * total, residual).real
        + experiments.gain_precision * abs(change) ** 2
    )
    return gains + (shares[0] - change * shares[1] if own_errors else change), residual, float(chi2)
