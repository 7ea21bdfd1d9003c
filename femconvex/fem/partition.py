"""Sharing the cells of a mesh among any number of ranks, however few the cells are."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

# isort: split
import dolfinx

_FEWEST_CELLS_A_RANK = 16
"""For a graph partitioner. Below it a good cut saves nothing, and equal shares matter more."""


def cell_partitioner(*, ghosts: bool = True) -> Callable:
    """The ``partitioner`` to give DOLFINx whenever it makes a mesh.

    `ghosts` gives each rank the cells across its facets, which integrals over interior facets need.
    """
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else dolfinx.mesh.GhostMode.none
    return dolfinx.mesh.create_cell_partitioner(_destinations, mode, 2)


def _destinations(comm: MPI.Comm, parts: int, neighbours: Any, ghosts: bool) -> Any:
    """For each cell that this rank holds so far: its owner, then the ranks that need it as a ghost."""
    held = neighbours.num_nodes
    counts, isolated = zip(*comm.allgather((held, held > 0 and len(neighbours.array) == 0)), strict=True)
    total = sum(counts)
    # ParMETIS gives up on a rank whose cells have no neighbours, and leaves the others waiting.
    if total >= _FEWEST_CELLS_A_RANK * parts and not any(isolated):
        return dolfinx.graph.partitioner()(comm, parts, neighbours, ghosts)
    # Equal runs of cells, in the order of their numbers.
    first = sum(counts[: comm.rank])
    ranks, offsets = [], [0]
    for cell in range(held):
        owner = (first + cell) * parts // total
        across = set((neighbours.links(cell) * parts // total).tolist()) if ghosts else set()
        ranks += [owner, *sorted(across - {owner})]
        offsets.append(len(ranks))
    return dolfinx.cpp.graph.AdjacencyList_int32(np.array(ranks, np.int32), np.array(offsets, np.int32))
