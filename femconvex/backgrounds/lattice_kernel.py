"""Free space's k² G on a lattice, with the corrections that its singularity needs."""

import itertools
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.special import j0

from femconvex.backgrounds.convolution import real_spectrum
from femconvex.backgrounds.green import dipole_terms, green, green_slope

# The weights at the singular node that make the trapezoidal rule fourth order, for 1/r and for -log r.
_SINGULAR_WEIGHT = {3: 2.8372974794806, 2: 1.3105329259115}
# For ∇G, the trapezoidal rule misses this much of the slope of the density at the singular node.
_SLOPE_WEIGHT = {3: _SINGULAR_WEIGHT[3] / (12 * np.pi), 2: 1 / (4 * np.pi)}
# The weights of a discrete Laplacian and its square, added to the scalar kernel. They are fourth order on
# smooth densities, and cancel most of the error at a sharp surface or a resonance. Fitted to the series.
_CORRECTIONS = {2: (-0.0043, -0.0034), 3: (-0.0063, -0.0022)}
# A lattice is coarse from this k times its spacing on. It is tuned on a packet so many spacings wide.
_COARSE, _PACKET = 1.0, 4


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
    fields = -scale * real_spectrum(along), scale * real_spectrum(waves[0] * waves[1] / squared, (0, 1))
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


def _dispersion(dimension: int, kh: float) -> complex:
    """What the kernel misses of the potential of a broad packet of waves with the wavenumber k.

    A weak medium holds only such waves. On a coarse lattice, that error would change their speed.
    """

    def packet(r: NDArray) -> NDArray:
        return np.exp(-((r / _PACKET) ** 2)) * (j0(kh * r) if dimension == 2 else np.sinc(kh * r / np.pi))

    reach = 4 * _PACKET
    offsets = np.ix_(*[np.arange(reach)] * dimension)
    kernel = lattice_kernels((reach,) * dimension, kh, 1, tuned=False)[0, 0] / kh**2
    mirrors = 2.0 ** sum((a > 0) * 1 for a in offsets)
    summed = np.sum(mirrors * kernel * packet(np.sqrt(sum(a * a for a in offsets))))
    # Squaring the radius smooths the singularity out.
    roots, weights = np.polynomial.legendre.leggauss(200)
    r = reach * ((roots + 1) / 2) ** 2
    shells = 2 * np.pi * (dimension - 1) * r ** (dimension - 1) * weights * np.sqrt(r * reach)
    return complex(shells @ (green(dimension, kh, r) * packet(r)) - summed)


def lattice_kernels(
    shape: tuple[int, ...], kh: complex, components: int, tuned: bool = True
) -> dict[tuple[int, int], NDArray]:
    """On a lattice of spacing 1, for each pair of components i ≤ j. A coarse one is ``tuned`` to the wave.

    The field is scalar, or electric with a component for each axis, or acoustic with one more.
    """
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
        if kh.real > _COARSE and tuned:
            kernel.flat[0] += _dispersion(d, kh.real)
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
    if components == d:
        return kernels
    plain = green(d, kh, r)
    rate = kh * green_slope(d, kh, r, plain) / r
    plain.flat[0] = own
    # The gradient of the pressure has the ∇∇G of the electric field, and not its k² G.
    kernels = {(i, j): kh * kh * plain * (i == j) - kernel for (i, j), kernel in kernels.items()}
    for i in range(d):
        kernels[i, d] = rate * offsets[i]
        kernels[i, d][tuple(np.eye(d, dtype=int)[i])] -= kh * _SLOPE_WEIGHT[d] / 2
    return kernels | {(d, d): lattice_kernels(shape, kh, 1, tuned)[0, 0]}
