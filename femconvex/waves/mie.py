"""The exact field of a penetrable sphere, as a series in spherical waves."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import legendre_p_all, spherical_jn

from femconvex.scan.incident import target_side
from femconvex.waves.scene import Scene
from femconvex.waves.shapes import Sphere


def _hankel(orders: int, x: NDArray) -> tuple[NDArray, NDArray]:
    """Outgoing spherical Hankel functions and their derivatives, with the order first."""
    h = np.empty((orders + 1, *x.shape), complex)
    h[0] = np.exp(1j * x) / x
    h[1] = -1j * h[0]
    for n in range(1, orders):
        h[n + 1] = (2 * n - 1) / x * h[n] - h[n - 1]
    return h[1:], h[:-1] - _leading(np.arange(1, orders + 1), x) / x * h[1:]


def _leading(values: NDArray, like: NDArray) -> NDArray:
    return values.reshape(-1, *[1] * like.ndim)


def reflection(orders: int, size: NDArray, c: NDArray) -> NDArray:
    """The outgoing wave that a unit regular wave of each order raises, for ``size`` = k × radius."""
    size, index = np.broadcast_arrays(size, np.sqrt(c))
    n = _leading(np.arange(orders), size)
    inside, inside_slope = (
        spherical_jn(n, index * size),
        index * spherical_jn(n, index * size, derivative=True),
    )
    h, h_slope = _hankel(orders, size)
    regular = inside_slope * spherical_jn(n, size) - inside * spherical_jn(n, size, derivative=True)
    return -regular / (inside_slope * h - inside * h_slope)


def partial_waves(
    orders: int,
    centre: NDArray,
    points: NDArray,
    k: NDArray,
    source: NDArray | None,
    direction: NDArray | None,
) -> tuple[NDArray, NDArray]:
    """The field per unit reflection, and its z derivative, each of shape (orders, k, points)."""
    n = np.arange(orders)[:, None]
    if source is None:
        axis = -np.asarray(direction)
        amplitude = (2 * n + 1) * (-1j) ** n * np.exp(-1j * k * (axis @ centre))
    else:
        distance = np.linalg.norm(source - centre)
        axis = (source - centre) / distance
        amplitude = (2 * n + 1) * 1j * k / (4 * np.pi) * _hankel(orders, k * distance)[0]
    r = np.linalg.norm(points - centre, axis=1)
    outward = (points - centre) / r[:, None]
    cosine = outward @ axis
    legendre, legendre_slope = legendre_p_all(orders - 1, cosine, diff_n=1)[:, :, None]
    h, h_slope = _hankel(orders, np.outer(k, r))
    dz = h_slope * (k[:, None] * outward[:, 2] * legendre) + h * (
        legendre_slope * (axis[2] - cosine * outward[:, 2]) / r
    )
    return amplitude[..., None] * h * legendre, amplitude[..., None] * dz


def sphere_field(scene: Scene) -> tuple[NDArray, NDArray]:
    """The scattered field and its flux on the detectors, for a scene of one sphere."""
    (sphere,) = scene.targets
    assert isinstance(sphere, Sphere)
    k = scene.wavenumbers
    orders = int(k.max() * sphere.radius * np.sqrt(sphere.c)) + 14
    points = np.stack(np.broadcast_arrays(*np.ix_(scene.x, scene.y), scene.plane), -1)
    source, direction = (None if a is None else np.array(a) for a in (scene.source, scene.direction))
    waves = partial_waves(orders, np.array(sphere.centre), points.reshape(-1, 3), k, source, direction)
    weights = reflection(orders, k * sphere.radius, np.array(sphere.c))
    u, dz = (np.einsum("nk,nkp->pk", weights, wave).reshape(*points.shape[:2], -1) for wave in waves)
    return u, -target_side(scene.plane, source, direction) * dz
