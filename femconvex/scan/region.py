"""Where targets are looked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

FEWEST_A_SIDE = 8


@dataclass(frozen=True, eq=False)
class Region:
    """A box, less what lies too near an antenna or on the wrong side of a flat array.

    Attributes:
        antennas: (n, d), where they stand.
        front: For a flat array, the coefficients (n, b) with n·x + b > 0 on the targets' side.
        layer: The heights of the bottom and the top of the layer that holds it.
    """

    lower: NDArray
    upper: NDArray
    antennas: NDArray
    front: NDArray | None = None
    layer: tuple[float, float] = (-np.inf, np.inf)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.antennas)

    @property
    def size(self) -> NDArray:
        return self.upper - self.lower

    @property
    def middle(self) -> NDArray:
        return (self.lower + self.upper) / 2

    def holds(self, point: NDArray, margin: float = 0.0) -> bool:
        inside = (self.lower - margin <= point).all() and (point <= self.upper + margin).all()
        return bool(inside and (self.front is None or self.front @ np.r_[point, 1] > 0))

    def clearance(self, points: NDArray) -> NDArray:
        """How far points (..., d) lie from the antennas and the interfaces. Negative behind a flat array."""
        (bottom, top), heights = self.layer, points[..., -1]
        distance = np.minimum(self._tree.query(points)[0], np.minimum(heights - bottom, top - heights))
        return (
            distance
            if self.front is None
            else np.minimum(distance, points @ self.front[:-1] + self.front[-1])
        )

    def line_of_sight(self, point: NDArray) -> NDArray:
        """The unit vector along which the antennas mostly see a point."""
        if self.front is not None:
            return self.front[:-1]
        directions = point - self.antennas
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-12
        return np.linalg.eigh(directions.T @ directions)[1][:, -1]

    def around(self, lower: NDArray, upper: NDArray) -> "Region":
        """The part of it within another box."""
        return replace(self, lower=np.maximum(self.lower, lower), upper=np.minimum(self.upper, upper))

    def in_layer(self) -> "Region":
        """With the box cut to the layer."""
        lower, upper = np.array([self.lower, self.upper])
        lower[-1], upper[-1] = np.clip([lower[-1], upper[-1]], *self.layer)
        return replace(self, lower=lower, upper=upper)

    def voxel_centres(self, spacing: float, most: int) -> list[NDArray]:
        """Axes of voxels that fill the box: about ``spacing`` apart, and at most ``most`` a side."""
        counts = np.clip(np.round(self.size / spacing).astype(int), FEWEST_A_SIDE, most)
        return [
            a + size * (np.arange(n) + 0.5) / n
            for a, size, n in zip(self.lower, self.size, counts, strict=True)
        ]


def grid_points(axes: Sequence[NDArray]) -> NDArray:
    """The points of a grid, (points, d)."""
    return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1)).T
