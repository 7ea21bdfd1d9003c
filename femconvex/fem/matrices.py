"""Distributed symmetric matrices: assembly of sums of squares, factorisation, extreme eigenvalues."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

# isort: split
import basix
import dolfinx
import ufl

from femconvex.errors import SolverError
from femconvex.fem.fields import owned_cells
from femconvex.fem.forms import compile_expression

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_ENTRIES_PER_BATCH = 2_000_000


def empty_matrix(space: dolfinx.fem.FunctionSpace, *, across_facets: bool) -> PETSc.Mat:
    """A zero matrix that takes local indices. It couples a cell's dofs, and perhaps its neighbours'."""
    mesh, dofmap = space.mesh, space.dofmap
    blocks = [dofmap.list[owned_cells(mesh)]]
    if across_facets:
        dim = mesh.topology.dim
        cells_of = mesh.topology.connectivity(dim - 1, dim)
        starts = cells_of.offsets[: mesh.topology.index_map(dim - 1).size_local + 1]
        inner = starts[:-1][np.diff(starts) == 2]
        blocks.append(np.hstack([dofmap.list[cells_of.array[inner + side]] for side in (0, 1)]))
    pattern = dolfinx.cpp.la.SparsityPattern(mesh.comm, [dofmap.index_map] * 2, [dofmap.index_map_bs] * 2)
    for nodes in itertools.chain(*blocks):
        pattern.insert(nodes, nodes)
    pattern.finalize()
    # DOLFINx never lets go of the Python object that it returns, so a second handle takes the matrix over.
    leaking = dolfinx.cpp.la.petsc.create_matrix(mesh.comm, pattern, "aij")
    matrix = copy.copy(leaking)
    leaking.destroy()
    return matrix


def add_local(matrix: PETSc.Mat, local: sparse.csr_array) -> None:
    """Add a SciPy matrix over this rank's dofs and ghosts."""
    starts, columns = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType)
    rows = np.arange(local.shape[0], dtype=PETSc.IntType)
    matrix.setValuesLocalIJV(starts, columns, local.data, addv=True, rowmap=rows)


def add_up(total: PETSc.Mat, terms: Sequence[tuple[float, PETSc.Mat]]) -> None:
    """Make `total` the sum of coefficient times matrix. All have one pattern. Collective."""
    total.zeroEntries()
    for coefficient, matrix in terms:
        total.axpy(coefficient, matrix, SAME_PATTERN)
    if not math.isfinite(total.norm(PETSc.NormType.INFINITY) + total.norm()):
        raise SolverError(
            "The Hessian has NaN or infinite entries: G is not differentiable at this v. "
            "Smooth it, as in sqrt(1e-8 + ...), or give another start."
        )


class SquaredOperator:
    """The matrix of the form inner(B u, B w) dx, for a UFL vector `operator` B w, linear in its argument.

    FFCx tabulates B at the quadrature points, and BLAS multiplies. For Hermite elements in 3D, that
    compiles and runs far faster than the bilinear form itself.
    """

    def __init__(self, operator: ufl.core.expr.Expr, space: dolfinx.fem.FunctionSpace, degree: int) -> None:
        self._space = space
        self.points, self.weights = basix.make_quadrature(space.mesh.basix_cell(), degree)
        self.rows = operator.ufl_shape[0]
        self._roots = np.repeat(np.sqrt(self.weights), self.rows)[:, None]
        volume = abs(ufl.JacobianDeterminant(space.mesh))
        self._expression = compile_expression(ufl.sqrt(volume) * operator, self.points, space.mesh.comm)

    def add_to(self, matrix: PETSc.Mat) -> None:
        for cells, table in self._tables():
            nodes = self._space.dofmap.list[cells].astype(PETSc.IntType)
            matrix.setValuesBlockedLocalRCV(
                nodes, nodes, (table.mT @ table).reshape(len(cells), -1), addv=True
            )

    def transposed(self, count: int, loads: Callable[[NDArray, NDArray], NDArray]) -> NDArray:
        """This rank's part of ∫ f · B w for `count` fields f, over all w: (field, dof).

        `loads(cells, table)` gives the fields as (cell, point and row, field), times the roots of the
        points' volumes. The table is B in the same form, with the cell's dofs for fields.
        """
        dofmap = self._space.dofmap
        totals = np.zeros((dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dofmap.bs * count))
        for cells, table in self._tables():
            local = table.mT @ loads(cells, table)
            np.add.at(totals, dofmap.list[cells], local.reshape(len(cells), -1, dofmap.bs * count))
        return totals.reshape(-1, count).T

    def _tables(self) -> Iterator[tuple[NDArray, NDArray]]:
        mesh, dofmap = self._space.mesh, self._space.dofmap
        cells, width = owned_cells(mesh), dofmap.list.shape[1] * dofmap.bs
        batch = max(1, _ENTRIES_PER_BATCH // (width * max(width, len(self._roots))))
        for first in range(0, len(cells), batch):
            some = cells[first : first + batch]
            yield some, self._expression.eval(mesh, some).reshape(len(some), -1, width) * self._roots


class Factor:
    """The LDLᵀ factorisation, by MUMPS, of sums of symmetric matrices with one pattern. Collective."""

    iterations = 1
    """What a solve costs, beside an iterative one."""

    def __init__(self, pattern: PETSc.Mat) -> None:
        self.matrix = pattern.duplicate()
        self._solver = PETSc.PC().create(pattern.comm)
        self._solver.setOptionsPrefix("femconvex_factor_")
        self._solver.setOperators(self.matrix)
        self._solver.setType("cholesky")
        self._solver.setFactorSolverType("mumps")
        self._solver.setFactorSetUpSolverType()
        self._mumps = self._solver.getFactorMatrix()
        self._mumps.setMumpsIcntl(13, 1)  # Count the negative pivots in parallel too.
        self._mumps.setMumpsIcntl(14, 100)  # Room for the pivoting of indefinite matrices.
        self._mumps.setMumpsIcntl(33, 1)  # Compute the determinant.

    def of(self, *terms: tuple[float, PETSc.Mat]) -> "Factor":
        """Factorise the sum of coefficient times matrix, reusing the ordering."""
        add_up(self.matrix, terms)
        self._solver.setUp()
        if (status := self._mumps.getMumpsInfog(1)) < 0:
            raise SolverError(
                f"MUMPS could not factorise the Hessian (status {status}). If it is singular (-10), raise "
                "the regularization or lower the weight's strength; otherwise use a coarser mesh."
            )
        return self

    def solve(self, right: PETSc.Vec, out: PETSc.Vec | None = None, *, tolerance: float = 0.0) -> PETSc.Vec:
        """The solution, which is exact whatever the `tolerance`."""
        out = right.duplicate() if out is None else out
        self._solver.apply(right, out)
        return out

    @property
    def is_positive_definite(self) -> bool:
        return self._mumps.getMumpsInfog(12) == 0

    @property
    def log_determinant(self) -> float:
        return math.log(abs(self._mumps.getMumpsRinfog(12))) + self._mumps.getMumpsInfog(34) * math.log(2)


def extreme_eigenvalue(matrix: PETSc.Mat, gram: PETSc.Mat, *, largest: bool = False) -> float:
    """The least (or largest) σ with matrix x = σ gram x, to 0.2 %. Collective.

    These spectra cluster at their ends, where Krylov methods crawl. So bisect on whether matrix - σ gram
    is definite, on a scale that is logarithmic on both sides of zero.
    """
    sign, factor = -1.0 if largest else 1.0, Factor(gram)
    unit = 1e-24 * matrix.norm() / gram.norm()
    low, high = -100.0, 100.0
    while high - low > 0.002:
        middle = 0.501 * low + 0.499 * high  # Off centre, to miss the exact zero of a singular matrix.
        if factor.of((sign, matrix), (-unit * math.sinh(middle), gram)).is_positive_definite:
            low = middle
        else:
            high = middle
    return sign * unit * math.sinh(low)


def index_set(space: dolfinx.fem.FunctionSpace, owned: NDArray) -> PETSc.IS:
    """The global indices of some of this rank's own dofs."""
    first = space.dofmap.index_map.local_range[0] * space.dofmap.index_map_bs
    return PETSc.IS().createGeneral((first + owned).astype(PETSc.IntType), comm=space.mesh.comm)
