"""Read gmsh meshes with their named boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
import dolfinx
from dolfinx.io.gmsh import model_to_mesh

from femconvex.errors import InputError, InstallationError
from femconvex.fem.parallel import on_root
from femconvex.fem.partition import cell_partitioner


@dataclass(frozen=True)
class NamedMesh:
    """A DOLFINx mesh, its facet tags, and the tag of each named boundary."""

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
                remedy = f"It has {known}." if known else "It has none: add physical groups in gmsh."
                raise InputError(f"{self.path} has no boundary group {name!r}. {remedy}")
            facets.append(self.facet_tags.find(tag))
        return np.unique(np.concatenate(facets))


def read_mesh(path: str | PathLike, *, comm: MPI.Comm | None = None) -> NamedMesh:
    """Read a gmsh .msh file and distribute it with ghost cells. Collective.

    A surface mesh in a plane z = constant becomes a 2D mesh.
    """
    comm, path = MPI.COMM_WORLD if comm is None else comm, Path(path)
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InstallationError(f"Reading {path} needs gmsh ({error}): pip install gmsh") from error
    borrowed = gmsh.isInitialized()
    if borrowed:
        previous = gmsh.model.getCurrent()
    else:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("femconvex")
    try:
        dim, boundaries = on_root(comm, lambda: _load(gmsh, path))
        data = model_to_mesh(gmsh.model, comm, 0, gdim=dim, partitioner=cell_partitioner())
    finally:
        gmsh.model.remove()
        if borrowed:
            gmsh.model.setCurrent(previous)
        else:
            gmsh.finalize()
    return NamedMesh(data.mesh, data.facet_tags, boundaries, path)


def _load(gmsh: Any, path: Path) -> tuple[int, dict[str, int]]:
    """Load the file into the current model, ready for DOLFINx. Returns its dimension and boundaries."""
    model = gmsh.model
    try:
        with path.open("rb") as file:
            # gmsh would run any other file as a script.
            if path.suffix != ".msh" or not file.read(64).lstrip().startswith(b"$MeshFormat"):
                raise ValueError("it is not a .msh file")
        gmsh.merge(str(path))
    except Exception as error:  # gmsh raises nothing narrower.
        raise InputError(f"Cannot read the mesh {path}: {error}. Give a mesh saved by gmsh.") from error
    dim = max((each for each in (2, 3) if len(model.mesh.getElementTypes(each))), default=0)
    if not dim:
        raise InputError(f"{path} has no cells. In gmsh, mesh the domain and put it in a physical group.")
    if len(model.mesh.getElementTypes(dim)) > 1:
        raise InputError(f"{path} mixes kinds of cell. Mesh it with triangles or tetrahedra alone.")
    nodes = model.mesh.getNodes()[1].reshape(-1, 3)
    if dim == 2 and np.ptp(nodes[:, 2]) > 1e-9 * np.ptp(nodes, axis=0).max():
        raise InputError(
            f"{path} has only surface cells, and they are not in a plane z = constant. "
            "If it is a 3D body, mesh its volume and put that in a physical group."
        )
    groups = model.getPhysicalGroups(dim - 1)
    boundaries = {model.getPhysicalName(*group) or str(group[1]): int(group[1]) for group in groups}
    # DOLFINx wants every cell in exactly one group.
    if cell_groups := model.getPhysicalGroups(dim):
        model.removePhysicalGroups(cell_groups)
    model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)])
    return dim, boundaries
