"""The scenes of the demos."""

from typing import Any

import numpy as np

from femconvex.backgrounds.layers import Layer
from femconvex.waves.scene import PAPER_TARGETS, Scene
from femconvex.waves.shapes import Box, Ellipsoid, Sphere


def ring_of(count: int, radius: float, start: float = 0.0) -> np.ndarray:
    """Points evenly around a circle about the origin, from the angle ``start`` in radians."""
    angles = start + 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def tissue() -> Scene:
    """Soft tissue 14 wavelengths across, in water, in a ring of transducers at 500 kHz. In millimetres."""
    return Scene(
        targets=[
            Ellipsoid(c=1.11, centre=(0, 0), radii=(21.5, 18.5), rotation=(0, 0, 20), edge=6),
            Ellipsoid(c=1.2, centre=(-8, 4), radii=(7.5, 5), rotation=(0, 0, 60), edge=6),
            Sphere(c=0.93, centre=(8, -4), radius=4.5, edge=6),
            Sphere(c=1.18, centre=(7, 9.5), radius=2.8, edge=4.5),
            Ellipsoid(c=1.04, centre=(-4, -10), radii=(5, 2.8), rotation=(0, 0, -10), edge=4.5),
        ],
        sources=ring_of(32, 37.5, start=np.pi / 192),
        receivers=ring_of(192, 36),
        wavenumbers=np.array([2 * np.pi / 3]),
        length_unit="mm",
        speed=1500.0,
    )


def ultrasound() -> Scene:
    """Rods of plastic, oil and steel in water, in front of a linear array of 32 elements. In millimetres."""
    elements = np.column_stack([np.linspace(-9.3, 9.3, 32), np.zeros(32)])
    return Scene(
        targets=[
            Sphere(c=(1480 / 2000) ** 2, density=1.2, centre=(-2.4, 7.5), radius=0.9),
            Sphere(c=(1480 / 1380) ** 2, density=0.8, centre=(0.3, 9.6), radius=1.0),
            Sphere(c=np.inf, density=np.inf, centre=(2.6, 7.0), radius=0.5),
        ],
        # Each pulse leaves between two elements, since a point source is infinite at its own place.
        sources=(elements[1::4] + elements[2::4]) / 2,
        receivers=elements,
        frequencies=np.linspace(2.5e5, 6e5, 15),
        length_unit="mm",
        speed=1480.0,
    )


def buried_pipe() -> Scene:
    """A pipe full of water in soil, under a pair of antennas that is towed over it. In metres."""
    return Scene(
        targets=[Sphere(c=80, conductivity=0.05, centre=(0.1, -0.4), radius=0.045)],
        layers=[Layer(0, 7, 0.008)],
        frequencies=np.linspace(2e8, 6e8, 11),
        **_towed(41, 0.65, 0.02, 0.16),
    )


def slab() -> Scene:
    """Three steel bars and a void in a slab of concrete. In metres."""
    bars = [Sphere(c=np.inf, centre=(x, -0.055), radius=0.008) for x in (-0.15, -0.04, 0.07)]
    return Scene(
        targets=[*bars, Sphere(c=1, conductivity=0, centre=(0.16, -0.1), radius=0.018)],
        layers=[Layer(0, 7, 0.02), Layer(-0.18, 1)],
        frequencies=np.linspace(6e8, 1.8e9, 11),
        **_towed(45, 0.28, 0.005, 0.06),
    )


def _towed(count: int, half_length: float, height: float, offset: float) -> dict[str, Any]:
    line = np.column_stack([np.linspace(-half_length, half_length, count), np.full(count, height)])
    return {
        "sources": line - (offset / 2, 0),
        "receivers": line + (offset / 2, 0),
        "paired": True,
        "length_unit": "m",
    }


def example(name: str) -> Scene:
    if name in (own := {"tissue": tissue, "ultrasound": ultrasound, "pipe": buried_pipe, "slab": slab}):
        return own[name]()
    if name in PAPER_TARGETS:
        return Scene(targets=[PAPER_TARGETS[name]])
    if name == "radar":
        brick = Box(c=3.0, loss=0.3, centre=(-0.45, -0.1, -0.55), size=(0.4, 0.3, 0.3))
        ball = Sphere(c=np.inf, centre=(0.5, 0.25, -0.5), radius=0.18)
        return Scene(targets=[brick, ball], polarisation="x", wavenumbers=np.linspace(np.pi, 2 * np.pi, 41))
    # In millimetres, from 2 to 8 GHz.
    return Scene(
        targets=[
            Sphere(c=1.5, centre=(-20, 0), radius=35),
            Sphere(c=3.0, centre=(-28, 6), radius=13),
            Box(c=np.inf, centre=(50, -15), size=(14, 28), rotation=(0, 0, 20)),
        ],
        sources=ring_of(8, 300, start=0.05),
        receivers=ring_of(64, 280),
        wavenumbers=2 * np.pi * np.arange(2, 9) / 299.792458,
        length_unit="mm",
    )
