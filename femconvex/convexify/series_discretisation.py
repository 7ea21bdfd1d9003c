"""A reduction's system, evaluated one t at a time, so that nothing is compiled for its number of terms."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

# isort: split
import ufl

from femconvex.convexify.discretisation import Discretisation
from femconvex.convexify.jet import Jet, Tabulated
from femconvex.convexify.problem import CauchyProblem
from femconvex.fem import spaces
from femconvex.fem.fields import at_cell_points, cell_quadrature, owned_cells
from femconvex.fem.matrices import Squares, add_local, blocked, times_block


def discretise(problem: CauchyProblem) -> Discretisation:
    """Collective."""
    return Discretisation(problem) if problem._projection is None else SeriesDiscretisation(problem)


class SeriesDiscretisation(Discretisation):
    """The same functional as the forms of `Discretisation`, which only its true Hessian still compiles."""

    def value(self) -> float:
        local = np.sum(self._weights() * self._rows() ** 2) + self._jumps_times_v() @ self.v.x.array
        return self.comm.allreduce(float(local))

    def add_gradient(self, local: NDArray) -> None:
        cells, weighted = owned_cells(self.problem.mesh), 2 * self._weights() * self._rows()
        by_cell = self._tabulated.transposed(self._series, self._terms(), cells, weighted)[0]
        dofs = blocked(self.space.dofmap.list[cells], self.block)
        np.add.at(local, dofs, by_cell.reshape(dofs.shape))
        local += 2 * self._jumps_times_v()

    def residual_at_quadrature(self) -> tuple[NDArray, NDArray]:
        return self._rows().reshape(*self._volumes.shape, self.block), self._volumes[..., None]

    @cached_property
    def linearised(self) -> Squares:
        def tables() -> Iterator[tuple[NDArray, NDArray]]:
            cells, roots = owned_cells(self.problem.mesh), np.sqrt(self._weights())[..., 0]
            for some, table, _ in self._tabulated.jacobians(self._series, self._terms(), cells):
                yield cells[some], table * np.repeat(roots[some], self.block, axis=1)

        return Squares(self.space, spaces.QUADRATURE_DEGREE, self.block, tables)

    def _state_equation(self) -> None:
        projection, mesh = self.problem._projection, self.problem.mesh
        assert projection is not None
        jet = Jet(spaces.h2_space(mesh, (2,) * self.problem.complex_valued))
        self._jet_nodes = spaces.matching_nodes(self.space, jet.space)
        principal, right = projection.sides(jet)
        rows = jet.rows(self.equation.viscosity * ufl.div(self.equation.current(ufl.grad(principal))) - right)
        self._series, self._tabulated = projection.series, Tabulated(jet, rows, self.linearised.points)
        self._volumes = cell_quadrature(mesh, spaces.QUADRATURE_DEGREE)[1]
        coupling = np.eye(self.equation.count) if self.problem.coupling is None else self.problem.coupling
        self._coupling = np.kron(coupling.T @ coupling, np.eye(jet.parts))
        self._jumps_at: tuple[NDArray, sparse.csr_array] | None = None

    def _add_penalty(self, matrix: PETSc.Mat) -> None:
        add_local(matrix, times_block(self._jumps(), self._coupling))

    def _terms(self) -> NDArray:
        """(node of the jet, term, part)."""
        return self.unscaled(self.v.x.array)[self._jet_nodes].reshape(
            len(self._jet_nodes), self.equation.count, -1
        )

    def _rows(self) -> NDArray:
        return self._tabulated.values(self._series, self._terms(), owned_cells(self.problem.mesh))

    def _weights(self) -> NDArray:
        """μ times the points' volumes: (cell, point, 1, 1)."""
        exponent = at_cell_points(self.geometry.space, self.log_weight.x.array, self.linearised.points)
        return (np.exp(np.minimum(exponent, 0.0)) * self._volumes[..., None])[..., None]

    def _jumps(self) -> sparse.csr_array:
        """The weighted penalty of one term, on this rank's nodes."""
        same = self._jumps_at is not None and np.array_equal(self._jumps_at[0], self.log_weight.x.array)
        if self._jumps_at is None or not self.comm.allreduce(same, op=MPI.LAND):
            matrix = spaces.jump_matrix(self.space, self.equation.current, self.root_weight**2)
            self._jumps_at = self.log_weight.x.array.copy(), matrix
        return self._jumps_at[1]

    def _jumps_times_v(self) -> NDArray:
        by_node = self.v.x.array.reshape(-1, self.block)
        return (0 * by_node if self.conforming else self._jumps() @ by_node @ self._coupling).ravel()
