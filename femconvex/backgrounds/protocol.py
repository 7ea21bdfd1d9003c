"""What the imager needs to know of the medium around the targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import NDArray

if TYPE_CHECKING:
    from femconvex.scan.antennas import Antennas


@dataclass(frozen=True)
class Host:
    """The uniform material that a target lies in, at one frequency.

    Attributes:
        c: Its squared wavenumber over k². The imaginary part is its loss.
        loss_factor: A target's loss at this frequency, over its loss at the top of the band. A conductivity
            gives a loss that falls as 1/k.
    """

    c: complex = 1.0
    loss_factor: float = 1.0

    def wavenumber(self, k: Any) -> Any:
        return k * self.c**0.5

    def change(self, contrast: Any) -> Any:
        """How the ratio of a material to the host changes, if its c + i loss changes by ``contrast``."""
        return (contrast.real + 1j * self.loss_factor * contrast.imag) / self.c

    def contrast(self, contrast: Any) -> Any:
        """The ratio of a material to the host, less 1, from its c - 1 + i loss."""
        return self.change(contrast) + (1 / self.c - 1)


class Background(Protocol):
    """Flat layers, each uniform, and their Green's function G. The height is the last coordinate.

    G is symmetric, and a point source sends it out. A target whose squared wavenumber exceeds its host's by
    k²χ scatters the field k² ∫ G χ u. Lengths and k are in the units of the antennas that carry the
    background. k is real, and only names the frequency.
    """

    @property
    def interfaces(self) -> tuple[float, ...]:
        """The heights between the layers, descending. A uniform medium has none."""

    def host(self, k: float, height: float) -> Host: ...

    def fields(
        self, antennas: "Antennas", k: Any, points: Sequence[NDArray], precision: type
    ) -> list[NDArray]:
        """Each component of the antennas' waves, which stay finite at the antennas themselves.

        The coordinates broadcast, with the antennas along the first axis. In single precision, k is a number.
        In double precision each antenna has one point, and k runs along a second axis. An antenna's direct
        wave is then 0 at its own place.
        """

    def reflected(self, antennas: "Antennas", k: float, points: Sequence[NDArray]) -> list[NDArray]:
        """In single precision, the part of those waves that has met an interface."""


def layer_around(background: Background, height: float) -> tuple[float, float]:
    """The bottom and the top of the layer at that height. An interface belongs to the layer above it."""
    heights = background.interfaces
    below, above = (a for a in heights if a <= height), (a for a in heights if a > height)
    return max(below, default=-float("inf")), min(above, default=float("inf"))
