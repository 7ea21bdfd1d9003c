"""The radial and angular functions of partial waves, in 2D and 3D.

The radial ones give the orders from 0 on, along a new first axis, and their derivatives.
"""

import itertools
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy.special import hankel1, j0, j1, jv, y0, y1

from femconvex.backgrounds.green import phasor


def zonal(dimension: int, orders: int, t: NDArray, derivatives: bool) -> NDArray:
    """(2n + 1) Pₙ(t) in 3D, or 2 Tₙ(t) and T₀ in 2D, with two derivatives if asked: (1 or 3, orders, ...)."""
    values = np.zeros((3 if derivatives else 1, max(orders, 2), *t.shape))
    values[0, 0], values[0, 1], values[1:2, 1] = 1, t, 1
    for n in range(1, orders - 1):
        a, b = (2, 1) if dimension == 2 else ((2 * n + 1) / (n + 1), n / (n + 1))
        values[:, n + 1] = a * t * values[:, n] - b * values[:, n - 1]
        for order in range(1, len(values)):
            values[order, n + 1] += a * order * values[order - 1, n]
    degrees = _leading(np.arange(orders), t)
    return values[:, :orders] * (2 * degrees + 1 if dimension == 3 else 2 - (degrees == 0))


def _leading(values: NDArray, like: NDArray) -> NDArray:
    return values.reshape(-1, *[1] * like.ndim)


def _with_slopes(dimension: int, values: NDArray, x: NDArray) -> tuple[NDArray, NDArray]:
    """From radial functions of the orders -1, 0, 1, ..., those from 0 on and their derivatives."""
    factors = _leading(np.arange(len(values) - 1) + dimension - 2, x) * (1 / x)
    return values[1:], values[:-1] - factors * values[1:]


def outgoing(dimension: int, orders: int, x: NDArray) -> tuple[NDArray, NDArray]:
    return _with_slopes(dimension, hankel(dimension, orders, x), x)


def hankel(dimension: int, orders: int, x: NDArray) -> NDArray:
    """The outgoing functions alone, from the order -1 on."""
    h = np.empty((orders + 1, *x.shape), complex)
    if dimension == 2 and np.iscomplexobj(x):
        h[0], h[1] = hankel1(-1, x), hankel1(0, x)
    elif dimension == 2:
        h[0], h[1] = -j1(x) - 1j * y1(x), j0(x) + 1j * y0(x)
    else:
        h[0] = phasor(x) / x
        h[1] = -1j * h[0]
    inverse = 1 / x
    for n in range(1, orders):
        h[n + 1] = (2 * n + dimension - 4) * inverse * h[n] - h[n - 1]
    return h


def regular(dimension: int, orders: int, x: NDArray) -> tuple[NDArray, NDArray]:
    slopes = logarithmic_slope(dimension, orders, x)
    ratios = 1 / (slopes + _leading(np.arange(orders) + dimension - 2, x) * (1 / x) + 1e-30)
    ratios[0] = np.sinc(x / np.pi) if dimension == 3 else jv(0, x)
    if dimension == 3 and orders > 1:
        # At a multiple of π, j₀ is only rounding error. Taken from j₁, it shares the error of the next ratio.
        near_zero = abs(ratios[1]) > 1e3
        ratios[0] = np.where(near_zero, (ratios[0] - np.cos(x)) / (x * ratios[1] + 1e-300), ratios[0])
    values = np.cumprod(ratios, axis=0)
    return values, values * slopes


def logarithmic_slope(dimension: int, orders: int, z: NDArray) -> NDArray:
    """Of the regular radial functions, by the downward recurrence, which is stable for any loss."""
    slopes, slope, inverse = np.empty((orders, *z.shape), z.dtype), np.zeros_like(z), 1 / z
    for n in range(max(orders, int(1.1 * abs(z).max())) + 14, 0, -1):
        slope = (n - 1) * inverse - 1 / (slope + (n + dimension - 2) * inverse + 1e-30)
        if n <= orders:
            slopes[n - 1] = slope
    return slopes


@cache
def directions(dimension: int, degree: int) -> tuple[NDArray, NDArray]:
    """Unit vectors (d, n) and weights that give the mean of an even polynomial up to that degree.

    They cover half of the sphere. With their opposites they serve for any polynomial.
    """
    count = degree // 2 + 1
    angles = np.pi * (np.arange(count) + 0.5) / count
    circle = np.array([np.cos(angles), np.sin(angles)])
    if dimension == 2:
        return circle, np.full(count, 1 / count)
    z, weights = np.polynomial.legendre.leggauss(count)
    points = np.r_[(circle[:, None] * np.sqrt(1 - z * z)[:, None]).reshape(2, -1), [np.repeat(z, count)]]
    return points, np.repeat(weights, count) / (2 * count)


class Harmonics:
    """The real ones of the first ``orders`` degrees, each with a mean square of 1."""

    def __init__(self, dimension: int, orders: int) -> None:
        # On the sphere these monomials span the polynomials. Made orthonormal by degree, they are harmonic.
        powers = itertools.product(*[range(orders)] * (dimension - 1), range(2))
        self._powers = np.array(sorted((a for a in powers if sum(a) < orders), key=sum)).T
        self.degrees = self._powers.sum(axis=0)
        half, weights = directions(dimension, 2 * orders)
        samples = self._monomials(np.c_[half, -half], self._powers) * np.sqrt(np.tile(weights, 2) / 2)
        factor = np.linalg.qr(samples.T, mode="r")
        # With the signs fixed, the harmonics are the same however many are asked for.
        self._mix = np.linalg.inv(factor).T * np.sign(factor.diagonal())[:, None]

    def _monomials(self, points: NDArray, powers: NDArray) -> NDArray:
        table = np.ones((self.degrees[-1] + 2, *points.shape))
        for n in range(1, len(table)):
            table[n] = table[n - 1] * points
        return reduce(np.multiply, (table[each, axis] for axis, each in enumerate(powers)))

    def __call__(self, points: NDArray) -> NDArray:
        """At unit vectors (d, n): (harmonics, n)."""
        return self._mix @ self._monomials(points, self._powers)

    def gradients(self, points: NDArray) -> NDArray:
        """(d, harmonics, n). Only the part along the sphere has a meaning."""
        lowered = self._powers - np.eye(len(points), dtype=int)[:, :, None]
        pairs = zip(self._powers, lowered, strict=True)
        return np.array([self._mix * power @ self._monomials(points, lower) for power, lower in pairs])
