"""The scans that the speed benchmarks invert: python -m benchmarks.scans FOLDER NAME..."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.scenes import mixed_scene
from femconvex import Measurement, Scene, Sphere, Traces, simulate, write_measurement
from femconvex.waves.examples import example, ring_of
from femconvex.waves.series import sphere_field
from femconvex.waves.simulate import planar_scan, with_noise

_BAND = np.linspace(np.pi, 2 * np.pi, 61)


def _ball(
    c: float, radius: float, centre: tuple[float, ...], noise: float, width: float = 1.0
) -> Measurement:
    axis = np.linspace(-width, width, max(41, round(10 * width) + 1))
    scene = Scene(targets=[Sphere(c=c, radius=radius, centre=centre)], x=axis, y=axis, wavenumbers=_BAND)
    return simulate(scene, noise=noise)


def _rigid_ball() -> Measurement:
    """From the exact series. It states no speed, so the inversion has no such material."""
    scene = Scene(
        targets=[Sphere(c=np.inf, density=np.inf, centre=(0, 0.2, -0.5), radius=0.22)], wavenumbers=_BAND
    )
    return with_noise(replace(planar_scan(scene, *sphere_field(scene)), du_dn=None), 0.03, 0)


def _ring(sources: int, receivers: int) -> Traces:
    """Two rods in a ring array."""
    rods = [Sphere(c=c, radius=0.3, centre=(x, x)) for c, x in ((3.0, -0.35), (2.0, 0.35))]
    antennas = {"sources": ring_of(sources, 3.0, 0.1), "receivers": ring_of(receivers, 2.5)}
    return simulate(Scene(targets=rods, wavenumbers=_BAND[::3], **antennas), noise=0.01)


def fresnel_rows() -> np.ndarray:
    """Foam with a rod inside and one beside it, as the Institut Fresnel measured them in 2005.

    As there, the antennas are off by millimetres, and each view and frequency has a gain of its own.
    """
    rng, gigahertz = np.random.default_rng(0), np.arange(2.0, 11)
    rods = [Sphere(c=3.0, radius=15.5, centre=(x, 0)) for x in (-5, -55.5)]
    scene = Scene(
        targets=[Sphere(c=1.45, radius=40, centre=(0, 0)), *rods],
        sources=ring_of(18, 1670, 0.01) + rng.normal(0, 3, (18, 2)),
        receivers=ring_of(360, 1670, 0.005) + [2, -1],
        wavenumbers=2 * np.pi * gigahertz / 299.792458,
    )
    traces = simulate(scene)
    view, receiver = np.divmod(np.arange(18 * 360), 360)
    gains = np.exp(2j * np.pi * rng.uniform(size=(18, len(gigahertz))))[view]
    empty = traces.incident()
    scattered = (traces.u - empty) * (1 + 0.05 * rng.normal(size=(18, len(gigahertz)))[view])
    scattered += 0.03 * scattered.std() * rng.normal(size=(*scattered.shape, 2)).view(complex)[..., 0]
    fields = np.stack([gains * (empty + scattered), gains * empty], axis=2).conj()
    rows = np.dstack(
        [*np.broadcast_arrays(view[:, None] + 1, receiver[:, None] + 1, gigahertz), fields.view(float)]
    )
    return rows[abs((receiver - 20 * view) % 360 - 180) <= 120].reshape(-1, 7)


SCANS = {
    "sphere": lambda: simulate(
        Scene(targets=[Sphere(c=4.0, radius=0.2, centre=(0.15, -0.1, -0.6))]), noise=0.1
    ),
    "ellipsoid": lambda: simulate(example("ellipsoid"), noise=0.1),
    "wide": lambda: _ball(3.0, 0.35, (0.7, -0.5, 0.4), 0.02, width=3),
    "distant": lambda: _ball(4.2, 0.35, (0.4, -0.3, 7.0), 0.005, width=5),
    "rigid": _rigid_ball,
    "ring": lambda: _ring(6, 40),
    "ring-sources": lambda: _ring(60, 40),
    "ring-receivers": lambda: _ring(6, 400),
}


def write(name: str, folder: Path) -> Path:
    """A name is one of ``SCANS``, "fresnel", or the seed of a random scene."""
    if name == "fresnel":
        np.savetxt(path := folder / "FoamTwinDielTM.exp", fresnel_rows(), fmt="%.7g")
    elif name.isdecimal():
        scene, noise = mixed_scene(int(name))
        write_measurement(path := folder / f"{name}.npz", simulate(scene, noise=noise, seed=int(name)))
    else:
        write_measurement(path := folder / f"{name}.npz", SCANS[name]())
    return path


if __name__ == "__main__":
    for each in sys.argv[2:]:
        print(write(each, Path(sys.argv[1])))
