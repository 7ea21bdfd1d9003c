"""Targets of one material inside a free surface: a plate of any outline, or any shape at all."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.models.image import Image, closed
from femconvex.models.material import Material
from femconvex.models.part import MATERIAL, SPLIT, Part, restrictions, step, step_slope
from femconvex.models.spline import Outline
from femconvex.waves.lattice import Lattice

_COEFFICIENT_STEP = 1.5
# An outline's prior is centred on its start, which came from the data too, the more so in 3D.
# A gap in a dielectric makes two targets of one, so the data must call for it.
_RARITY, _ISLAND_RARITY = {2: 50.0, 3: 200.0}, 20.0
# Those odds grow with the length of an outline that has more free knots than this.
_PLAIN_KNOTS = {2: 150, 3: 1000}
# A wave cannot pass a gap in metal this narrow, nor the thinnest wall.
_NARROW, _SKIN = 0.4, 0.05


@dataclass(frozen=True, eq=False, repr=False)
class LevelSet(Part):
    """Its last parameters are the coefficients of an ``Outline`` on ``knots``. They began at ``start``."""

    knots: Lattice
    start: NDArray

    model = "level set"
    # Of the parameters between the material and the coefficients.
    _spreads: ClassVar[tuple[float, ...]] = ()
    _step_sizes: ClassVar[tuple[float, ...]] = ()

    @classmethod
    def around(cls, mask: Image, material: Material) -> Self:
        """From a mask on an even grid."""
        return cls._of([], *Outline.around(mask)).made_of(material)

    @classmethod
    def _of(cls, leading: list[float], outline: Outline, movable: NDArray) -> Self:
        parameters = np.r_[np.zeros(MATERIAL), leading, outline.coefficients]
        return cls(
            parameters, np.r_[[True] * (MATERIAL + len(leading)), movable], False, outline.knots, parameters
        )

    @property
    def rarity(self) -> float:
        d = len(self.knots.shape)
        return _RARITY[d] * max(
            self.free.sum() / _PLAIN_KNOTS[d] * (not self.conductor), 1
        ) + _ISLAND_RARITY * (self.islands - 1) * (not self.conductor)

    def solid(self, cover: Image) -> NDArray:
        """A conductor also has its thinnest walls, and no narrow gaps."""
        inside = super().solid(cover)
        if not self.conductor:
            return inside
        swollen = self.cover(list(cover.axes), 0.01, _SKIN) > 0.5
        return closed(inside | (swollen & closed(~swollen, cover.steps, 4 * _SKIN)), cover.steps, _NARROW)

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self.knots, self.parameters[-self.knots.size :])

    @cached_property
    def _mask(self) -> Image:
        return self._outline.sampled()

    @cached_property
    def _outline_bounds(self) -> NDArray:
        mask = self._mask
        points = mask.points(mask.values)
        return np.array([points.min(axis=1) - mask.steps / 2, points.max(axis=1) + mask.steps / 2])

    @cached_property
    def islands(self) -> int:
        return int(ndimage.label(self._mask.values)[1])

    def log_size_weights(self) -> NDArray:
        return np.eye(1, len(self.parameters))[0]

    def bounds(self) -> NDArray:
        return self._outline_bounds

    def cover(self, axes: list[NDArray], blur: float, swelling: float = 0.0) -> NDArray:
        return self._outline.cover(axes, blur, swelling)

    def cover_slopes(self, patch: Lattice, swelling: float) -> NDArray:
        axes, blur = patch.fine_axes(SPLIT), patch.spacing / SPLIT
        return self._outline.cover_slopes(axes, blur, swelling, restrictions(patch))[self.free[MATERIAL:]]

    def shape_prior(self) -> tuple[NDArray, NDArray, NDArray]:
        free = self.free[MATERIAL:]
        blocks = [*([[spread**-2]] for spread in self._spreads), self._outline.precision()]
        precision = scipy.sparse.block_diag(blocks, format="csr")[free][:, free].toarray()
        steps = np.r_[self._step_sizes, np.full(self.knots.size, _COEFFICIENT_STEP)]
        return precision, self.start[MATERIAL:][free], steps[free]


@dataclass(frozen=True, eq=False, repr=False)
class Plate(LevelSet):
    """A 2D outline with a thickness along z. It has sharp edges and far fewer parameters.

    Before the coefficients come log(thickness) and the z of its middle. Its mass is that of a unit of area.
    """

    model = "plate"
    _spreads = (1.0, 1.0)
    _step_sizes = (0.3, 0.04)

    @classmethod
    def around(cls, mask: Image, material: Material) -> Self:
        depths, heights = mask.points(mask.values)[2], mask.values.sum(axis=2)
        thickness = np.hypot(np.sqrt(12) * depths.std(), mask.steps[2])
        footprint = Image(mask.axes[:2], heights > 0.4 * heights.max())
        return cls._of([np.log(thickness), depths.mean()], *Outline.around(footprint)).made_of(material)

    def log_size_weights(self) -> NDArray:
        return np.subtract(*np.eye(MATERIAL + 1, len(self.parameters))[[0, MATERIAL]])

    @property
    def _faces(self) -> NDArray:
        log_thickness, middle = self.parameters[MATERIAL : MATERIAL + 2]
        return middle + np.exp(np.clip(log_thickness, -5, 2)) * np.array([-0.5, 0.5])

    def bounds(self) -> NDArray:
        return np.c_[self._outline_bounds, self._faces]

    def _past_faces(self, z: NDArray, blur: float, swelling: float) -> NDArray:
        return (z - (self._faces + [-swelling, swelling])[:, None]) / blur

    def cover(self, axes: list[NDArray], blur: float, swelling: float = 0.0) -> NDArray:
        near, far = step(self._past_faces(axes[2], blur, swelling))
        return self._outline.cover(axes[:2], blur, swelling)[..., None] * (near - far)

    def cover_slopes(self, patch: Lattice, swelling: float) -> NDArray:
        (*lateral, z), blur = patch.fine_axes(SPLIT), patch.spacing / SPLIT
        along_x, along_y, along_z = restrictions(patch)
        footprint = along_x @ self._outline.cover(lateral, blur, swelling) @ along_y.T
        by_knots = self._outline.cover_slopes(lateral, blur, swelling, [along_x, along_y])
        past = self._past_faces(z, blur, swelling)
        near, far = step_slope(past) / blur
        by_faces = np.array([np.ptp(self._faces) / 2 * (near + far), far - near]) @ along_z.T
        profile = (along_z @ np.subtract(*step(past))).astype(np.float32)
        leading = (footprint.reshape(-1, 1) * by_faces[:, None]).astype(np.float32)
        return np.r_[leading, by_knots[self.free[-self.knots.size :], :, None] * profile].reshape(
            -1, patch.size
        )
