"""The exact scattered field of a ball or a disc, scalar or electric: the Mie series.

The field is the sum over the partial waves of ``reflection`` times ``partial_waves``. The first is the ball's
diagonal T-matrix, which depends on its size and material alone. The second depends on its place alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.green import phasor
from femconvex.scan.antennas import Antennas, detectors, lamp
from femconvex.scan.incident import target_side
from femconvex.scan.region import grid_points
from femconvex.scan.traces import Traces, listeners, senders
from femconvex.waves import special
from femconvex.waves.scene import Scene, empty_traces
from femconvex.waves.shapes import Sphere


def orders_for(size: float) -> int:
    """How many orders give the scattered field of a ball with k × radius = ``size`` to about 0.1 %."""
    return int(size + 1.6 * size ** (1 / 3) + 2.5)


def reflection(
    dimension: int, electric: bool, orders: int, size: NDArray, c: NDArray, density: NDArray | float = 1.0
) -> NDArray:
    """The outgoing wave that each unit regular wave raises, (waves, ...).

    An infinite c is a conductor, and for sound an infinite density is rigid.
    """
    size, c = 1.0 * np.asarray(size), np.asarray(c, complex)
    size = size.reshape((1,) * (c.ndim - size.ndim) + size.shape)
    solid = np.isinf(c)
    index = np.sqrt(np.where(solid, 1, c))
    outgoing, outgoing_slope = special.outgoing(dimension, orders, size)
    regular, regular_slope = special.regular(dimension, orders, size)
    inward = special.logarithmic_slope(dimension, orders, index * size)
    # Each kind of wave has one ratio of slope to value just outside the surface.
    kinds = []
    if dimension == 3 or not electric:
        kinds.append(np.where(solid, 1e30, index * inward) * (1 / np.asarray(density)))
    if electric:
        curvature = (dimension - 2) / size
        kinds.append(np.where(solid, 0, (inward + curvature / index) / index) - curvature)
    return np.concatenate(
        [(ratio * regular - regular_slope) / (outgoing_slope - ratio * outgoing) for ratio in kinds]
    )


def partial_waves(
    sources: Antennas, receivers: Antennas, centre: NDArray, k: NDArray, orders: int, paired: bool = False
) -> NDArray:
    """The field of each unit reflection: (waves, k, sources, receivers), or (waves, k, n) if ``paired``.

    ``centre`` is one point, or one for each k.
    """
    centre = np.atleast_2d(centre)[:, None]
    dimension = centre.shape[2]
    left: Any = ... if paired else np.s_[..., :, None]
    right: Any = ... if paired else np.s_[..., None, :]
    (e, sent), (f, heard) = (_couplings(each, centre, k, orders) for each in (sources, receivers))
    zonal = special.zonal(dimension, orders, (e[left] * f[right]).sum(axis=0), sources.components > 1)
    waves = []
    for (a, b, p), (c, d, q) in zip(sent, heard, strict=True):
        wave = a[left] * c[right] * zonal[0]
        if sources.components > 1:
            by_p, by_q = (p[left] * f[right]).sum(axis=0), (e[left] * q[right]).sum(axis=0)
            wave += zonal[1] * (b[left] * c[right] * by_p + a[left] * d[right] * by_q)
            wave += (
                b[left] * d[right] * (zonal[2] * by_p * by_q + zonal[1] * (p[left] * q[right]).sum(axis=0))
            )
        waves.append(wave)
    scale = 0.25j if dimension == 2 else 1j * k / (4 * np.pi)
    return np.concatenate(waves) * np.reshape(scale, (-1, *[1] * (waves[0].ndim - 2)))


def ball_field(ball: Sphere, sources: Antennas, receivers: Antennas, k: NDArray, c: Any = None) -> NDArray:
    """What each receiver hears of the source with its number, (n, wavenumbers).

    k may be complex. ``c`` replaces the ball's own, and may have a value for each k.
    """
    orders = orders_for(abs(k).max() * ball.radius) + 10
    if c is None:
        c = np.inf if np.isinf(ball.c) else ball.c + 1j * ball.loss
    electric, size = sources.components > 1, k * ball.radius
    weights = reflection(len(ball.centre), electric, orders, size, np.array(c), ball.density)
    waves = partial_waves(sources, receivers, np.array(ball.centre, float), k, orders, paired=True)
    return np.einsum("wk,wkn->nk", weights, waves)


def ball_traces(scene: Scene) -> Traces:
    """The exact scan of a scene with receivers and one sphere."""
    (ball,) = scene.targets
    assert isinstance(ball, Sphere)
    traces = empty_traces(scene)
    return replace(
        traces, u=traces.incident() + ball_field(ball, senders(traces), listeners(traces), traces.k)
    )


def sphere_field(scene: Scene) -> tuple[NDArray, NDArray]:
    """The exact scattered field and its flux on the detectors, for a planar scene of one sphere."""
    (ball,) = scene.targets
    assert isinstance(ball, Sphere)
    k, source = scene.wavenumbers, lamp(scene.source, scene.direction, scene.polarisation)
    step = 1e-4 / k.max() * target_side(scene.plane, scene.source, scene.direction)
    fields = []
    for z in (scene.plane - step, scene.plane + step):
        places = grid_points([scene.x, scene.y, np.array([z])])
        scattered = ball_field(
            ball, source[np.zeros(len(places), int)], detectors(places, scene.polarisation), k
        )
        fields.append(scattered.reshape(len(scene.x), len(scene.y), -1))
    return (fields[0] + fields[1]) / 2, (fields[0] - fields[1]) / (2 * abs(step))


def _couplings(antennas: Antennas, centre: NDArray, k: NDArray, orders: int) -> tuple[NDArray, list[tuple]]:
    """Unit vectors toward the antennas, and for each kind of partial wave how they hear it.

    That is a factor of its angular function, and a factor of that function's derivative along a tangent.
    """
    dimension = centre.shape[2]
    n = np.arange(orders)[:, None, None]
    if antennas.plane_waves:
        toward, inverse = -antennas.places.T[:, None], np.zeros(())
        scale = -4j if dimension == 2 else -4j * np.pi / k[:, None]
        value = scale * (-1j) ** n * phasor(k[:, None] * antennas.path(centre))
        slope = 1j * value
    else:
        distance = antennas.path(centre)
        toward, inverse = np.moveaxis(antennas.places - centre, 2, 0) / distance, 1 / (k[:, None] * distance)
        value, slope = special.outgoing(dimension, orders, k[:, None] * distance)
    if antennas.polarisations is None:
        return toward, [(value, None, None)]
    p = antennas.polarisations.T if dimension == 3 else antennas.polarisations.T[::-1] * [[-1], [1]]
    p = p[:, None]
    radial = (p * toward).sum(axis=0)
    tangent = p - radial * toward
    if dimension == 2:
        return toward, [(slope * radial, value * inverse, tangent)]
    root = np.sqrt(n * (n + 1))
    per_root = (n > 0) / np.maximum(root, 1)
    return toward, [
        (0 * value, value * per_root, np.cross(p, toward, axis=0)),
        (root * value * inverse * radial, (slope + value * inverse) * per_root, tangent),
    ]
