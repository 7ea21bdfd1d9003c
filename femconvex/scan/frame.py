"""A measurement in the solver's frame, where one set of constants serves every scan.

The unit of length is the shortest wavelength, so k ends at 2π. The origin is the centre of the
aperture, and z is the depth behind the plane.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.incident import incident_wave
from femconvex.scan.measurement import Measurement


@dataclass(frozen=True, eq=False)
class Frame:
    """The map between the user's coordinates and the solver's."""

    origin: NDArray
    wavelength: float
    side: int

    @classmethod
    def of(cls, measurement: Measurement) -> "Frame":
        x, y = measurement.x, measurement.y
        origin = np.array([(x[0] + x[-1]) / 2, (y[0] + y[-1]) / 2, measurement.z])
        return cls(origin, float(2 * np.pi / measurement.k[-1]), measurement.side)

    @property
    def steps(self) -> NDArray:
        """The user's coordinates per unit of the solver's."""
        return self.wavelength * np.array([1, 1, self.side])

    def to_user(self, point: NDArray) -> NDArray:
        return self.origin + self.steps * point


@dataclass(frozen=True, eq=False)
class Illumination:
    """A point source, or a plane wave if ``source`` is None."""

    source: NDArray | None
    direction: NDArray | None

    def wave(self, x: NDArray, y: NDArray, z: NDArray | float, k: NDArray | float) -> tuple[NDArray, NDArray]:
        """u₀ and its z derivative."""
        return incident_wave(self.source, self.direction, x, y, z, k)

    def rays(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """The unit vectors e and curvatures 1/r in ∇u₀/u₀ = (ik - 1/r) e, at points (3, ...)."""
        trailing = (slice(None), *[None] * (points.ndim - 1))
        if self.source is None:
            return np.asarray(self.direction)[trailing] + 0 * points, 0 * points[0]
        offsets = points - self.source[trailing]
        curvature = 1 / np.linalg.norm(offsets, axis=0)
        return offsets * curvature, curvature


@dataclass(frozen=True, eq=False)
class Scan:
    """``ratios`` has shape (channels, nx, ny, nk): the field, then the flux if it was measured.

    Each is divided by its value with no target, so an empty scan is the gain times 1 + noise.
    """

    x: NDArray
    y: NDArray
    k: NDArray
    ratios: NDArray
    valid: NDArray | None
    illumination: Illumination

    @classmethod
    def of(cls, measurement: Measurement) -> "Scan":
        frame = Frame.of(measurement)
        source, direction = measurement.source, measurement.direction
        illumination = Illumination(
            None if source is None else (source - frame.origin) / frame.steps,
            None if direction is None else direction * np.sign(frame.steps),
        )
        pairs = zip((measurement.u, measurement.du_dn), measurement.incident(), strict=True)
        return cls(
            (measurement.x - frame.origin[0]) / frame.wavelength,
            (measurement.y - frame.origin[1]) / frame.wavelength,
            measurement.k * frame.wavelength,
            np.array([measured / empty for measured, empty in pairs if measured is not None]),
            measurement.valid,
            illumination,
        )


@dataclass(frozen=True, eq=False)
class SearchBox:
    """Where targets are looked for: behind the aperture, over a range of depths."""

    lower: NDArray
    upper: NDArray

    @classmethod
    def of(cls, scan: Scan, depth: tuple[float, float] | None) -> "SearchBox":
        near, far = depth or (0.0, max(2.0, 2 * min(scan.x[-1], scan.y[-1])))
        return cls(np.array([scan.x[0], scan.y[0], near]), np.array([scan.x[-1], scan.y[-1], far]))

    def holds(self, point: NDArray, margin: float = 0.0) -> bool:
        return bool((self.lower - margin <= point).all() and (point <= self.upper + margin).all())

    def voxel_centres(self, spacing: float, most: int) -> list[NDArray]:
        """Axes of voxels that fill the box: about ``spacing`` apart, and at most ``most`` a side."""
        counts = np.clip(np.round((self.upper - self.lower) / spacing).astype(int), 8, most)
        return [
            a + (b - a) * (np.arange(n) + 0.5) / n
            for a, b, n in zip(self.lower, self.upper, counts, strict=True)
        ]
