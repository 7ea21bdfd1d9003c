"""What the imager needs to know of the medium around the targets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from numpy.typing import NDArray

if TYPE_CHECKING:
    from femconvex.fem.hermite_grid import Line
    from femconvex.fem.pml import OutgoingWaves
    from femconvex.scan.antennas import Antennas
    from femconvex.waves.lattice import Lattice


class LatticePotential(Protocol):
    """k² ∫ G(x, y) f(y) dy at the nodes of one lattice, in single precision."""

    def __call__(self, moments: NDArray) -> NDArray:
        """For each row of a (count, components × nodes) array of f times the volume of a cell."""

    def between(self, nodes: NDArray) -> NDArray:
        """The matrix of the scalar potential among those nodes."""


class Background(Protocol):
    """The incident fields and the Green's function G, in the three forms that the solvers use.

    G is symmetric, and is scaled so that a target with the relative permittivity c scatters the field
    k² ∫ G (c - 1) u. A point source sends out G. Lengths and k are in the units of the antennas that carry
    the background.
    """

    @property
    def has_series(self) -> bool:
        """Whether G is that of free space at k, so that the exact series and the T-matrices apply."""

    def fields(
        self, antennas: "Antennas", k: float | NDArray, points: Sequence[NDArray], precision: type
    ) -> list[NDArray]:
        """Each component of the antennas' waves, which stay finite at the antennas themselves.

        The coordinates and k broadcast, with the antennas along the first axis.
        """

    def potential(self, lattice: "Lattice", k: float, components: int) -> LatticePotential:
        """For the Lippmann–Schwinger equation."""

    def outgoing_waves(self, lines: "Sequence[Line]", k: float, components: int) -> "OutgoingWaves":
        """The same operator on the Gauss points of stage one's mesh."""
