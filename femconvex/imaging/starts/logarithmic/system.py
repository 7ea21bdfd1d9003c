"""Everything that defines stage one's functional, whichever way it is assembled."""

from dataclasses import dataclass

from numpy.typing import NDArray

from femconvex.convexify.basis import FrequencyBasis
from femconvex.convexify.weights import planar_exponent
from femconvex.fem.hermite_grid import HermiteGrid
from femconvex.imaging.starts.logarithmic.coefficients import Coefficients
from femconvex.scan.plane.grid import Illumination

STANDARD_DEPTH = 1.2
"""Of the box behind the paper's aperture, in shortest wavelengths."""


@dataclass(frozen=True)
class Tuning:
    """The constants of the functional, in the solver's frame. The last four are boundary penalties."""

    carleman: float = 2.0
    regularization: float = 1e-5
    on_values: float = 100.0
    on_flux: float = 4.0
    on_back: float = 1000.0
    on_sides: float = 0.0


PAPER_TUNING = Tuning(
    carleman=1.1, regularization=1e-6, on_values=1e6, on_flux=4e4, on_back=1e6, on_sides=1e6
)
"""Penalties this large stand in for the paper's exact boundary data."""


@dataclass(frozen=True, eq=False)
class FourierSystem:
    """The weighted least-squares problem for V = (v₁, ..., v_N).

    Attributes:
        lift: (components, dofs), a field with the Cauchy data as its value and slope on Γ.
        stretch: The weight is the paper's at depth / stretch, so deeper boxes keep its range.
    """

    grid: HermiteGrid
    basis: FrequencyBasis
    coefficients: Coefficients
    illumination: Illumination
    tuning: Tuning
    lift: NDArray
    stretch: float = 1.0

    def weight_exponent(self, z: NDArray) -> NDArray:
        """The logarithm of the Carleman weight."""
        return planar_exponent((z - self.grid.lower[2]) / self.stretch, self.tuning.carleman)
