"""A medium on a lattice, and the moment that a field raises in each of its nodes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.backgrounds.protocol import Host
from femconvex.waves.conductor import Conductor, ConductorResponse
from femconvex.waves.lattice import Lattice

SKIN_DEPTH = 0.7
"""In spacings. For a scalar field, a conductor is a medium in which the field dies out over this distance.

Seen from outside, the field vanishes that far inside it, so its surface must be moved out by as much.
"""


def surface_tensor(outlines: NDArray, dimension: int) -> NDArray:
    """n nᵀ for the surfaces on which ``outlines`` jump: (..., pairs i ≤ j, nodes) from (..., n, *shape)."""
    axes = tuple(range(-dimension, 0))
    slopes = np.gradient(outlines, axis=axes)
    pairs = list(itertools.combinations_with_replacement(range(dimension), 2))
    # Averaging the products, and not the slopes, keeps the normal inside a thin plate.
    products = np.stack(
        [(slopes[i] * slopes[j]).sum(axis=-dimension - 1) for i, j in pairs], axis=-dimension - 1
    )
    products = ndimage.gaussian_filter(products, 0.5, axes=axes, radius=1, mode="constant")
    products = products.reshape(*products.shape[:-dimension], -1)
    trace = products[..., [i == j for i, j in pairs], :].sum(axis=-2, keepdims=True)
    return products / (trace + 1e-9)


@dataclass(frozen=True, eq=False)
class Medium:
    """Means over the cells of a lattice, as flat arrays. The last two are for the electric field.

    Attributes:
        contrast: Of c - 1, where c is the ratio to the host. It is 0 in conductors.
        metal: The share that conductors cover, for a scalar field. An electric one has a ``Conductor``.
        inverse: Of 1/c - 1. A field across a surface sees this mean.
        surface: The ``surface_tensor``.
    """

    lattice: Lattice
    contrast: NDArray
    metal: NDArray
    inverse: NDArray | None = None
    surface: NDArray | None = None


class Response:
    """The moment of each node per unit of the field that excites it, at one wavenumber.

    ``host`` is the c of the material around the medium.
    """

    def __init__(self, medium: Medium, k: float, host: complex = 1.0) -> None:
        self._medium, lattice = medium, medium.lattice
        self._d = d = len(lattice.shape)
        self.components = 1 if medium.inverse is None else d
        self._cell = cell = lattice.cell * host
        self._by_metal = -1 / (k * lattice.spacing * SKIN_DEPTH) ** 2 / host
        if medium.inverse is None or medium.surface is None:
            self._along = (cell * (medium.contrast + self._by_metal * medium.metal)).astype(np.complex64)
            self.weight = abs(self._along)
            return
        contrast = medium.contrast
        # The polarisabilities of Clausius and Mossotti, which stay finite however large c is.
        self._along_factor = 1 / (1 + contrast / d)
        self._across_factor = 1 / (1 + medium.inverse * (1 - 1 / d))
        self._along = cell * contrast * self._along_factor
        self._excess = -cell * medium.inverse * self._across_factor - self._along
        self._pairs = list(itertools.combinations_with_replacement(range(d), 2))
        self._tensor = np.empty((d, d, lattice.size), np.complex64)
        for (i, j), surface in zip(self._pairs, medium.surface, strict=True):
            self._tensor[i, j] = self._tensor[j, i] = self._along * (i == j) + self._excess * surface
        self.weight = np.tile(abs(self._along) + abs(self._excess), d).astype(np.float32)

    def __call__(self, fields: NDArray) -> NDArray:
        """For each row of a (count, components × nodes) array."""
        if self.components == 1:
            return self._along * fields
        parts = fields.reshape(len(fields), self._d, -1)
        moments = self._tensor[0] * parts[:, :1]
        for j in range(1, self._d):
            moments += self._tensor[j] * parts[:, j : j + 1]
        return moments.reshape(fields.shape)

    def sensitivities(self, left: NDArray, right: NDArray, names: Sequence[str]) -> dict[str, NDArray]:
        """The derivatives of left · self(right) by those arrays of the medium, row by row. Rows broadcast."""
        cell, count = np.complex64(self._cell), max(len(left), len(right))
        u = left.reshape(len(left), self.components, -1)
        v = right.reshape(len(right), self.components, -1)
        if self._medium.surface is None:
            rows = {"contrast": (cell * u * v).reshape(count, -1)}
        else:
            products = np.stack(
                [u[:, i] * v[:, j] + (u[:, j] * v[:, i] if i < j else 0) for i, j in self._pairs], axis=1
            )
            across = (products * self._medium.surface.astype(np.float32)).sum(axis=1)
            along = products[:, [i == j for i, j in self._pairs]].sum(axis=1) - across
            rows = {
                "contrast": along * (cell * self._along_factor**2).astype(np.complex64),
                "inverse": across * (-cell * self._across_factor**2).astype(np.complex64),
                "surface": (products * self._excess.astype(np.complex64)).reshape(count, -1),
            }
        if "metal" in names:
            rows["metal"] = rows["contrast"] * np.complex64(self._by_metal)
        return {name: rows[name] for name in names}


class Responses:
    """Of several media, on rows that hold each one's field in turn."""

    def __init__(
        self, media: Sequence[Medium | Conductor], k: float, hosts: Sequence[Host], reflected: bool
    ) -> None:
        """``reflected`` is whether a medium's own field comes back to it from an interface."""
        self.each = [
            Response(medium, k, host.c)
            if isinstance(medium, Medium)
            else ConductorResponse(medium, k, host.c)
            for medium, host in zip(media, hosts, strict=True)
        ]
        self.weight = np.concatenate([response.weight for response in self.each])
        self.is_symmetric = (len(media) == 1 and not reflected) or all(
            isinstance(medium, Medium) for medium in media
        )
        self._ends = np.cumsum([len(response.weight) for response in self.each])[:-1]

    def __call__(self, fields: NDArray) -> NDArray:
        if len(self.each) == 1:
            return self.each[0](fields)
        parts = np.split(fields, self._ends, axis=1)
        return np.concatenate(
            [response(part) for response, part in zip(self.each, parts, strict=True)], axis=1
        )
