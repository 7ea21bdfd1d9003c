"""The unknown c: cubic B-splines on a lattice over the domain, as a finite element function."""

from functools import cached_property, reduce

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import BSpline

# isort: split
import basix
import dolfinx

from femconvex.convexify.coefficient.data import real_parts
from femconvex.convexify.coefficient.problem import CoefficientProblem
from femconvex.errors import InputError
from femconvex.fem import boundary
from femconvex.fem.direct import summed, whole
from femconvex.fem.fields import Field, cell_quadrature, evaluate, interpolate, owned_cells

# The prior is a dense matrix over the splines, so by dimension the lattice has at most about so many cells.
_MOST_CELLS = {2: 400, 3: 343}
_DEGREE = 3


def coefficient_space(problem: CoefficientProblem) -> dolfinx.fem.FunctionSpace:
    """It has as many parts as v, since DOLFINx assembles square blocks only. A real c uses the first."""
    return dolfinx.fem.functionspace(problem.mesh, ("Lagrange", _DEGREE, (2,) * problem.complex_valued))


def interpolated(space: dolfinx.fem.FunctionSpace, field: Field, name: str) -> dolfinx.fem.Function:
    """A scalar field as a function of one real part or two. Collective."""
    mesh, function = space.mesh, dolfinx.fem.Function(space)
    values = evaluate(field, mesh, owned_cells(mesh), space.element.interpolation_points, 1, name)[..., 0]
    if space.dofmap.bs == 1 and mesh.comm.allreduce(bool(values.imag.any()), op=MPI.LOR):
        raise InputError(f"{name} is complex, but the problem is real. Set complex_valued=True.")
    function.x.array[:] = interpolate(space, real_parts(values, space.dofmap.bs))
    return function


class Splines:
    """Its `weights` are an array (spline, part), which every rank holds. All calls are collective.

    Attributes:
        function: c.
        at_nodes: The splines at all nodes of the function: (node, spline).
        level: The known background (part,), or None.
        centres: Where each spline is greatest.
        on_boundary: The integral of each along the boundary.
        shares: The share of the domain's volume that each stands for.
    """

    def __init__(self, problem: CoefficientProblem) -> None:
        mesh, parts = problem.mesh, 1 + problem.complex_c
        dim = mesh.geometry.dim
        self.space = coefficient_space(problem)
        self.function, self.parts = dolfinx.fem.Function(self.space), parts
        self.level = None if problem.background is None else real_parts(np.array(problem.background), parts)
        self.nodes = whole(self.space, self.space.tabulate_dof_coordinates()[:, :dim])
        lower, size = self.nodes.min(axis=0), np.ptp(self.nodes, axis=0)
        points, volumes = cell_quadrature(mesh, 2 * _DEGREE)
        points, volumes = points.reshape(-1, dim), volumes.ravel()
        volume, cells = mesh.comm.allreduce(volumes.sum()), mesh.topology.index_map(dim).size_global
        # Cubics on the mesh could hold no finer splines. A simplex is as long as the brick on its edges.
        self.spacing = max(
            (volume / cells / basix.cell.volume(mesh.basix_cell())) ** (1 / dim),
            (size.prod() * volume) ** (0.5 / dim) / _MOST_CELLS[dim] ** (1 / dim),
        )
        counts = np.maximum(np.round(size / self.spacing).astype(int), 1)
        self._knots = [a + b * np.arange(-3, n + 4) / n for a, b, n in zip(lower, size, counts, strict=True)]
        tensor = self._tensor(self.nodes)
        values = self._tensor(points)
        self._used = np.flatnonzero(tensor.sum(axis=0) > 1e-9)
        self.at_nodes = tensor[:, self._used]
        middles = np.meshgrid(*(each[2:-2] for each in self._knots), indexing="ij")
        self.centres = np.reshape(middles, (dim, -1)).T[self._used]
        values = values[:, self._used]
        self.mass = summed(mesh.comm, (values.T @ (values * volumes[:, None] / volume)).toarray())
        rim, areas = boundary.quadrature(mesh, boundary.exterior_facets(mesh))
        self.on_boundary = summed(mesh.comm, areas @ self._tensor(rim.positions))[self._used]
        self.shares = self.mass.sum(axis=1)

    def __len__(self) -> int:
        return len(self._used)

    @cached_property
    def to_dofs(self) -> sparse.csr_array:
        """The matrix from the flat weights to this rank's dofs of the function, ghosts included."""
        points = self.space.tabulate_dof_coordinates()[:, : len(self._knots)]
        return self.by_parts(self._tensor(points)[:, self._used])

    def by_parts(self, at_nodes: sparse.csr_array) -> sparse.csr_array:
        """From a matrix (node, spline) to the one from flat weights to the function's dofs there."""
        return sparse.csr_array(sparse.kron(at_nodes, sparse.eye_array(self.space.dofmap.bs, self.parts)))

    def background(self, weights: NDArray) -> NDArray:
        """The known one, or else the median of c over the domain: (part,)."""
        if self.level is not None:
            return self.level
        return np.quantile(weights, 0.5, axis=0, weights=np.maximum(self.shares, 0), method="inverted_cdf")

    def load(self, weights: NDArray) -> None:
        self.function.x.array[:] = self.to_dofs @ weights.ravel()

    def nearest(self, field: Field, name: str) -> NDArray:
        """The weights of the spline that is nearest to a field, by least squares at the nodes."""
        dofs = interpolated(self.space, field, name).x.array.reshape(-1, self.space.dofmap.bs)
        at_nodes = whole(self.space, dofs)[:, : self.parts]
        gram, mean = (self.at_nodes.T @ self.at_nodes).toarray(), at_nodes.mean(axis=0)
        gram += 1e-6 * gram.diagonal().max() * np.eye(len(gram))
        return mean + np.linalg.solve(gram, self.at_nodes.T @ (at_nodes - mean))

    def _tensor(self, points: NDArray) -> sparse.csr_array:
        lines = [
            BSpline.design_matrix(np.clip(along, knots[3], knots[-4]), knots, _DEGREE)
            for along, knots in zip(points.T, self._knots, strict=True)
            if len(points)
        ]
        width = int(np.prod([len(knots) - 4 for knots in self._knots]))
        return reduce(_row_products, lines) if lines else sparse.csr_array((0, width))


def _row_products(a: sparse.csr_array, b: sparse.csr_array) -> sparse.csr_array:
    """Row by row the Kronecker product, of matrices that each have as many entries in every row."""
    rows = a.shape[0]
    data = a.data.reshape(rows, -1, 1) * b.data.reshape(rows, 1, -1)
    columns = a.indices.reshape(rows, -1, 1) * b.shape[1] + b.indices.reshape(rows, 1, -1)
    starts = np.arange(rows + 1) * data[0].size
    return sparse.csr_array((data.ravel(), columns.ravel(), starts), shape=(rows, a.shape[1] * b.shape[1]))
