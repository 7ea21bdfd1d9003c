"""Exact scans of a sphere, and the ways a laboratory might record and save them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from femconvex.io.measurements import read_measurement
from femconvex.scan.measurement import Measurement
from femconvex.waves.scene import Scene
from femconvex.waves.series import sphere_field
from femconvex.waves.shapes import Sphere

LIGHT = 299_792_458.0
SOURCE, PLANE = (10.0, -20.0, -400.0), -100.0
GEOMETRY = {"source": SOURCE, "plane": PLANE, "polarisation": "none"}
FLAGS = ["--source", *map(str, SOURCE), "--plane", str(PLANE)]


@cache
def clean_scan(shape=(7, 6, 9), *, c=4.0, radius=20.0, source=SOURCE, direction=None, plane=PLANE):
    """In millimetres, from 1.5 to 3 GHz."""
    side = np.sign(plane - source[2] if direction is None else direction[2])
    scene = Scene(
        targets=[Sphere(c=c, centre=(15, -10, plane + side * (radius + 15)), radius=radius)],
        source=source if direction is None else None,
        direction=direction,
        plane=plane,
        x=np.linspace(-100, 100, shape[0]),
        y=np.linspace(-90, 110, shape[1]),
        wavenumbers=2 * np.pi * np.linspace(1.5e9, 3e9, shape[2]) / (1e3 * LIGHT),
    )
    u, du_dn = sphere_field(scene)
    grid = {"x": scene.x, "y": scene.y, "z": plane, "k": scene.wavenumbers}
    echo = Measurement(**grid, u=u, source=scene.source, direction=scene.direction, length_unit="mm")
    incident, flux = echo.incident()
    return replace(echo, u=incident + u, du_dn=flux + du_dn)


def gigahertz(scan):
    return scan.k * 1e3 * LIGHT / (2e9 * np.pi)


def noisy(u, level, seed):
    normal = np.random.default_rng(seed).normal(size=(2, *u.shape))
    return u * (1 + level * (normal[0] + 1j * normal[1]) / np.sqrt(2))


def arrays(scan, **changes):
    """The native arrays, with no format version. A change to None removes one."""
    named = vars(scan) | {"length_unit": None} | changes
    return {name: value for name, value in named.items() if value is not None}


def read_arrays(folder, named, reference=None, **options):
    np.savez(folder / "scan.npz", **named)
    if reference is not None:
        np.savez(folder / "empty.npz", **reference)
        options["reference"] = folder / "empty.npz"
    return read_measurement(folder / "scan.npz", **options)


def table(scan, u=None):
    x, y, f = (a.ravel() for a in np.meshgrid(scan.x, scan.y, gigahertz(scan), indexing="ij"))
    u = (scan.u if u is None else u).ravel()
    return pd.DataFrame({"x (mm)": x, "y (mm)": y, "frequency (GHz)": f, "re": u.real, "im": u.imag})


def polar(frame):
    u = frame["re"] + 1j * frame["im"]
    parts = {"magnitude (dB)": 20 * np.log10(abs(u)), "phase (deg)": np.angle(u, deg=True)}
    return frame.drop(columns=["re", "im"]).assign(**parts)


def assert_same(read, clean, tolerance=1e-9, flux=False):
    for name in ("x", "y", "z", "k", "source", "direction", "u", *["du_dn"] * flux):
        actual, expected = getattr(read, name), getattr(clean, name)
        if expected is None:
            assert actual is None
        else:
            np.testing.assert_allclose(actual, expected, atol=tolerance * np.max(np.abs(expected)), rtol=0)
    assert read.valid is None


def echo_error(u, clean):
    """Of a total field, relative to the true echo."""
    return np.linalg.norm(u - clean.u) / np.linalg.norm(clean.u - clean.incident()[0])
