"""Distributed symmetric matrices: assembly of sums of squares, factorisation, extreme eigenvalues."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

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


def from_blocks(blocks: Iterable[tuple[NDArray, NDArray]], size: int) -> sparse.csr_array:
    """The sum of square blocks (block, row, column), each given after the numbers of its rows."""
    parts = [sparse.csr_array((size, size))]
    for numbers, values in blocks:
        # Rows that repeat are added up by a product, which is faster than sorting all the entries.
        count, width = numbers.shape
        columns = np.repeat(numbers.astype(np.int32), width, axis=0).ravel()
        starts = np.arange(count * width + 1) * width
        stacked = sparse.csr_array((values.ravel(), columns, starts), shape=(count * width, size))
        places = numbers.ravel(), np.arange(count * width)
        parts.append(
            sparse.csr_array((np.ones(count * width), places), shape=(size, count * width)) @ stacked
        )
    while len(parts) > 1:
        parts = [sum(parts[n + 1 : n + 2], parts[n]) for n in range(0, len(parts), 2)]
    return parts[0]


def times_block(matrix: sparse.csr_array, block: NDArray) -> sparse.csr_array:
    """The Kronecker product, with its zeros stored: PETSc drops the entries that its first assembly lacks."""
    shape = tuple(np.multiply(matrix.shape, block.shape))
    return sparse.bsr_array(
        (matrix.data[:, None, None] * block, matrix.indices, matrix.indptr), shape
    ).tocsr()


def blocked(nodes: NDArray, block: int) -> NDArray:
    """The numbers of the dofs at those nodes (cell, node), with that many a node: (cell, dof)."""
    return (nodes[..., None] * block + np.arange(block)).reshape(len(nodes), nodes.shape[1] * block)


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


type Tables = Callable[[], Iterator[tuple[NDArray, NDArray]]]
"""Batches of cells, with an operator's table (cell, point and row, dof) times the roots of the volumes."""


class Squares:
    """The matrix of the form inner(B u, B w) dx, for an operator B with that many `rows`, from its `tables`.

    For Hermite elements in 3D, tabulating B and multiplying by BLAS compiles and runs far faster than the
    bilinear form itself.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace, degree: int, rows: int, tables: Tables) -> None:
        self._space, self.rows, self._tables = space, rows, tables
        self.points, self.weights = basix.make_quadrature(space.mesh.basix_cell(), degree)

    def add_to(self, matrix: PETSc.Mat) -> None:
        for cells, products in self._products():
            nodes = self._space.dofmap.list[cells].astype(PETSc.IntType)
            matrix.setValuesBlockedLocalRCV(nodes, nodes, products.reshape(len(cells), -1), addv=True)

    def _products(self) -> Iterator[tuple[NDArray, NDArray]]:
        return ((cells, table.mT @ table) for cells, table in self._tables())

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


def tabulated(operator: ufl.core.expr.Expr, mesh: dolfinx.mesh.Mesh, degree: int, width: int) -> Tables:
    """Those of a UFL vector that is linear in its argument, with `width` dofs a cell. FFCx makes them."""
    (points, weights), cells = basix.make_quadrature(mesh.basix_cell(), degree), owned_cells(mesh)
    roots = np.repeat(np.sqrt(weights), operator.ufl_shape[0])[:, None]
    expression = compile_expression(
        ufl.sqrt(abs(ufl.JacobianDeterminant(mesh))) * operator, points, mesh.comm
    )
    batch = max(1, _ENTRIES_PER_BATCH // (width * max(width, len(roots))))

    def tables() -> Iterator[tuple[NDArray, NDArray]]:
        for first in range(0, len(cells), batch):
            some = cells[first : first + batch]
            yield some, expression.eval(mesh, some).reshape(len(some), len(roots), -1) * roots

    return tables


class SquaredOperator(Squares):
    """For a UFL vector `operator` B w, linear in its argument."""

    def __init__(self, operator: ufl.core.expr.Expr, space: dolfinx.fem.FunctionSpace, degree: int) -> None:
        width = space.dofmap.list.shape[1] * space.dofmap.bs
        super().__init__(space, degree, operator.ufl_shape[0], tabulated(operator, space.mesh, degree, width))


class SquaredOnEach(Squares):
    """For a scalar `operator` that acts on each component. It compiles once for any number of them."""

    def __init__(self, operator: ufl.core.expr.Expr, space: dolfinx.fem.FunctionSpace, degree: int) -> None:
        self._block, self._own_rows = space.dofmap.bs, operator.ufl_shape[0]
        self._scalar = tabulated(operator, space.mesh, degree, space.dofmap.list.shape[1] * self._block)
        super().__init__(space, degree, self._block * self._own_rows, self._spread)

    def as_sparse(self) -> sparse.csr_array:
        """This rank's part for one component, over its nodes and ghosts."""
        dofmap = self._space.dofmap
        size = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        return from_blocks(((dofmap.list[cells], table.mT @ table) for cells, table in self._scalar()), size)

    def _products(self) -> Iterator[tuple[NDArray, NDArray]]:
        return ((cells, np.kron(table.mT @ table, np.eye(self._block))) for cells, table in self._scalar())

    def _spread(self) -> Iterator[tuple[NDArray, NDArray]]:
        for cells, table in self._scalar():
            by_point = table.reshape(len(cells), len(self.points), 1, self._own_rows, -1, 1)
            spread = by_point * np.eye(self._block)[:, None, None, :]
            yield cells, spread.reshape(len(cells), len(self.points) * self.rows, -1)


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
