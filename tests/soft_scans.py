"""Scans through a soft medium 8 wavelengths across. As a script, it inverts one on all the ranks."""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
from exact_scans import noisy

import femconvex
from femconvex import Scene, Sphere
from femconvex.waves.examples import ring_of

NOISE = 0.02


def soft_scene(sources=15, receivers=80, **changes):
    """The wave through its middle is delayed by about 4 radians. In millimetres, in water."""
    targets = [
        Sphere(c=1.17, loss=0.01, centre=(0.4, -0.2), radius=7.4, edge=4),
        Sphere(c=1.06, loss=0.01, centre=(2.5, 1.0), radius=2.2, edge=4),
    ]
    antennas = {"sources": ring_of(sources, 12.6, 0.02), "receivers": ring_of(receivers, 12)}
    setup = {"targets": targets, "wavenumbers": [np.pi], "length_unit": "mm", "speed": 1500, **antennas}
    return Scene(**(setup | changes))


def scan_of(scene, gain=1.0):
    scan = femconvex.simulate(scene)
    return replace(scan, u=gain * noisy(scan.u, NOISE))


@cache
def soft_scan():
    return scan_of(soft_scene(), gain=0.6 - 0.3j)


def error(scene, result, c):
    truth = scene.dielectric(result.x, result.y)
    return np.linalg.norm(c - truth) / np.linalg.norm(truth - 1)


if __name__ == "__main__":
    from mpi4py import MPI

    result = femconvex.invert(femconvex.read_measurement(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        femconvex.save_result(result, sys.argv[2])
