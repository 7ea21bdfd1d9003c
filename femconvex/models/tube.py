"""A round hollow target: an annulus in 2D, and in 3D a piece of pipe or a washer."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.models.material import Material
from femconvex.models.part import LOG_MASS, LOSS, MATERIAL, Part, step
from femconvex.waves.lattice import Lattice

# The logarithms of the prior odds against a tube, and against its loss.
_RARITY, _LOSS_RARITY = 14.0, 3.0
_CENTRE_STEP, _SIZE_STEPS, _TILT_STEP = 0.04, (0.1, 0.25, 0.3), 0.15
_DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Tube(Part):
    """After the material come its centre, and the logarithms of its mean radius and of its wall's thickness.

    In 3D there follow that of its length, and two tilts of its axis. ``frame`` holds the axes that those
    start from, as rows.
    """

    frame: NDArray

    model = "ring"

    @classmethod
    def like(cls, points: NDArray, material: Material) -> "Tube":
        """The uniform one with the moments of the points (d, n). Its axis is their odd principal axis."""
        d, centre = len(points), points.mean(axis=1)
        variances, axes = np.linalg.eigh(np.cov(points))
        frame = axes.T[::-1] if d == 2 or variances[1] ** 2 > variances[0] * variances[2] else axes.T
        local = frame @ (points - centre[:, None])
        radii = np.hypot(*local[:2])
        # The points of a ring crowd toward its outer edge.
        radius = 1 / np.mean(1 / np.maximum(radii, 0.2 * radii.mean()))
        sizes = [radius, *np.sqrt(12) * np.array([radii.std(), *local[2:].std(axis=1)])]
        parameters = np.r_[np.zeros(MATERIAL), centre, np.log(np.maximum(sizes, 0.03)), np.zeros(2 * d - 4)]
        return cls(parameters, np.ones(len(parameters), bool), False, frame).made_of(material)

    @property
    def _centre(self) -> NDArray:
        return self.parameters[MATERIAL : MATERIAL + len(self.frame)]

    @property
    def _logarithms(self) -> slice:
        return slice(MATERIAL + len(self.frame), MATERIAL + 2 * len(self.frame))

    @cached_property
    def _sizes(self) -> NDArray:
        """Its mean radius, its wall's thickness, and in 3D its length."""
        return np.exp(np.clip(self.parameters[self._logarithms], -5, 2))

    @cached_property
    def _axis(self) -> NDArray:
        if len(self.frame) == 2:
            return np.zeros(2)
        axis = np.r_[self.parameters[-2:], 1] @ self.frame
        return axis / np.linalg.norm(axis)

    @property
    def rarity(self) -> float:
        return _RARITY + _LOSS_RARITY * self.has(LOSS)

    def log_size_weights(self) -> NDArray:
        weights = np.zeros(len(self.parameters))
        weights[LOG_MASS], weights[self._logarithms] = 1, -1
        return weights

    def bounds(self) -> NDArray:
        radius, wall, *length = self._sizes
        reach = (radius + wall / 2) * np.sqrt(1 - self._axis**2) + sum(length) / 2 * abs(self._axis)
        return np.array([self._centre - reach, self._centre + reach])

    def cover(self, axes: list[NDArray], blur: float, swelling: float = 0.0) -> NDArray:
        def within(offset: NDArray, width: float) -> NDArray:
            half = width / 2 + swelling
            return step((offset + half) / blur) - step((offset - half) / blur)

        offsets, (radius, wall, *length) = np.ix_(*map(np.subtract, axes, self._centre)), self._sizes
        along = np.asarray(sum(a * b for a, b in zip(offsets, self._axis, strict=True)))
        across = np.sqrt(abs(sum(a * a for a in offsets) - along**2))
        return within(across - radius, wall) * (within(along, length[0]) if length else 1)

    def cover_slopes(self, patch: Lattice, swelling: float) -> NDArray:
        nudges = _DIFFERENCE_STEP * np.eye(len(self.parameters))[MATERIAL:]
        covers = [replace(self, parameters=self.parameters + a).cover_on(patch, swelling) for a in nudges]
        return ((covers - self.cover_on(patch, swelling)) / _DIFFERENCE_STEP).astype(np.float32)

    def shape_prior(self) -> tuple[NDArray, NDArray, NDArray]:
        """It is wide, and centred on the tube."""
        d = len(self.frame)
        steps = np.r_[[_CENTRE_STEP] * d, _SIZE_STEPS[:d], [_TILT_STEP] * (2 * d - 4)]
        return np.eye(len(steps)), self.parameters[MATERIAL:], steps
