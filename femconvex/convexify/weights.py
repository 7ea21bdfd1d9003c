"""Carleman weights μ = exp(2λΨ), which multiply the squared residual and are largest on Γ.

Each is scaled to a maximum of 1 and kept as its logarithm, so that no λ overflows.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import NDArray

# isort: split
import dolfinx
import ufl

from femconvex.errors import InputError
from femconvex.fem import boundary
from femconvex.fem.fields import evaluate, interpolate, owned_cells, value_range
from femconvex.fem.user_functions import call_on_ufl

logger = logging.getLogger(__name__)

POLE_DISTANCE = 2.5
"""The paper's R + r: how far from Γ the planar weight has its minimum, where the domain is 2 deep."""

_DEPTH = 2.0


def planar_exponent(depth: Any, strength: Any, pole_distance: Any = POLE_DISTANCE) -> Any:
    """The logarithm of the paper's weight at `depth` from Γ, for numbers, arrays or UFL alike."""
    return 2 * strength * ((depth - pole_distance) ** 2 - pole_distance**2)


class WeightGeometry:
    """The quadratic space that holds log μ, and where Γ lies in it. Collective.

    With log μ a function, one compiled form serves every weight. The planar one is held exactly.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, gamma: NDArray) -> None:
        self.comm = mesh.comm
        self.space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
        self.nodes = self.space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
        self.on_gamma = dolfinx.fem.locate_dofs_topological(self.space, mesh.topology.dim - 1, gamma)
        points, areas = boundary.quadrature(mesh, gamma)
        self._areas = areas / self.comm.allreduce(areas.sum())
        self.gamma_points = points.positions
        self.mean_inward_normal = -self.mean_on_gamma(points.normals)

    @property
    def gamma_faces_one_way(self) -> bool:
        return bool(np.linalg.norm(self.mean_inward_normal) > 0.2)

    def mean_on_gamma(self, values: NDArray) -> NDArray:
        return self.comm.allreduce(self._areas @ values)

    def to_unit_range(self, values: NDArray) -> NDArray:
        least, greatest = value_range(self.comm, values)
        return (values - least) / (greatest - least)

    def vector(self, given: Sequence[float], name: str) -> NDArray:
        vector = np.asarray(given, dtype=float)
        if vector.shape != self.nodes.shape[1:] or not np.isfinite(vector).all():
            raise InputError(f"The weight's {name} must be {self.nodes.shape[1]} numbers, not {given}.")
        return vector


@dataclass(frozen=True)
class PlanarWeight:
    """The paper's weight: Ψ = (s - 2.5)², with the depth s along `direction` running from 0 to 2.

    `strength` is λ. `direction` points from Γ into the domain, and defaults to Γ's mean inward normal.
    """

    strength: float = 1.1
    direction: Sequence[float] | None = None

    def _psi(self, geometry: WeightGeometry) -> NDArray:
        if self.direction is None and not geometry.gamma_faces_one_way:
            raise InputError("Γ faces no one way. Give PlanarWeight a direction, or use RadialWeight.")
        direction = (
            geometry.mean_inward_normal
            if self.direction is None
            else geometry.vector(self.direction, "direction")
        )
        if not direction.any():
            raise InputError("The weight's direction is zero. Point it from Γ into the domain.")
        return planar_exponent(_DEPTH * geometry.to_unit_range(geometry.nodes @ direction), 1.0) / 2


@dataclass(frozen=True)
class RadialWeight:
    """Ψ grows like r² toward an outer Γ, or like r⁻² toward an inner one, over the planar weight's range.

    `strength` is λ. r is the distance from `centre`, which defaults to Γ's centroid.
    """

    strength: float = 1.1
    centre: Sequence[float] | None = None

    def _psi(self, geometry: WeightGeometry) -> NDArray:
        centre = (
            geometry.mean_on_gamma(geometry.gamma_points)
            if self.centre is None
            else geometry.vector(self.centre, "centre")
        )
        radii = np.linalg.norm(geometry.nodes - centre, axis=1)
        least, greatest = value_range(geometry.comm, radii)
        of_gamma = geometry.mean_on_gamma(np.linalg.norm(geometry.gamma_points - centre, axis=1))
        outer = of_gamma > (least + greatest) / 2
        if not outer and least < 1e-6 * greatest:
            raise InputError(f"The weight's centre {centre.tolist()} must lie outside the domain, behind Γ.")
        return -planar_exponent(_DEPTH, 1.0) / 2 * geometry.to_unit_range(radii ** (2 if outer else -2))


@dataclass(frozen=True)
class CustomWeight:
    """Any Ψ: `psi` is a UFL scalar, or a function from the spatial coordinate to one. `strength` is λ."""

    psi: Any
    strength: float = 1.1

    def _psi(self, geometry: WeightGeometry) -> NDArray:
        space, mesh = geometry.space, geometry.space.mesh
        psi = self.psi
        if callable(psi) and not isinstance(psi, ufl.core.expr.Expr):
            psi = call_on_ufl(mesh.comm, psi, "psi", x=ufl.SpatialCoordinate(mesh))
        values = evaluate(
            psi, mesh, owned_cells(mesh), space.element.interpolation_points, 1, "The weight's Ψ"
        )
        return interpolate(space, values)


type Weight = PlanarWeight | RadialWeight | CustomWeight


def default_weight(geometry: WeightGeometry) -> Weight:
    return PlanarWeight() if geometry.gamma_faces_one_way else RadialWeight()


def check_weight(weight: Weight, geometry: WeightGeometry) -> None:
    """Refuse what is no weight, and warn of one that is not largest on Γ. Collective."""
    if not isinstance(weight, PlanarWeight | RadialWeight | CustomWeight):
        raise InputError(f"weight must be a PlanarWeight, RadialWeight or CustomWeight, not {weight!r}.")
    exponent = log_weight(weight, geometry)
    on_gamma = value_range(geometry.comm, exponent[geometry.on_gamma])[1]
    if on_gamma < 0.01 * value_range(geometry.comm, exponent)[0] and geometry.comm.rank == 0:
        logger.warning(
            "The weight is not largest on Γ: there it reaches only %.3g of its maximum, so it need not "
            "convexify. Make Ψ fall from Γ into the domain.",
            math.exp(on_gamma),
        )


def log_weight(weight: Weight, geometry: WeightGeometry) -> NDArray:
    """The dofs of log μ, whose maximum is 0. Collective."""
    if not 0 <= weight.strength < math.inf:
        raise InputError(f"The weight's strength λ must be finite and not negative, not {weight.strength}.")
    exponent = 2 * weight.strength * weight._psi(geometry)
    return exponent - value_range(geometry.comm, exponent)[1]
