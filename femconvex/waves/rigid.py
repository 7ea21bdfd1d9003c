"""A rigid body in sound, by the method of fundamental solutions, as for a conductor in an electric field."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from femconvex.backgrounds.green import dipole_terms, green, green_slope
from femconvex.waves.conductor import Conductor, ConductorResponse


@dataclass(frozen=True, eq=False)
class RigidBody(Conductor):
    """Each of its ``dipoles`` is one source, and not one for each axis, so it can have more."""

    most_dipoles = 700

    def response(self, k: float, host: complex) -> "RigidResponse":
        return RigidResponse(self, k, host)


class RigidResponse(ConductorResponse):
    """Sources under the surface cancel the flow across it.

    Each is a monopole and a dipole that face outward together. Monopoles alone would fail at the resonances
    of the surface that they lie on.
    """

    def _unit_fields(self, k: float) -> NDArray:
        body, d = self._conductor, self._conductor.points.shape[1]
        depths, nearest = KDTree(body.points).query(body.dipoles)
        # With this factor, the dipole's field on the surface never outweighs the monopole's.
        facing = 0.5j * np.minimum(abs(self._k) * depths, 1)[:, None] * body.normals[nearest]
        self._moments = np.c_[facing, np.ones(len(facing))].T
        r, outward = self._rays()
        value, (across, radial) = green(d, self._k, r), dipole_terms(d, self._k, r)
        slope, cosine = green_slope(d, self._k, r, value) / self._k, facing[:, None] @ outward
        gradient = (slope - radial * cosine) * outward - (across - value) * facing[..., None]
        return k * k * np.concatenate([gradient, value - slope * cosine], axis=1)

    def _held(self, fields: NDArray) -> NDArray:
        return (fields[:, :-1] * self._conductor.normals.T).sum(axis=1)

    def _test_functions(self) -> NDArray:
        """Their pressures."""
        return self._fields[:, -1]

    def _by_component(self, strengths: NDArray) -> NDArray:
        return (strengths[:, None] * self._moments).astype(np.complex64)

    def _on_surface(self, fields: NDArray) -> NDArray:
        """The gradient of the total pressure over k, then i times that pressure."""
        total = self._total(fields, self._strengths(fields))
        total[:, -1] *= 1j
        return total
