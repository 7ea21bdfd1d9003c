"""The Helmholtz volume potential k² ∫ G(x - y) f(y) dy on a lattice, in single precision."""

from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.typing import NDArray

# The weight at the singular node that makes the trapezoidal rule for 1/r fourth order: minus the
# Epstein zeta function of the cubic lattice at 1.
_SINGULAR_WEIGHT = 2.8372974794806
# The weight of a seven-point Laplacian added to the kernel. It is fourth order on smooth densities,
# and cancels most of the third-order error at a sharp surface. Fitted to the Mie series.
_SURFACE_WEIGHT = 0.11
# Up to this sum of the three sides, Fourier transforms are faster as matrix products than as FFTs.
_LARGEST_MATRIX_TRANSFORM = 170
_CACHE_ELEMENTS = 60_000


def phasor(phase: NDArray) -> NDArray:
    """exp(i phase) in single precision, several times faster than ``np.exp``."""
    phase = phase.astype(np.float32, copy=False)
    result = np.empty(phase.shape, np.complex64)
    result.real, result.imag = np.cos(phase), np.sin(phase)
    return result


def radiation(lateral_squared: NDArray, depth: NDArray, k: float, flux: bool) -> NDArray:
    """k² G on a plane from sources ``depth`` behind it, stacked with its outward derivative if asked."""
    depth, k = depth.astype(np.float32), float(k)
    r = np.sqrt(lateral_squared.astype(np.float32) + depth * depth)
    inverse = 1 / r
    field = phasor(k * r) * (k * k / (4 * np.pi) * inverse)
    return np.stack([field, field * (1j * k - inverse) * (depth * inverse)]) if flux else field[None]


@lru_cache(maxsize=256)
def _real_fourier_basis(n: int) -> tuple[NDArray, NDArray, NDArray]:
    """Orthonormal cosines and sines of period 2n - 2 on the first n points, and their frequencies."""
    frequencies = np.r_[np.arange(n), np.arange(1, n - 1)]
    angles = np.pi / (n - 1) * np.outer(frequencies, np.arange(n))
    basis = np.r_[np.cos(angles[:n]), np.sin(angles[n:])] / np.sqrt(n - 1)
    basis[[0, n - 1]] /= np.sqrt(2)
    return basis.astype(np.float32), np.kron(basis, np.eye(2)).astype(np.float32), frequencies


class VolumePotential:
    """The potential at one wavenumber, as a zero-padded convolution."""

    def __init__(self, shape: tuple[int, ...], spacing: float, k: float, use_fft: bool | None = None) -> None:
        self.shape = shape
        self._use_fft = sum(shape) > _LARGEST_MATRIX_TRANSFORM if use_fft is None else use_fft
        halves = [scipy.fft.next_fast_len(n - 1, real=True) + 1 if self._use_fft else n for n in shape]
        r = np.sqrt(sum(a * a for a in np.ix_(*(np.arange(n, dtype=np.float32) for n in halves))))
        r[0, 0, 0] = 1
        kh = float(k * spacing)
        kernel = phasor(kh * r) / r
        kernel[0, 0, 0] = _SINGULAR_WEIGHT + 1j * kh - 6 * _SURFACE_WEIGHT
        kernel[(1, 0, 0), (0, 1, 0), (0, 0, 1)] += _SURFACE_WEIGHT
        # The kernel is even along each axis, so a cosine transform gives its spectrum.
        spectrum = scipy.fft.dctn(kernel * (kh * kh / (4 * np.pi)), type=1)
        if self._use_fft:
            frequencies = [np.r_[np.arange(n), np.arange(n - 2, 0, -1)] for n in halves]
        else:
            frequencies = [_real_fourier_basis(n)[2] for n in shape]
        self._spectrum = spectrum[np.ix_(*frequencies)]

    def __call__(self, densities: NDArray) -> NDArray:
        """The potential of each row of a (count, nodes) array."""
        convolve = self._by_fft if self._use_fft else self._by_matrices
        block = max(1, _CACHE_ELEMENTS // self._spectrum.size)
        result = np.empty_like(densities)
        for start in range(0, len(densities), block):
            part = densities[start : start + block]
            result[start : start + block] = convolve(part).reshape(part.shape)
        return result

    def _by_fft(self, densities: NDArray) -> NDArray:
        # One axis at a time, so that the zero padding is never transformed.
        a = densities.reshape(-1, *self.shape)
        for axis in (1, 2, 3):
            a = scipy.fft.fft(a, self._spectrum.shape[axis - 1], axis)
        a *= self._spectrum
        for axis in (3, 2, 1):
            a = scipy.fft.ifft(a, axis=axis, overwrite_x=True)[
                (slice(None),) * axis + (slice(self.shape[axis - 1]),)
            ]
        return a

    def _by_matrices(self, densities: NDArray) -> NDArray:
        # Real matrices act on the interleaved real and imaginary parts: half the arithmetic.
        (nx, ny, nz), (px, py, pz) = self.shape, self._spectrum.shape
        x, y, z = _real_fourier_basis(nx)[0], _real_fourier_basis(ny)[0], _real_fourier_basis(nz)[1]
        a = densities.view(np.float32).reshape(-1, 2 * nz) @ z.T
        a = x @ (y @ a.reshape(-1, ny, 2 * pz)).reshape(-1, nx, 2 * py * pz)
        spectra = a.view(np.complex64)
        spectra *= self._spectrum.reshape(px, -1)
        a = y.T @ (x.T @ a).reshape(-1, py, 2 * pz)
        return (a.reshape(-1, 2 * pz) @ z).view(np.complex64)
