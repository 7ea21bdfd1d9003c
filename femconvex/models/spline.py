"""An outline of any shape in two or three dimensions: where a cubic spline is positive."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.fem.tensor import along_axes
from femconvex.models.image import Image
from femconvex.models.part import step, step_slope
from femconvex.waves.lattice import Lattice

_KNOT_SPACING, _MOST_KNOTS = 0.1, {2: 500, 3: 700}
# These are in knot spacings. The spline is about the distance from the surface, and levels off outside.
_FARTHEST = 2.5
# Knots this near the first surface may move. The prior on their moves: its size, and its curvature.
_FREE_BAND, _MOVE_SPREAD, _BEND_SPREAD = 1.6, 0.8, 0.3


def b_splines(points: NDArray, knots: NDArray, derivative: bool = False) -> NDArray:
    """Cubic B-splines, shape (points, knots)."""
    spacing = knots[1] - knots[0]
    t = (points[:, None] - knots) / spacing
    outer, inner = np.maximum(2 - abs(t), 0), np.maximum(1 - abs(t), 0)
    if derivative:
        return -np.sign(t) * (outer**2 - 4 * inner**2) / (2 * spacing)
    return (outer**3 - 4 * inner**3) / 6


def bases_on(axes: Sequence[NDArray], knots: Lattice, derivative: int | None = None) -> list[NDArray]:
    """The B-splines along each axis of a grid, with their ``derivative`` along that one."""
    pairs = enumerate(zip(axes, knots.axes(), strict=True))
    return [b_splines(axis, along, number == derivative) for number, (axis, along) in pairs]


def nearest_spline(image: Image, knots: Lattice, damping: float) -> NDArray:
    """Its coefficients, by damped least squares along each axis."""
    fits = [np.linalg.solve(a.T @ a + damping * np.eye(a.shape[1]), a.T) for a in bases_on(image.axes, knots)]
    return along_axes(fits, image.values).ravel()


@dataclass(frozen=True, eq=False)
class Outline:
    """The spline is divided by its slope, so the surface stays sharp: a fit cannot buy size with value."""

    knots: Lattice
    coefficients: NDArray

    @classmethod
    def around(cls, mask: Image) -> tuple["Outline", NDArray]:
        """From a mask on an even grid. Also says which knots may move."""
        points = mask.points(mask.values)
        lower, upper = points.min(axis=1), points.max(axis=1)
        spacing = max(
            _KNOT_SPACING, float(np.prod(upper - lower) / _MOST_KNOTS[len(lower)]) ** (1 / len(lower))
        )
        knots = Lattice.around(lower - 1.5 * spacing, upper + 1.5 * spacing, spacing)
        axes = [
            np.arange(a - spacing, b + spacing, spacing / 4)
            for a, b in zip(knots.lower, knots.upper, strict=True)
        ]
        inside = Image(mask.axes, mask.values * 1.0).on(axes).values > 0.4
        depth = (ndimage.distance_transform_edt(inside) - ndimage.distance_transform_edt(~inside)) / 4
        depth = np.maximum(depth - np.sign(depth) / 8, -_FARTHEST) + _FARTHEST
        at_knots = Image(axes, depth).on(knots.axes()).values.ravel() - _FARTHEST
        return cls(knots, nearest_spline(Image(axes, depth), knots, 1e-3) - _FARTHEST), abs(
            at_knots
        ) < _FREE_BAND

    def _spline(self, axes: list[NDArray], derivative: int | None = None) -> NDArray:
        raised = self.coefficients.reshape(self.knots.shape) + _FARTHEST
        return along_axes(bases_on(axes, self.knots, derivative), raised) - (
            _FARTHEST if derivative is None else 0
        )

    def _surface(self, axes: list[NDArray]) -> tuple[NDArray, NDArray, NDArray]:
        """The depth below the surface, the spline's gradient, and its length."""
        gradient = np.array([self._spline(axes, axis) for axis in range(len(axes))])
        slope = np.sqrt((gradient * gradient).sum(axis=0) + (0.1 / self.knots.spacing) ** 2)
        return self._spline(axes) / slope, gradient, slope

    def sampled(self) -> Image:
        """Where it is inside. One that has vanished keeps a point."""
        axes = [
            np.arange(a, b, self.knots.spacing / 4)
            for a, b in zip(self.knots.lower, self.knots.upper, strict=True)
        ]
        spline = self._spline(axes)
        return Image(axes, spline >= min(0, spline.max()))

    def cover(self, axes: list[NDArray], blur: float, swelling: float) -> NDArray:
        return step((self._surface(axes)[0] + swelling) / blur)

    def cover_slopes(
        self, axes: list[NDArray], blur: float, swelling: float, restrictions: list[NDArray]
    ) -> NDArray:
        """The derivatives of the restricted ``cover`` by the coefficients: (knots, nodes)."""
        depth, gradient, slope = self._surface(axes)
        rate = step_slope((depth + swelling) / blur) / (blur * slope)
        terms, lasts = [], []
        for axis in (None, *range(len(axes))):
            weight = rate if axis is None else -rate * depth * gradient[axis] / slope
            pairs = zip(bases_on(axes, self.knots, axis), restrictions, strict=True)
            products = [
                (basis.T[:, None] * matrix).reshape(-1, len(basis)).astype(np.float32)
                for basis, matrix in pairs
            ]
            terms.append(along_axes(products[:-1], weight.astype(np.float32)))
            lasts.append(products[-1])
        # All terms but one share the last product, which is by far the largest.
        joined = np.concatenate([sum(terms[:-1]), terms[-1]], axis=-1)
        total = joined.reshape(-1, joined.shape[-1]) @ np.c_[lasts[0], lasts[-1]].T
        shape = [n for pair in zip(self.knots.shape, map(len, restrictions), strict=True) for n in pair]
        order = [*range(0, len(shape), 2), *range(1, len(shape), 2)]
        return total.reshape(shape).transpose(order).reshape(self.knots.size, -1)

    def precision(self) -> scipy.sparse.csr_array:
        """Of the prior on changes of the coefficients."""
        shape = self.knots.shape
        precision = scipy.sparse.eye_array(self.knots.size) / _MOVE_SPREAD**2
        for axis, count in enumerate(shape):
            bend = np.diff(np.eye(count), 2, axis=0) / _BEND_SPREAD
            before, after = (
                scipy.sparse.eye_array(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :])
            )
            precision = precision + scipy.sparse.kron(scipy.sparse.kron(before, bend.T @ bend), after)
        return precision.tocsr()
