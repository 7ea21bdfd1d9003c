"""A compact target in a few parameters: from a sphere to an ellipsoid, a cylinder, a box or a bump."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from femconvex.fem.tensor import along_axes
from femconvex.imaging.refine.part import SPLIT, Part, Pullback, restrictions, step, step_slope
from femconvex.waves.lattice import Lattice

# The parameters. At low contrast the data fix the mass (c - 1)·volume long before the size, so with
# its logarithm as a parameter the valley of the misfit is straight.
CENTRE, LOG_RADIUS, LOG_MASS = slice(0, 3), 3, 4
STRETCH = slice(5, 10)  # The traceless logarithm of the matrix that makes a ball an ellipsoid.
CORNERS = slice(10, 17)  # Shares of three cylinders and a box in the gauge, then a turn of their axes.
SOFTNESS = slice(17, 18)  # The squared width of the surface, over the radius.
_SPREADS = np.r_[[np.inf] * 5, [0.3] * 5, [0.5] * 7, 0.5]
_STEP_SIZES = np.r_[[0.04] * 3, 0.12, 0.3, [0.15] * 5, [0.4] * 4, [0.3] * 3, 0.2]
_TYPICAL_LOG_PEAK, _LOG_PEAK_SPREAD = 0.7, 1.5
_DIFFERENCE_STEP = 1e-6


def _even_directions(count: int) -> NDArray:
    z = (2 * np.arange(count) + 1) / count - 1
    angle = np.pi * (1 + 5**0.5) * np.arange(count)
    return np.array([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z])


_DIRECTIONS = _even_directions(400)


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

    @classmethod
    def sphere(cls, centre: NDArray, radius: float, contrast: float) -> "Body":
        parameters = np.r_[centre, np.log(radius), np.log(contrast * radius**3), np.zeros(13)]
        return cls(parameters, np.arange(len(parameters)) <= LOG_MASS, np.eye(3))

    @classmethod
    def ellipsoid(cls, centre: NDArray, covariance: NDArray, contrast: float) -> "Body":
        """The uniform ellipsoid with these first and second moments."""
        variances, axes = np.linalg.eigh(covariance)
        logarithms = np.log(5 * variances) / 2
        body = cls.sphere(centre, np.exp(logarithms.mean()), contrast).freeing(STRETCH)
        s = (axes * (logarithms - logarithms.mean())) @ axes.T
        body.parameters[STRETCH] = (s[0, 0] - s[1, 1]) / 2, -s[2, 2] * 3**0.5 / 2, s[0, 1], s[0, 2], s[1, 2]
        return body

    @property
    def model(self) -> str:
        if self._softness > 0.1:
            return "smooth bump"
        return "rounded block" if self.has(CORNERS) else "ellipsoid" if self.has(STRETCH) else "sphere"

    @property
    def centre(self) -> NDArray:
        return self.parameters[CENTRE]

    @property
    def radius(self) -> float:
        """Of the ball with its volume."""
        return float(np.exp(np.clip(self.parameters[LOG_RADIUS], -4, 2)))

    def has(self, group: slice) -> bool:
        return bool(self.free[group].all())

    def freeing(self, *groups: slice) -> "Body":
        free = self.free.copy()
        for group in groups:
            free[group] = True
        return replace(self, free=free)

    def without(self, group: slice) -> "Body":
        free, parameters = self.free.copy(), self.parameters.copy()
        free[group], parameters[group] = False, 0
        return replace(self, free=free, parameters=parameters)

    def aligned(self) -> "Body":
        """With corners to start from its principal axes, if it has clear ones."""
        logarithms, axes = self._principal
        return replace(self, frame=axes.T if np.ptp(logarithms) > 0.1 else np.eye(3))

    @cached_property
    def _principal(self) -> tuple[NDArray, NDArray]:
        a, b, xy, xz, yz = np.clip(self.parameters[STRETCH], -2, 2)
        b = b / 3**0.5
        return np.linalg.eigh([[b + a, xy, xz], [xy, b - a, yz], [xz, yz, -2 * b]])

    @cached_property
    def _shape(self) -> tuple[NDArray, NDArray]:
        """The matrix from an offset to the gauge's coordinates, and the gauge's shares."""
        logarithms, axes = self._principal
        matrix = self.frame @ (axes * np.exp(-logarithms)) @ axes.T / self.radius
        shares, turn = np.split(self.parameters[CORNERS], [4])
        if turn.any():
            matrix = Rotation.from_rotvec(turn).as_matrix() @ matrix
        if shares.any():
            matrix = matrix * np.mean(_gauge(_DIRECTIONS, shares)[0] ** -3) ** (1 / 3)
        return matrix, shares

    @property
    def _softness(self) -> float:
        return float(np.clip(self.parameters[SOFTNESS][0], 0, 1))

    def log_peak_weights(self) -> NDArray:
        weights = np.zeros(len(self.parameters))
        weights[[LOG_MASS, LOG_RADIUS]] = 1, -3
        return weights

    def bounds(self) -> tuple[NDArray, NDArray]:
        matrix, shares = self._shape
        surface = np.linalg.solve(matrix, _DIRECTIONS / _gauge(_DIRECTIONS, shares)[0])
        reach = abs(surface).max(axis=1) * (1 + 0.8 * self._softness**0.5)
        return self.centre - reach, self.centre + reach

    def _inwardness(self, points: NDArray, blur: float) -> NDArray:
        """The depth below the surface, in widths of the surface."""
        matrix, shares = self._shape
        gauge, gradient = _gauge(matrix @ (points - self.centre[:, None]), shares)
        gradient = matrix.T @ gradient
        return (1 - gauge) / np.sqrt(blur**2 * (gradient * gradient).sum(axis=0) + self._softness + 1e-12)

    def _near(self, axes: list[NDArray], blur: float) -> tuple[NDArray, NDArray]:
        """The flat indices and the coordinates of the grid points that it may cover."""
        inside = [
            np.flatnonzero(abs(axis - centre) < 1.15 * (high - centre) + 1.5 * blur)
            for axis, centre, high in zip(axes, self.centre, self.bounds()[1], strict=True)
        ]
        indices = np.ravel_multi_index(np.ix_(*inside), [len(axis) for axis in axes]).ravel()
        grids = np.meshgrid(*(axis[part] for axis, part in zip(axes, inside, strict=True)), indexing="ij")
        return indices, np.reshape(grids, (3, len(indices)))

    def image(self, axes: list[NDArray], blur: float) -> NDArray:
        image = np.zeros([len(axis) for axis in axes])
        indices, points = self._near(axes, blur)
        image.reshape(-1)[indices] = self.peak * step(self._inwardness(points, blur))
        return image

    def pullback(self, patch: Lattice) -> Pullback:
        axes, blur = patch.fine_axes(SPLIT), patch.spacing / SPLIT
        indices, points = self._near(axes, blur)
        inwardness = self._inwardness(points, blur)
        surface = abs(inwardness) < 1
        on_surface, points, slope = (
            indices[surface],
            points[:, surface],
            self.peak * step_slope(inwardness[surface]),
        )
        values, interior = self.parameters[self.free], self.peak * step(inwardness)
        matrices = [matrix.astype(np.float32) for matrix in restrictions(patch)]
        columns = []
        for nudge, weight in zip(np.eye(len(values)), self.log_peak_weights()[self.free], strict=True):
            fine = np.zeros([len(axis) for axis in axes], np.float32)
            moved = self.moved_to(values + _DIFFERENCE_STEP * nudge)._inwardness(points, blur)
            if weight:
                fine.reshape(-1)[indices] = weight * interior
            fine.reshape(-1)[on_surface] += slope * (moved - inwardness[surface]) / _DIFFERENCE_STEP
            columns.append(along_axes(matrices, fine).ravel())
        derivative = np.array(columns).T
        return lambda rows: rows @ derivative

    def prior(self) -> tuple[NDArray, NDArray]:
        weights = self.log_peak_weights()
        precision = np.diag(_SPREADS**-2.0) + np.outer(weights, weights) / _LOG_PEAK_SPREAD**2
        offset = self.parameters.copy()
        offset[LOG_MASS] -= _TYPICAL_LOG_PEAK
        return precision[np.ix_(self.free, self.free)], offset[self.free]

    def step_sizes(self) -> NDArray:
        return _STEP_SIZES[self.free]


def resonates(part: Part) -> bool:
    """Whether it is a body more than a wavelength across, measured inside it."""
    return isinstance(part, Body) and 2 * part.radius * np.sqrt(1 + part.peak) > 1
