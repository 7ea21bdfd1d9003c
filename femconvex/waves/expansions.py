"""Any background's waves near a point, as a sum of plane waves that is fitted to a few of their values.

In a uniform medium the addition theorem gives the partial waves of an antenna. Among layers nothing does.
"""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.scan.antennas import Antennas
from femconvex.scan.hull import spread_directions
from femconvex.waves import special
from femconvex.waves.multipoles import arriving
from femconvex.waves.series import partial_waves

# The radii of the samples come in these steps, so that few fits serve all. Inner samples fix the waves that
# vanish on the outer sphere.
_RADIUS_STEP, _INNER, _LEAST_RADIUS = 1.15, 0.7, 0.02
_FAINTEST = 1e-5


class Expansion:
    """Of waves with the wavenumber k, within the radius, up to so many orders."""

    def __init__(self, k: complex, radius: float, dimension: int, components: int, orders: int) -> None:
        self._k, self._orders = np.array([k]), orders
        half = special.directions(dimension, 2 * orders)[0]
        directions = np.c_[half, -half].T
        along = None
        if components > 1:
            along = np.linalg.svd(directions[:, None])[2][:, 1:].reshape(-1, dimension)
            directions = np.repeat(directions, dimension - 1, axis=0)
        self._planes = Antennas(directions, along, plane_waves=True)
        waves = 2 * orders + 1 if dimension == 2 else (orders + 1) ** 2
        shells = ((1, 5 * waves // 4), (_INNER, waves // 2))
        self.offsets = radius * np.concatenate([a * spread_directions(dimension, n) for a, n in shells])
        values = FREE_SPACE.fields(self._planes, k, list(self.offsets.T[:, None]), np.float64)
        self._to_planes = np.linalg.pinv(np.hstack(values), rcond=_FAINTEST)

    def samples(self, antennas: Antennas, k: float, centres: NDArray) -> NDArray:
        """(centres, antennas, samples). This k is the background's own name for the frequency."""
        waves = antennas.waves(k, list((centres[:, None] + self.offsets).transpose(2, 0, 1)))
        waves = waves.reshape(len(antennas), antennas.components, len(centres), -1)
        return waves.transpose(2, 0, 1, 3).reshape(len(centres), len(antennas), -1)

    @cached_property
    def to_regular(self) -> NDArray:
        """From the samples of a scalar wave to its regular waves: (samples, waves)."""
        centre = np.zeros(self._planes.dimension)
        return self._to_planes @ arriving([self._planes], self._k, centre, self._orders)[0].T

    @cached_property
    def to_reflections(self) -> list[tuple[NDArray, NDArray]]:
        """For each of a ball's reflections, A and B such that its unit field is (sent A)(heard B)ᵀ."""
        centre, factors = np.zeros(self._planes.dimension), []
        for matrix in partial_waves(self._planes, self._planes, centre, self._k, self._orders)[:, 0]:
            left, sizes, right = np.linalg.svd(matrix)
            kept = sizes > 1e-6 * sizes[0]
            factors.append((self._to_planes @ (left * sizes)[:, kept], self._to_planes @ right[kept].T))
        return factors


def expansion(k: complex, radius: float, antennas: Antennas, orders: int) -> Expansion:
    """For waves like those of the antennas, from samples within about that radius and none beyond it."""
    step = int(np.floor(np.log(max(radius, _LEAST_RADIUS)) / np.log(_RADIUS_STEP)))
    return _expansion(complex(k), _RADIUS_STEP**step, antennas.dimension, antennas.components, orders)


_expansion = lru_cache(maxsize=400)(Expansion)
