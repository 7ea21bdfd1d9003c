"""The shapes that a scene is made of."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.scan.checks import checked


def _check_centre(centre: Any) -> None:
    checked("centre", centre, (2,) if np.shape(np.array(centre, object)) == (2,) else (3,))


def _check_loss(loss: NDArray) -> None:
    if (loss < 0).any():
        raise InputError("loss must be 0 or positive, as the time dependence is exp(-iωt)")


class Shape(ABC):
    """A region where the dielectric constant differs from the background's 1."""

    c: Any
    loss: Any
    centre: Sequence[float]
    edge: float = 0.0
    conductivity: float | None = None
    density: Any = 1.0

    @abstractmethod
    def bounds(self) -> tuple[NDArray, NDArray]:
        """The lower and upper corners of a box around it."""

    @abstractmethod
    def distance(self, points: Sequence[NDArray]) -> NDArray:
        """From the surface, at points whose coordinates broadcast. Negative inside."""

    def clearance(self, points: Sequence[NDArray]) -> NDArray:
        """From where its soft edge ends."""
        return self.distance(points) - self.edge / 2

    def value(self, points: Sequence[NDArray]) -> Any:
        """c + i loss at those points, if they were inside."""
        return self.c + 1j * self.loss

    def density_at(self, points: Sequence[NDArray]) -> Any:
        """At those points, if they were inside."""
        return self.density


@dataclass(frozen=True, kw_only=True, eq=False)
class Solid(Shape):
    """One value ``c`` inside a surface, turned by ``rotation`` (degrees about x, then y, then z).

    ``loss`` is the imaginary part of c, and an infinite c makes a conductor. A ``centre`` of two numbers
    makes it a figure in 2D: its sizes are then two numbers too, and it turns about z alone.
    ``edge`` is the width of a layer about the surface in which c passes smoothly to the value around it.

    c + i loss is the ratio to the medium around the antennas. With a ``conductivity`` in S/m, c is the ratio
    of the permittivities alone, and the loss follows from the frequency.

    For sound, ``density`` is the ratio to the medium's. An infinite one makes the body rigid, and its c then
    counts as infinite too. An infinite c alone makes it a pressure-release body, such as a bubble.
    """

    c: float
    centre: Sequence[float]
    rotation: Sequence[float] = (0.0, 0.0, 0.0)
    loss: float = 0.0
    edge: float = 0.0
    conductivity: float | None = None
    density: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.density, float) and self.density == np.inf:
            object.__setattr__(self, "c", np.inf)
        else:
            checked("density", self.density, positive=True)
        if not (isinstance(self.c, float) and self.c == np.inf):
            checked("c", self.c, positive=True)
        _check_loss(checked("loss", self.loss))
        if self.conductivity is not None and (checked("conductivity", self.conductivity) < 0 or self.loss):
            raise InputError("give a conductivity of 0 or more S/m, or a loss, and not both")
        _check_centre(self.centre)
        if checked("rotation", self.rotation, (3,))[:2].any() and len(self.centre) == 2:
            raise InputError("a figure in 2D turns about z alone: give rotation as (0, 0, degrees)")
        thickness = 2 * self._half_size().min()
        if not 0 <= checked("edge", self.edge) <= thickness:
            raise InputError(f"edge must lie between 0 and the shape's least width, which is {thickness:g}")
        if self.edge and self.c == np.inf:
            raise InputError("a conductor or a rigid body cannot have a soft edge: drop edge")

    @abstractmethod
    def _half_size(self) -> NDArray:
        """Half the size along its own axes. Checks the dimensions."""

    @abstractmethod
    def _distance(self, *offsets: NDArray) -> NDArray:
        """Distance from the surface in its own axes: negative inside, and exact to first order."""

    def _axes(self) -> NDArray:
        from scipy.spatial.transform import Rotation

        within = slice(len(self.centre))
        return Rotation.from_euler("xyz", self.rotation, degrees=True).as_matrix()[within, within]

    def _reach(self) -> NDArray:
        return abs(self._axes()) @ (self._half_size() + self.edge / 2)

    def bounds(self) -> tuple[NDArray, NDArray]:
        return np.subtract(self.centre, self._reach()), np.add(self.centre, self._reach())

    def distance(self, points: Sequence[NDArray]) -> NDArray:
        offsets: list[Any] = [a - b for a, b in zip(points, self.centre, strict=True)]
        if any(self.rotation):
            offsets = [sum(a * b for a, b in zip(axis, offsets, strict=True)) for axis in self._axes().T]
        return self._distance(*offsets)


@dataclass(frozen=True, kw_only=True, eq=False)
class Sphere(Solid):
    """A ball, or in 2D a disc."""

    radius: float

    def _half_size(self) -> NDArray:
        return np.full(len(self.centre), checked("radius", self.radius, positive=True))

    def _reach(self) -> NDArray:
        return self._half_size() + self.edge / 2

    def _distance(self, *offsets: NDArray) -> NDArray:
        return np.sqrt(sum(a * a for a in offsets)) - self.radius


@dataclass(frozen=True, kw_only=True, eq=False)
class Ellipsoid(Solid):
    """An ellipsoid with semi-axes ``radii``."""

    radii: Sequence[float]

    def _half_size(self) -> NDArray:
        return checked("radii", self.radii, (len(self.centre),), positive=True)

    def _reach(self) -> NDArray:
        # Its distance is exact only near the surface, so a soft edge reaches farther at the tips.
        return np.linalg.norm(self._axes() * self._half_size(), axis=1) * (
            1 + self.edge / 2 / min(self.radii)
        )

    def _distance(self, *offsets: NDArray) -> NDArray:
        pairs = list(zip(offsets, self.radii, strict=True))
        gauge = np.sqrt(sum((x / radius) ** 2 for x, radius in pairs))
        slope = np.sqrt(sum((x / radius**2) ** 2 for x, radius in pairs))
        return np.where(slope > 0, (gauge - 1) * gauge / np.maximum(slope, 1e-300), -min(self.radii))


@dataclass(frozen=True, kw_only=True, eq=False)
class Box(Solid):
    """A cuboid with edges ``size``."""

    size: Sequence[float]

    def _half_size(self) -> NDArray:
        return checked("size", self.size, (len(self.centre),), positive=True) / 2

    def _distance(self, *offsets: NDArray) -> NDArray:
        return reduce(np.maximum, (abs(x) - half for x, half in zip(offsets, self._half_size(), strict=True)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Slab(Solid):
    """A plane figure, given a ``height`` along z in 3D."""

    height: float | None = None

    @abstractmethod
    def _half_width(self) -> float: ...

    @abstractmethod
    def _outline_distance(self, x: NDArray, y: NDArray) -> NDArray: ...

    def _half_size(self) -> NDArray:
        if len(self.centre) == 2:
            return np.full(2, self._half_width())
        if self.height is None:
            raise InputError("height must be given")
        return np.array([*[self._half_width()] * 2, checked("height", self.height, positive=True) / 2])

    def _distance(self, *offsets: NDArray) -> NDArray:
        outline = self._outline_distance(*offsets[:2])
        return outline if len(offsets) == 2 else np.maximum(outline, abs(offsets[2]) - self._half_size()[2])


@dataclass(frozen=True, kw_only=True, eq=False)
class Cylinder(Slab):
    """A round cylinder along z."""

    radius: float

    def _half_width(self) -> float:
        return float(checked("radius", self.radius, positive=True))

    def _outline_distance(self, x: NDArray, y: NDArray) -> NDArray:
        return np.hypot(x, y) - self.radius


@dataclass(frozen=True, kw_only=True, eq=False)
class Ring(Slab):
    """A ring of rectangular section about z."""

    inner_radius: float
    outer_radius: float

    def _half_width(self) -> float:
        if checked("inner_radius", self.inner_radius, positive=True) >= checked(
            "outer_radius", self.outer_radius
        ):
            raise InputError("inner_radius must be less than outer_radius")
        return self.outer_radius

    def _outline_distance(self, x: NDArray, y: NDArray) -> NDArray:
        radius = np.hypot(x, y)
        return np.maximum(radius - self.outer_radius, self.inner_radius - radius)


@dataclass(frozen=True, kw_only=True, eq=False)
class Strokes(Slab):
    """Pen strokes of one ``width``, for letters. A segment is [x0, y0, x1, y1], from ``centre``."""

    segments: Sequence[Sequence[float]]
    width: float

    def _half_width(self) -> float:
        ends = checked("segments", self.segments, (-1, 4))
        return float(abs(ends).max() + checked("width", self.width, positive=True) / 2)

    def _outline_distance(self, x: NDArray, y: NDArray) -> NDArray:
        def from_segment(x0: float, y0: float, x1: float, y1: float) -> NDArray:
            dx, dy = x1 - x0, y1 - y0
            along = np.clip(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy or 1.0), 0, 1)
            return np.hypot(x - x0 - along * dx, y - y0 - along * dy)

        return reduce(np.minimum, (from_segment(*ends) for ends in self.segments)) - self.width / 2


@dataclass(frozen=True, kw_only=True, eq=False)
class Voxels(Shape):
    """An array ``c``, indexed (x, y, z) or (x, y), whose cells fill a box with edges ``size``.

    ``loss`` is a number for the cells where c is not 1, or an array like ``c``. So is the ``density``.
    """

    c: NDArray
    centre: Sequence[float]
    size: Sequence[float]
    loss: float | NDArray = 0.0
    density: float | NDArray = 1.0

    def __post_init__(self) -> None:
        self._box()
        object.__setattr__(self, "c", checked("c", self.c, (-1,) * len(self.centre), positive=True))
        _check_loss(checked("loss", self.loss, () if np.isscalar(self.loss) else self.c.shape))
        checked("density", self.density, () if np.isscalar(self.density) else self.c.shape, positive=True)

    def _box(self) -> Box:
        return Box(c=1.0, centre=self.centre, size=self.size)

    def bounds(self) -> tuple[NDArray, NDArray]:
        return self._box().bounds()

    def distance(self, points: Sequence[NDArray]) -> NDArray:
        # Cells of background are outside it, and so hide no other shape.
        inside = (self.value(points) != 1) | (self.density_at(points) != 1)
        return np.where(inside, self._box().distance(points), np.inf)

    def _cells(self, points: Sequence[NDArray]) -> tuple[NDArray, ...]:
        return tuple(
            np.clip(np.floor((a - low) / edge * n).astype(int), 0, n - 1)
            for a, low, edge, n in zip(points, self.bounds()[0], self.size, self.c.shape, strict=True)
        )

    def value(self, points: Sequence[NDArray]) -> NDArray:
        c = self.c[cells := self._cells(points)]
        return c + 1j * (np.asarray(self.loss)[cells] if np.ndim(self.loss) else self.loss * (c != 1))

    def density_at(self, points: Sequence[NDArray]) -> NDArray:
        cells = self._cells(points)
        if np.ndim(self.density):
            return np.asarray(self.density)[cells]
        return np.where(self.c[cells] != 1, self.density, 1.0)
