"""Conjugate gradients with PETSc's multigrid, for the fourth-order matrices of large 3D problems.

Algebraic multigrid builds coarse spaces that are not smooth enough for them. Here the coarse spaces are
Hermite cubics on ever coarser lattices laid over the domain, whatever the mesh and its element.
"""

import logging
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

# isort: split
import basix
import dolfinx

from femconvex.fem.boxes import uniform_cell_edges
from femconvex.fem.fields import cell_nodes, geometry_basis, owned_cells, value_range
from femconvex.fem.matrices import Factor, add_up
from femconvex.fem.options import held_options, prefixed_options, require_read
from femconvex.fem.parallel import share
from femconvex.fem.spaces import is_conforming

logger = logging.getLogger(__name__)

_COARSEST = 2500
"""The unknowns of a lattice that is factorised."""

_MOST_ITERATIONS = 200
"""Hermite elements need about 5, and tetrahedra about 30."""

_SHIFT = 1e-9
"""Added to a coarse matrix's diagonal, in proportion: a lattice cell that the domain barely meets makes it
singular."""

_HERMITE = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]], dtype=float)
"""The coefficients of the cubics for the value and the slope at 0, and then at 1."""

_ROWS_PER_BATCH = 20_000


@dataclass(frozen=True)
class _Unknowns:
    """This rank's unknowns. Each is a component's derivative at a place, of those `orders` along the axes.

    Places run from 0 to `cells`, and derivatives are in their unit.
    """

    places: NDArray
    orders: NDArray
    components: NDArray
    cells: NDArray


def prolongations(space: dolfinx.fem.FunctionSpace, indices: NDArray) -> list[PETSc.Mat]:
    """From each lattice to the next finer one, and last to these owned dofs of the space. Collective."""
    comm, block = space.mesh.comm, space.dofmap.bs
    places, orders = _describe_nodes(space)
    ranges = np.array([value_range(comm, along) for along in places.T])
    extents = np.ptp(ranges, axis=1)
    # An even count puts both ends on the first lattice. Hermite's dofs cannot move, so there it may overhang.
    cells = np.rint(extents) if is_conforming(space) else 2 * np.maximum(np.rint(extents / 2), 1)
    places = (places - ranges[:, 0]) * cells / extents
    unknowns = _Unknowns(
        places[indices // block], orders[indices // block], indices % block, cells.astype(int)
    )
    matrices: list[PETSc.Mat] = []
    while not matrices or (matrices[0].getSize()[1] > _COARSEST and unknowns.cells.max() > 1):
        matrix, unknowns = _coarsen(comm, unknowns, block)
        matrices.insert(0, matrix)
    return matrices


class Multigrid:
    """Solves with sums of positive definite matrices of one pattern, as `Factor` does. Collective.

    If it fails to converge, it factorises from then on. `iterations` counts those of the last solve.
    """

    def __init__(self, pattern: PETSc.Mat, prolongations: list[PETSc.Mat]) -> None:
        self.matrix, self.iterations = pattern.duplicate(), 0
        self._prolongations = prolongations
        self._given: list[str] = []
        self._solver: PETSc.KSP | None = None
        self._factor: Factor | None = None

    def of(self, *terms: tuple[float, PETSc.Mat]) -> "Multigrid":
        add_up(self.matrix, terms)
        if self._solver is not None:
            self._solver.destroy()
            PETSc.garbage_cleanup(self.matrix.comm)
        if self._factor is None:
            self._solver = self._set_up()
        else:
            self._solver = None
            self._factor.of((1.0, self.matrix))
        return self

    def solve(self, right: PETSc.Vec, out: PETSc.Vec | None = None, *, tolerance: float = 1e-8) -> PETSc.Vec:
        """The solution, to that relative `tolerance` unless the user's options set one."""
        out = right.duplicate() if out is None else out
        if self._factor is None and self._solver is not None:
            if "ksp_rtol" not in self._given:
                self._solver.setTolerances(rtol=tolerance)
            self._solver.solve(right, out)
            if not self.iterations:
                require_read(_PREFIX, self._given, self.matrix.comm.tompi4py())
            self.iterations = self._solver.getIterationNumber()
            if self._solver.getConvergedReason() > 0:
                return out
            if self.matrix.comm.rank == 0:
                logger.info(
                    "Multigrid failed after %d iterations, so the matrix is factorised.", self.iterations
                )
        if self._factor is None:
            self._factor = Factor(self.matrix).of((1.0, self.matrix))
        self.iterations = 1
        return self._factor.solve(right, out)

    def _set_up(self) -> PETSc.KSP:
        matrices = [self.matrix]
        for prolongation in reversed(self._prolongations):
            product = matrices[0].ptap(prolongation)
            coarse = product.copy()
            product.destroy()  # It holds work space larger than the fine matrix.
            coarse.setDiagonal(coarse.getDiagonal() * (1 + _SHIFT))
            matrices.insert(0, coarse)
        solver = PETSc.KSP().create(self.matrix.comm)
        solver.setOptionsPrefix(_PREFIX)
        solver.setOperators(self.matrix)
        cycle = solver.getPC()
        cycle.setType("mg")
        cycle.setMGLevels(len(matrices))
        for level, matrix in enumerate(matrices):
            cycle.getMGSmoother(level).setOperators(matrix)
            if level:
                cycle.setMGInterpolation(level, self._prolongations[level - 1])
        self._given = list(held_options(_PREFIX))
        with prefixed_options(_PREFIX, _OPTIONS):
            solver.setFromOptions()
            solver.setUp()
            cycle.setUpOnBlocks()
        return solver


_PREFIX = "femconvex_multigrid_"
_OPTIONS = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_atol": 0.0,
    "ksp_max_it": _MOST_ITERATIONS,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "cholesky",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
}


def _describe_nodes(space: dolfinx.fem.FunctionSpace) -> tuple[NDArray, NDArray]:
    """Each node's place, in units of a cell, and the orders of its derivatives."""
    mesh, nodes = space.mesh, space.dofmap.list
    dim, index_map = mesh.geometry.dim, space.dofmap.index_map
    places = np.zeros((index_map.size_local + index_map.num_ghosts, dim))
    orders = np.zeros(places.shape, dtype=int)
    if (edges := uniform_cell_edges(mesh)) is not None:
        vertices = cell_nodes(mesh, np.arange(len(nodes)))[..., :dim] @ np.linalg.inv(edges)
        places[nodes] = np.repeat(vertices, 2**dim, axis=1)
        orders[nodes] = np.tile(basix.geometry(mesh.basix_cell()).astype(int), (2**dim, 1))
        return places, orders
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    edges = geometry_basis(mesh, centre)[1:, 0] @ cell_nodes(mesh, owned_cells(mesh))[..., :dim]
    volume = (
        mesh.comm.allreduce(np.abs(np.linalg.det(edges)).sum()) / mesh.topology.index_map(dim).size_global
    )
    return space.tabulate_dof_coordinates()[:, :dim] / volume ** (1 / dim), orders


def _coarsen(comm: MPI.Comm, fine: _Unknowns, block: int) -> tuple[PETSc.Mat, _Unknowns]:
    """The prolongation from a lattice of cells twice as long, and that lattice's unknowns."""
    cells, dim = (fine.cells + 1) // 2, len(fine.cells)
    shape = (*(cells + 1), *[2] * dim, block)
    batches = np.array_split(np.arange(len(fine.places)), len(fine.places) // _ROWS_PER_BATCH + 1)
    local = sparse.vstack([_rows(fine, each, cells, shape) for each in batches], format="csr")
    used = np.zeros(local.shape[1], dtype=bool)
    used[local.indices] = True
    comm.Allreduce(MPI.IN_PLACE, used, op=MPI.LOR)
    kept = np.flatnonzero(used)
    mine = kept[share(len(kept), comm)] if len(share(len(kept), comm)) else kept[:0]
    starts, columns = (
        each.astype(PETSc.IntType) for each in (local.indptr, np.searchsorted(kept, local.indices))
    )
    sizes = ((local.shape[0], None), (len(mine), len(kept)))
    matrix = PETSc.Mat().createAIJ(sizes, csr=(starts, columns, local.data), comm=comm)
    index = np.column_stack(np.unravel_index(mine, shape))
    return matrix, _Unknowns(index[:, :dim].astype(float), index[:, dim:-1], index[:, -1], cells)


def _rows(fine: _Unknowns, rows: NDArray, cells: NDArray, shape: tuple[int, ...]) -> sparse.csr_array:
    """What those unknowns are for each basis function of the lattice, whose dofs have that `shape`."""
    dim, places = len(cells), fine.places[rows] / 2
    first = np.clip(np.floor(places), 0, cells - 1).astype(int)
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    values, columns = np.ones((len(rows), 1)), fine.components[rows, None]
    for axis in range(dim):
        powers = (places[:, axis] - first[:, axis])[:, None] ** np.arange(4)
        slopes = powers[:, :3] @ (_HERMITE[:, 1:] * np.arange(1, 4)).T / 2
        along = np.where(fine.orders[rows, axis, None], slopes, powers @ _HERMITE.T)
        along[np.abs(along) < 1e-10] = 0.0
        steps = (first[:, axis, None] + [0, 0, 1, 1]) * strides[axis] + np.array([0, 1, 0, 1]) * strides[
            dim + axis
        ]
        values = (values[:, :, None] * along[:, None]).reshape(len(rows), 4 ** (axis + 1))
        columns = (columns[:, :, None] + steps[:, None]).reshape(values.shape)
    at = np.nonzero(values)
    return sparse.csr_array((values[at], (at[0], columns[at])), shape=(len(rows), int(np.prod(shape))))
