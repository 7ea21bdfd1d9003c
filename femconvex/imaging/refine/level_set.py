"""Targets of one value inside a free surface: a plate of any outline, or any shape at all."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from femconvex.imaging.refine.part import SPLIT, Part, Pullback, restrictions, step, step_slope
from femconvex.imaging.refine.spline import Region, points_of
from femconvex.waves.lattice import Lattice

_COEFFICIENT_STEP = 0.15


@dataclass(frozen=True, eq=False, repr=False)
class LevelSet(Part):
    """The parameters are log(c - 1), then the coefficients of a ``Region`` on ``knots``."""

    knots: Lattice
    start: NDArray

    model = "level set"
    # Of the parameters before the coefficients.
    _spreads: ClassVar[tuple[float, ...]] = (1.0,)
    _step_sizes: ClassVar[tuple[float, ...]] = (0.3,)

    @classmethod
    def around(cls, axes: list[NDArray], inside: NDArray, mass: float) -> Self:
        """From a mask on an even grid, and the sum of c - 1 over that grid."""
        return cls._of([np.log(mass / inside.sum())], *Region.around(axes, inside))

    @classmethod
    def _of(cls, leading: list[float], region: Region, movable: NDArray) -> Self:
        parameters = np.r_[leading, region.coefficients]
        return cls(parameters, np.r_[[True] * len(leading), movable], region.knots, parameters)

    @property
    def _region(self) -> Region:
        return Region(self.knots, self.parameters[len(self._spreads) :])

    @cached_property
    def _region_bounds(self) -> tuple[NDArray, NDArray]:
        return self._region.bounds()

    def log_peak_weights(self) -> NDArray:
        return np.eye(1, len(self.parameters))[0]

    def bounds(self) -> tuple[NDArray, NDArray]:
        return self._region_bounds

    def image(self, axes: list[NDArray], blur: float) -> NDArray:
        return self.peak * self._region.cover(axes, blur)

    def pullback(self, patch: Lattice) -> Pullback:
        contrast = self.contrast(patch).ravel()
        pull = self._region.pullback(patch.fine_axes(SPLIT), patch.spacing / SPLIT, restrictions(patch))
        return lambda rows: np.column_stack([rows @ contrast, self.peak * pull(rows)])[:, self.free]

    def prior(self) -> tuple[NDArray, NDArray]:
        leading = np.diag(np.array(self._spreads) ** -2)
        precision = scipy.sparse.block_diag([leading, self._region.precision()], format="csr")
        return precision[self.free][:, self.free].toarray(), (self.parameters - self.start)[self.free]

    def step_sizes(self) -> NDArray:
        return np.r_[self._step_sizes, np.full(self.free.sum() - len(self._step_sizes), _COEFFICIENT_STEP)]


@dataclass(frozen=True, eq=False, repr=False)
class Plate(LevelSet):
    """A 2D region with a thickness, parallel to the plane. It has sharp edges and far fewer parameters.

    Before the coefficients come log((c - 1) × thickness), log(thickness) and the depth of its middle.
    """

    model = "plate"
    _spreads = (2.0, 1.0, 1.0)
    _step_sizes = (0.3, 0.3, 0.04)

    @classmethod
    def around(cls, axes: list[NDArray], inside: NDArray, mass: float) -> Self:
        depths, heights = points_of(axes, inside)[2], inside.sum(axis=2)
        footprint = heights > 0.4 * heights.max()
        layer = axes[2][1] - axes[2][0]
        thickness = np.hypot(np.sqrt(12) * depths.std(), layer)
        leading = [np.log(mass * layer / footprint.sum()), np.log(thickness), depths.mean()]
        return cls._of(leading, *Region.around(axes[:2], footprint))

    def log_peak_weights(self) -> NDArray:
        return np.r_[1.0, -1.0, np.zeros(len(self.parameters) - 2)]

    @property
    def _faces(self) -> NDArray:
        return self.parameters[2] + np.exp(np.clip(self.parameters[1], -5, 2)) * np.array([-0.5, 0.5])

    def bounds(self) -> tuple[NDArray, NDArray]:
        lower, upper = self._region_bounds
        return np.r_[lower, self._faces[0]], np.r_[upper, self._faces[1]]

    def _profile(self, z: NDArray, blur: float) -> NDArray:
        return self.peak * (step((z - self._faces[0]) / blur) - step((z - self._faces[1]) / blur))

    def image(self, axes: list[NDArray], blur: float) -> NDArray:
        return self._region.cover(axes[:2], blur)[..., None] * self._profile(axes[2], blur)

    def pullback(self, patch: Lattice) -> Pullback:
        (*lateral, z), blur = patch.fine_axes(SPLIT), patch.spacing / SPLIT
        along_x, along_y, along_z = restrictions(patch)
        footprint = (along_x @ self._region.cover(lateral, blur) @ along_y.T).ravel()
        pull = self._region.pullback(lateral, blur, [along_x, along_y])
        profile = self._profile(z, blur)
        top, bottom = (self.peak / blur * step_slope((z - face) / blur) for face in self._faces)
        by_leading = along_z @ np.column_stack(
            [profile, np.ptp(self._faces) / 2 * (top + bottom) - profile, bottom - top]
        )

        def pulled(rows: NDArray) -> NDArray:
            projected = rows.reshape(len(rows), len(footprint), patch.shape[2]) @ by_leading.astype(
                rows.dtype
            )
            return np.column_stack([footprint @ projected, pull(projected[..., 0])])[:, self.free]

        return pulled
