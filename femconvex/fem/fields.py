"""Evaluate what users give as a field: a number, a callable, a UFL expression or a Function."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
import basix
import dolfinx
import ufl

from femconvex.errors import InputError
from femconvex.fem.complex_split import components, is_complex, split_complex
from femconvex.fem.forms import compile_expression
from femconvex.fem.parallel import on_every_rank

type Field = Any
"""A number or array; a callable of points of shape (3, n), as in DOLFINx; UFL; or a DOLFINx Function."""


def cell_nodes(mesh: dolfinx.mesh.Mesh, cells: NDArray) -> NDArray:
    """The coordinates of the cells' geometry nodes: (cell, node, 3)."""
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]


def geometry_basis(mesh: dolfinx.mesh.Mesh, reference_points: NDArray) -> NDArray:
    """The coordinate element's basis, then its first derivatives: (1 + dim, point, node)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return element.tabulate(1, np.ascontiguousarray(reference_points))[..., 0]


def owned_cells(mesh: dolfinx.mesh.Mesh) -> NDArray:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_quadrature(mesh: dolfinx.mesh.Mesh, degree: int) -> tuple[NDArray, NDArray]:
    """Points (cell, point, axis) and their volumes (cell, point), over this rank's own cells."""
    reference, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    nodes = cell_nodes(mesh, owned_cells(mesh))[..., : mesh.geometry.dim]
    mapped = np.einsum("dpn,cnx->cpdx", geometry_basis(mesh, reference), nodes)
    return mapped[:, :, 0], abs(np.linalg.det(mapped[:, :, 1:])) * weights


def value_range(comm: MPI.Comm, values: NDArray) -> tuple[float, float]:
    """The least and the greatest of the ranks' values. Collective."""
    least = comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN)
    return least, comm.allreduce(float(values.max(initial=-np.inf)), op=MPI.MAX)


def symbolic(field: Field) -> ufl.core.expr.Expr | None:
    """The field as UFL, if it has to be compiled: if it is UFL, or a list with some, but no mere Function."""
    if isinstance(field, list | tuple) and any(isinstance(entry, ufl.core.expr.Expr) for entry in field):
        return ufl.as_vector(field)
    return (
        field
        if isinstance(field, ufl.core.expr.Expr) and not isinstance(field, dolfinx.fem.Function)
        else None
    )


def evaluate(
    field: Field,
    mesh: dolfinx.mesh.Mesh,
    cells: NDArray,
    reference_points: NDArray,
    size: int,
    name: str,
    wanted: slice = slice(None),
    *,
    finite: bool = True,
) -> NDArray:
    """The field's `size` components at the same points of each cell: (cell, point, component). Collective.

    `name` says what the field is, in error messages. Only the `wanted` points are returned, and
    checked if they must be `finite`.
    """
    shape = (len(cells), len(reference_points), size)
    expression = symbolic(field)
    if expression is not None and not ufl.domain.extract_domains(expression):
        field, expression = (
            np.squeeze([entry(()) for entry in components(expression)]),
            None,
        )  # Plain numbers.
    field = field if expression is None else expression
    if isinstance(field, ufl.core.expr.Expr):
        if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(field)):
            raise InputError(f"{name} belongs to another mesh. Interpolate it onto the problem's mesh first.")
        if np.prod(field.ufl_shape, dtype=int) != size:
            raise InputError(f"{name} has shape {field.ufl_shape}, but must have {size} component(s).")
    if expression is not None:
        split = is_complex(field)
        compiled = compile_expression(split_complex(field) if split else field, reference_points, mesh.comm)
        values = compiled.eval(mesh, cells).ravel().view(complex if split else float)
    else:
        points = (geometry_basis(mesh, reference_points)[0] @ cell_nodes(mesh, cells)).reshape(-1, 3)
        owners = np.repeat(cells, len(reference_points))
        values = on_every_rank(mesh.comm, lambda: _at_points(field, points, owners, size, name))
    values = values.reshape(shape)[:, wanted]
    if finite and not mesh.comm.allreduce(bool(np.isfinite(values).all()), op=MPI.LAND):
        raise InputError(f"{name} is NaN, infinite or masked at some points.")
    return values


def _at_points(field: Field, points: NDArray, cells: NDArray, size: int, name: str) -> NDArray:
    if not len(points):
        return np.zeros((0, size))
    if isinstance(field, dolfinx.fem.Function):
        return field.eval(points, cells)
    try:
        given = np.ma.asarray(field(points.T) if callable(field) else field)
    except ValueError as error:
        raise InputError(
            f"{name} failed: {str(error):.60}. A callable gets a NumPy array of shape (3, n), and returns n "
            "numbers for each component. Pass UFL as an expression of ufl.SpatialCoordinate(mesh)."
        ) from error
    if given.dtype.kind not in "biufc":
        raise InputError(f"{name} must be numbers, a callable that returns them, UFL or a DOLFINx Function.")
    values = np.where(given.mask, np.nan, given.data)
    if values.shape == (size, len(points)) or (
        size == 1 and callable(field) and values.shape == (len(points),)
    ):
        return values.T
    if values.shape in ((), (size,)):
        return np.broadcast_to(values, (len(points), size))
    raise InputError(
        f"{name} has shape {values.shape}. For points x of shape (3, n), a callable must return shape "
        f"{'(n,)' if size == 1 else f'({size}, n)'}. Measured values go into femconvex.Samples."
    )


def at_cell_points(space: dolfinx.fem.FunctionSpace, dofs: NDArray, reference_points: NDArray) -> NDArray:
    """A function's values at the same points of each owned cell, compiling nothing: (cell, point, entry)."""
    basis = space.element.basix_element.tabulate(0, reference_points)[0, ..., 0]
    return basis @ dofs.reshape(-1, space.dofmap.bs)[space.dofmap.list[owned_cells(space.mesh)]]


def unit_dofs(space: dolfinx.fem.FunctionSpace) -> NDArray:
    """One component's dofs of the function 1, with no rounding. Collective."""
    shape = (len(owned_cells(space.mesh)), len(space.element.interpolation_points), 1)
    return np.rint(interpolate(space, np.ones(shape)))


def interpolate(space: dolfinx.fem.FunctionSpace, values: NDArray) -> NDArray:
    """The dofs, ghosts included, for `values` at the owned cells' interpolation points. Collective.

    Cells that share a Hermite dof estimate it differently. Their mean does not depend on the partition.
    """
    size = values.shape[2]
    local = space.element.basix_element.interpolation_matrix @ values
    totals = dolfinx.la.vector(space.dofmap.index_map, size + 1)
    table = totals.array.reshape(-1, size + 1)
    counted = np.concatenate([local, np.ones_like(local[..., :1])], axis=2)
    np.add.at(table, space.dofmap.list[: len(values)], counted)
    totals.scatter_reverse(dolfinx.la.InsertMode.add)
    totals.scatter_forward()
    return (table[:, :size] / table[:, size:]).ravel()
