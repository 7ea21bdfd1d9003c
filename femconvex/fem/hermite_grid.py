"""A box of Hermite cells with one basis along each axis, shared among the ranks."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.interpolate import CubicHermiteSpline

from femconvex.fem.boxes import box_mesh, uniform_cell_edges
from femconvex.fem.hermite import hermite_element, hermite_space

# isort: split
import dolfinx

GAUSS_POINTS = 4
"""A direction. With 3 the functional is under-integrated, and the image breaks up."""


def gauss_rule() -> tuple[NDArray, NDArray]:
    """Points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
    return (points + 1) / 2, weights / 2


@dataclass(frozen=True)
class Line:
    """One axis of the box. Its 2·cells + 2 basis functions are the factors of the 3D ones."""

    lower: float
    upper: float
    cells: int

    @property
    def step(self) -> float:
        return (self.upper - self.lower) / self.cells

    @property
    def size(self) -> int:
        return 2 * self.cells + 2

    def basis(self, points: NDArray | float, derivative: int = 0) -> NDArray:
        unit = np.eye(self.size)
        nodes = np.linspace(self.lower, self.upper, self.cells + 1)
        return CubicHermiteSpline(nodes, unit[::2], unit[1::2] / self.step)(points, derivative)

    def quadrature(self) -> tuple[NDArray, NDArray]:
        points, weights = gauss_rule()
        starts = np.arange(self.cells)[:, None]
        return self.lower + self.step * (starts + points).ravel(), np.tile(self.step * weights, self.cells)

    def gram(self, derivative: int) -> NDArray:
        points, weights = self.quadrature()
        values = self.basis(points, derivative)
        return (values.T * weights) @ values

    def projection(self) -> tuple[NDArray, NDArray]:
        """Points, and the matrix from a function's values there to the dofs of its L² projection."""
        points, weights = self.quadrature()
        return points, np.linalg.solve(self.gram(0), self.basis(points).T * weights)


class HermiteGrid:
    """A DOLFINx mesh and space for ``components`` complex fields, each a real and an imaginary part.

    Attributes:
        cell_index: (d, cells), the place of each of this rank's cells along the axes.
        dofs: (4^d, cells), their dofs.
        dof_index: (d, dofs), which basis function of each ``Line`` a dof is the product of.
    """

    def __init__(self, lines: tuple[Line, ...], components: int, comm: MPI.Comm) -> None:
        self.lines, self.components, self.comm = lines, components, comm
        self.lower = np.array([line.lower for line in lines])
        self.steps = np.array([line.step for line in lines])
        upper, cells = [line.upper for line in lines], [line.cells for line in lines]
        self.mesh = box_mesh(self.lower.tolist(), upper, cells, comm, ghosts=False)
        self.space = hermite_space(self.mesh, (2 * components,))
        corners = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][:, 0], : len(lines)]
        self.cell_index = np.rint((corners - self.lower) / self.steps).astype(int).T
        self.dofs = self.space.dofmap.list.T
        index_map = self.space.dofmap.index_map
        self.owned = index_map.size_local
        self.dof_index = np.zeros((len(lines), self.owned + index_map.num_ghosts), int)
        vertex, pattern = np.divmod(np.arange(4 ** len(lines))[:, None], 2 ** len(lines))
        # DOLFINx may lay a cell's own axes along the box's in another order.
        for bit, axis in enumerate(abs(np.asarray(uniform_cell_edges(self.mesh))).argmax(axis=1)):
            node = self.cell_index[axis] + (vertex >> bit & 1)
            self.dof_index[axis, self.dofs] = 2 * node + (pattern >> bit & 1)
        self._ghosted = dolfinx.la.vector(index_map, 2 * components)

    def new_vector(self) -> PETSc.Vec:
        vector = PETSc.Vec().createMPI((2 * self.components * self.owned, None), comm=self.comm)
        vector.zeroEntries()
        return vector

    def with_ghosts(self, vector: PETSc.Vec) -> NDArray:
        """The complex coefficients on this rank's cells, (components, dofs). Collective."""
        self._ghosted.array[: vector.local_size] = vector.array_r
        self._ghosted.scatter_forward()
        return self._ghosted.array.view(complex).reshape(-1, self.components).T.copy()

    def sum_over_ranks(self, contributions: NDArray, out: PETSc.Vec) -> None:
        """Add every rank's (dofs, 2·components) real array into the dofs' owners. Collective."""
        self._ghosted.array[:] = contributions.ravel()
        self._ghosted.scatter_reverse(dolfinx.la.InsertMode.add)
        out.array[:] = self._ghosted.array[: out.local_size]

    def tabulate(self, *axes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The basis (points, 64), its gradient (3, ...) and Hessian (3, 3, ...) on a reference grid."""
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        table = hermite_element(3).tabulate(2, points).reshape(10, len(points), 64)
        hessian = table[[[4, 5, 6], [5, 7, 8], [6, 8, 9]]] / np.outer(self.steps, self.steps)[..., None, None]
        return table[0], table[1:4] / self.steps[:, None, None], hessian

    def points(self, axes: tuple[NDArray, ...], cells: slice) -> NDArray:
        """Where a reference grid lies in those cells: (3, points, cells)."""
        reference = np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1, 1))
        place = reference + self.cell_index[:, None, cells]
        return self.lower[:, None, None] + self.steps[:, None, None] * place

    def gather(self, vector: PETSc.Vec) -> NDArray | None:
        """On rank 0, the whole vector in an order that does not depend on the ranks. Collective."""
        parts = self.comm.gather((self.dof_index[:, : self.owned], vector.array_r.copy()))
        if parts is None:
            return None
        whole = np.empty((*(line.size for line in self.lines), 2 * self.components))
        for index, values in parts:
            whole[tuple(index)] = values.reshape(-1, 2 * self.components)
        return whole

    def take(self, whole: NDArray, vector: PETSc.Vec) -> None:
        """The reverse of ``gather``, from an array that every rank has."""
        vector.array[:] = whole[tuple(self.dof_index[:, : self.owned])].ravel()
