"""Uniform meshes of rectangles and boxes."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
import basix
import dolfinx

from femconvex.errors import InputError
from femconvex.fem.partition import cell_partitioner


def box_mesh(
    lower: Sequence[float],
    upper: Sequence[float],
    cells: int | Sequence[int],
    comm: MPI.Comm | None = None,
    *,
    ghosts: bool = True,
) -> dolfinx.mesh.Mesh:
    """Equal quadrilaterals or hexahedra between two corners, `cells` along each axis. Collective.

    `ghosts` gives each rank the cells across its facets, which integrals over interior facets need.
    """
    corners = [np.asarray(corner, dtype=float) for corner in (lower, upper)]
    if corners[0].shape not in ((2,), (3,)) or corners[0].shape != corners[1].shape:
        raise InputError(f"The corners {lower} and {upper} must both have 2 or both have 3 coordinates.")
    dim = len(corners[0])
    if not (np.isfinite(corners).all() and (corners[0] < corners[1]).all()):
        raise InputError(f"The corner {lower} must lie below the corner {upper} along every axis.")
    counts = np.asarray(cells)
    if counts.shape not in ((), (dim,)) or counts.dtype.kind not in "iu" or (counts < 1).any():
        raise InputError(f"cells must be one positive integer or {dim} of them, not {cells}.")
    create, cell_type = {
        2: (dolfinx.mesh.create_rectangle, dolfinx.mesh.CellType.quadrilateral),
        3: (dolfinx.mesh.create_box, dolfinx.mesh.CellType.hexahedron),
    }[dim]
    return create(
        MPI.COMM_WORLD if comm is None else comm,
        corners,
        np.broadcast_to(counts, dim).tolist(),
        cell_type,
        partitioner=cell_partitioner(ghosts=ghosts),
    )


def uniform_cell_edges(mesh: dolfinx.mesh.Mesh) -> NDArray | None:
    """The edge vectors (rows) of the one cell that all cells are translates of, or None. Collective."""
    if mesh.topology.cell_name() not in ("quadrilateral", "hexahedron"):
        return None
    dim = mesh.topology.dim
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, :dim]
    if nodes.shape[1] != 2**dim or mesh.geometry.dim != dim:
        return None
    offsets = nodes - nodes[:, :1]
    candidates = mesh.comm.allgather(offsets[:1, 2 ** np.arange(dim)])
    edges = np.concatenate(candidates)[0]
    deviation = np.abs(offsets - basix.geometry(mesh.basix_cell()) @ edges).max(initial=0.0)
    return edges if mesh.comm.allreduce(deviation, op=MPI.MAX) <= 1e-9 * np.abs(edges).max() else None
