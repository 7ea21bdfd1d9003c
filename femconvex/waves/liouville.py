"""A smooth density as part of a scalar contrast.

By Liouville's transformation, p/√ρ obeys the Helmholtz equation with c - V/k² in place of c, where
V = √ρ Δ(1/√ρ). Outside the medium that field is p. So one frequency cannot tell such a density from c.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from femconvex.waves.lattice import Lattice


def squared_wavenumbers(lattice: Lattice) -> NDArray:
    """Of the Fourier modes of a lattice, as ``fftn`` orders them."""
    axes = np.ix_(*(2 * np.pi * scipy.fft.fftfreq(n, lattice.spacing) for n in lattice.shape))
    return np.asarray(sum(a * a for a in axes), np.float32)


class Liouville:
    """``potential`` is V, for a logarithm of the density that is 0 at the edge of the lattice."""

    def __init__(self, log_density: NDArray, lattice: Lattice) -> None:
        self._squares, self._root = squared_wavenumbers(lattice), np.exp(-log_density.ravel() / 2)
        self.potential = self._laplacian(self._root[None])[0].real / self._root

    def _laplacian(self, rows: NDArray) -> NDArray:
        axes = tuple(range(1, self._squares.ndim + 1))
        spectra = scipy.fft.fftn(rows.reshape(-1, *self._squares.shape), axes=axes)
        return scipy.fft.ifftn(-self._squares * spectra, axes=axes, overwrite_x=True).reshape(rows.shape)

    def chain_rule(self, rows: NDArray) -> NDArray:
        """From derivatives by V to derivatives by the logarithm of the density, row by row."""
        root, potential = (each.astype(rows.real.dtype) for each in (self._root, self.potential))
        return (potential * rows - root * self._laplacian(rows / root)) / 2
