"""A DOLFINx function as one PyVista grid, put together from the parts of all ranks."""

from typing import Any

import basix
import basix.ufl
import dolfinx.fem
import dolfinx.plot
import numpy as np
import pyvista
from numpy.typing import NDArray

from femconvex.errors import InputError

Part = tuple[NDArray, NDArray, NDArray]
"""The VTK types of one rank's cells, the points of one cell after another, and the values there."""

_HIGHEST_DEGREE = 4


def own_part(function: Any) -> Part:
    """The function on this rank's cells, as Lagrange polynomials, which VTK knows. Collective.

    Cells share no points here, so this needs no ghost values of its own and keeps any jumps.
    """
    space = function.function_space
    element = space.ufl_element()
    if element.is_mixed:
        raise InputError("the function is in a mixed space: give one part, such as v.sub(0).collapse()")
    lagrange = basix.ufl.element(
        "Lagrange",
        space.mesh.basix_cell(),
        min(max(element.embedded_superdegree, 1), _HIGHEST_DEGREE),
        basix.LagrangeVariant.equispaced,
        shape=function.ufl_shape or None,
        discontinuous=True,
        dtype=space.mesh.geometry.x.dtype,
    )
    sampled = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, lagrange), dtype=function.dtype)
    # A copy, since the caller's ghost values may be out of date and are not ours to change.
    current = function.copy()
    current.x.scatter_forward()
    sampled.interpolate(current)
    cells, types, points = dolfinx.plot.vtk_mesh(sampled.function_space)
    nodes = cells.reshape(-1, 1 + lagrange.basix_element.dim)[:, 1:]
    values = sampled.x.array.reshape(-1, int(np.prod(function.ufl_shape)))
    return types, points[nodes.ravel()], values[nodes.ravel()]


def joined_grid(parts: list[list[Part]], names: list[str]) -> Any:
    """The ``pyvista.UnstructuredGrid`` of each rank's parts of functions that share their element.

    Their values are the point data ``names``. VTK has no complex numbers, so an imaginary part goes into the
    name + "_imag".
    """
    types, points = (np.concatenate([each[0][column] for each in parts]) for column in (0, 1))
    fields = [np.concatenate([each[number][2] for each in parts]) for number in range(len(names))]
    # Points merge where both place and value agree, so a continuous field gives a connected grid.
    keys = np.hstack([_rounded(points), *map(_rounded, fields)])
    _, kept, merged = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    cells = np.insert(merged.reshape(len(types), -1), 0, len(points) // len(types), axis=1)
    grid = pyvista.UnstructuredGrid(cells.ravel(), types.astype(np.uint8), points[kept])
    for name, field in zip(names, fields, strict=True):
        values = field[kept, 0] if field.shape[1] == 1 else field[kept]
        grid.point_data[name] = values.real.copy()
        if np.iscomplexobj(values):
            grid.point_data[f"{name}_imag"] = values.imag.copy()
    return grid


def _rounded(array: NDArray) -> NDArray:
    finite = np.nan_to_num(array, posinf=0, neginf=0)
    # The odd factor keeps round numbers, such as a mesh's coordinates, away from the steps.
    return np.rint(finite / (abs(finite).max() or 1) * (np.pi * 1e8))
