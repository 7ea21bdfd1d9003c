"""A uniform medium that absorbs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.backgrounds.protocol import Host

if TYPE_CHECKING:
    from femconvex.scan.antennas import Antennas


@dataclass(frozen=True, eq=False)
class Lossy:
    """A ``Background`` whose squared wavenumber is k² ``c`` at each of the ascending ``k``.

    If it ``conducts``, the loss of a target in it falls as 1/k. Otherwise that loss is constant.
    """

    k: NDArray
    c: NDArray
    conducts: bool = True

    interfaces = ()

    def c_at(self, k: Any) -> Any:
        """Between the given k, it is exact for a constant permittivity and conductivity."""
        return np.interp(k, self.k, self.c.real) + 1j * np.interp(k, self.k, self.k * self.c.imag) / k

    def host(self, k: float, height: float) -> Host:
        return Host(complex(self.c_at(k)), float(self.k[-1] / k) if self.conducts else 1.0)

    def wavenumber(self, k: Any) -> Any:
        own = k * np.sqrt(self.c_at(k))
        own = own if own.imag.any() else own.real  # Real Bessel functions are the quicker.
        return own if np.ndim(k) else own.item()  # A Python number leaves arrays in their precision.

    def fields(
        self, antennas: "Antennas", k: Any, points: Sequence[NDArray], precision: type
    ) -> list[NDArray]:
        return FREE_SPACE.fields(antennas, self.wavenumber(k), points, precision)

    def reflected(self, antennas: "Antennas", k: float, points: Sequence[NDArray]) -> list[NDArray]:
        return FREE_SPACE.reflected(antennas, k, points)
