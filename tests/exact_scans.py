"""Scans of one sphere from the exact series, which shares no grid or solver with the inversion."""

from dataclasses import replace

import numpy as np

from femconvex import Scene, Sphere
from femconvex.waves.examples import ring_of
from femconvex.waves.series import ball_traces, sphere_field
from femconvex.waves.simulate import planar_scan


def small_scene(targets, **changes):
    """The paper's set-up, with fewer samples."""
    axis = np.linspace(-1, 1, 21)
    setup = {"x": axis, "y": axis, "wavenumbers": np.linspace(np.pi, 2 * np.pi, 31)}
    return Scene(targets=targets, **(setup | changes))


def sphere_scene(c=4.0, centre=(0.15, -0.1, -0.6), radius=0.2, **changes):
    return small_scene([Sphere(c=c, centre=centre, radius=radius)], **changes)


def exact_scan(scene, noise=0.0, seed=0):
    """With complex Gaussian noise of that relative root mean square."""
    scan = planar_scan(scene, *sphere_field(scene))
    return replace(scan, u=noisy(scan.u, noise, seed), du_dn=noisy(scan.du_dn, noise, seed + 1000))


def noisy(u, noise, seed=0):
    normal = np.random.default_rng(seed).normal(size=(2, *u.shape))
    return u * (1 + noise * (normal[0] + 1j * normal[1]) / np.sqrt(2))


def ring_scene(targets, electric=False, **changes):
    """In 2D, inside a ring of 6 sources and 32 receivers."""
    setup = {
        "sources": ring_of(6, 3.0, 0.1),
        "receivers": ring_of(32, 2.5),
        "wavenumbers": np.linspace(3, 6, 6),
    }
    setup |= changes
    if electric:
        setup |= {
            f"{name}_polarisations": setup[f"{name}s"][:, ::-1] * [-1, 1] for name in ("source", "receiver")
        }
    return Scene(targets=targets, **setup)


def exact_traces(scene, noise=0.0, seed=0):
    traces = ball_traces(scene)
    return replace(traces, u=noisy(traces.u, noise, seed))
