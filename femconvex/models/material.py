"""The materials of a part, each in three coordinates that suit a fit, and their priors.

The coordinates give c, the loss and the density, in that order.
"""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray


class Fluid(NamedTuple):
    """A material for sound: c - 1 + i loss, and the density as a ratio. An infinite one is rigid."""

    contrast: complex
    density: float = 1.0


type Material = complex | Fluid
"""A number is c - 1 + i loss. An infinite one is a conductor, or for sound a pressure-release body."""

CONDUCTOR, RIGID = complex(np.inf), Fluid(complex(np.inf), np.inf)


class Law(Protocol):
    """Between a kind of material and its coordinates x."""

    steps: NDArray
    """Over which the scattered field stays about linear."""

    def coordinates(self, contrast: complex) -> tuple[float, float]:
        """The first two."""

    def contrast(self, x: NDArray) -> complex: ...

    def slopes(self, x: NDArray) -> tuple[complex, complex]:
        """Of the contrast, by the first two."""

    def prior(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """A Gaussian's mean and spread. Its mean has no loss."""

    def limits(self, x: NDArray) -> NDArray:
        """The least and the greatest x of a material that exists: c ≥ 0 and loss ≥ 0."""

    def signature(self, x: NDArray) -> Hashable:
        """Fits from materials with the same one end alike."""

    def differ(self, x: NDArray, y: NDArray) -> bool: ...


class DielectricLaw:
    """log |c - 1|, and the phase of c - 1: 0 for a dielectric, π for a void, and between them with loss.

    At low contrast the data fix |c - 1| × volume long before the size, so with logarithms the valley of the
    misfit is straight.
    """

    steps = np.array([0.3, 0.2, 0.0])

    def coordinates(self, contrast: complex) -> tuple[float, float]:
        return np.log(abs(contrast)), abs(float(np.angle(contrast)))

    def contrast(self, x: NDArray) -> complex:
        return complex(np.exp(np.clip(x[0], -8, 4.5) + 1j * x[1]))

    def slopes(self, x: NDArray) -> tuple[complex, complex]:
        return self.contrast(x), 1j * self.contrast(x)

    def prior(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """|c - 1| of a void cannot be much above 1."""
        void = self.contrast(x).real < 0
        return np.array([-0.6, np.pi, 0] if void else [0.5, 0, 0]), np.array([0.3 if void else 1.5, 0.4, 1])

    def limits(self, x: NDArray) -> NDArray:
        return np.array([[-np.inf, 0, 0], [0 if self.contrast(x).real < 0 else np.inf, np.pi, 0]])

    def signature(self, x: NDArray) -> Hashable:
        return round(2 * np.log(abs(1 + self.contrast(x)) + 0.1))

    def differ(self, x: NDArray, y: NDArray) -> bool:
        a, b = self.contrast(x), self.contrast(y)
        return abs(a - b) > 0.2 * (1 + min(abs(a), abs(b)))


class FluidLaw:
    """log c, the loss over c, and the logarithm of the density.

    A body can scatter by its density alone, so a fit must be free to pass through c = 1.
    """

    steps = np.array([0.1, 0.05, 0.2])
    _apart = np.array([0.08, 0.1, 0.3])

    def coordinates(self, contrast: complex) -> tuple[float, float]:
        c = max(1 + contrast.real, 0.05)
        return np.log(c), max(contrast.imag, 0) / c

    def contrast(self, x: NDArray) -> complex:
        return complex(np.exp(np.clip(x[0], -5, 4.5)) * (1 + 1j * x[1]) - 1)

    def slopes(self, x: NDArray) -> tuple[complex, complex]:
        return (c := 1 + self.contrast(x)), 1j * c.real

    def prior(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """It reaches from silicone and oils to hard plastics and bone."""
        return np.zeros(3), np.array([0.7, 0.2, 0.5])

    def limits(self, x: NDArray) -> NDArray:
        return np.array([[-np.inf, 0, -np.inf], [np.inf] * 3])

    def signature(self, x: NDArray) -> Hashable:
        return tuple((x / self._apart).round().tolist())

    def differ(self, x: NDArray, y: NDArray) -> bool:
        return bool((abs(x - y) > self._apart).any())


LAWS: dict[bool, Law] = {False: DielectricLaw(), True: FluidLaw()}
"""By whether the material is a fluid."""
