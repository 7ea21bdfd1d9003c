"""Sources and receivers. By reciprocity each is known by the wave that it would send."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.backgrounds.protocol import Background

# So many values of a wave, and their temporaries, fit in a core's cache.
_IN_CACHE = 12_000


@dataclass(frozen=True, eq=False)
class Antennas:
    """n point sources, or plane waves that travel along ``places``. Both arrays have shape (n, d).

    With ``polarisations`` their field is electric and has d components. Otherwise it has one.
    """

    places: NDArray
    polarisations: NDArray | None = None
    plane_waves: bool = False
    background: Background = FREE_SPACE

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: NDArray | slice) -> "Antennas":
        polarisations = None if self.polarisations is None else self.polarisations[chosen]
        return Antennas(self.places[chosen], polarisations, self.plane_waves, self.background)

    @property
    def dimension(self) -> int:
        return self.places.shape[1]

    @property
    def components(self) -> int:
        return 1 if self.polarisations is None else self.dimension

    def distinct(self) -> tuple["Antennas", NDArray]:
        """Each antenna once, in an order of their own, and the number of each original among them."""
        keys = self.places if self.polarisations is None else np.c_[self.places, self.polarisations]
        rounded = np.round(keys / (abs(keys).max(axis=0) + 1e-6 * abs(keys).max() + 1e-300), 7) + 0.0
        # np.unique on rows gives the same, but takes seconds for the million pixels of a sinogram.
        order, numbers = np.lexsort(rounded.T[::-1]), np.empty(len(keys), int)
        is_first = np.r_[True, np.diff(rounded[order], axis=0).any(axis=1)]
        numbers[order] = np.cumsum(is_first) - 1
        return self[order[is_first]], numbers

    def in_frame(self, origin: NDArray, steps: NDArray) -> "Antennas":
        """In the coordinates (x - origin)/steps. The steps are equal but for their signs."""
        places = self.places * np.sign(steps) if self.plane_waves else (self.places - origin) / steps
        polarisations = None if self.polarisations is None else self.polarisations * np.sign(steps)
        return replace(self, places=places, polarisations=polarisations)

    def path(self, point: NDArray) -> NDArray:
        """How far each one's wave has travelled at a point, or at one point each."""
        if self.plane_waves:
            return (self.places * point).sum(axis=-1)
        return np.linalg.norm(self.places - point, axis=-1)

    def waves(self, k: float, points: Sequence[NDArray], direct: bool = True) -> NDArray:
        """Their fields in single precision, (n, components, points). The coordinates broadcast.

        Without the ``direct`` wave, they are what has met an interface.
        """
        shape = np.broadcast(*points).shape
        points = [a[None] for a in points]
        waves = np.empty((len(self), self.components, *shape), np.complex64)
        count = _IN_CACHE // max(math.prod(shape), 1) + 1
        fields = (
            partial(self.background.fields, precision=np.float32) if direct else self.background.reflected
        )
        for some in (slice(start, start + count) for start in range(0, len(self), count)):
            for number, field in enumerate(fields(self[some], float(k), points)):
                waves[some, number] = field
        return waves.reshape(len(self), self.components, -1)

    def at(self, k: NDArray, receivers: "Antennas") -> NDArray:
        """What each receiver records of the antenna with its number: (n, wavenumbers).

        On top of the antenna there is no direct wave.
        """
        fields = self.background.fields(self, k, list(receivers.places.T[..., None]), np.float64)
        along = np.ones((1, 1)) if receivers.polarisations is None else receivers.polarisations.T
        return np.sum([a * b[:, None] for a, b in zip(fields, along, strict=True)], axis=0)


def unit_sources(places: NDArray, components: int, background: Background = FREE_SPACE) -> Antennas:
    """At each place a point source, or a dipole along each axis in turn."""
    along = None if components == 1 else np.repeat(np.eye(components), len(places), axis=0)
    return Antennas(np.tile(places, (components, 1)), along, background=background)


def detectors(places: NDArray, polarisation: str | None) -> Antennas:
    """Receivers of a scalar field, or of the electric field along "x" or "y"."""
    along = None if polarisation is None else np.eye(3)[["xy".index(polarisation)] * len(places)]
    return Antennas(places, along)


def lamp(source: ArrayLike | None, direction: ArrayLike | None, polarisation: str | None) -> Antennas:
    """The one source of a planar scan. A plane wave is polarised as near to "x" or "y" as it can be."""
    place = np.array([direction if source is None else source], float)
    along = detectors(place, polarisation).polarisations
    if along is not None and source is None:
        along -= (along @ place.T) * place
        along /= np.linalg.norm(along)
    return Antennas(place, along, plane_waves=source is None)
