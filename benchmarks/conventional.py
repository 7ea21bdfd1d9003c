"""The whole inversion against a conventional one: bounded L-BFGS on voxels, from c = 1.

Both use the same forward model, compressed data, adjoint gradient and limit of work.
Run: python -m benchmarks.conventional
"""

import time

import numpy as np
from mpi4py import MPI

import femconvex
from benchmarks.scenes import dice, match
from femconvex.imaging.logarithmic.system import STANDARD_DEPTH
from femconvex.imaging.refine.problem import Problem
from femconvex.imaging.refine.voxels import fit_voxels
from femconvex.imaging.targets import targets_in_image
from femconvex.scan.echo import compress
from femconvex.scan.frame import Frame, Scan, SearchBox
from femconvex.waves.scene import PAPER_TARGETS

_SPACING, _STEPS = 0.07, 100


def from_background(measurement, grid):
    """c on the grid of the result `grid`, and the targets in it."""
    frame, scan = Frame.of(measurement), Scan.of(measurement)
    box = SearchBox.of(scan, None)
    problem = Problem.of(compress(scan, box), box, MPI.COMM_SELF)
    lattice = problem.patch(box.lower, np.r_[box.upper[:2], STANDARD_DEPTH], _SPACING)
    (medium,) = fit_voxels(problem, lattice, [np.zeros(lattice.shape)], [], _STEPS).parts
    axes = [
        (a - b) / step for a, b, step in zip((grid.x, grid.y, grid.z), frame.origin, frame.steps, strict=True)
    ]
    image = medium.image(axes, 0.0)
    return 1 + image, targets_in_image(frame, axes, image)


def main():
    targets = {**PAPER_TARGETS, "sphere": femconvex.Sphere(c=10, centre=(0.1, -0.1, -0.6), radius=0.2)}
    print("| target (c) | method | time on one rank | maximum of c | Dice | located |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, target in targets.items():
        scene = femconvex.Scene(targets=[target])
        measurement = femconvex.simulate(scene, noise=0.1, comm=MPI.COMM_SELF)
        result = femconvex.invert(measurement, comm=MPI.COMM_SELF)
        started = time.perf_counter()
        conventional = from_background(measurement, result)
        runs = {
            "femconvex": (result.seconds, result.c, result.targets),
            "L-BFGS from c = 1": (time.perf_counter() - started, *conventional),
        }
        truth = scene.dielectric(result.x, result.y, result.z)
        for method, (seconds, c, found) in runs.items():
            located = "yes" if match(scene, found)[0].found else "no"
            print(
                f"| {name} ({target.c:g}) | {method} | {seconds:.1f} s | {c.max():.2f} "
                f"| {dice(c - 1, truth - 1):.2f} | {located} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
