"""Sparse systems whose matrix the ranks assemble in parts, and whose vectors every rank holds whole."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

# isort: split
import dolfinx

from femconvex.errors import SolverError
from femconvex.fem.parallel import share

_COLUMNS_AT_ONCE = 256


def global_nodes(space: dolfinx.fem.FunctionSpace) -> NDArray:
    """The global number of each of this rank's nodes, ghosts included."""
    index_map = space.dofmap.index_map
    return index_map.local_to_global(np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32))


def scatter(space: dolfinx.fem.FunctionSpace, block: int = 1) -> sparse.csr_array:
    """The matrix from a whole vector, with `block` entries a node, to this rank's entries and ghosts."""
    nodes = global_nodes(space)
    columns = (nodes[:, None] * block + np.arange(block)).ravel()
    shape = len(columns), space.dofmap.index_map.size_global * block
    return sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), shape=shape)


def whole(space: dolfinx.fem.FunctionSpace, local: NDArray) -> NDArray:
    """An array with a row for each node, from the ranks' own rows. Collective."""
    return np.concatenate(space.mesh.comm.allgather(local[: space.dofmap.index_map.size_local]))


def summed(comm: MPI.Comm, array: NDArray) -> NDArray:
    """Over the ranks. Collective."""
    total = np.ascontiguousarray(array)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


class DirectSolver:
    """The factorisation, by MUMPS, of the sum of the ranks' matrices. All calls are collective."""

    def __init__(self, comm: MPI.Comm, part: sparse.sparray, *, definite: bool = False) -> None:
        self._comm, self._size = comm, part.shape[0]
        self._rows = rows = share(self._size, comm)
        own = sparse.csr_array(part)
        if comm.size > 1:
            ends = [0, *comm.allgather(rows.stop)]
            own = sum(comm.alltoall([own[a:b] for a, b in zip(ends, ends[1:], strict=False)]))
        if not comm.allreduce(bool(np.isfinite(own.data).all()), op=MPI.LAND):
            raise SolverError("The linearised equation has NaN or infinite entries: G is undefined there.")
        own.sum_duplicates()
        csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        matrix = PETSc.Mat().createAIJ([(len(rows), self._size)] * 2, csr=csr, comm=comm)
        self._solver = PETSc.PC().create(comm)
        self._solver.setOperators(matrix)
        self._solver.setType("cholesky" if definite else "lu")
        self._solver.setFactorSolverType("mumps")
        self._solver.setFactorSetUpSolverType()
        self._factor = self._solver.getFactorMatrix()
        self._factor.setMumpsIcntl(7, 2)  # Approximate minimum fill, which is quick to find.
        self._factor.setMumpsIcntl(14, 100)  # Room for pivoting.
        self._factor.setMumpsIcntl(27, _COLUMNS_AT_ONCE)
        self._solver.setUp()
        self._right, self._answer = matrix.createVecs()
        if (status := self._factor.getMumpsInfog(1)) < 0:
            raise SolverError(f"MUMPS could not factorise the linearised equation (status {status}).")

    def solve(self, right: NDArray) -> NDArray:
        self._right.array[:] = right[self._rows.start : self._rows.stop]
        self._solver.apply(self._right, self._answer)
        return self._gathered(self._answer.array_r.copy())

    def solve_columns(self, columns: sparse.sparray) -> NDArray:
        """For many right sides, which every rank holds."""
        own = sparse.csr_array(columns)[self._rows.start : self._rows.stop]
        sizes = (len(self._rows), self._size), (None, columns.shape[1])
        right = PETSc.Mat().createDense(sizes, array=own.toarray(order="F"), comm=self._comm)
        answer = right.duplicate()
        self._factor.matSolve(right, answer)
        solved = np.array(answer.getDenseArray(), order="C")
        right.destroy()
        answer.destroy()
        return self._gathered(solved)

    def solve_transposed(self, right: NDArray) -> NDArray:
        self._right.array[:] = right[self._rows.start : self._rows.stop]
        self._solver.applyTranspose(self._right, self._answer)
        return self._gathered(self._answer.array_r.copy())

    def _gathered(self, own: NDArray) -> NDArray:
        return own if self._comm.size == 1 else np.concatenate(self._comm.allgather(own))
