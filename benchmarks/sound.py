"""Random scenes of sound, whose targets differ in speed and density or are rigid; their scores."""

import sys
import time
from dataclasses import replace

import numpy as np
from mpi4py import MPI

import femconvex
from benchmarks.outcomes import Outcome, report_on
from benchmarks.scenes import FOUND_WITHIN, GEOMETRIES, apart, behind_the_plane, random_set_up
from femconvex import Box, Ellipsoid, Scene, Sphere
from femconvex.waves.simulate import with_noise

# Of its own contrast, how far off c and the density may be. Each may always be off by the last.
C_WITHIN, DENSITY_WITHIN, LEAST = 0.2, 0.3, 0.01
# The odds of each material, and its ranges of speed and of density as ratios to the water's.
_MATERIALS = (
    (0.25, (1.03, 1.12), (1.03, 1.12)),  # soft tissue
    (0.15, (0.88, 0.97), (0.8, 0.95)),  # oil and fat
    (0.15, (0.62, 0.8), (1.05, 1.5)),  # silicone
    (0.2, (1.25, 1.9), (1.1, 2.5)),  # plastic and bone
    (0.2, None, np.inf),
    (0.05, None, 1.0),
)


def _target(rng, dimension):
    _, speeds, densities = _MATERIALS[rng.choice(len(_MATERIALS), p=[each[0] for each in _MATERIALS])]
    material = {"c": np.inf, "density": densities}
    if speeds:
        material = {"c": rng.uniform(*speeds) ** -2, "density": rng.uniform(*densities)}
    centre = (*rng.uniform(-0.6, 0.6, 2), rng.uniform(-0.7, -0.1))[:dimension]
    sizes, turn = rng.uniform(0.16, 0.32, dimension), (0, 0, rng.uniform(0, 180))
    shapes = (
        Sphere(radius=sizes[0], centre=centre, **material),
        Ellipsoid(radii=tuple(sizes), centre=centre, rotation=turn, **material),
        Box(size=tuple(1.7 * sizes), centre=centre, rotation=turn, **material),
    )
    return shapes[rng.choice(3, p=(0.5, 0.3, 0.2))]


def sound_scene(seed):
    """One to three targets (two in 3D), and the noise as a share of the weakest one's scattered field."""
    rng, (name, set_up) = np.random.default_rng([seed, 6]), random_set_up(seed)
    flat = name not in ("plane", "dome")
    fits = (lambda lower, upper: max(*-lower, *upper) < 0.9) if flat else behind_the_plane
    targets = apart(1 + seed % (3 if flat else 2), lambda: _target(rng, 3 - flat), fits)
    set_up["wavenumbers"] = np.linspace(np.pi, 2 * np.pi, 21 if name == "plane" else 11)
    scene = Scene(targets=targets, speed=1500.0, length_unit="mm", **set_up)
    return scene, float(np.exp(rng.uniform(np.log(0.02), np.log(0.1))))


def _scan(scene, noise, seed):
    def simulated(targets):
        return femconvex.simulate(replace(scene, targets=targets), comm=MPI.COMM_SELF)

    empty, scan = simulated([]), simulated(scene.targets)
    alone = [simulated([each]) for each in scene.targets] if len(scene.targets) > 1 else [scan]
    level = noise * min(np.linalg.norm(each.u - empty.u) for each in alone) / np.linalg.norm(empty.u)
    return with_noise(scan, level * 3**0.5, seed)


def outcome(seed):
    scene, noise = sound_scene(seed)
    scan, started = _scan(scene, noise, seed), time.process_time()
    result = femconvex.invert(scan, comm=MPI.COMM_SELF)
    left, right, covered, words = list(result.targets), [], [], []
    for shape in scene.targets:
        distances = [np.linalg.norm(np.subtract(shape.centre, each.centre)) for each in left]
        found = (
            left.pop(int(np.argmin(distances))) if min(distances, default=np.inf) <= FOUND_WITHIN else None
        )
        kind = "rigid" if np.isinf(shape.density) else "conductor" if np.isinf(shape.c) else "dielectric"
        right.append(found is not None and found.kind == kind)
        covered.append(right[-1])
        if right[-1] and kind == "dielectric":
            pairs = (
                (shape.c, found.c, found.c_interval, C_WITHIN),
                (shape.density, found.density or 1, found.density_interval or (0, np.inf), DENSITY_WITHIN),
            )
            right[-1] = all(abs(b - a) <= max(share * abs(a - 1), LEAST) for a, b, _, share in pairs)
            covered[-1] = all(low <= a <= high for a, _, (low, high), _ in pairs)
        value = "lost" if found is None else _material(found.c, found.density, found.kind)
        truth = _material(shape.c, shape.density, kind)
        words.append(f"{type(shape).__name__.lower()} {truth} → {value}{'*' * (not covered[-1])}")
    text, seconds = "; ".join(words + ["false"] * len(left)), time.process_time() - started
    scored = Outcome(
        seed, GEOMETRIES[seed % len(GEOMETRIES)], result.verdict, right, covered, len(left), text, seconds
    )
    print(*scored.row, sep=" | ", file=sys.stderr, flush=True)
    return scored


def _material(c, density, kind):
    return {"rigid": "rigid", "conductor": "pressure-release"}.get(kind, f"{c:.3f}/{density or 1:.3f}")


def report(outcomes):
    report_on(outcomes, "c/density")
