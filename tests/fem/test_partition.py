"""No mesh is too small for its ranks. Run as a script under MPI, this checks each mesh."""

import numpy as np
from launch import run
from mpi4py import MPI

# isort: split
import basix.ufl
import dolfinx
import ufl

from femconvex import box_mesh
from femconvex.fem.partition import cell_partitioner


def test_every_cell_has_one_owner_and_every_facet_both_its_cells():
    assert run(3, "-m", "mpi4py", __file__, timeout=120).stdout.split() == ["checked", "10"]


def check(mesh, cells, inner_facets):
    topology, comm = mesh.topology, mesh.comm
    owned = comm.allgather(topology.index_map(topology.dim).size_local)
    assert sum(owned) == cells and max(owned) <= 1.1 * cells / comm.size + 1, owned
    topology.create_connectivity(topology.dim - 1, topology.dim)
    sides = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    assert (
        comm.allreduce((sides[: topology.index_map(topology.dim - 1).size_local] == 2).sum()) == inner_facets
    )


def triangles_from_rank_0(cells):
    """As a mesh file is read."""
    cells, mine = np.array(cells, np.int64), slice(0 if MPI.COMM_WORLD.rank else None)
    points = np.random.default_rng(0).random((cells.max() + 1, 2))
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells[mine], domain, points[mine], cell_partitioner())


if __name__ == "__main__":
    boxes = [(1, 1), (2, 1), (2, 2), (1, 1, 1), (2, 2, 2), (48, 1), (12, 12)]
    for shape in boxes:
        count = np.prod(shape)
        mesh = box_mesh([0] * len(shape), [1] * len(shape), shape)
        check(mesh, count, sum(count // n * (n - 1) for n in shape))
    loose = [([[0, 1, 2]], 0), ([[0, 1, 2], [1, 2, 3]], 1), (np.arange(180).reshape(-1, 3), 0)]
    for cells, inner_facets in loose:
        check(triangles_from_rank_0(cells), len(cells), inner_facets)
    if MPI.COMM_WORLD.rank == 0:
        print("checked", len(boxes) + len(loose))
