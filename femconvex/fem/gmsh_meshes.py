"""Read gmsh meshes with their named boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
import basix
import basix.ufl
import dolfinx
import ufl

from femconvex.errors import InputError
from femconvex.fem.gmsh_files import MeshFile, read_file, row_numbers
from femconvex.fem.parallel import on_root
from femconvex.fem.partition import cell_partitioner
from femconvex.fem.tiling import check_tiling


@dataclass(frozen=True)
class NamedMesh:
    """A DOLFINx mesh, its facet tags, and the tag of each named boundary.

    A facet may be in several groups. `facet_tags.find` knows them all, and its `values` hold the first.
    """

    mesh: dolfinx.mesh.Mesh
    facet_tags: dolfinx.mesh.MeshTags | None
    boundaries: Mapping[str, int]
    path: Path

    def boundary(self, *names: str | int) -> NDArray:
        """This rank's facets in the groups with these names or numbers, to pass as `gamma`."""
        facets = [np.zeros(0, dtype=np.int32)]
        for name in names:
            tag = self.boundaries.get(name) if isinstance(name, str) else name
            if self.facet_tags is None or tag not in self.boundaries.values():
                known = ", ".join(f"{each!r} ({number})" for each, number in self.boundaries.items())
                remedy = f"It has {known}." if known else _NO_GROUPS
                raise InputError(f"{self.path} has no boundary group {name!r}. {remedy}")
            facets.append(self.facet_tags.find(tag))
        return np.unique(np.concatenate(facets))


_NO_GROUPS = (
    "It has none: give gamma as a predicate, or add physical groups in gmsh. Format 2.2 loses them under "
    "Mesh.SaveAll = 1."
)


class _OverlappingTags(dolfinx.mesh.MeshTags):
    """Facet tags whose groups may overlap, though DOLFINx stores one value a facet."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, groups: dict[int, NDArray]) -> None:
        facets, first = np.unique(np.concatenate(list(groups.values())), return_index=True)
        values = np.repeat(list(groups), [len(each) for each in groups.values()])[first].astype(np.int32)
        super().__init__(dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, values)._cpp_object)
        self.name, self._groups = "facet_tags", groups

    def find(self, value: int) -> NDArray:
        return self._groups.get(value, np.zeros(0, dtype=np.int32)).copy()


def read_mesh(path: str | PathLike, *, comm: MPI.Comm | None = None) -> NamedMesh:
    """Read a gmsh .msh file and distribute it with ghost cells. Collective.

    A surface mesh in a plane z = constant becomes a 2D mesh.
    """
    comm, path = MPI.COMM_WORLD if comm is None else comm, Path(path)
    whole: list[MeshFile] = []

    def read() -> MeshFile:
        """Keep the nodes and cells on this rank, and share the rest."""
        whole.append(file := read_file(path))
        return replace(file, nodes=file.nodes[:0], cells=file.cells[:0])

    shared = on_root(comm, read)
    file = whole[0] if whole else shared
    element = basix.ufl.element(
        "Lagrange", file.cell, file.degree, basix.LagrangeVariant.equispaced, shape=file.nodes.shape[1:]
    )
    mesh = dolfinx.mesh.create_mesh(comm, file.cells, ufl.Mesh(element), file.nodes, cell_partitioner())
    try:
        check_tiling(mesh)
    except InputError as error:
        raise InputError(f"Cannot use the mesh {path}: {error}") from error
    groups = _locate(mesh, file.facets)
    return NamedMesh(mesh, _OverlappingTags(mesh, groups) if groups else None, file.boundaries, path)


def _locate(mesh: dolfinx.mesh.Mesh, groups: dict[int, NDArray]) -> dict[int, NDArray]:
    """This rank's facets in each group, which lists its facets by the file's vertices. Collective."""
    dim, sides = mesh.topology.dim, np.array(basix.topology(mesh.basix_cell())[-2])
    mesh.topology.create_connectivity(dim, dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.topology.connectivity(dim, dim - 1).array
    vertices = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][:, sides]].reshape(
        -1, sides.shape[1]
    )
    numbers = row_numbers(np.vstack([vertices, *groups.values()]))
    mine, *listed = np.split(numbers, np.cumsum([len(vertices), *map(len, groups.values())])[:-1])
    return {tag: np.unique(facets[np.isin(mine, each)]) for tag, each in zip(groups, listed, strict=True)}
