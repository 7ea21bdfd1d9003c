"""Points on boundary facets, and the values and normal derivatives of a space's basis at them."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

# isort: split
import basix
import dolfinx
import ufl

from femconvex.errors import InputError
from femconvex.fem.fields import Field, cell_nodes, evaluate, geometry_basis, symbolic
from femconvex.fem.spaces import QUADRATURE_DEGREE, half_width

_CANDIDATE_FACETS = 24
# Of a 3D mesh with more facets, one point on each resolves a function.
_FEW_FACETS = 200


@dataclass(frozen=True)
class BoundaryPoints:
    """This rank's points, each given by a cell, a facet of that cell, and coordinates within the facet."""

    mesh: dolfinx.mesh.Mesh
    cells: NDArray
    sides: NDArray
    parameters: NDArray

    @property
    def reference(self) -> NDArray:
        origins, edges, _ = _reference_facets(self.mesh)
        return origins[self.sides] + np.einsum("pa,par->pr", self.parameters, edges[self.sides])

    def _map(self) -> tuple[NDArray, NDArray]:
        """Positions (point, axis), and their derivatives (point, reference axis, axis)."""
        nodes = cell_nodes(self.mesh, self.cells)[..., : self.mesh.geometry.dim]
        mapped = np.einsum("dpn,pnx->pdx", geometry_basis(self.mesh, self.reference), nodes)
        return mapped[:, 0], mapped[:, 1:]

    @property
    def positions(self) -> NDArray:
        return self._map()[0]

    @property
    def tangents(self) -> NDArray:
        return _reference_facets(self.mesh)[1][self.sides] @ self._map()[1]

    @property
    def normals(self) -> NDArray:
        """Outward, of unit length."""
        normals = np.linalg.solve(self._map()[1], _reference_facets(self.mesh)[2][self.sides, :, None])[
            ..., 0
        ]
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    @property
    def facet_sizes(self) -> NDArray:
        """The side of a square, or the length of an edge, on the facet's own tangents."""
        tangents = self.tangents
        return np.linalg.det(tangents @ tangents.mT) ** (0.5 / tangents.shape[1])

    def trace(self, space: dolfinx.fem.FunctionSpace, *, flux: bool = False) -> sparse.csr_array:
        """The matrix from one component's dofs, ghosts included, to its values or fluxes at the points."""
        table = space.element.basix_element.tabulate(1, self.reference)[..., 0]
        if flux:
            along_normal = np.linalg.solve(self._map()[1].mT, self.normals[..., None])[..., 0]
            basis = np.einsum("pr,rpn->pn", along_normal, table[1:])
        else:
            basis = table[0]
        # Exact zeros tell which dofs have no trace.
        basis[np.abs(basis) < 1e-11 * np.abs(basis).max(axis=1, keepdims=True)] = 0.0
        rows = np.repeat(np.arange(len(basis)), basis.shape[1])
        dofs = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
        return sparse.csr_array(
            (basis.ravel(), (rows, space.dofmap.list[self.cells].ravel())), shape=(len(basis), dofs)
        )


def exterior_facets(mesh: dolfinx.mesh.Mesh) -> NDArray:
    """The boundary facets that this rank owns. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def on_each_facet(mesh: dolfinx.mesh.Mesh, facets: NDArray, parameters: NDArray) -> BoundaryPoints:
    """The points with these coordinates within each of the given owned boundary facets."""
    cells, sides = (np.repeat(each, len(parameters)) for each in _cells_and_sides(mesh, facets))
    return BoundaryPoints(mesh, cells, sides, np.tile(parameters, (len(facets), 1)))


def quadrature(mesh: dolfinx.mesh.Mesh, facets: NDArray) -> tuple[BoundaryPoints, NDArray]:
    """Points and weights that integrate over the given owned boundary facets."""
    parameters, weights = _facet_rule(mesh)
    points = on_each_facet(mesh, facets, parameters)
    return points, np.tile(weights, len(facets)) * points.facet_sizes ** (mesh.topology.dim - 1)


def facet_quadrature(mesh: dolfinx.mesh.Mesh, facets: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The same rule for an Expression: (cell, local facet) pairs, points, and weights (facet, point)."""
    parameters = _facet_rule(mesh)[0]
    entities = np.column_stack(_cells_and_sides(mesh, facets)).astype(np.int32)
    return entities, parameters, quadrature(mesh, facets)[1].reshape(-1, len(parameters))


def spread_points(mesh: dolfinx.mesh.Mesh, facets: NDArray) -> tuple[NDArray, NDArray]:
    """Points that resolve the facets of all ranks, and their normals, in a fixed order. Collective."""
    # The order of a facet's vertices depends on the partition, so the rule must be symmetric.
    few = mesh.topology.dim == 2 or mesh.comm.allreduce(len(facets)) <= _FEW_FACETS
    own = on_each_facet(mesh, facets, _facet_rule(mesh, 2 if few else 1)[0])
    points, normals = (np.concatenate(mesh.comm.allgather(each)) for each in (own.positions, own.normals))
    order = np.lexsort((points / half_width(mesh)).round(9).T)
    return points[order], normals[order]


def evaluate_at_quadrature(
    field: Field, mesh: dolfinx.mesh.Mesh, facets: NDArray, size: int, name: str
) -> NDArray:
    """The field at the points of `quadrature`: (point, component). UFL may use the normal. Collective."""
    parameters, _ = _facet_rule(mesh)
    cells, sides = _cells_and_sides(mesh, facets)
    origins, edges, normals = _reference_facets(mesh)
    on_sides = origins[:, None] + parameters @ edges
    values = np.zeros((len(facets), len(parameters), size), dtype=complex)
    expression, reference_normal = symbolic(field), dolfinx.fem.Constant(mesh, normals[0].copy())
    if expression is not None:
        # One compiled expression serves all sides, with the side's reference normal as a Constant.
        normal = ufl.JacobianInverse(mesh).T * reference_normal
        expression = ufl.replace(
            expression, {ufl.FacetNormal(mesh): normal / ufl.sqrt(ufl.dot(normal, normal))}
        )
    for side, points in enumerate(on_sides):
        chosen = sides == side
        if expression is None:
            values[chosen] = evaluate(field, mesh, cells[chosen], points, size, name)
        else:
            reference_normal.value[:] = normals[side]
            wanted = slice(side * len(points), (side + 1) * len(points))
            values[chosen] = evaluate(
                expression, mesh, cells[chosen], np.concatenate(on_sides), size, name, wanted
            )
    return values.reshape(-1, size)


def locate(
    mesh: dolfinx.mesh.Mesh, facets: NDArray, targets: NDArray, name: str
) -> tuple[BoundaryPoints, NDArray, NDArray]:
    """The points of the facets nearest to `targets`, which all ranks hold. Collective.

    Returns this rank's points, the target of each, and its share of that target. A target where several
    facets meet is shared among them equally, so nothing depends on the partition.
    """
    comm, dim = mesh.comm, mesh.topology.dim
    cells, sides = _cells_and_sides(mesh, facets)
    centre = _facet_rule(mesh)[0].mean(axis=0)
    count = min(_CANDIDATE_FACETS, len(facets))
    owners = np.repeat(np.arange(len(targets)), count)
    near = np.zeros(0, dtype=int)
    if count:
        centres = BoundaryPoints(mesh, cells, sides, np.tile(centre, (len(facets), 1))).positions
        near = KDTree(centres).query(targets, count)[1].ravel()
    points = BoundaryPoints(mesh, cells[near], sides[near], np.tile(centre, (len(near), 1)))
    for _ in range(3):  # Newton steps: flat facets need one.
        tangents = points.tangents
        step = np.linalg.solve(
            tangents @ tangents.mT, tangents @ (targets[owners] - points.positions)[..., None]
        )
        inside = np.clip(points.parameters + step[..., 0], 0.0, 1.0)
        if mesh.topology.cell_name() == "tetrahedron":
            inside -= np.maximum(inside.sum(axis=1, keepdims=True) - 1, 0.0) / 2
        points = BoundaryPoints(mesh, points.cells, points.sides, inside)
    distances, sizes = np.linalg.norm(points.positions - targets[owners], axis=1), points.facet_sizes
    nearest = distances.reshape(len(targets), count).min(axis=1, initial=np.inf)
    comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MIN)
    kept = (distances <= nearest[owners] + 1e-9 * sizes) & (distances <= sizes / 2)
    ties = comm.allreduce(np.bincount(owners[kept], minlength=len(targets)))
    if not ties.all():
        stray = int(np.argmax(np.where(ties == 0, nearest, -1)))
        raise InputError(
            f"{np.sum(ties == 0)} of the {len(targets)} points of {name} are off their boundary: "
            f"{targets[stray].tolist()} is {nearest[stray]:.3g} away. Check their units, and gamma."
        )
    found = BoundaryPoints(
        mesh, points.cells[kept], points.sides[kept], points.parameters[kept].reshape(-1, dim - 1)
    )
    return found, owners[kept], 1 / ties[owners[kept]]


def normals_at(mesh: dolfinx.mesh.Mesh, facets: NDArray, targets: NDArray, name: str) -> NDArray:
    """The outward normals of the facets nearest to `targets`, averaged where several meet. Collective."""
    found, rows, shares = locate(mesh, facets, targets, name)
    normals = np.zeros_like(targets)
    np.add.at(normals, rows, found.normals * shares[:, None])
    return mesh.comm.allreduce(normals)


def _cells_and_sides(mesh: dolfinx.mesh.Mesh, facets: NDArray) -> tuple[NDArray, NDArray]:
    dim = mesh.topology.dim
    cells_of = mesh.topology.connectivity(dim - 1, dim)
    cells = cells_of.array[cells_of.offsets[facets]]
    facets_of = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(_reference_facets(mesh)[0]))
    return cells, np.argmax(facets_of[cells] == facets[:, None], axis=1)


def _facet_rule(mesh: dolfinx.mesh.Mesh, degree: int = QUADRATURE_DEGREE) -> tuple[NDArray, NDArray]:
    return basix.make_quadrature(basix.cell.subentity_types(mesh.basix_cell())[-2][0], degree)


def _reference_facets(mesh: dolfinx.mesh.Mesh) -> tuple[NDArray, NDArray, NDArray]:
    """Each reference facet's first vertex, its edges from there, and its outward normal."""
    cell = mesh.basix_cell()
    vertices = basix.geometry(cell)[np.array(basix.topology(cell)[-2])]
    edges = vertices[:, 1 : mesh.topology.dim] - vertices[:, :1]
    return vertices[:, 0], edges, basix.cell.facet_outward_normals(cell)
