"""What a large map costs, as its cells and as the ranks grow: python -m benchmarks.large

More ranks than cores wait for each other. So a rank's work is its processor time outside mpi4py's calls.
"""

import json
import resource
import sys
import time
import tracemalloc
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.measuring import in_turns, launch, print_table

RANKS, REPEATS = (1, 2, 8), 3
_COLLECTIVES = ("allgather", "allreduce", "bcast", "Allreduce", "Barrier")


def _write(path: str) -> None:
    import femconvex
    from benchmarks.transmission import NOISE, in_ring, phantom

    scene = in_ring(phantom(14, 24, 7), radius=17, sources=56, receivers=220)
    femconvex.write_measurement(path, femconvex.simulate(scene, noise=NOISE))


def _invert(path: str) -> None:
    from mpi4py import MPI

    import femconvex.imaging.large.answer
    import femconvex.imaging.starts.transmission.driver

    waits = []

    def timed(name):
        def call(self, *arguments, **options):
            started = time.process_time()
            value = getattr(MPI.Intracomm, name)(self, *arguments, **options)
            waits.append(time.process_time() - started)
            return value

        return call

    def megabytes():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6

    # petsc4py tells a communicator by the module of its class.
    members = {name: timed(name) for name in _COLLECTIVES} | {"__module__": MPI.__name__}
    comm = type("Intracomm", (MPI.Intracomm,), members)(MPI.COMM_WORLD)
    invert, scan = femconvex.invert, femconvex.read_measurement(path)
    started, at_first = time.process_time(), megabytes()
    result = invert(scan, comm=comm)
    own = time.process_time() - started - sum(waits), megabytes() - at_first
    if shares := MPI.COMM_WORLD.gather(own):
        print(json.dumps([result.seconds, *map(max, zip(*shares, strict=True)), result.verdict]))


def _gradients() -> None:
    """Of one phantom on two lattices. Its sources and the solver's steps stay the same."""
    import numpy as np
    from mpi4py import MPI

    import femconvex
    from benchmarks.transmission import NOISE, in_ring, phantom, turning
    from femconvex.imaging.intake import take_in
    from femconvex.imaging.large.misfit import LatticeMisfit
    from femconvex.waves.lattice import Lattice

    scenes = (
        in_ring(phantom(1, 24, 6), 17, 8, 220),
        turning(phantom(8, 8, 4, dimension=3), 3, 6.5, dimension=3),
    )
    rows = []
    for d, scene in enumerate(scenes, 2):
        scan = femconvex.simulate(scene, noise=NOISE)
        intake = take_in(scan, femconvex.InversionSettings(method="logarithmic"))
        (experiments, hull), figures = intake.through, []
        for spacing in 0.3 / np.array([1, 10 ** (1 / d)]):
            lattice = Lattice.centred(*hull.bounds(), spacing)
            axes = [
                a + b * c
                for a, b, c in zip(intake.frame.origin, intake.frame.steps, lattice.axes(), strict=True)
            ]
            contrast = scene.dielectric(*[*axes, None][:3]) - 1

            def gradient(lattice=lattice, contrast=contrast, experiments=experiments):
                misfit = LatticeMisfit(experiments, lattice, MPI.COMM_SELF)
                misfit.evaluate(np.array([contrast, 0 * contrast]))
                misfit.gradient()

            tracemalloc.start()
            gradient()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            figures.append((lattice.size, 1e3 * median(in_turns({0: gradient}, REPEATS)[0]), peak / 1e6))
            rows.append(
                [
                    f"{d}D",
                    *(f"{a:,.0f} (× {a / b:.1f})" for a, b in zip(figures[-1], figures[0], strict=True)),
                ]
            )
    print_table(("one gradient from a cold start", "nodes", "ms", "MB"), rows)


def main() -> None:
    print(launch(1, "benchmarks.large", "gradients").output)
    with TemporaryDirectory() as folder:
        launch(2, "benchmarks.large", "write", scan := Path(folder, "scan.npz"))
        reports = [launch(ranks, "benchmarks.large", "invert", scan).report for ranks in RANKS]
    rows = [
        [
            ranks,
            *(f"{a:.0f} (× {a / b:.2f})" for a, b in zip(report[:3], reports[0], strict=False)),
            report[3],
        ]
        for ranks, report in zip(RANKS, reports, strict=True)
    ]
    print_table(
        ("ranks", "wall time, s", "the busiest one's work, s", "its MB beyond the start", "verdict"), rows
    )


if __name__ == "__main__":
    steps = {"write": _write, "invert": _invert, "gradients": _gradients}
    steps[sys.argv[1]](*sys.argv[2:]) if sys.argv[1:] else main()
