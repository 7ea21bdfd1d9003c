"""The field that a density on lattices radiates onto them, k² ∫ G(x - y) f(y) dy, in single precision.

A density is given as its moment at each node: its value times the volume of a cell.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.fem.tensor import along_last_axes
from femconvex.scan.antennas import Antennas
from femconvex.scan.free_space import dipole_terms, green
from femconvex.waves.lattice import Lattice

# The weights at the singular node that make the trapezoidal rule fourth order, for 1/r and for -log r.
_SINGULAR_WEIGHT = {3: 2.8372974794806, 2: 1.3105329259115}
# The weights of a discrete Laplacian and its square, added to the scalar kernel. They are fourth order on
# smooth densities, and cancel most of the error at a sharp surface or a resonance. Fitted to the series.
_CORRECTIONS = {2: (-0.0043, -0.0034), 3: (-0.0063, -0.0022)}
_CACHE_ELEMENTS = 60_000


@lru_cache(maxsize=256)
def _real_fourier_bases(n: int, components: int, axis: int) -> tuple[NDArray, NDArray]:
    """Cosines, then sines, of period 2n - 2 on the first n points; and the same for interleaved parts.

    There is one for each component. That along the axis has the sines first, since an odd kernel between two
    components turns cosines into sines along both their axes.
    """
    angles = np.pi / (n - 1) * np.outer(np.arange(n), np.arange(n))
    basis = np.r_[np.cos(angles), np.sin(angles)] / np.sqrt(n - 1)
    basis[[0, n - 1]] /= np.sqrt(2)
    bases = np.array(
        [np.roll(basis, n * (components > 1 and i == axis), 0) for i in range(components)], np.float32
    )
    return bases[:, None], np.kron(bases, np.eye(2, dtype=np.float32))


def _spectrum(kernel: NDArray, odd: tuple[int, ...] = ()) -> NDArray:
    """Of a kernel that is odd along those axes and even along the rest, from its non-negative offsets."""
    for axis, n in enumerate(kernel.shape):
        if axis in odd:
            inner = scipy.fft.dst(kernel.take(range(1, n - 1), axis), 1, axis=axis)
            kernel = np.pad(inner, [(1, 1) if a == axis else (0, 0) for a in range(kernel.ndim)])
        else:
            kernel = scipy.fft.dct(kernel, 1, axis=axis)
    return kernel


@lru_cache(maxsize=8)
def _electrostatic(dimension: int, size: int) -> tuple[NDArray, NDArray]:
    """The xx and xy fields of a band-limited dipole, less a point dipole's.

    With the exact symbol -ξξᵀ/ξ² the lattice has no resonance that the medium lacks.
    """
    waves = np.ix_(*[np.linspace(0, np.pi, size + 1)] * dimension)
    squared = sum(a * a for a in waves) + 1e-30
    along = waves[0] ** 2 / squared
    along.flat[0] = 1 / dimension
    scale = (2 * size) ** -float(dimension)
    # The periodic images of the dipole add a uniform field, which the mean of the symbol cancels.
    fields = -scale * _spectrum(along), scale * _spectrum(waves[0] * waves[1] / squared, (0, 1))
    offsets = np.ix_(*[np.arange(size + 1.0)] * dimension)
    r = np.sqrt(sum(a * a for a in offsets))
    r.flat[0] = np.inf
    point = r**-dimension / (2 * np.pi * (dimension - 1))
    return (
        fields[0] - point * (dimension * (offsets[0] / r) ** 2 - 1),
        fields[1] - point * dimension * offsets[0] * offsets[1] / r**2,
    )


def _correction(dimension: int) -> NDArray:
    """At the offsets 0, 1 and 2 along each axis."""
    weights, once = _CORRECTIONS[dimension], ndimage.laplace(np.pad(np.ones((1,) * dimension), 3))
    return (weights[0] * once + weights[1] * ndimage.laplace(once))[(slice(3, 6),) * dimension]


def _kernels(shape: tuple[int, ...], kh: float, components: int) -> dict[tuple[int, int], NDArray]:
    """On a lattice of spacing 1, for each pair of components i ≤ j."""
    d = len(shape)
    offsets = np.ix_(*(np.arange(n, dtype=np.float32) for n in shape))
    r = np.sqrt(np.asarray(sum(a * a for a in offsets)))
    r.flat[0] = 1
    if d == 3:
        own = (_SINGULAR_WEIGHT[3] + 1j * kh) / (4 * np.pi)
    else:
        own = 0.25j + (_SINGULAR_WEIGHT[2] - np.log(kh / 2) - np.euler_gamma) / (2 * np.pi)
    if components == 1:
        kernel = green(d, kh, r)
        kernel.flat[0] = own
        kernel[(slice(3),) * d] += _correction(d)
        return {(0, 0): kh * kh * kernel}
    across, radial = dipole_terms(d, kh, r)
    static = _electrostatic(d, 2 ** max(6, int(np.ceil(np.log2(2.5 * max(shape))))))
    kernels = {}
    for i, j in itertools.combinations_with_replacement(range(d), 2):
        kernel = kh * kh * (across * (i == j) + radial * offsets[i] * offsets[j] / r**2)
        # The field that excites a node leaves out the node's own depolarisation, -1/d.
        kernel.flat[0] = (i == j) * (kh * kh * own * (1 - 1 / d) + 1 / d)
        table = np.moveaxis(static[0], 0, i) if i == j else np.moveaxis(static[1], (0, 1), (i, j))
        kernels[i, j] = kernel + table[tuple(slice(n) for n in shape)]
    return kernels


class VolumePotential:
    """The potential on one lattice, as a zero-padded convolution.

    At the sizes that occur, the Fourier transforms are faster as real matrix products than as FFTs.
    """

    def __init__(self, lattice: Lattice, k: float, components: int) -> None:
        self._shape, self._components = lattice.shape, components
        self._spectra = np.empty(
            (components, components, 2 ** len(lattice.shape) * lattice.size), np.complex64
        )
        for (i, j), kernel in _kernels(lattice.shape, float(k * lattice.spacing), components).items():
            self._kernel = (kernel / lattice.cell).astype(np.complex64)
            odd = () if i == j else (i, j)
            spectrum = _spectrum(kernel, odd) / lattice.cell
            for axis in range(spectrum.ndim):
                spectrum = np.concatenate([spectrum, -spectrum if axis in odd else spectrum], axis)
            # Component i has its sines first along axis i, which turns the sign of an odd kernel.
            self._spectra[i, j] = self._spectra[j, i] = (-spectrum if odd else spectrum).ravel()

    def __call__(self, moments: NDArray) -> NDArray:
        """For each row of a (count, components × nodes) array."""
        block = max(1, _CACHE_ELEMENTS // (self._components * self._spectra[0, 0].size))
        parts = [self._convolve(moments[start : start + block]) for start in range(0, len(moments), block)]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(moments.shape)

    def between(self, nodes: NDArray) -> NDArray:
        """The matrix of the scalar potential among those nodes."""
        places = np.array(np.unravel_index(nodes, self._shape), np.int32)
        return self._kernel[tuple(abs(a[:, None] - a) for a in places)]

    def _convolve(self, moments: NDArray) -> NDArray:
        # Real matrices act on the interleaved real and imaginary parts: half the arithmetic.
        (*leading, last), rows = self._shape, (len(moments), self._components)
        *bases, (_, interleaved) = (_real_fourier_bases(n, rows[1], a) for a, n in enumerate(self._shape))
        a = np.ascontiguousarray(moments).view(np.float32).reshape(*rows, -1, 2 * last) @ interleaved.mT
        trailing = 4 * last
        for n, (basis, _) in zip(leading[::-1], bases[::-1], strict=True):
            a = basis @ a.reshape(*rows, -1, n, trailing)
            trailing *= 2 * n
        a = self._multiplied(a.view(np.complex64).reshape(*rows, -1)).view(np.float32)
        for n, (basis, _) in zip(leading, bases, strict=True):
            trailing //= 2 * n
            a = basis.mT @ a.reshape(*rows, -1, 2 * n, trailing)
        return (a.reshape(*rows, -1, 4 * last) @ interleaved).view(np.complex64)

    def _multiplied(self, spectra: NDArray) -> NDArray:
        result = np.multiply(self._spectra[0], spectra[:, :1], out=spectra if self._components == 1 else None)
        for j in range(1, self._components):
            result += self._spectra[j] * spectra[:, j : j + 1]
        return result


class Potential:
    """The potential among several media. Rows hold each one's components in turn.

    Their lattices lie apart, but for a ``Conductor`` that shares one with the dielectrics around it.
    The field of one lattice is smooth on another, so a few Chebyshev points carry it, whatever the distance.
    """

    def __init__(
        self, lattices: Sequence[Lattice], conducting: Sequence[bool], k: float, components: int
    ) -> None:
        self.lattices, self.components = lattices, components
        ends = np.cumsum([0, *(components * lattice.size for lattice in lattices)]).tolist()
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        convolved = {a for a, metal in zip(lattices, conducting, strict=True) if not metal}
        self.convolutions = {lattice: VolumePotential(lattice, k, components) for lattice in convolved}
        self.own: list[Callable[[NDArray], NDArray]] = [
            np.zeros_like if metal else self.convolutions[a]
            for a, metal in zip(lattices, conducting, strict=True)
        ]
        self._between: dict[tuple[int, int], NDArray] = {}
        if len(set(lattices)) > 1:
            points, self._to_nodes = zip(*(lattice.chebyshev(k) for lattice in lattices), strict=True)
            for a, b in itertools.combinations(range(len(lattices)), 2):
                if lattices[a] != lattices[b]:
                    waves = _point_sources(points[a], components).waves(k, np.ix_(*points[b]))
                    self._between[a, b] = float(k * k) * waves.reshape(len(waves), -1)
                    self._between[b, a] = self._between[a, b].T

    def __call__(self, moments: NDArray) -> NDArray:
        parts, count = [moments[:, span] for span in self.spans], len(moments)
        fields = [own(part) for own, part in zip(self.own, parts, strict=True)]
        if len(fields) == 1:
            return fields[0]
        for a, b in itertools.permutations(range(len(parts)), 2):
            if self.lattices[a] == self.lattices[b]:
                fields[b] = fields[b] + self.convolutions[self.lattices[a]](parts[a])
        if self._between:
            gathered = [
                along_last_axes([m.T for m in matrices], part.reshape(-1, *lattice.shape)).reshape(count, -1)
                for matrices, part, lattice in zip(self._to_nodes, parts, self.lattices, strict=True)
            ]
            for b, matrices in enumerate(self._to_nodes):
                arriving = np.sum(
                    [gathered[a] @ m for (a, to), m in self._between.items() if to == b], axis=0
                )
                arriving = arriving.reshape(-1, *(m.shape[1] for m in matrices))
                fields[b] += along_last_axes(matrices, arriving).reshape(count, -1)
        return np.concatenate(fields, axis=1)


def _point_sources(axes: Sequence[NDArray], components: int) -> Antennas:
    places = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1)).T
    if components == 1:
        return Antennas(places)
    return Antennas(np.tile(places, (components, 1)), np.repeat(np.eye(components), len(places), axis=0))
