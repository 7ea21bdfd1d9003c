"""How the nodes of a lattice respond to a vector field, which sees another mean across a surface than along.

That field is the electric one, or the gradient of the pressure.
"""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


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


class Polarisability:
    """The tensor with these values ``along`` and ``across`` the surfaces of a ``surface_tensor``.

    Fields and moments are (count, components, nodes).
    """

    def __init__(self, along: NDArray, across: NDArray, surface: NDArray, dimension: int) -> None:
        self._excess, self._surface = across - along, surface
        self._pairs = list(itertools.combinations_with_replacement(range(dimension), 2))
        self._tensor = np.empty((dimension, dimension, len(along)), np.complex64)
        for (i, j), product in zip(self._pairs, surface, strict=True):
            self._tensor[i, j] = self._tensor[j, i] = along * (i == j) + self._excess * product
        self.weight = np.tile(abs(along) + abs(self._excess), dimension).astype(np.float32)

    def __call__(self, fields: NDArray) -> NDArray:
        moments = self._tensor[0] * fields[:, :1]
        for j in range(1, len(self._tensor)):
            moments += self._tensor[j] * fields[:, j : j + 1]
        return moments

    def sensitivities(self, u: NDArray, v: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The derivatives of u · self(v) by ``along``, ``across`` and ``surface``, row by row."""
        products = np.stack(
            [u[:, i] * v[:, j] + (u[:, j] * v[:, i] if i < j else 0) for i, j in self._pairs], axis=1
        )
        across = (products * self._surface.astype(np.float32)).sum(axis=1)
        along = products[:, [i == j for i, j in self._pairs]].sum(axis=1) - across
        return along, across, (products * self._excess.astype(np.complex64)).reshape(len(products), -1)
