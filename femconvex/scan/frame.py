"""A measurement in the solver's frame, where one set of constants serves every scan.

The unit of length is the shortest wavelength in the host of the targets, so k ends at 2π. The origin is the
middle of the receivers. For a planar scan, z is the depth behind the plane.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.layers import Layer, background_of
from femconvex.backgrounds.protocol import Background
from femconvex.errors import InputError
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces


@dataclass(frozen=True, eq=False)
class Frame:
    """The map between the user's coordinates and the solver's. ``layer`` is the number of the host."""

    origin: NDArray
    wavelength: float
    side: int = 1
    layer: int = 0

    @classmethod
    def of(cls, measurement: Measurement | Traces, layer: int = 0) -> "Frame":
        if isinstance(measurement, Traces):
            places, wavelength = measurement.receivers, float(2 * np.pi / _lossless(measurement, layer)[-1])
            return cls((places.min(axis=0) + places.max(axis=0)) / 2, wavelength, layer=layer)
        wavelength = float(2 * np.pi / measurement.k[-1])
        x, y = measurement.x, measurement.y
        origin = np.array([(x[0] + x[-1]) / 2, (y[0] + y[-1]) / 2, measurement.z])
        return cls(origin, wavelength, measurement.side)

    @property
    def steps(self) -> NDArray:
        """The user's coordinates per unit of the solver's."""
        return self.wavelength * np.array([1, 1, self.side][: len(self.origin)])

    def wavenumbers(self, traces: Traces) -> NDArray:
        """The solver's k, which is that of the host without its loss."""
        return _lossless(traces, self.layer) * self.wavelength

    def heights(self, layers: Sequence[Layer]) -> list[float]:
        """Of the top of each layer, and of the bottom of the last."""
        return [
            (top - self.origin[-1]) / self.wavelength
            for top in (np.inf, *(a.top for a in layers[1:]), -np.inf)
        ]

    def background(self, traces: Traces, layers: Sequence[Layer] = ()) -> Background:
        """That of the traces, or that of other ``layers`` at their frequencies."""
        own, interfaces = (
            traces._wavenumbers(layers) * self.wavelength,
            self.heights(layers or traces.layers)[1:-1],
        )
        return background_of(interfaces, own, self.wavenumbers(traces), traces._conducts)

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


def _lossless(traces: Traces, layer: int) -> NDArray:
    own = traces._wavenumbers()[layer]
    return np.sqrt((own * own).real) if np.iscomplexobj(own) else own
