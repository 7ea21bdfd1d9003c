"""The field of a point source in free space: scalar or electric, in 2D or 3D."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import hankel1, j0, j1, y0, y1

# From here on, three terms of the Hankel functions' expansion are as good as single precision.
_FAR = 25.0
# A complex argument is far dearer, and gets that expansion from here on, to 0.01 %.
_FAR_IF_LOSSY = 10.0


def phasor(phase: NDArray) -> NDArray:
    """exp(i phase) in the precision of ``phase``, several times faster than ``np.exp``."""
    if np.iscomplexobj(phase):
        return phasor(phase.real) * np.exp(-phase.imag)
    result = np.empty(phase.shape, np.result_type(phase, np.complex64))
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result


def green(dimension: int, k: complex | NDArray, r: NDArray) -> NDArray:
    """The outgoing solution G of -(Δ + k²)G = δ, in the precision of ``r``."""
    if dimension == 3:
        return phasor(k * r) * (1 / (4 * np.pi) / r)
    return 0.25j * _hankel(0, k * r)


def green_slope(dimension: int, k: complex | NDArray, r: NDArray, value: NDArray) -> NDArray:
    """dG/dr, given its ``value``."""
    if dimension == 3:
        return value * (1j * k - 1 / r)
    return -0.25j * k * _hankel(1, k * r)


def dipole_terms(dimension: int, k: complex | NDArray, r: NDArray) -> tuple[NDArray, NDArray]:
    """a and b in (I + ∇∇/k²)G = a I + b e eᵀ, where e is the unit vector along r."""
    value = green(dimension, k, r)
    near = green_slope(dimension, k, r, value) / (k * k * r)
    return value + near, -value - dimension * near


def _hankel(order: int, x: NDArray) -> NDArray:
    regular, singular = ((j0, y0), (j1, y1))[order]
    lossy, far = np.iscomplexobj(x), _FAR_IF_LOSSY if np.iscomplexobj(x) else _FAR

    def exact(x: NDArray) -> NDArray:
        return hankel1(order, x) if lossy else regular(x) + 1j * singular(x)

    if x.real.dtype != np.float32:
        return exact(x)
    near = x.real < far
    inverse, square = 1 / np.where(near, far, x), 4 * order * order
    lag = (square - 1) / 8 * inverse - np.float32(np.pi / 2 * (order + 0.5))
    values = phasor(x + lag) * np.sqrt(2 / np.pi * inverse * (1 + (square - 1) / 8 * inverse * inverse))
    values[near] = exact(x[near])
    return values
