"""The Green's function of flat layers, as Sommerfeld integrals over the horizontal wavenumber κ.

For each κ the field in a layer is one wave that rises from its bottom and one that falls from its top. The
scalar field, and the electric field across the plane of incidence, see the admittance k_z of each layer. The
magnetic field across that plane sees k_z/k².
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfc, j0, j1, jv

RISING, FALLING = 0, 1
"""A wave at a point has come from the bottom of its layer, or from the top. A source's wave goes there."""

# For each term of the Green's function, the order of its Bessel function. A scalar field has the first alone.
# An electric one has horizontal to horizontal, vertical to horizontal, horizontal to vertical, vertical to
# vertical, and in 3D the part of the first that turns with twice the bearing.
_ORDERS = (0, 1, 1, 0, 2)


def term_count(dimension: int, electric: bool) -> int:
    return dimension + 2 if electric else 1


def contour(low: float, high: float, reach: float, nearest: float) -> tuple[NDArray, NDArray]:
    """Nodes and weights in κ, for horizontal distances up to ``reach`` and whole ones from ``nearest`` on.

    The poles and branch points lie between the wavenumbers ``low`` and ``high``, and the path passes below
    them. Beyond them a smooth window ends it, so that even an integrand that does not decay converges.
    """
    dip, end, width = min(2 / reach, low / 4), 1.3 * high, 6 / nearest
    below = [0, *(np.linspace(dip, end, int(end / dip / 2) + 2) - 1j * dip), end + dip]
    tail, middle = [end + dip], end + dip + 3 * width
    while tail[-1] < middle + 3 * width:
        tail.append(tail[-1] + min(28 / reach, 2 * (tail[-1] - high), 3 * width))
    kappa, weights = np.concatenate([_panels(np.array(below), 6), _panels(np.array(tail) + 0j, 16)], axis=1)
    return kappa, weights * erfc((kappa.real - middle) / width) / 2


def _panels(corners: NDArray, count: int) -> NDArray:
    roots, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(corners)[:, None] / 2
    return np.array([(corners[:-1, None] + halves * (roots + 1)).ravel(), (halves * weights).ravel()])


def kernels(
    dimension: int, terms: int, kappa: NDArray, weights: NDArray, distances: NDArray
) -> list[NDArray]:
    """For each term, the matrix (κ, distances) from its spectrum to its values."""
    bent = np.count_nonzero(kappa.imag)
    below, along = np.outer(kappa[:bent], distances), np.outer(kappa[bent:].real, distances)
    by_order = {}
    for order in set(_ORDERS[:terms]):
        if dimension == 2:
            wave = np.sin if order else np.cos
            by_order[order] = np.r_[wave(below), wave(along)] * (weights / np.pi)[:, None]
        else:
            real = (j0, j1, lambda x: 2 * j1(x + 1e-30) / (x + 1e-30) - j0(x))[order]
            by_order[order] = np.r_[jv(order, below), real(along)] * (weights * kappa / (2 * np.pi))[:, None]
    return [by_order[order] for order in _ORDERS[:terms]]


def dipole_field(terms: NDArray, bearing: list[NDArray], polarisation: NDArray) -> list[NDArray]:
    """The components of the field. ``bearing`` is the horizontal unit vector from the dipole."""
    *flat, upward = polarisation
    outward = sum(a * b for a, b in zip(bearing, flat, strict=True))
    turning = terms[4] if len(terms) == 5 else 0
    radial = terms[1] * upward + 2 * turning * outward
    horizontal = [(terms[0] - turning) * p + radial * e for p, e in zip(flat, bearing, strict=True)]
    return [*horizontal, terms[2] * outward + terms[3] * upward]


@dataclass(frozen=True, eq=False)
class Stack:
    """Layers from the top down, with the ``interfaces`` between them."""

    interfaces: NDArray

    @cached_property
    def bounds(self) -> NDArray:
        """The bottom and the top of each layer: (2, layers)."""
        return np.array([np.r_[self.interfaces, -np.inf], np.r_[np.inf, self.interfaces]])

    def layer_of(self, heights: NDArray) -> NDArray:
        return np.searchsorted(-self.interfaces, -heights)

    def sides(self, layer: int) -> list[int]:
        """A half-space has only one."""
        return [side for side in (RISING, FALLING) if np.isfinite(self.bounds[side, layer])]

    def path(self, layer: int, side: int, heights: NDArray) -> NDArray:
        """From that side of the layer."""
        return abs(heights - self.bounds[side, layer])


class Spectrum:
    """The waves in the layer ``observer`` from a source in the layer ``source``, but for the direct one.

    ``k`` holds the wavenumber of each layer.

    Attributes:
        vertical: k_z, (layers, κ).
    """

    def __init__(self, stack: Stack, k: NDArray, kappa: NDArray, source: int, observer: int) -> None:
        self._stack, self._k, self._kappa, self._source, self._observer = stack, k, kappa, source, observer
        vertical = np.sqrt(k[:, None] ** 2 - kappa**2)
        self.vertical = vertical.real + 1j * abs(vertical.imag)
        self._across = np.zeros_like(vertical)
        self._across[1:-1] = np.exp(-1j * self.vertical[1:-1] * np.diff(stack.interfaces)[:, None])

    def terms(self, count: int, arriving: int, leaving: int) -> NDArray:
        """(terms, κ), for waves that leave the source through one side and arrive from one side.

        It lacks their phase on the way from the source to its side, and from the other side to the point.
        """
        across = self._electric[arriving, leaving]
        if count == 1:
            return across[None]
        source, observer, kappa = self._source, self._observer, self._kappa
        within = self._magnetic[arriving, leaving] / (self._k[source] * self._k[observer]) ** 2
        here, there = (
            1j * (1 - 2 * side) * self.vertical[layer]
            for side, layer in ((arriving, observer), (leaving, source))
        )
        along = here * there * within
        vertical = [-kappa * here * within, kappa * there * within, kappa**2 * within]
        if count == 4:
            return np.array([along, *vertical])
        return np.array([(along + across) / 2, *vertical, (across - along) / 2])

    @cached_property
    def _electric(self) -> NDArray:
        return self._couplings(self.vertical)

    @cached_property
    def _magnetic(self) -> NDArray:
        return self._couplings(self.vertical / self._k[:, None] ** 2)

    def _couplings(self, admittances: NDArray) -> NDArray:
        """(arriving, leaving, κ)."""
        source, observer, across = self._source, self._observer, self._across
        reflections = np.array(
            [_reflections(admittances, across), _reflections(admittances[::-1], across[::-1])[::-1]]
        )
        (below, above), own = reflections[:, source], across[source]
        # What reaches the bottom and the top of the source's layer, after all its bounces there.
        reaching = np.array([[1 + 0 * own, above * own], [below * own, 1 + 0 * own]])
        reaching *= 0.5j / admittances[source] / (1 - below * above * own**2)
        if observer == source:
            return reaching * reflections[:, source, None]
        side, step = (RISING, 1) if observer > source else (FALLING, -1)
        ahead, wave = reflections[side], reaching[side]
        for before, layer in itertools.pairwise(range(source, observer + step, step)):
            entering = wave * (1 + ahead[before]) / (1 + ahead[layer] * across[layer] ** 2)
            wave = entering * across[layer]
        return np.array([wave * ahead[observer], entering][::step])


def _reflections(admittances: NDArray, across: NDArray) -> NDArray:
    """At the far side of each layer, by all the layers that follow it."""
    reflections = np.zeros_like(admittances)
    for layer in reversed(range(len(admittances) - 1)):
        own, other = admittances[layer : layer + 2]
        single, beyond = (own - other) / (own + other), reflections[layer + 1] * across[layer + 1] ** 2
        reflections[layer] = (single + beyond) / (1 + single * beyond)
    return reflections
