"""A measurement in the solver's frame, where one set of constants serves every scan.

The unit of length is the shortest wavelength, so k ends at 2π. The origin is the middle of the
receivers. For a planar scan, z is the depth behind the plane.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces


@dataclass(frozen=True, eq=False)
class Frame:
    """The map between the user's coordinates and the solver's."""

    origin: NDArray
    wavelength: float
    side: int = 1

    @classmethod
    def of(cls, measurement: Measurement | Traces) -> "Frame":
        wavelength = float(2 * np.pi / measurement.k[-1])
        if isinstance(measurement, Traces):
            places = measurement.receivers
            return cls((places.min(axis=0) + places.max(axis=0)) / 2, wavelength)
        x, y = measurement.x, measurement.y
        origin = np.array([(x[0] + x[-1]) / 2, (y[0] + y[-1]) / 2, measurement.z])
        return cls(origin, wavelength, measurement.side)

    @property
    def steps(self) -> NDArray:
        """The user's coordinates per unit of the solver's."""
        return self.wavelength * np.array([1, 1, self.side][: len(self.origin)])

    def to_user(self, point: NDArray) -> NDArray:
        return self.origin + self.steps * point

    def box(self, limits: tuple[float, ...]) -> NDArray:
        """The lower and upper corners of the user's (x min, x max, y min, ...)."""
        if len(limits) != 2 * len(self.origin):
            raise InputError(
                f"the region has {len(limits)} numbers, but the scan is in {len(self.origin)}D: "
                "give a least and a greatest value for each axis"
            )
        return np.sort((np.reshape(limits, (-1, 2)).T - self.origin) / self.steps, axis=0)
