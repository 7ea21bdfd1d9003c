"""Scans of one sphere from the Mie series, which shares no grid or solver with the inversion."""

from dataclasses import replace

import numpy as np

from femconvex import Measurement, Scene, Sphere
from femconvex.waves.mie import sphere_field


def small_scene(targets, **changes):
    """The paper's set-up, with fewer samples."""
    axis = np.linspace(-1, 1, 21)
    setup = {"x": axis, "y": axis, "wavenumbers": np.linspace(np.pi, 2 * np.pi, 31)}
    return Scene(targets=targets, **(setup | changes))


def sphere_scene(c=4.0, centre=(0.15, -0.1, -0.6), radius=0.2, **changes):
    return small_scene([Sphere(c=c, centre=centre, radius=radius)], **changes)


def exact_scan(scene, noise=0.0, seed=0):
    """With complex Gaussian noise of that relative root mean square."""
    echoes = sphere_field(scene)
    geometry = {"source": scene.source, "direction": scene.direction, "length_unit": scene.length_unit}
    scan = Measurement(x=scene.x, y=scene.y, z=scene.plane, k=scene.wavenumbers, u=echoes[0], **geometry)
    normal = np.random.default_rng(seed).normal(size=(2, 2, *scan.u.shape))
    u, du_dn = np.add(scan.incident(), echoes) * (1 + noise * (normal[0] + 1j * normal[1]) / np.sqrt(2))
    return replace(scan, u=u, du_dn=du_dn)
