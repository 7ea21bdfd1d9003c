"""A region of any shape in two or three dimensions: where a cubic spline is positive."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.fem.tensor import along_axes
from femconvex.imaging.refine.part import Pullback, step, step_slope
from femconvex.waves.lattice import Lattice

_KNOT_SPACING = 0.1
_SAMPLING = 0.025
# The spline is about the distance from the surface. Outside, it levels off at minus this.
_FARTHEST = 0.25
# Knots this near the first surface may move. The prior on their moves: its size, and its curvature.
_FREE_BAND, _MOVE_SPREAD, _BEND_SPREAD = 0.16, 0.08, 0.03


def _basis(points: NDArray, knots: NDArray, derivative: bool = False) -> NDArray:
    """Cubic B-splines, shape (points, knots)."""
    spacing = knots[1] - knots[0]
    t = (points[:, None] - knots) / spacing
    outer, inner = np.maximum(2 - abs(t), 0), np.maximum(1 - abs(t), 0)
    if derivative:
        return -np.sign(t) * (outer**2 - 4 * inner**2) / (2 * spacing)
    return (outer**3 - 4 * inner**3) / 6


def points_of(axes: list[NDArray], mask: NDArray) -> NDArray:
    """The coordinates (dimensions, points) where a mask on a grid is true."""
    return np.array([axis[index] for axis, index in zip(axes, np.nonzero(mask), strict=True)])


@dataclass(frozen=True, eq=False)
class Region:
    """The spline is divided by its slope, so the surface stays sharp: a fit cannot buy size with value."""

    knots: Lattice
    coefficients: NDArray

    @classmethod
    def around(cls, axes: list[NDArray], inside: NDArray) -> tuple["Region", NDArray]:
        """From a mask on an even grid that leaves room around it. Also says which knots may move."""
        steps = [axis[1] - axis[0] for axis in axes]
        distance = ndimage.distance_transform_edt(inside, steps) - ndimage.distance_transform_edt(
            ~inside, steps
        )
        distance = np.maximum(distance - np.sign(distance) * min(steps) / 2, -_FARTHEST)
        points = points_of(axes, inside)
        spacing = max(_KNOT_SPACING, float(inside.sum() * np.prod(steps)) ** (1 / len(axes)) / 12)
        knots = Lattice.around(
            points.min(axis=1) - 1.5 * spacing, points.max(axis=1) + 1.5 * spacing, spacing
        )
        bases = [_basis(axis, along) for axis, along in zip(axes, knots.axes(), strict=True)]
        fits = [np.linalg.solve(basis.T @ basis + 1e-3 * np.eye(basis.shape[1]), basis.T) for basis in bases]
        places = ((along - axis[0]) / h for along, axis, h in zip(knots.axes(), axes, steps, strict=True))
        at_knots = ndimage.map_coordinates(
            distance, np.meshgrid(*places, indexing="ij"), order=1, cval=-_FARTHEST
        )
        coefficients = along_axes(fits, distance + _FARTHEST) - _FARTHEST
        return cls(knots, coefficients.ravel()), abs(at_knots.ravel()) < _FREE_BAND

    def _bases(self, axes: list[NDArray], derivative: int | None = None) -> list[NDArray]:
        pairs = enumerate(zip(axes, self.knots.axes(), strict=True))
        return [_basis(axis, knots, number == derivative) for number, (axis, knots) in pairs]

    def _spline(self, axes: list[NDArray], derivative: int | None = None) -> NDArray:
        raised = self.coefficients.reshape(self.knots.shape) + _FARTHEST
        return along_axes(self._bases(axes, derivative), raised) - (_FARTHEST if derivative is None else 0)

    def _surface(self, axes: list[NDArray], blur: float) -> tuple[NDArray, NDArray, NDArray]:
        """The depth below the surface in units of ``blur``, the spline's gradient, and its length."""
        gradient = np.array([self._spline(axes, axis) for axis in range(len(axes))])
        slope = np.sqrt((gradient * gradient).sum(axis=0) + 0.01)
        return self._spline(axes) / (blur * slope), gradient, slope

    def bounds(self) -> tuple[NDArray, NDArray]:
        axes = [np.arange(a, b, _SAMPLING) for a, b in zip(self.knots.lower, self.knots.upper, strict=True)]
        spline = self._spline(axes)
        points = points_of(axes, spline >= min(0, spline.max()))
        return points.min(axis=1) - _SAMPLING / 2, points.max(axis=1) + _SAMPLING / 2

    def cover(self, axes: list[NDArray], blur: float) -> NDArray:
        """1 inside and 0 outside, with the surface spread ``blur`` each way."""
        return step(self._surface(axes, blur)[0])

    def pullback(self, axes: list[NDArray], blur: float, restrictions: list[NDArray]) -> Pullback:
        """The transposed derivative of the restricted ``cover`` by the coefficients."""
        inwardness, gradient, slope = self._surface(axes, blur)
        rate = step_slope(inwardness)
        by_value = (rate / (blur * slope)).astype(np.float32)
        to_fine = [matrix.T.astype(np.float32) for matrix in restrictions]
        to_knots = [basis.T.astype(np.float32) for basis in self._bases(axes)]

        def pull(rows: NDArray) -> NDArray:
            pulled = np.empty((len(rows), self.knots.size), np.float32)
            for number, row in enumerate(rows):
                fine = along_axes(to_fine, row.reshape([len(matrix) for matrix in restrictions]))
                at_knots = along_axes(to_knots, by_value * fine)
                # The change of slope only reshapes the blur. A gradient needs it; a Jacobian does not.
                for axis in range(len(axes) if len(rows) == 1 else 0):
                    by_slope = -rate * inwardness * gradient[axis] / slope**2
                    at_knots = at_knots + along_axes([b.T for b in self._bases(axes, axis)], by_slope * fine)
                pulled[number] = at_knots.ravel()
            return pulled

        return pull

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
