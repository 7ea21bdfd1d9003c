"""A grid saved in the order of travel, with every second line backward and no positions to say so."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_SMOOTHER = 0.6
"""Turning every second line of a sound grid never makes it smoother. Chance takes off less than a tenth."""
_FEWEST_SAMPLES = 200


@dataclass(frozen=True)
class Serpentine:
    """The lines run ``along`` one axis of the field, and follow each other ``across`` another."""

    along: int
    across: int

    def straightened(self, values: NDArray) -> NDArray:
        result = values.copy()
        lines = np.moveaxis(result, (self.across, self.along), (0, 1))
        lines[1::2] = lines[1::2, ::-1].copy()
        return result


def find_serpentine(u: NDArray, order: str) -> Serpentine | None:
    """The lines to turn, if that makes the field plainly smoother. ``order`` names its axes."""
    space = [axis for axis, letter in enumerate(order) if letter in "xyz"]
    if len(space) != 2 or min(u.shape[axis] for axis in space) < 3 or u.size < _FEWEST_SAMPLES:
        return None
    u = u[tuple(slice(None, None, 1 if axis in space else 1 + n // 32) for axis, n in enumerate(u.shape))]

    def roughness(values: NDArray, way: Serpentine) -> float:
        return float(np.nansum(abs(np.diff(values, 2, axis=way.across)) ** 2))

    power = np.nansum(abs(u) ** 2)
    for way in (Serpentine(*space), Serpentine(*space[::-1])):
        # A wave that is sampled too coarsely is rougher than noise, and any disorder smooths it a little.
        # The floor keeps rounding from deciding for a field that is the same along every line.
        if roughness(way.straightened(u), way) + 1e-12 * power < min(_SMOOTHER * roughness(u, way), power):
            return way
    return None
