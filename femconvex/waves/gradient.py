"""Between a scalar wave on a lattice and the acoustic field, which also holds its gradient over k."""

from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from femconvex.waves.lattice import Lattice

_STENCIL = 7


@cache
def _derivative(nodes: int) -> NDArray:
    """The matrix of finite differences on so many nodes, one apart."""
    width, matrix = min(nodes, _STENCIL), np.zeros((nodes, nodes), np.complex64)
    slopes = polynomial.polyder(np.linalg.inv(np.vander(range(width), increasing=True)))
    for node, start in enumerate(np.clip(np.arange(nodes) - width // 2, 0, nodes - width)):
        matrix[node, start : start + width] = polynomial.polyval(node - start, slopes)
    return matrix


def _along(matrix: NDArray, values: NDArray, axis: int) -> NDArray:
    return np.moveaxis(np.moveaxis(values, axis, -1) @ matrix.T, -1, axis)


def with_gradient(waves: NDArray, lattice: Lattice, k: complex) -> NDArray:
    """The whole field of scalar waves (count, nodes) that come from outside a lattice."""
    values, scale = waves.reshape(-1, *lattice.shape), np.complex64(1 / (k * lattice.spacing))
    slopes = [_along(scale * _derivative(n), values, axis) for axis, n in enumerate(lattice.shape, 1)]
    return np.stack([*slopes, values], axis=1).reshape(len(waves), -1)


def as_monopoles(moments: NDArray, lattice: Lattice, k: complex) -> NDArray:
    """Those that radiate the same field outside the lattice. It is the transpose of ``with_gradient``."""
    parts, scale = moments.reshape(len(moments), -1, *lattice.shape), np.complex64(1 / (k * lattice.spacing))
    spread = [_along(scale * _derivative(n).T, parts[:, a], a + 1) for a, n in enumerate(lattice.shape)]
    return np.sum([*spread, parts[:, -1]], axis=0).reshape(len(moments), -1)
