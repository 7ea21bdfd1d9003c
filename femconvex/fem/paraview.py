"""Write functions of any element into one file that ParaView opens."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import NDArray

# isort: split
import basix
import basix.ufl
import dolfinx
import dolfinx.plot

from femconvex.errors import InputError
from femconvex.fem.fields import at_cell_points, owned_cells
from femconvex.fem.parallel import on_root

_DEGREE = 3
"""VTK's Lagrange cells of this degree hold the solver's elements exactly."""


def write_functions(path: str | PathLike, functions: Mapping[str, dolfinx.fem.Function]) -> None:
    """Write continuous functions on one mesh as a .vtu file. An imaginary part is NAME_imag. Collective."""
    path, mesh = Path(path), next(iter(functions.values())).function_space.mesh
    if path.suffix.lower() != ".vtu":
        raise InputError(f"Cannot write {path}: the name of a file for ParaView must end in .vtu.")
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), _DEGREE, basix.LagrangeVariant.equispaced)
    space = dolfinx.fem.functionspace(mesh, element)
    index_map, nodes = space.dofmap.index_map, space.dofmap.list[owned_cells(mesh)]
    cells, types, points = dolfinx.plot.vtk_mesh(space, owned_cells(mesh))
    numbers = index_map.local_to_global(np.arange(len(points), dtype=np.int32))
    used, first = np.unique(nodes, return_index=True)

    def joined(at_used: NDArray) -> NDArray:
        """The rows of all ranks, in the order of the nodes' global numbers, on rank 0."""
        whole = np.zeros((0 if mesh.comm.rank else index_map.size_global, at_used.shape[1]), at_used.dtype)
        for rows, part in mesh.comm.gather((numbers[used], at_used)) or ():
            whole[rows] = part
        return whole

    arrays = {}
    for name, function in functions.items():
        with np.errstate(invalid="ignore"):  # A function may be infinite.
            values = at_cell_points(function.function_space, function.x.array, element.basix_element.points)
        values = joined(values.reshape(-1, values.shape[2])[first])
        arrays[name] = values.real
        if np.iscomplexobj(values):
            arrays[f"{name}_imag"] = values.imag
    parts = mesh.comm.gather((numbers[cells.reshape(-1, nodes.shape[1] + 1)[:, 1:]], types))
    coordinates = joined(points[used])
    on_root(mesh.comm, lambda: _write(path, coordinates, parts, arrays))


def _write(
    path: Path, points: NDArray, parts: list[tuple[NDArray, NDArray]], arrays: dict[str, NDArray]
) -> None:
    """`parts` are each rank's cells and their VTK types."""
    import pyvista  # Slow to load, so only here.

    cells, types = map(np.concatenate, zip(*parts, strict=True))
    counted = np.column_stack([np.full(len(cells), cells.shape[1]), cells])
    grid = pyvista.UnstructuredGrid(counted.ravel(), types.astype(np.uint8), points)
    for name, values in arrays.items():
        grid.point_data[name] = np.ascontiguousarray(values[:, 0] if values.shape[1] == 1 else values)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # A draft beside it, so that a failure leaves an older file whole.
        with TemporaryDirectory(dir=path.parent, prefix=".draft-") as folder:
            draft = Path(folder, "draft.vtu")
            grid.save(draft)
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
