"""A Sommerfeld integral over the horizontal distance and the vertical path, tabulated where it is used."""

import itertools
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.sommerfeld import contour, kernels

# With so many nodes a wavelength, bilinear interpolation is good to 0.1 %.
_STEP, _TILE = 2 * np.pi / 48, 128
# In radians. Nearer the source or its image, the field is smoothed.
_NEAREST = 0.4

type Integrand = Callable[[NDArray], tuple[NDArray, NDArray]]
"""From κ to the spectrum of each term, and to the vertical wavenumber along the path."""


@lru_cache(maxsize=48)
def _quadrature(
    dimension: int, terms: int, low: float, high: float, column: int, near: bool
) -> tuple[NDArray, list[NDArray]]:
    """In units of the table's wavenumber, so that all frequencies share it."""
    side = _TILE * _STEP
    kappa, weights = contour(low, high, (column + 1) * side, _NEAREST if near else max(column, 1) * side)
    distances = column * side + _STEP * np.arange(_TILE)
    return kappa, [a.astype(np.complex64) for a in kernels(dimension, terms, kappa, weights, distances)]


class Table:
    """It resolves the wavenumber ``k``. Those of all the layers lie in ``band``.

    Each tile has a quadrature of its own, so no value depends on what was asked for before.
    """

    def __init__(
        self, dimension: int, terms: int, k: float, band: tuple[float, float], integrand: Integrand
    ) -> None:
        self._kind = dimension, terms, round(band[0] / k, 3), round(band[1] / k, 3)
        self._k, self._integrand = k, integrand
        self._values, self._filled = np.zeros((terms, 0, 0), np.complex64), set[tuple[int, int]]()

    def __call__(self, distances: NDArray, paths: NDArray) -> NDArray:
        """(terms, ...). The two broadcast."""
        down, out = ((a * (self._k / _STEP)).astype(np.float32) for a in (paths, distances))
        rows, columns = down.astype(np.int32), out.astype(np.int32)
        down, out = down - rows.astype(np.float32), out - columns.astype(np.float32)
        tiles = (range(int(a.min()) // _TILE, (int(a.max()) + 1) // _TILE + 1) for a in (rows, columns))
        for tile in sorted(set(itertools.product(*tiles)) - self._filled, reverse=True):
            self._fill(*tile)
        width, values = self._values.shape[2], self._values.reshape(len(self._values), -1)
        index = rows * np.intp(width) + columns
        upper, right, lower, corner = (values.take(index + n, axis=1) for n in (0, 1, width, width + 1))
        upper += (right - upper) * out
        lower += (corner - lower) * out
        return upper + (lower - upper) * down

    def _fill(self, row: int, column: int) -> None:
        lacking = np.maximum(_TILE * np.array([0, row + 1, column + 1]) - self._values.shape, 0)
        if lacking.any():
            self._values = np.pad(self._values, [(0, n) for n in lacking])
        kappa, matrices = _quadrature(*self._kind, column, row == column == 0)
        spectra, vertical = self._integrand(self._k * kappa)
        step = _STEP / self._k
        # Interpolation lowers a wave by this share on average.
        spectra = spectra * (1 + ((self._k * kappa) ** 2 + vertical**2) * step**2 / 12)
        phases = np.empty((_TILE, len(kappa)), complex)
        phases[0], phases[1:] = np.exp(1j * vertical * step * _TILE * row), np.exp(1j * vertical * step)
        phases = np.cumprod(phases, axis=0)
        # Subnormal numbers would slow the product many times.
        phases[abs(phases.real) + abs(phases.imag) < 1e-15] = 0
        tile = self._values[:, _TILE * row : _TILE * (row + 1), _TILE * column : _TILE * (column + 1)]
        for values, spectrum, matrix in zip(tile, spectra, matrices, strict=True):
            size = abs(spectrum).max() + 1e-300
            spectrum = np.where(abs(spectrum) > 1e-10 * size, spectrum / size, 0)
            scale = size * self._k ** (self._kind[0] - 1)
            values[:] = scale * ((phases * spectrum).astype(np.complex64) @ matrix)
        self._filled.add((row, column))
