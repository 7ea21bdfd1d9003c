"""Read a problem's data, and take from them the origin and the units in which it is solved.

The unknown is v less the mean of its given values, so a constant added to v changes nothing, not even the
rounding. The components of a system and its equations are brought to one size, so each may have its own unit.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import NDArray

# isort: split
import dolfinx

from femconvex.convexify.equation import Equation, mean_squares
from femconvex.convexify.problem import Samples, SampleTable
from femconvex.errors import InputError
from femconvex.fem import boundary
from femconvex.fem.fields import evaluate, interpolate, owned_cells, value_range
from femconvex.fem.spaces import half_width

_SOURCE_RESPONSE = 0.1
"""About what a unit source raises v by, in a domain of half-width 1."""

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Readings:
    """The values or the flux as given, and the share of each in their mean: (point, real component).

    Of samples, each rank has all. Other data are at the rank's own boundary quadrature points.
    """

    data: NDArray
    shares: NDArray


def read_data(equation: Equation, kind: str, facets: NDArray) -> Readings:
    """The problem's "values" or "flux", which are given on those facets. Collective."""
    mesh, given = equation.problem.mesh, getattr(equation.problem, kind)
    if isinstance(given, Samples):
        table = SampleTable.of(given)
        if table.points.shape[1] not in (mesh.geometry.dim, 3) or table.values.shape[1] != equation.count:
            raise InputError(
                f"The samples of {kind} have {table.points.shape[1]} coordinates and {table.values.shape[1]} "
                f"component(s), but the problem has {mesh.geometry.dim} and {equation.count}."
            )
        data, weights = table.values, np.repeat(table.present, equation.real_count // equation.count, axis=1)
    else:
        data = boundary.evaluate_at_quadrature(given, mesh, facets, equation.count, kind)
        weights = boundary.quadrature(mesh, facets)[1][:, None]
    total = mesh.comm.allreduce(weights.sum(axis=0))
    return Readings(equation.real_data(data, kind), weights / np.where(total > 0, total, 1))


def choose_units(equation: Equation, unknown: dolfinx.fem.Function, readings: dict[str, Readings]) -> None:
    """Set the equation's origin and scales, and leave a typical function in `unknown`. Collective."""
    mesh, length = equation.problem.mesh, half_width(equation.problem.mesh)
    values, flux = readings["values"], readings["flux"]

    def mean(array: NDArray, of: Readings) -> NDArray:
        return mesh.comm.allreduce(np.sum(of.shares * array, axis=0))

    origin = mean(values.data, values)
    origin += mean(values.data - origin, values)  # Makes it exact for constant data.
    equation.origin.value[:] = origin
    squares = np.maximum(mean((values.data - origin) ** 2, values), length**2 * mean(flux.data**2, flux))
    ramp = _ramp(unknown.function_space) * np.sqrt(squares)
    unknown.x.array[:] = ramp.ravel()
    if equation.count > 1 and equation.problem._projection is None:
        _balance(equation, squares, length)
        unknown.x.array[:] = (ramp / equation.scale.value).ravel()


def _balance(equation: Equation, squares: NDArray, length: float) -> None:
    """Scale a system whose data have those mean squares. The largest component keeps its unit."""
    parts, coupling = equation.real_count // equation.count, equation.squared_coupling()
    squares = squares.reshape(-1, parts).sum(axis=1)
    # A component may be small on the boundary and large inside, where G drives it.
    sources = mean_squares(equation.problem.mesh, equation.residual, "G").reshape(-1, parts).sum(axis=1)
    stiffness = coupling.diagonal() * equation.squared_diffusion()
    driven = (_SOURCE_RESPONSE * length**2) ** 2 * sources / np.where(stiffness > 0, stiffness, np.inf)
    sizes = np.sqrt(np.maximum(squares, driven))
    if not sizes.any() or not coupling.any(axis=1).all():
        return
    scale = np.where(sizes > _ROUNDING * sizes.max(), sizes / sizes.max(), 1.0)
    equation.scale.value[:] = np.repeat(scale, parts)
    equation.row_scale.value[:] = np.repeat(np.sqrt(coupling @ scale**2 / coupling.sum(axis=1).mean()), parts)


def _ramp(space: dolfinx.fem.FunctionSpace) -> NDArray:
    """The dofs (node, component) of a linear function that stays between -1 and 1."""
    mesh = space.mesh
    least, greatest = value_range(mesh.comm, mesh.geometry.x.sum(axis=1))
    values = evaluate(
        lambda x: (2 * x.sum(axis=0) - least - greatest) / (greatest - least),
        mesh,
        owned_cells(mesh),
        space.element.interpolation_points,
        1,
        "a ramp",
    )
    return interpolate(space, values)[:, None]
