"""The uniform, lossless medium with the wavenumber k."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.green import dipole_terms, green, phasor
from femconvex.backgrounds.protocol import Background, Host

if TYPE_CHECKING:
    from femconvex.scan.antennas import Antennas

# A lattice node may fall on an antenna. Its wave is held at the value that it has at this k × distance.
_NEAREST = 0.05
# A receiver this near its source stands on it.
_SAME_PLACE = 1e-6


@dataclass(frozen=True)
class FreeSpace:
    """A ``Background``. Its fields hold for a complex k too, which other backgrounds make use of."""

    interfaces = ()

    def host(self, k: float, height: float) -> Host:
        return Host()

    def fields(
        self, antennas: "Antennas", k: Any, points: Sequence[NDArray], precision: type
    ) -> list[NDArray]:
        shape = (antennas.dimension, -1, *[1] * (points[0].ndim - 1))
        places, along = antennas.places.T.reshape(shape), antennas.polarisations
        along = None if along is None else along.T.reshape(shape).astype(precision)
        if antennas.plane_waves:
            path = np.sum(np.broadcast_arrays(*map(np.multiply, places, points)), 0)
            wave = phasor(k * path.astype(precision))
            return [wave] if along is None else [p * wave for p in along]
        offsets = [(x - place).astype(precision) for x, place in zip(points, places, strict=True)]
        distance, is_exact = np.sqrt(reduce(np.add, (a * a for a in offsets))), precision is np.float64
        least = float((_SAME_PLACE if is_exact else _NEAREST) / np.max(np.abs(k)))
        r = np.maximum(distance, least)
        if along is None:
            fields = [green(antennas.dimension, k, r)]
        else:
            across, radial = dipole_terms(antennas.dimension, k, r)
            radial *= sum(p * a for p, a in zip(along, offsets, strict=True)) / (r * r)
            fields = [across * p + radial * a for p, a in zip(along, offsets, strict=True)]
        return [np.where(distance < least, 0, each) for each in fields] if is_exact else fields

    def reflected(self, antennas: "Antennas", k: float, points: Sequence[NDArray]) -> list[NDArray]:
        return [0 * each for each in self.fields(antennas, k, points, np.float32)]


FREE_SPACE: Background = FreeSpace()
