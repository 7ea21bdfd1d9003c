"""``femconvex demo``: the built-in examples, from simulated data to pictures."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from femconvex.cli.options import add_inversion_options, add_noise_options, settings_from_arguments
from femconvex.errors import InputError
from femconvex.imaging.settings import InversionSettings

if TYPE_CHECKING:
    from mpi4py import MPI

    from femconvex.imaging.result import Result
    from femconvex.scan.measurement import Measurement
    from femconvex.scan.traces import Traces
    from femconvex.waves.scene import Scene

MEASUREMENT_FILE, METHODS_FILE = "measurement.npz", "methods.png"

_DEFAULT_NOISE = {
    "ellipsoid": 0.1,
    "ring": 0.1,
    "letter-y": 0.1,
    "ring-array": 0.03,
    "radar": 0.05,
    "tissue": 0.03,
    "ultrasound": 0.01,
    "pipe": 0.02,
    "slab": 0.02,
    "cauchy": 0.05,
}
_EPILOG = """\
demos:
  ellipsoid  the paper's ellipsoid with c = 5, simulated and inverted
  ring       the same for its ring with c = 3
  letter-y   the same for its letter Y with c = 2
  ring-array a rod inside foam and a metal bar, in 2D, inside a ring of antennas
  radar      the electric field of a lossy brick and a metal ball behind a plane
  tissue     ultrasound through soft tissue, beside the linear image and least squares from zero
  ultrasound two rods that differ in speed and density, and a rigid one, in front of a linear array
  pipe       a pipe full of water in soil, under a radar line
  slab       steel bars and a void in a slab of concrete
  cauchy     the paper's quasi-linear equation on a square, solved by FEniCSx from noisy boundary data

example:
  mpirun -n 2 femconvex demo ring -o ring"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("name", choices=tuple(_DEFAULT_NOISE), metavar="NAME", help="one of the demos below")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="the result folder (default: out/NAME)"
    )
    add_noise_options(
        parser,
        default="0.1 for the paper's targets, and 0.01 to 0.05 for the others",
    )
    add_inversion_options(parser)


def run(args: argparse.Namespace) -> None:
    from mpi4py import MPI

    from femconvex.cli.output import claimed_folder

    args.output = args.output or Path("out", args.name)
    args.noise = _DEFAULT_NOISE[args.name] if args.noise is None else args.noise
    settings = settings_from_arguments(args)
    if args.name == "cauchy" and (settings != InversionSettings() or args.resume):
        raise InputError(
            "the cauchy demo inverts no scan: it takes only -o, --noise, --seed, --no-plots and --force"
        )
    with claimed_folder(args.output, MPI.COMM_WORLD, force=args.force, resume=args.resume):
        if args.name == "cauchy":
            from femconvex.cli.demo_cauchy import deliver_demo

            deliver_demo(args, MPI.COMM_WORLD)
        else:
            _image_target(args, MPI.COMM_WORLD)


def _image_target(args: argparse.Namespace, comm: "MPI.Comm") -> None:
    from femconvex.cli.pipeline import Run
    from femconvex.cli.progress import progress_display
    from femconvex.fem.parallel import on_root
    from femconvex.io.atomic import check_new_file
    from femconvex.io.measurements import write_measurement
    from femconvex.waves.examples import example
    from femconvex.waves.scene import has_density
    from femconvex.waves.simulate import simulate

    scan = args.output / MEASUREMENT_FILE
    on_root(comm, lambda: check_new_file(scan, force=args.force or args.resume))
    title = f"Demo {args.name}, noise {args.noise}, seed {args.seed}"
    scene = example(args.name)
    # The recipe identifies the data, whose last digits may change with the number of ranks.
    job = Run(args, comm, data=title, title=title, truth=scene)
    if job.already_finished():
        if not on_root(comm, scan.exists):  # The run was stopped among its files.
            remade = simulate(scene, noise=args.noise, seed=args.seed, comm=comm)
            on_root(comm, lambda: write_measurement(scan, remade))
        return
    checkpoint = job.checkpoint()
    with progress_display(comm.rank) as progress:
        measurement = simulate(scene, noise=args.noise, seed=args.seed, comm=comm, progress=progress)
        result = job.invert(measurement, checkpoint, progress)

    later = {METHODS_FILE: None} if args.name == "tissue" else {}
    job.deliver(
        result, checkpoint, {MEASUREMENT_FILE: lambda path: write_measurement(path, measurement), **later}
    )
    truths = ", ".join(f"{target.c:g}" for target in scene.targets)
    if any(map(has_density, scene.targets)):
        truths += f", and the density {', '.join(f'{target.density:g}' for target in scene.targets)}"
    on_root(comm, lambda: print(f"The true c is {truths}. The simulated scan is {scan}."))
    if args.name == "tissue" and not args.no_plots:
        _compare_methods(scene, measurement, result, args.output / METHODS_FILE, comm)


def _compare_methods(
    scene: "Scene", scan: "Measurement | Traces", result: "Result", path: Path, comm: "MPI.Comm"
) -> None:
    from femconvex.cli.progress import progress_display
    from femconvex.fem.parallel import on_root
    from femconvex.imaging.inversion import invert, without_stage_one
    from femconvex.plot.views.side_by_side import draw_side_by_side

    on_root(comm, lambda: print("\nTwo other methods now get the same scan.", flush=True))
    with progress_display(comm.rank) as progress:
        results = {
            "Linear image": invert(scan, InversionSettings(method="linear"), comm=comm, progress=progress),
            "Least squares from zero": without_stage_one(scan, comm, progress),
            "femconvex": result,
        }
    on_root(comm, lambda: draw_side_by_side(scene, results, path))
    on_root(comm, lambda: print(f"They are side by side in {path}."))
