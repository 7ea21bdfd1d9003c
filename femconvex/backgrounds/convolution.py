"""The potential of a uniform medium on a lattice, as a zero-padded convolution."""

from functools import lru_cache, reduce

import numpy as np
import scipy.fft
from numpy.typing import NDArray

# Up to this mean number of nodes a side, real matrix products are up to three times as fast as FFTs.
_SMALL_SIDE = 85
# Between these, the products of a scalar field are quicker still on its even and odd parts.
_FOLDING_SIDES = 28, 150
_CACHE_ELEMENTS = 60_000


class Convolution:
    """A ``LatticePotential``, from the kernel for each pair of components i ≤ j at the non-negative offsets.

    A kernel between two components is odd along their two axes. Otherwise it is even. A component past the
    last axis is a scalar, and its kernels give its field. ``cell`` is the volume that a node stands for,
    times the c of the medium.
    """

    def __init__(self, kernels: dict[tuple[int, int], NDArray], cell: complex) -> None:
        self._kernel = (kernels[0, 0] / cell).astype(np.complex64)
        self._shape, self._components = self._kernel.shape, max(kernels)[0] + 1
        self._folds = self._components == 1 and _FOLDING_SIDES[0] <= np.mean(self._shape) <= _FOLDING_SIDES[1]
        small = self._folds or np.mean(self._shape) <= _SMALL_SIDE
        self._convolve = self._by_products if small else self._by_fft
        spectrum_of = _product_spectrum if small else _fft_spectrum
        spectra = {}
        for (i, j), kernel in kernels.items():
            odd = tuple(axis for axis in (i, j) if i != j and axis < kernel.ndim)
            spectra[j, i] = spectrum = spectrum_of(kernel, odd) / cell
            # The way back has the opposite offsets. Real bases hold that sign themselves.
            spectra[i, j] = spectrum if small else (-1) ** len(odd) * spectrum
        numbers = range(self._components)
        self._spectra = np.array([[spectra[i, j] for j in numbers] for i in numbers], np.complex64)

    def __call__(self, moments: NDArray) -> NDArray:
        block = max(1, _CACHE_ELEMENTS // self._spectra[0].size)
        parts = [self._convolve(moments[start : start + block]) for start in range(0, len(moments), block)]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(moments.shape)

    def between(self, nodes: NDArray) -> NDArray:
        places = np.array(np.unravel_index(nodes, self._shape), np.int32)
        return self._kernel[tuple(abs(a[:, None] - a) for a in places)]

    def _by_fft(self, moments: NDArray) -> NDArray:
        # One axis at a time, so that the lines that hold only padding are never transformed. SciPy is
        # quicker across the rows than along them, so the last axis gets the fewest lines.
        a = moments.reshape(len(moments), self._components, *self._shape)
        for axis in reversed(range(2, a.ndim)):
            a = scipy.fft.fft(a, self._spectra.shape[axis], axis)
        a = self._multiplied(a)
        for axis in range(2, a.ndim):
            a = scipy.fft.ifft(a, axis=axis, overwrite_x=True)[*[slice(None)] * axis, : self._shape[axis - 2]]
        return a

    def _by_products(self, moments: NDArray) -> NDArray:
        # Real matrices act on the interleaved real and imaginary parts: half the arithmetic.
        (*leading, last), rows = self._shape, (len(moments), self._components)
        *bases, (_, interleaved) = (
            _real_fourier_bases(n, rows[1], axis, self._folds) for axis, n in enumerate(self._shape)
        )
        a = np.ascontiguousarray(moments).reshape(*rows, *self._shape)
        shape = (a := reduce(_folded, range(2, a.ndim), a) if self._folds else a).shape
        a, trailing = _along_rows(a.view(np.float32), interleaved.mT), 4 * last
        for n, (basis, _) in zip(leading[::-1], bases[::-1], strict=True):
            a = basis @ a.reshape(*rows, -1, basis.shape[2], basis.shape[4], trailing)
            trailing *= 2 * n
        a = self._multiplied(a.view(np.complex64).reshape(*rows, -1)).view(np.float32)
        for n, (basis, _) in zip(leading, bases, strict=True):
            trailing //= 2 * n
            a = basis.mT @ a.reshape(*rows, -1, *basis.shape[2:4], trailing)
        a = _along_rows(a, interleaved).view(np.complex64).reshape(shape)
        for axis, n in enumerate(self._shape if self._folds else (), 2):
            a = _unfolded(a, axis, n)
        return a

    def _multiplied(self, spectra: NDArray) -> NDArray:
        result = np.multiply(self._spectra[0], spectra[:, :1], out=spectra if self._components == 1 else None)
        for j in range(1, self._components):
            result += self._spectra[j] * spectra[:, j : j + 1]
        return result


def _fft_spectrum(kernel: NDArray, odd: tuple[int, ...]) -> NDArray:
    for axis, n in enumerate(kernel.shape):
        lines = np.moveaxis(kernel, axis, 0)
        gap = np.zeros((scipy.fft.next_fast_len(2 * n - 1) - 2 * n + 1, *lines.shape[1:]), lines.dtype)
        kernel = np.moveaxis(np.concatenate([lines, gap, lines[:0:-1] * (-1 if axis in odd else 1)]), 0, axis)
    return scipy.fft.fftn(kernel)


def _product_spectrum(kernel: NDArray, odd: tuple[int, ...]) -> NDArray:
    """In the order of ``_real_fourier_bases``."""
    spectrum = real_spectrum(kernel, odd)
    for axis in range(spectrum.ndim):
        spectrum = np.concatenate([spectrum, -spectrum if axis in odd else spectrum], axis)
    # Component i has its sines first along axis i, which turns the sign between two such components.
    return (-spectrum if len(odd) == 2 else spectrum).ravel()


def real_spectrum(kernel: NDArray, odd: tuple[int, ...] = ()) -> NDArray:
    """Of a kernel that is odd along those axes and even along the rest, from its non-negative offsets."""
    for axis, n in enumerate(kernel.shape):
        if axis in odd:
            inner = scipy.fft.dst(kernel.take(range(1, n - 1), axis), 1, axis=axis)
            kernel = np.pad(inner, [(1, 1) if a == axis else (0, 0) for a in range(kernel.ndim)])
        else:
            kernel = scipy.fft.dct(kernel, 1, axis=axis)
    return kernel


def _folded(a: NDArray, axis: int) -> NDArray:
    """The even part about the middle of that axis, and then the odd part."""
    folded = np.empty((*a.shape[:axis], a.shape[axis] + a.shape[axis] % 2, *a.shape[axis + 1 :]), a.dtype)
    half = folded.shape[axis] // 2
    for combine, out in zip((np.add, np.subtract), _halves(folded, axis, half, 1), strict=True):
        combine(*_halves(a, axis, half, -1), out=out)
    if a.shape[axis] % 2:
        folded[*[slice(None)] * axis, half - 1] /= 2
    return folded


def _unfolded(a: NDArray, axis: int, n: int) -> NDArray:
    """The transpose of ``_folded``, for n nodes."""
    whole, half = np.empty((*a.shape[:axis], n, *a.shape[axis + 1 :]), a.dtype), a.shape[axis] // 2
    for combine, out in zip((np.add, np.subtract), _halves(whole, axis, half, -1), strict=True):
        combine(*_halves(a, axis, half, 1), out=out)
    return whole


def _halves(a: NDArray, axis: int, count: int, step: int) -> tuple[NDArray, NDArray]:
    """The first so many along that axis, and the last, with that step."""
    before = (slice(None),) * axis
    return a[*before, :count], a[*before, -count:][*before, ::step]


def _along_rows(a: NDArray, matrices: NDArray) -> NDArray:
    """Each part of each row times its matrix. Those are (components, parts, in, out)."""
    a = a.reshape(*a.shape[:2], -1, *matrices.shape[1:3])
    out = np.empty((*a.shape[:-1], matrices.shape[3]), a.dtype)
    np.matmul(a.swapaxes(2, 3), matrices, out=out.swapaxes(2, 3))
    return out


@lru_cache(maxsize=256)
def _real_fourier_bases(n: int, components: int, axis: int, folds: bool) -> tuple[NDArray, NDArray]:
    """Cosines, then sines, of period 2n - 2 about the middle of n points; and the same for interleaved parts.

    There is one for each component. That along the axis has the sines first, since an odd kernel between two
    components turns cosines into sines along both their axes. If the field ``folds``, the cosines and the
    sines are two matrices, on half the points.
    """
    angles = np.pi / (n - 1) * np.outer(np.arange(n), np.arange((n + 1) // 2 if folds else n) - (n - 1) / 2)
    basis = np.array([np.cos(angles), np.sin(angles)]) / np.sqrt(n - 1)
    basis[:, [0, n - 1]] /= np.sqrt(2)
    bases = np.array(
        [basis[:: -1 if components > 1 and i == axis else 1] for i in range(components)], np.float32
    )
    bases = bases.reshape(components, 1 + folds, -1, angles.shape[1])
    return bases[:, None], np.kron(bases, np.eye(2, dtype=np.float32))
