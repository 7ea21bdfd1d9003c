"""Check that a mesh covers its domain once, and that cells which touch are joined."""

import logging
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# isort: split
import basix
import dolfinx

from femconvex.errors import InputError
from femconvex.fem import boundary
from femconvex.fem.fields import cell_nodes, geometry_basis, owned_cells
from femconvex.fem.points import in_cells

logger = logging.getLogger(__name__)

_GAP = 1e-4
"""As a share of a facet's size. A narrower gap is the rounding of coordinates."""

_REMEDY = "Fuse the shapes, as by gmsh's BooleanFragments or occ.fragment, and mesh them again."
_checked: WeakKeyDictionary[dolfinx.mesh.Mesh, int] = WeakKeyDictionary()
"""With a hash of the coordinates, since users move a mesh's nodes in place."""


class _Probes(NamedTuple):
    """Points on the boundary, and the `centres` of its cells.

    Each point has a short step outward, its facet, and the node that it is near, or -1.
    """

    places: NDArray
    steps: NDArray
    facets: NDArray
    nodes: NDArray
    centres: NDArray


def check_tiling(mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse folds, overlaps and unglued seams, once for each mesh. Collective.

    A slit gets a warning, and so do tangled cells. Where no cell is folded, the number of cells
    over a point changes only at the boundary, so only that is searched.
    """
    state = hash(mesh.geometry.x.tobytes())
    if all(mesh.comm.allgather(_checked.get(mesh) == state)):
        return
    exterior = boundary.exterior_facets(mesh)
    _check_folds(mesh)
    _check_boundary(mesh, exterior, _tangled(mesh))
    _checked[mesh] = state


def _check_folds(mesh: dolfinx.mesh.Mesh) -> None:
    """The two cells of a facet must lie on opposite sides of it, whichever way each is numbered."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    facets = _facets_of_cells(mesh)
    corners = basix.geometry(cell)
    vertices = cell_nodes(mesh, np.arange(len(facets)))[:, : len(corners), :dim]
    centres, outward = vertices.mean(axis=1), np.zeros((facets.max(initial=-1) + 1, dim))
    for side, numbers in enumerate(basix.topology(cell)[-2]):
        on_side = vertices[:, numbers]
        # The last two are the diagonals of a quadrilateral, whose normal they give even if it is warped.
        along, across = on_side[:, -1] - on_side[:, 0], on_side[:, -2] - on_side[:, len(numbers) // 4]
        normals = np.cross(along, across) if dim == 3 else along[:, ::-1] * [1, -1]
        heights = np.sum(normals * (on_side.mean(axis=1) - centres), axis=1, keepdims=True)
        _refuse(mesh, centres[~(abs(heights[:, 0]) > 0)], "A cell is collapsed", "Mesh the domain again.")
        np.add.at(
            outward, facets[:, side], normals * np.sign(heights) / np.linalg.norm(normals, axis=1)[:, None]
        )
    folded = (np.linalg.norm(outward, axis=1) > 1.5)[facets].any(axis=1)
    _refuse(mesh, centres[folded], "Cells overlap, as one is turned inside out", "Mesh more finely there.")


def _tangled(mesh: dolfinx.mesh.Mesh) -> NDArray:
    """Which cells fold over themselves, with a warning of them. Collective."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    nodes = cell_nodes(mesh, np.arange(len(_facets_of_cells(mesh))))[..., :dim]
    if nodes.shape[1] == dim + 1:
        return np.zeros(len(nodes), bool)
    intervals = 1 if nodes.shape[1] == len(basix.geometry(cell)) else 4
    slopes = geometry_basis(mesh, basix.create_lattice(cell, intervals, basix.LatticeType.equispaced, True))[
        1:
    ]
    volumes = np.array([np.linalg.det(each @ nodes) for each in slopes.swapaxes(0, 1)])
    tangled = volumes.min(axis=0) * volumes.max(axis=0) < -_GAP * (volumes**2).max(axis=0)
    places = np.concatenate(mesh.comm.allgather(nodes[tangled].mean(axis=1)))
    if len(places) and mesh.comm.rank == 0:
        logger.warning(
            "A cell of the mesh folds over itself at %s, and the answer may be wrong near it. Mesh more "
            "finely, or for curved cells with gmsh's Mesh.HighOrderOptimize = 2.",
            _first(places),
        )
    return tangled


def _check_boundary(mesh: dolfinx.mesh.Mesh, exterior: NDArray, tangled: NDArray) -> None:
    """No other cell may lie over a cell of the boundary, and just outside it only across a slit."""
    comm = mesh.comm
    probes = _probe(mesh, np.setdiff1d(exterior, _facets_of_cells(mesh)[tangled]))

    def meeting(points: NDArray) -> tuple[NDArray, NDArray]:
        numbers, cells, _ = in_cells(mesh, points)
        return numbers[~tangled[cells]], cells[~tangled[cells]]

    def covers(numbers: NDArray) -> NDArray:
        return comm.allreduce(np.bincount(numbers, minlength=len(probes.places)))

    overlapping = covers(meeting(probes.centres)[0])[: len(probes.centres)] > 1
    _refuse(mesh, probes.centres[overlapping], "Cells overlap", _REMEDY)
    numbers, cells = meeting(probes.places + probes.steps)
    if not (touching := covers(numbers) > 0).any():
        return
    inside = set(zip(*meeting(probes.places - probes.steps), strict=True))
    crossing = np.array([pair in inside for pair in zip(numbers, cells, strict=True)], bool)
    _refuse(mesh, probes.places[numbers[crossing]], "Cells overlap, or touch without sharing nodes", _REMEDY)
    # The sides of a slit are joined around its tips alone. A facet that meets its neighbours at all of its
    # vertices has hanging nodes instead.
    parts, met = _parts(mesh), _global_facets(mesh, _facets_of_cells(mesh)[cells, 0])
    apart = covers(numbers[parts[probes.facets[numbers]] != parts[met]]) > 0
    pinned = covers(numbers[(_global_nodes(mesh, cells) == probes.nodes[numbers, None]).any(axis=1)]) > 0
    hanging = touching & ~np.isin(probes.facets, probes.facets[~pinned & (probes.nodes >= 0)])
    _refuse(mesh, probes.places[apart | hanging], "Cells touch without sharing their nodes", _REMEDY)
    if comm.rank == 0:
        logger.warning(
            "The mesh has a slit at %s, and both of its sides count as boundary. If the domain has none, it "
            "is an unglued seam, and the answer will be wrong. %s",
            _first(probes.places[touching]),
            _REMEDY,
        )


def _probe(mesh: dolfinx.mesh.Mesh, facets: NDArray) -> _Probes:
    """Of the given owned facets of all the ranks. Collective."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    corners = basix.geometry(basix.cell.subentity_types(cell)[-2][0])
    # Points near the vertices catch a corner that just reaches into another shape.
    parameters = np.vstack([0.9 * corners + 0.1 * corners.mean(axis=0), corners.mean(axis=0)])
    own, count = boundary.on_each_facet(mesh, facets, parameters), len(parameters)
    vertices = np.array(basix.topology(cell)[-2])[own.sides[::count]]
    nodes = np.take_along_axis(_global_nodes(mesh, own.cells[::count]), vertices, axis=1)
    middle = geometry_basis(mesh, basix.geometry(cell).mean(axis=0, keepdims=True))[0, 0]
    # From the end of a sliver, a step in proportion to the facet would be lost in the cell's rounding.
    sizes = np.maximum(own.facet_sizes, 1e-3 * np.ptp(cell_nodes(mesh, own.cells), axis=1).max(axis=1))
    arrays = (
        own.positions,
        _GAP * sizes[:, None] * own.normals,
        _global_facets(mesh, np.repeat(facets, count)),
        np.pad(nodes, ((0, 0), (0, 1)), constant_values=-1).ravel(),
        middle @ cell_nodes(mesh, np.unique(own.cells))[..., :dim],
    )
    return _Probes(*(np.concatenate(mesh.comm.allgather(each)) for each in arrays))


def _global_nodes(mesh: dolfinx.mesh.Mesh, cells: NDArray) -> NDArray:
    return mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][cells]]


def _facets_of_cells(mesh: dolfinx.mesh.Mesh) -> NDArray:
    dim = mesh.topology.dim
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(
        -1, len(basix.topology(mesh.basix_cell())[-2])
    )


def _global_facets(mesh: dolfinx.mesh.Mesh, facets: NDArray) -> NDArray:
    return (
        mesh.topology.index_map(mesh.topology.dim - 1).local_to_global(facets.ravel()).reshape(facets.shape)
    )


def _parts(mesh: dolfinx.mesh.Mesh) -> NDArray:
    """For each facet of the whole mesh, the number of the connected part that holds it. Collective."""
    facets = np.concatenate(
        mesh.comm.allgather(_global_facets(mesh, _facets_of_cells(mesh)[owned_cells(mesh)]))
    )
    pairs = np.repeat(facets[:, 0], facets.shape[1]), facets.ravel()
    links = sparse.coo_array((np.ones(facets.size), pairs), shape=(facets.max() + 1,) * 2)
    return connected_components(links, directed=False)[1]


def _refuse(mesh: dolfinx.mesh.Mesh, places: NDArray, fault: str, remedy: str) -> None:
    """If any rank has a place with that fault. Collective."""
    if len(places := np.concatenate(mesh.comm.allgather(places))):
        raise InputError(f"{fault}, at {_first(places)}. {remedy}")


def _first(places: NDArray) -> list[float]:
    """The same one on any number of ranks."""
    return min([float(f"{coordinate:.6g}") for coordinate in place] for place in places)
