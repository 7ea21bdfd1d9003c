"""A compact target in a few parameters: from a sphere to an ellipsoid, a cylinder, a box or a bump.

In 2D it is the section z = 0 of such a body, with the parameters that leave that plane held.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from femconvex.fem.tensor import along_last_axes
from femconvex.models.material import Material
from femconvex.models.part import LOG_MASS, LOSS, MATERIAL, SPLIT, Part, restrictions, step, step_slope
from femconvex.waves.lattice import Lattice

ROUND_MODELS = ("disc", "ellipse", "sphere", "ellipsoid")
_CENTRE, _LOG_RADIUS = slice(3, 6), 6
_STRETCH = slice(7, 12)  # The traceless logarithm of the matrix that makes a ball an ellipsoid.
_CORNERS = slice(12, 19)  # Shares of three cylinders and a box in the gauge, then a turn of their axes.
SOFTNESS = slice(19, 20)  # The squared width of the surface, over the radius.
_IN_THE_PLANE = np.isin(np.arange(20), [0, 1, 2, 3, 4, 6, 7, 9, 15, 18, 19])
# The logarithms of the prior odds against one more body, and against each group of its parameters.
_RARITY, _GROUP_RARITY = 8.0, 3.0
# The prior of a body's place and size is wide, and centred on it.
_SPREADS = np.r_[[1.0] * 7, [0.3] * 5, [0.5] * 7, 1.5]
_STEP_SIZES = np.r_[0, 0, 0, [0.04] * 3, 0.12, [0.15] * 5, [0.4] * 4, [0.3] * 3, 0.4]
_DIFFERENCE_STEP = 1e-6
# In one fit. Far from the data, a body that may grow freely swells over all the targets at once.
_MOST_GROWTH = 1.35


def _even_directions(count: int) -> NDArray:
    z = (2 * np.arange(count) + 1) / count - 1
    angle = np.pi * (1 + 5**0.5) * np.arange(count)
    return np.array([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z])


_ANGLES = np.linspace(0, 2 * np.pi, 96, endpoint=False)
_DIRECTIONS = {2: np.array([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES]), 3: _even_directions(400)}


def _gauge(y: NDArray, shares: NDArray) -> tuple[NDArray, NDArray]:
    """A norm that is 1 on the surface, and its gradient. 16-norms stand in for the maximum."""
    squares = y * y + 1e-12
    total = squares.sum(axis=0)
    ball = np.sqrt(total)
    if not shares.any():
        return ball, y / ball
    squares /= total
    across = 1 - squares
    along7, across7 = (a * a * a * (a * a) * (a * a) for a in (squares, across))
    sums = np.concatenate(
        [along7 * squares + across7 * across, (along7 * squares).sum(axis=0, keepdims=True)]
    )
    norms = shares[:, None] * np.sqrt(np.sqrt(np.sqrt(np.sqrt(sums))))
    rates = norms / sums
    sideways = rates[:3] * across7
    slopes = (rates[:3] + rates[3]) * along7 + sideways.sum(axis=0) - sideways + (1 - shares.sum())
    return ball * np.maximum(norms.sum(axis=0) + 1 - shares.sum(), 0.2), y / ball * slopes


@dataclass(frozen=True, eq=False, repr=False)
class Body(Part):
    """``frame`` holds the axes that its corners start from, as rows."""

    frame: NDArray
    dimension: int

    @classmethod
    def ball(cls, centre: NDArray, radius: float, material: Material) -> "Body":
        parameters, free = np.zeros(len(_SPREADS)), np.arange(len(_SPREADS)) <= _LOG_RADIUS
        parameters[_CENTRE][: len(centre)], parameters[_LOG_RADIUS] = centre, np.log(radius)
        free &= _IN_THE_PLANE | (len(centre) == 3)
        return cls(parameters, free, False, np.eye(3), len(centre)).made_of(material)

    @classmethod
    def ellipsoid(cls, points: NDArray, material: Material) -> "Body":
        """The uniform ellipsoid with the first and second moments of the points (d, n)."""
        d = len(points)
        variances, axes = np.linalg.eigh(np.cov(points, bias=True) + 1e-4 * np.eye(d))
        logarithms = np.log((d + 2) * variances) / 2
        body = cls.ball(points.mean(axis=1), np.exp(logarithms.mean()), material)
        s = np.pad((axes * (logarithms - logarithms.mean())) @ axes.T, (0, 3 - d))
        body.parameters[_STRETCH] = (s[0, 0] - s[1, 1]) / 2, -s[2, 2] * 3**0.5 / 2, s[0, 1], s[0, 2], s[1, 2]
        return body.freeing(body.stretch)

    @property
    def stretch(self) -> NDArray:
        """The parameters that make a ball an ellipsoid."""
        return self._group(_STRETCH)

    @property
    def corners(self) -> NDArray:
        """The parameters that make an ellipsoid a cylinder or a box."""
        return self._group(_CORNERS)

    def _group(self, span: slice) -> NDArray:
        numbers = np.arange(len(_SPREADS))[span]
        return numbers if self.dimension == 3 else numbers[_IN_THE_PLANE[span]]

    @property
    def model(self) -> str:
        if self._softness > 0.1:
            return "smooth bump"
        names = ROUND_MODELS[2:] if self.dimension == 3 else ROUND_MODELS[:2]
        return "rounded block" if self.has(self.corners) else names[self.has(self.stretch)]

    @property
    def centre(self) -> NDArray:
        return self.parameters[_CENTRE][: self.dimension]

    @property
    def radius(self) -> float:
        """Of the ball with its volume."""
        return float(np.exp(np.clip(self.parameters[_LOG_RADIUS], -4, 2.5)))

    @property
    def rarity(self) -> float:
        groups: list[slice | NDArray] = [LOSS, self.stretch, self.corners, SOFTNESS]
        return _RARITY + _GROUP_RARITY * sum(self.has(group) for group in groups)

    @property
    def has_corners(self) -> bool:
        return self.has(self.corners)

    @property
    def signature(self) -> Hashable:
        """Corners that are turned far from the axes that they started from make another body."""
        return super().signature, self.has(SOFTNESS), bool(abs(self.parameters[_CORNERS][-1]) > np.pi / 8)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The least and the greatest distance from its centre to its surface."""
        gauge = self._gauge_at(_DIRECTIONS[self.dimension][: self.dimension])[0]
        return float(1 / gauge.max()), float(1 / gauge.min())

    def aligned(self) -> "Body":
        """With corners to start from its principal axes, if it has clear ones and no corners yet."""
        if self.has(self.corners):
            return self
        logarithms, axes = self._principal
        if self.dimension == 2:
            # The axis that is not stretched must stay the third.
            axes = axes[:, np.argsort(abs(axes[2]))]
        return replace(self, frame=axes.T if np.ptp(logarithms) > 0.1 else np.eye(3))

    def as_block(self, turn: float) -> "Body":
        """Most of the way to a box, turned from its principal axes about the third."""
        body = self.aligned().freeing(self.stretch, self.corners)
        parameters = body.parameters.copy()
        parameters[_CORNERS] = 0, 0, 0, 0.7, 0, 0, turn
        return replace(body, parameters=parameters)

    def softened(self) -> "Body":
        """Most of the way to a smooth bump."""
        parameters = self.parameters.copy()
        parameters[SOFTNESS] = 0.6
        return replace(self.freeing(SOFTNESS), parameters=parameters)

    @cached_property
    def _principal(self) -> tuple[NDArray, NDArray]:
        a, b, xy, xz, yz = np.clip(self.parameters[_STRETCH], -2, 2)
        b = b / 3**0.5
        return np.linalg.eigh([[b + a, xy, xz], [xy, b - a, yz], [xz, yz, -2 * b]])

    @cached_property
    def _shape(self) -> tuple[NDArray, NDArray]:
        """The matrix from an offset to the gauge's coordinates, and the gauge's shares."""
        logarithms, axes = self._principal
        matrix = self.frame @ (axes * np.exp(-logarithms)) @ axes.T / self.radius
        shares, turn = np.split(self.parameters[_CORNERS], [4])
        if turn.any():
            matrix = Rotation.from_rotvec(turn).as_matrix() @ matrix
        if shares.any():
            d = self.dimension
            matrix = matrix * np.mean(_gauge(_DIRECTIONS[d], shares)[0] ** -d) ** (1 / d)
        return matrix, shares

    @property
    def _softness(self) -> float:
        return float(np.clip(self.parameters[SOFTNESS][0], 0, 2.5))

    def limits(self, host: complex | None) -> NDArray:
        limits = super().limits(host)
        limits[1, self.free[:_LOG_RADIUS].sum()] = np.log(_MOST_GROWTH * self.radius)
        if self.has(SOFTNESS):
            limits[0, -1] = 0
        return limits

    def log_size_weights(self) -> NDArray:
        weights = np.zeros(len(self.parameters))
        weights[[LOG_MASS, _LOG_RADIUS]] = 1, -self.dimension
        return weights

    @cached_property
    def _reach(self) -> NDArray:
        (matrix, shares), directions = self._shape, _DIRECTIONS[self.dimension]
        surface = np.linalg.solve(matrix, directions / _gauge(directions, shares)[0])
        return abs(surface[: self.dimension]).max(axis=1) * (1 + 0.8 * self._softness**0.5)

    def _gauge_at(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """At offsets (d, n) from the centre, with its gradient."""
        matrix, shares = self._shape
        gauge, gradient = _gauge(matrix[:, : self.dimension] @ points, shares)
        return gauge, matrix[:, : self.dimension].T @ gradient

    def surface(self, directions: NDArray) -> tuple[NDArray, NDArray]:
        """Its distances from the centre along unit vectors (d, n), and normals that are 1 along them."""
        gauge, gradient = self._gauge_at(directions)
        return 1 / gauge, gradient / gauge

    def surface_slopes(self, directions: NDArray) -> NDArray:
        """The derivatives of that distance by the free parameters: (parameters, n)."""
        radii, normals = self.surface(directions)
        slopes = np.zeros((len(self.free), len(radii)))
        slopes[_CENTRE][: self.dimension], slopes[_LOG_RADIUS] = normals, radii
        for number in np.flatnonzero(self.free & (np.arange(len(self.free)) > _LOG_RADIUS)):
            slopes[number] = (self._nudged(number).surface(directions)[0] - radii) / _DIFFERENCE_STEP
        return slopes[self.free]

    def _nudged(self, number: int | np.integer) -> "Body":
        return replace(
            self, parameters=self.parameters + _DIFFERENCE_STEP * (np.arange(len(self.free)) == number)
        )

    def bounds(self) -> NDArray:
        return np.array([self.centre - self._reach, self.centre + self._reach])

    def _inwardness(self, points: NDArray, blur: float, swelling: float) -> NDArray:
        """The depth below the surface, in widths of the surface."""
        gauge, gradient = self._gauge_at(points - self.centre[:, None])
        width = np.sqrt(blur**2 * (gradient * gradient).sum(axis=0) + self._softness + 1e-12)
        # A soft surface fades more slowly outward than it rises inward, as diffusion leaves it.
        power = 1 / (1 + 0.75 * self._softness)
        return (1 - gauge**power) / (power * width) + swelling / blur

    def _near(self, axes: list[NDArray], margin: float) -> tuple[NDArray, NDArray]:
        """The flat indices and the coordinates of the grid points that it may cover."""
        inside = [
            np.flatnonzero(abs(axis - centre) < 1.15 * reach + 1.5 * margin)
            for axis, centre, reach in zip(axes, self.centre, self._reach, strict=True)
        ]
        indices = np.ravel_multi_index(np.ix_(*inside), [len(axis) for axis in axes]).ravel()
        grids = np.meshgrid(*(axis[part] for axis, part in zip(axes, inside, strict=True)), indexing="ij")
        return indices, np.reshape(grids, (len(axes), len(indices)))

    def cover(self, axes: list[NDArray], blur: float, swelling: float = 0.0) -> NDArray:
        image = np.zeros([len(axis) for axis in axes])
        indices, points = self._near(axes, blur + abs(swelling))
        image.reshape(-1)[indices] = step(self._inwardness(points, blur, swelling))
        return image

    def cover_slopes(self, patch: Lattice, swelling: float) -> NDArray:
        axes, blur = patch.fine_axes(SPLIT), patch.spacing / SPLIT
        indices, points = self._near(axes, blur + abs(swelling))
        inwardness = self._inwardness(points, blur, swelling)
        surface = abs(inwardness) < 1
        indices, points, inwardness = indices[surface], points[:, surface], inwardness[surface]
        numbers = MATERIAL + np.flatnonzero(self.free[MATERIAL:])
        fine = np.zeros((len(numbers), *map(len, axes)), np.float32)
        rate = step_slope(inwardness) / _DIFFERENCE_STEP
        for row, number in zip(fine, numbers, strict=True):
            moved = self._nudged(number)._inwardness(points, blur, swelling)
            row.reshape(-1)[indices] = rate * (moved - inwardness)
        return along_last_axes([a.astype(np.float32) for a in restrictions(patch)], fine).reshape(
            len(fine), -1
        )

    def shape_prior(self) -> tuple[NDArray, NDArray, NDArray]:
        free = self.free & (np.arange(len(self.free)) >= MATERIAL)
        mean = self.parameters * (np.arange(len(self.free)) <= _LOG_RADIUS)
        return np.diag(_SPREADS[free] ** -2.0), mean[free], _STEP_SIZES[free]
