"""Sound on lattices: ∇·(∇p/ρ) + k² (c/ρ) p = 0, where the density ρ jumps.

The field has one component more than there are dimensions: ∇p/k, and then p. The compressibility c/ρ raises
monopoles, as c does for a scalar field. 1/ρ raises dipoles, as the permittivity does in an electric field.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.waves.lattice import Lattice
from femconvex.waves.medium import SKIN_DEPTH
from femconvex.waves.polarisability import Polarisability


@dataclass(frozen=True, eq=False)
class AcousticMedium:
    """Means over the cells of a lattice, as flat arrays. c and ρ are ratios to the host's.

    Attributes:
        contrast: Of c/ρ - 1.
        density: Of ρ - 1. A flow across a surface sees this mean.
        inverse: Of 1/ρ - 1. A flow along a surface sees this mean.
        metal: The share that pressure-release bodies cover. A rigid one is a ``RigidBody``.
        surface: The ``surface_tensor``.
    """

    lattice: Lattice
    contrast: NDArray
    density: NDArray
    inverse: NDArray
    metal: NDArray
    surface: NDArray

    def response(self, k: float, host: complex) -> "AcousticResponse":
        return AcousticResponse(self, k, host)


class AcousticResponse:
    """As ``Response``. With this sign of the dipoles, the potential is symmetric."""

    def __init__(self, medium: AcousticMedium, k: float, host: complex = 1.0) -> None:
        lattice, d = medium.lattice, len(medium.lattice.shape)
        self.components, cell = d + 1, lattice.cell * host
        by_metal = -1 / (k * lattice.spacing * SKIN_DEPTH) ** 2 / host
        self._monopoles = (cell * (medium.contrast + by_metal * medium.metal)).astype(np.complex64)
        along, across = 1 / (1 + medium.inverse / d), 1 / (1 + medium.density * (1 - 1 / d))
        self._dipoles = Polarisability(
            -cell * medium.inverse * along, cell * medium.density * across, medium.surface, d
        )
        self.weight = np.r_[self._dipoles.weight, abs(self._monopoles)]
        rates = {"contrast": 1, "metal": by_metal, "inverse": -(along**2), "density": across**2}
        self._rates = {name: np.asarray(cell * rate, np.complex64) for name, rate in rates.items()}

    def __call__(self, fields: NDArray) -> NDArray:
        parts = fields.reshape(len(fields), self.components, -1)
        moments = self._dipoles(parts[:, :-1]), self._monopoles * parts[:, -1:]
        return np.concatenate(moments, axis=1).reshape(fields.shape)

    def sensitivities(self, left: NDArray, right: NDArray, names: Sequence[str]) -> dict[str, NDArray]:
        u, v = (each.reshape(len(each), self.components, -1) for each in (left, right))
        along, across, surface = self._dipoles.sensitivities(u[:, :-1], v[:, :-1])
        rows = dict.fromkeys(("contrast", "metal"), u[:, -1] * v[:, -1]) | {
            "inverse": along,
            "density": across,
        }
        return {name: surface if name == "surface" else rows[name] * self._rates[name] for name in names}
