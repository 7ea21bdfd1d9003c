"""Random scenes in metres, in the ground, in a slab, behind a wall and between boreholes; their scores."""

import sys
import time

import numpy as np
from mpi4py import MPI

import femconvex
from benchmarks.outcomes import Outcome, report_on
from femconvex import Box, Ellipsoid, Layer, Scene, Sphere

KINDS = (*["line"] * 3, *["many offsets"] * 2, "slab", "wall", "boreholes", "3D", "line, electric")
RIGHT_WITHIN, MOST_IN_A_VOID = 0.2, 2.0
FOUND_WITHIN = 0.15
"""In the host's shortest wavelengths."""


def _row(count, half_length, height):
    return np.c_[np.linspace(-half_length, half_length, count), np.full(count, height)]


def _set_up(kind, rng, wavelength):
    """The antennas, and the corners of a box for the targets' centres, in wavelengths."""
    height, offset = rng.uniform(0.02, 0.25), np.array([rng.uniform(0.3, 0.6), 0])
    line, box = _row(41, 3.5, height), np.array([(-2, -2.6), (2, -0.9)])
    antennas = {"sources": line - offset, "receivers": line + offset, "paired": True}
    match kind:
        case "line, electric":
            antennas |= {"source_polarisations": (1, 0), "receiver_polarisations": (1, 0)}
        case "many offsets":
            antennas = {"sources": _row(6, 3.2, height), "receivers": _row(21, 3.5, height)}
        case "slab":
            box = np.array([(-2, -2.3), (2, -0.9)])
        case "wall":
            antennas = {"sources": _row(5, 3.0, 1.0), "receivers": _row(20, 3.3, 1.0)}
            box = np.array([(-1.5, -3.8), (1.5, -2.2)])
        case "boreholes":
            hole = np.c_[np.full(17, 2.0), np.linspace(-5, -1, 17)]
            antennas, box = (
                {"sources": hole[::2] * (-1, 1), "receivers": hole},
                np.array([(-1.1, -4), (1.1, -2)]),
            )
        case "3D":
            grid = np.reshape(np.meshgrid(*[np.linspace(-1.8, 1.8, 11)] * 2, height), (3, -1)).T
            antennas = {"sources": np.array([(-1.0, 0.15, 0.6), (1.0, -0.15, 0.6)]), "receivers": grid}
            box = np.array([(-0.7, -0.7, -1.4), (0.7, 0.7, -0.7)])
    return {
        a: b * wavelength if a in ("sources", "receivers") else b for a, b in antennas.items()
    }, box * wavelength


def _target(rng, box, wavelength, host):
    materials = [{"c": np.inf}, {"c": host * rng.uniform(1.8, 5), "conductivity": rng.uniform(0, 0.03)}]
    if host > 2:
        materials += [
            {"c": 1.0, "conductivity": 0.0},
            {"c": min(host * rng.uniform(6, 12), 80.0), "conductivity": 0.05},
        ]
    common, d = materials[rng.integers(len(materials))] | {"centre": tuple(rng.uniform(*box))}, box.shape[1]
    sizes, turned = wavelength * rng.uniform(0.14, 0.3, d), {"rotation": (0, 0, rng.uniform(0, 180))}
    shapes = (
        Sphere(radius=sizes[0], **common),
        Ellipsoid(radii=tuple(sizes), **common, **turned),
        Box(size=tuple(1.7 * sizes), **common, **turned),
    )
    return shapes[rng.choice(3, p=(0.6, 0.2, 0.2))]


def buried_scene(seed):
    """A scene of up to three targets (two if it is dear), its noise, and the host's shortest wavelength."""
    rng, kind = np.random.default_rng([seed, 3]), KINDS[seed % len(KINDS)]
    top, permittivity = (2e9 if kind == "slab" else rng.uniform(4e8, 1e9)), rng.uniform(4, 12)
    conductivity = rng.uniform(0.005, 0.05) * 2 * np.pi * top * 8.854e-12 * permittivity
    host = 1.0 if kind == "wall" else permittivity
    wavelength, layers = 2.998e8 / top / host**0.5, [Layer(0.0, permittivity, conductivity)]
    if kind in ("slab", "wall"):
        layers.append(
            Layer(-wavelength * (rng.uniform(3, 4) if kind == "slab" else rng.uniform(0.5, 1.2)), 1.0)
        )
    (antennas, box), targets = _set_up(kind, rng, wavelength), []
    while len(targets) < 1 + (seed // len(KINDS) % 2 if kind in KINDS[-2:] else seed % 3):
        shape = _target(rng, box, wavelength, host)
        if all(np.linalg.norm(np.subtract(shape.centre, a.centre)) > 0.9 * wavelength for a in targets):
            targets.append(shape)
    scene = Scene(
        targets=targets, layers=layers, frequencies=np.linspace(top / 3, top, 13), length_unit="m", **antennas
    )
    return scene, float(np.exp(rng.uniform(np.log(0.003), np.log(0.03)))), wavelength


def outcome(seed):
    scene, noise, wavelength = buried_scene(seed)
    scan, started = femconvex.simulate(scene, noise=noise, seed=seed, comm=MPI.COMM_SELF), time.process_time()
    result = femconvex.invert(scan, comm=MPI.COMM_SELF)
    left, right, covered, words = list(result.targets), [], [], []
    for shape in scene.targets:
        distances = [np.linalg.norm(np.subtract(shape.centre, each.centre)) for each in left]
        near = min(distances, default=np.inf) <= FOUND_WITHIN * wavelength
        found = left.pop(int(np.argmin(distances))) if near else None
        if found is None or np.isinf(shape.c) or np.isinf(found.c):
            right.append(found is not None and found.c == shape.c)
            covered.append(right[-1])
        else:
            right.append(
                found.c < MOST_IN_A_VOID if shape.c == 1 else abs(found.c / shape.c - 1) <= RIGHT_WITHIN
            )
            covered.append(found.c_interval[0] <= shape.c <= found.c_interval[1])
        value = "lost" if found is None else f"{found.c:.1f}{'*' * (not covered[-1])}"
        words.append(f"{type(shape).__name__.lower()} {shape.c:.1f} → {value}")
    text = "; ".join(words + ["false"] * len(left))
    scored = Outcome(
        seed,
        KINDS[seed % len(KINDS)],
        result.verdict,
        right,
        covered,
        len(left),
        text,
        time.process_time() - started,
    )
    print(*scored.row, sep=" | ", file=sys.stderr, flush=True)
    return scored


def report(outcomes):
    report_on(outcomes, "permittivity")
