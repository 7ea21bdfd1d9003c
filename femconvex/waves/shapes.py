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


class Shape(ABC):
    """A region where the dielectric constant differs from the background's 1."""

    c: Any

    @abstractmethod
    def bounds(self) -> tuple[NDArray, NDArray]:
        """The lower and upper corners of a box around it."""

    @abstractmethod
    def sample(self, x: NDArray, y: NDArray, z: NDArray, blur: float = 0.0) -> tuple[NDArray, Any]:
        """At broadcast points: how far each is covered, from 0 to 1 over a width ``blur``, and c there."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Solid(Shape):
    """One value ``c`` inside a surface, turned by ``rotation`` (degrees about x, then y, then z)."""

    c: float
    centre: Sequence[float]
    rotation: Sequence[float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        checked("c", self.c, positive=True)
        checked("centre", self.centre, (3,))
        checked("rotation", self.rotation, (3,))
        self._half_size()

    @abstractmethod
    def _half_size(self) -> NDArray:
        """Half the size along its own axes. Checks the dimensions."""

    @abstractmethod
    def _distance(self, x: NDArray, y: NDArray, z: NDArray) -> NDArray:
        """Distance from the surface in its own axes: negative inside, and exact to first order."""

    def _axes(self) -> NDArray:
        from scipy.spatial.transform import Rotation

        return Rotation.from_euler("xyz", self.rotation, degrees=True).as_matrix()

    def _reach(self) -> NDArray:
        return abs(self._axes()) @ self._half_size()

    def bounds(self) -> tuple[NDArray, NDArray]:
        return np.subtract(self.centre, self._reach()), np.add(self.centre, self._reach())

    def sample(self, x: NDArray, y: NDArray, z: NDArray, blur: float = 0.0) -> tuple[NDArray, float]:
        offsets = [a - b for a, b in zip((x, y, z), self.centre, strict=True)]
        if any(self.rotation):
            offsets = [sum(a * b for a, b in zip(axis, offsets, strict=True)) for axis in self._axes().T]
        distance = self._distance(*offsets)
        return (np.clip(0.5 - distance / blur, 0, 1) if blur else (distance <= 0) * 1.0), self.c


@dataclass(frozen=True, kw_only=True, eq=False)
class Sphere(Solid):
    """A ball."""

    radius: float

    def _half_size(self) -> NDArray:
        return np.full(3, checked("radius", self.radius, positive=True))

    def _reach(self) -> NDArray:
        return self._half_size()

    def _distance(self, x: NDArray, y: NDArray, z: NDArray) -> NDArray:
        return np.sqrt(x * x + y * y + z * z) - self.radius


@dataclass(frozen=True, kw_only=True, eq=False)
class Ellipsoid(Solid):
    """An ellipsoid with semi-axes ``radii``."""

    radii: Sequence[float]

    def _half_size(self) -> NDArray:
        return checked("radii", self.radii, (3,), positive=True)

    def _reach(self) -> NDArray:
        return np.linalg.norm(self._axes() * self._half_size(), axis=1)

    def _distance(self, x: NDArray, y: NDArray, z: NDArray) -> NDArray:
        a, b, c = self.radii
        gauge = np.sqrt((x / a) ** 2 + (y / b) ** 2 + (z / c) ** 2)
        slope = np.sqrt((x / a**2) ** 2 + (y / b**2) ** 2 + (z / c**2) ** 2)
        return np.where(slope > 0, (gauge - 1) * gauge / np.maximum(slope, 1e-300), -min(self.radii))


@dataclass(frozen=True, kw_only=True, eq=False)
class Box(Solid):
    """A cuboid with edges ``size``."""

    size: Sequence[float]

    def _half_size(self) -> NDArray:
        return checked("size", self.size, (3,), positive=True) / 2

    def _distance(self, x: NDArray, y: NDArray, z: NDArray) -> NDArray:
        a, b, c = self._half_size()
        return np.maximum(np.maximum(abs(x) - a, abs(y) - b), abs(z) - c)


@dataclass(frozen=True, kw_only=True, eq=False)
class Slab(Solid):
    """A plane figure, given a ``height`` along z."""

    height: float

    @abstractmethod
    def _half_width(self) -> float: ...

    @abstractmethod
    def _outline_distance(self, x: NDArray, y: NDArray) -> NDArray: ...

    def _half_size(self) -> NDArray:
        return np.array([*[self._half_width()] * 2, checked("height", self.height, positive=True) / 2])

    def _distance(self, x: NDArray, y: NDArray, z: NDArray) -> NDArray:
        return np.maximum(self._outline_distance(x, y), abs(z) - self.height / 2)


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
    """A 3D array ``c``, indexed (x, y, z), whose cells fill a box with edges ``size``."""

    c: NDArray
    centre: Sequence[float]
    size: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "c", checked("c", self.c, (-1, -1, -1), positive=True))
        self._box()

    def _box(self) -> Box:
        return Box(c=1.0, centre=self.centre, size=self.size)

    def bounds(self) -> tuple[NDArray, NDArray]:
        return self._box().bounds()

    def sample(self, x: NDArray, y: NDArray, z: NDArray, blur: float = 0.0) -> tuple[NDArray, NDArray]:
        cells = tuple(
            np.clip(np.floor((a - low) / edge * n).astype(int), 0, n - 1)
            for a, low, edge, n in zip((x, y, z), self.bounds()[0], self.size, self.c.shape, strict=True)
        )
        values = self.c[cells]
        return self._box().sample(x, y, z, blur)[0] * (values != 1), values
