"""Functions at arbitrary points of a distributed mesh."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.spatial import KDTree

# isort: split
import basix
import dolfinx

from femconvex.errors import InputError
from femconvex.fem import boundary
from femconvex.fem.fields import cell_nodes, geometry_basis, owned_cells
from femconvex.fem.spaces import half_width

_NEWTON_STEPS = 5


@dataclass(frozen=True)
class LocatedPoints:
    """Those of `count` points that lie in this rank's cells.

    A point where cells meet appears once for each, and its `shares` add up to 1 over all the ranks. So
    nothing depends on the partition.
    """

    mesh: dolfinx.mesh.Mesh
    count: int
    numbers: NDArray
    cells: NDArray
    reference: NDArray
    shares: NDArray

    def trace(self, space: dolfinx.fem.FunctionSpace, along: NDArray | None = None) -> sparse.csr_array:
        """The matrix from one component's dofs, ghosts included, to this rank's share of its values.

        With a vector for each point, it gives the derivatives `along` those.
        """
        table = space.element.basix_element.tabulate(1, self.reference)[..., 0]
        if along is None:
            basis = table[0]
        else:
            slopes = _mapped(self.mesh, self.cells, self.reference)[:, 1:]
            steps = np.linalg.solve(slopes.mT, along[self.numbers, :, None])[..., 0]
            basis = np.einsum("pr,rpn->pn", steps, table[1:])
        places = np.repeat(self.numbers, basis.shape[1]), space.dofmap.list[self.cells].ravel()
        dofs = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
        return sparse.csr_array(((basis * self.shares[:, None]).ravel(), places), shape=(self.count, dofs))


def checked_points(mesh: dolfinx.mesh.Mesh, points: ArrayLike, name: str) -> NDArray:
    """As an array (n, dim). A third coordinate of a planar mesh is dropped."""
    given, dim = np.asarray(points, dtype=float), mesh.geometry.dim
    if given.ndim != 2 or given.shape[1] not in (dim, 3):
        raise InputError(f"{name} must have the shape (n, {dim}), not {given.shape}.")
    if not np.isfinite(given).all():
        raise InputError(f"{name} hold NaN or infinity.")
    return given[:, :dim]


def locate(mesh: dolfinx.mesh.Mesh, points: NDArray, name: str) -> LocatedPoints:
    """Find points (n, dim) that all ranks hold. Collective.

    One that misses the mesh by under half a facet, as on a curved boundary, is moved onto it.
    """
    numbers, cells, reference = in_cells(mesh, points)
    ties = mesh.comm.allreduce(np.bincount(numbers, minlength=len(points)))
    shares = 1 / ties[numbers]
    if len(missed := np.flatnonzero(ties == 0)):
        try:
            near, rows, parts = boundary.locate(mesh, boundary.exterior_facets(mesh), points[missed], name)
        except InputError:
            gaps = mesh.comm.allgather(KDTree(mesh.geometry.x[:, : points.shape[1]]).query(points[missed])[0])
            farthest = points[missed[np.min(gaps, axis=0).argmax()]].tolist()
            raise InputError(
                f"Some of {name} lie outside the mesh, such as {farthest}. Check their units."
            ) from None
        numbers, cells = np.r_[numbers, missed[rows]], np.r_[cells, near.cells]
        reference, shares = np.r_[reference, near.reference], np.r_[shares, parts]
    return LocatedPoints(mesh, len(points), numbers, cells, reference, shares)


def evaluate(function: dolfinx.fem.Function, points: ArrayLike) -> NDArray:
    """Its values at points of shape (n, dim), as an array (n,) or (n, components) on every rank. Collective.

    Every rank must pass the same points.
    """
    if not isinstance(function, dolfinx.fem.Function):
        raise InputError(
            f"evaluate takes a DOLFINx Function, such as recovery.c, not {type(function).__name__}."
        )
    mesh = function.function_space.mesh
    found = locate(mesh, checked_points(mesh, points, "The points"), "the points")
    values = np.zeros((found.count, int(np.prod(function.ufl_shape))), function.dtype)
    if len(found.cells):
        places = np.zeros((len(found.cells), 3))
        places[:, : mesh.geometry.dim] = _mapped(mesh, found.cells, found.reference)[:, 0]
        own = function.eval(places, found.cells).reshape(len(places), -1)
        np.add.at(values, found.numbers, own * found.shares[:, None])
    return mesh.comm.allreduce(values).reshape(found.count, *function.ufl_shape)


def _mapped(mesh: dolfinx.mesh.Mesh, cells: NDArray, reference: NDArray) -> NDArray:
    """Positions, then their derivatives along the reference axes: (point, 1 + dim, axis)."""
    nodes = cell_nodes(mesh, cells)[..., : mesh.geometry.dim]
    return np.einsum("dpn,pnx->pdx", geometry_basis(mesh, reference), nodes)


def _bulges(mesh: dolfinx.mesh.Mesh, nodes: NDArray) -> NDArray:
    """How far each cell may reach past its nodes: a few times their distance from the straight cell's."""
    places = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    straight = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1).tabulate(0, places)[
        0, ..., 0
    ]
    bends = abs(nodes - straight @ nodes[:, : straight.shape[1]]).max(axis=(1, 2))
    return np.minimum(4 * bends, 0.1 * np.ptp(nodes, axis=1).max(axis=1))


def in_cells(mesh: dolfinx.mesh.Mesh, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The number of a point, an owned cell that holds it, and its place there, for each pair. Collective."""
    dim, rounding, own = mesh.geometry.dim, 1e-9 * half_width(mesh), owned_cells(mesh)
    numbers, cells = np.zeros(0, int), np.zeros(0, np.int32)
    corners = basix.geometry(mesh.basix_cell())
    if len(own) and len(points):
        nodes = cell_nodes(mesh, own)[..., :dim]
        margins = rounding + _bulges(mesh, nodes)
        tree = dolfinx.geometry.bb_tree(mesh, dim, padding=float(margins.max()), entities=own)
        near = dolfinx.geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - dim))))
        numbers, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
        # The tree's one padding is far too wide for the small cells of a graded mesh.
        lower, upper = nodes.min(axis=1) - margins[:, None], nodes.max(axis=1) + margins[:, None]
        close = ((lower[cells] <= points[numbers]) & (points[numbers] <= upper[cells])).all(axis=1)
        numbers, cells = numbers[close], cells[close]
    reference, gaps = np.tile(corners.mean(axis=0), (len(cells), 1)), np.zeros((len(cells), dim))
    for _ in range(_NEWTON_STEPS):
        mapped = _mapped(mesh, cells, reference)
        gaps = points[numbers] - mapped[:, 0]
        slopes = mapped[:, 1:].mT
        slopes[np.linalg.det(slopes) == 0] = np.eye(dim)  # A cell's map may be singular just outside it.
        reference = np.clip(reference + np.linalg.solve(slopes, gaps[..., None])[..., 0], -0.1, 1.1)
    extent = reference.sum(axis=1) if len(corners) == dim + 1 else reference.max(axis=1)
    inside = (reference.min(axis=1) > -1e-9) & (extent < 1 + 1e-9) & (abs(gaps).max(axis=1) < 1e3 * rounding)
    return numbers[inside], cells[inside], reference[inside]
