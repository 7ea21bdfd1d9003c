"""The discrete stand-in for H² on a mesh: Hermite elements if it is a uniform box, else C⁰ cubics."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

# isort: split
import dolfinx
import ufl

from femconvex.errors import InputError
from femconvex.fem.boxes import uniform_cell_edges
from femconvex.fem.complex_split import components
from femconvex.fem.fields import value_range
from femconvex.fem.forms import compile_form
from femconvex.fem.hermite import hermite_space

QUADRATURE_DEGREE = 6
"""Four Gauss points a direction, and positive weights on simplices, which degree 7 has not.

It is fixed because UFL's own estimate explodes on exponentials.
"""

PENALTY = 10.0
"""Weighs squared jumps of the flux, over the cell size. Least squares is stable for any positive value."""

dx = ufl.dx(degree=QUADRATURE_DEGREE)


def h2_space(mesh: dolfinx.mesh.Mesh, shape: tuple[int, ...] = ()) -> dolfinx.fem.FunctionSpace:
    """The space for unknowns of that shape. Collective."""
    if uniform_cell_edges(mesh) is not None:
        return hermite_space(mesh, shape)
    _require_ghosts(mesh)
    return dolfinx.fem.functionspace(mesh, ("Lagrange", 3, shape))


def is_conforming(space: dolfinx.fem.FunctionSpace) -> bool:
    """Whether the space is C¹, so that it needs no interior penalty."""
    return space.element.basix_element.sobolev_space.name == "H2"


def half_width(mesh: dolfinx.mesh.Mesh) -> float:
    """Half the longest side of the bounding box: the unit of length, 1 in the paper. Collective."""
    return float(max(np.ptp(value_range(mesh.comm, along)) for along in mesh.geometry.x.T)) / 2


def h2_terms(u: Any, mesh: dolfinx.mesh.Mesh, stretch: Any) -> Any:
    """The vector whose square integrates to ‖u‖² in H², with the lower orders in units of `half_width`.

    The symmetric matrix `stretch` multiplies each derivative; the identity gives the usual norm.
    """
    per_length = dolfinx.fem.Constant(mesh, 1 / half_width(mesh))
    terms = []
    for entry in components(u):
        slope, curvature = stretch * ufl.grad(entry), stretch * ufl.grad(ufl.grad(entry)) * stretch
        terms += [per_length**2 * entry, *components(per_length * slope)]
        for row, column in combinations_with_replacement(range(mesh.geometry.dim), 2):
            terms.append(curvature[row, column] * (1.0 if row == column else 2**0.5))
    return ufl.as_vector(terms)


def interior_penalty(first: Any, second: Any, weight: Any, mesh: dolfinx.mesh.Mesh) -> ufl.Form:
    """The weighted product of the jumps, across interior facets, of two normal fluxes."""
    jumps = [flux("+") + flux("-") for flux in (first, second)]
    size = ufl.avg(
        abs(ufl.JacobianDeterminant(mesh)) ** (1 / mesh.geometry.dim)
    )  # Curved cells have one too.
    return PENALTY * ufl.avg(weight) / size * ufl.inner(*jumps) * ufl.dS(degree=QUADRATURE_DEGREE)


def matching_nodes(space: dolfinx.fem.FunctionSpace, other: dolfinx.fem.FunctionSpace) -> NDArray:
    """For each of this rank's nodes of the `other` space, that of a space with the same scalar element."""
    nodes = np.zeros(other.dofmap.index_map.size_local + other.dofmap.index_map.num_ghosts, int)
    nodes[other.dofmap.list] = space.dofmap.list
    return nodes


def jump_matrix(
    space: dolfinx.fem.FunctionSpace, current: Callable[[Any], Any], weight: Any
) -> sparse.csr_array:
    """This rank's part of the interior penalty on the `current` of one component's gradient. Collective."""
    scalar, normal = h2_space(space.mesh), ufl.FacetNormal(space.mesh)
    fluxes = [
        ufl.dot(current(ufl.grad(each(scalar))), normal) for each in (ufl.TrialFunction, ufl.TestFunction)
    ]
    matrix = dolfinx.fem.assemble_matrix(
        compile_form(interior_penalty(fluxes[0], fluxes[1], weight, space.mesh))
    )
    nodes = matching_nodes(scalar, space)
    return sparse.csr_array(matrix.to_scipy(ghosted=True))[nodes][:, nodes]


def _require_ghosts(mesh: dolfinx.mesh.Mesh) -> None:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    neighbours = np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)
    if mesh.comm.allreduce(bool((neighbours[mesh.topology.interprocess_facets()] < 2).any()), op=MPI.LOR):
        raise InputError(
            "The mesh has no ghost cells, which interior penalty needs on more than one rank. Read it "
            "with femconvex.read_mesh, or create it with GhostMode.shared_facet."
        )
