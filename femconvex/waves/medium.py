"""A medium on a lattice, and the moment that a field raises in each of its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.protocol import Host
from femconvex.waves.conductor import Conductor
from femconvex.waves.lattice import Lattice
from femconvex.waves.polarisability import Polarisability

SKIN_DEPTH = 0.7
"""In spacings. For a scalar field, a conductor is a medium in which the field dies out over this distance.

Seen from outside, the field vanishes that far inside it, so its surface must be moved out by as much.
"""


@dataclass(frozen=True, eq=False)
class Medium:
    """Means over the cells of a lattice, as flat arrays.

    Attributes:
        contrast: Of c - 1, where c is the ratio to the host. It is 0 in conductors.
        metal: The share that conductors cover, for a scalar field. An electric one has a ``Conductor``.
        inverse: Of 1/c - 1, for an electric field. It sees this mean across a surface.
        surface: The ``surface_tensor``, for an electric field.
        potential: For a scalar field, that of a smooth density: see ``Liouville``.
    """

    lattice: Lattice
    contrast: NDArray
    metal: NDArray
    inverse: NDArray | None = None
    surface: NDArray | None = None
    potential: NDArray | float = 0.0

    def response(self, k: float, host: complex) -> "Response":
        return Response(self, k, host)


class Response:
    """The moment of each node per unit of the field that excites it, at one wavenumber.

    ``host`` is the c of the material around the medium.
    """

    def __init__(self, medium: Medium, k: float, host: complex = 1.0) -> None:
        lattice, d = medium.lattice, len(medium.lattice.shape)
        self.components = 1 if medium.inverse is None else d
        self._cell = cell = lattice.cell * host
        self._by_metal = -1 / (k * lattice.spacing * SKIN_DEPTH) ** 2 / host
        self._by_potential = -1 / k**2 / host
        if medium.inverse is None or medium.surface is None:
            contrast = medium.contrast + self._by_metal * medium.metal + self._by_potential * medium.potential
            self._scalar = (cell * contrast).astype(np.complex64)
            self.weight = abs(self._scalar)
            return
        # The polarisabilities of Clausius and Mossotti, which stay finite however large c is.
        self._along_factor = 1 / (1 + medium.contrast / d)
        self._across_factor = 1 / (1 + medium.inverse * (1 - 1 / d))
        along, across = medium.contrast * self._along_factor, -medium.inverse * self._across_factor
        self._tensor = Polarisability(cell * along, cell * across, medium.surface, d)
        self.weight = self._tensor.weight

    def __call__(self, fields: NDArray) -> NDArray:
        """For each row of a (count, components × nodes) array."""
        if self.components == 1:
            return self._scalar * fields
        return self._tensor(fields.reshape(len(fields), self.components, -1)).reshape(fields.shape)

    def sensitivities(self, left: NDArray, right: NDArray, names: Sequence[str]) -> dict[str, NDArray]:
        """The derivatives of left · self(right) by those arrays of the medium, row by row. Rows broadcast."""
        cell = np.complex64(self._cell)
        if self.components == 1:
            row, factors = cell * left * right, {"metal": self._by_metal, "potential": self._by_potential}
            return {name: row if name == "contrast" else row * np.complex64(factors[name]) for name in names}
        along, across, surface = self._tensor.sensitivities(
            *(each.reshape(len(each), self.components, -1) for each in (left, right))
        )
        rows = {
            "contrast": along * (cell * self._along_factor**2).astype(np.complex64),
            "inverse": across * (-cell * self._across_factor**2).astype(np.complex64),
            "surface": surface,
        }
        return {name: rows[name] for name in names}


class Responding(Protocol):
    """What every kind of medium on a lattice gives at one wavenumber. ``Response`` explains it.

    Attributes:
        weight: About the size of the response at each entry of a field.
    """

    weight: NDArray

    def __call__(self, fields: NDArray) -> NDArray: ...

    def sensitivities(self, left: NDArray, right: NDArray, names: Sequence[str]) -> dict[str, NDArray]: ...


class Scattering(Protocol):
    """A medium on a lattice."""

    @property
    def lattice(self) -> Lattice: ...

    def response(self, k: float, host: complex) -> Responding: ...


class Responses:
    """Of several media, on rows that hold each one's field in turn."""

    def __init__(self, media: Sequence[Scattering], k: float, hosts: Sequence[Host], reflected: bool) -> None:
        """``reflected`` is whether a medium's own field comes back to it from an interface."""
        self.each = [medium.response(k, host.c) for medium, host in zip(media, hosts, strict=True)]
        self.weight = np.concatenate([response.weight for response in self.each])
        self.is_symmetric = (len(media) == 1 and not reflected) or not any(
            isinstance(medium, Conductor) for medium in media
        )
        self._ends = np.cumsum([len(response.weight) for response in self.each])[:-1]

    def __call__(self, fields: NDArray) -> NDArray:
        if len(self.each) == 1:
            return self.each[0](fields)
        parts = np.split(fields, self._ends, axis=1)
        return np.concatenate(
            [response(part) for response, part in zip(self.each, parts, strict=True)], axis=1
        )
