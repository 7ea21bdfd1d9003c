"""A planar scan and its source in the solver's frame, where z is the depth behind the plane."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.frame import Frame
from femconvex.scan.incident import incident_wave
from femconvex.scan.measurement import Measurement
from femconvex.scan.region import Region, grid_points


@dataclass(frozen=True, eq=False)
class Illumination:
    """A point source, or a plane wave if ``source`` is None."""

    source: NDArray | None
    direction: NDArray | None
    polarisation: str | None = None

    def wave(self, x: NDArray, y: NDArray, z: NDArray | float, k: NDArray | float) -> tuple[NDArray, NDArray]:
        """u₀ and its z derivative."""
        return incident_wave(self.source, self.direction, x, y, z, k, self.polarisation)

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
    ``reference`` is the field of the scan with no target, divided likewise.
    """

    x: NDArray
    y: NDArray
    k: NDArray
    ratios: NDArray
    valid: NDArray | None
    illumination: Illumination
    reference: NDArray | None = None

    @classmethod
    def of(cls, measurement: Measurement) -> "Scan":
        frame = Frame.of(measurement)
        source, direction = measurement.source, measurement.direction
        illumination = Illumination(
            None if source is None else (source - frame.origin) / frame.steps,
            None if direction is None else direction * np.sign(frame.steps),
            measurement.polarisation,
        )
        incident = measurement.incident()
        pairs = zip((measurement.u, measurement.du_dn), incident, strict=True)
        return cls(
            (measurement.x - frame.origin[0]) / frame.wavelength,
            (measurement.y - frame.origin[1]) / frame.wavelength,
            measurement.k * frame.wavelength,
            np.array([measured / empty for measured, empty in pairs if measured is not None]),
            measurement.valid,
            illumination,
            None if measurement.reference is None else measurement.reference / incident[0],
        )

    def behind(self, depth: tuple[float, float] | None = None) -> Region:
        """The region behind the aperture, over a range of depths."""
        near, far = depth or (0.0, max(2.0, 2 * min(self.x[-1], self.y[-1])))
        lower, upper = np.array([self.x[0], self.y[0], near]), np.array([self.x[-1], self.y[-1], far])
        # A few detectors show where the array is: it has no gap that a target could stand in.
        spread = [
            np.linspace(axis[0], axis[-1], min(int(np.ptp(axis) / 0.1), 200) + 2) for axis in (self.x, self.y)
        ]
        return Region(lower, upper, grid_points([*spread, np.zeros(1)]), np.array([0.0, 0, 1, 0]))
