"""``femconvex demo``: the paper's examples and two more, from simulated data to pictures."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from femconvex.cli.options import add_inversion_options, add_noise_options, settings_from_arguments
from femconvex.errors import InputError
from femconvex.imaging.settings import InversionSettings

if TYPE_CHECKING:
    from mpi4py import MPI

MEASUREMENT_FILE = "measurement.npz"

_DEFAULT_NOISE = {
    "ellipsoid": 0.1,
    "ring": 0.1,
    "letter-y": 0.1,
    "ring-array": 0.03,
    "radar": 0.05,
    "cauchy": 0.05,
}
_EPILOG = """\
demos:
  ellipsoid  a scan of an ellipsoid with c = 5, simulated and inverted
  ring       the same for a ring with c = 3
  letter-y   the same for a letter Y with c = 2
  ring-array a rod inside foam and a metal bar, in 2D, inside a ring of antennas
  radar      the electric field of a lossy brick and a metal ball behind a plane
  cauchy     a quasi-linear equation on a square, solved from noisy boundary data

example:
  mpirun -n 2 femconvex demo ring -o ring"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("name", choices=tuple(_DEFAULT_NOISE), metavar="NAME", help="one of the demos below")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="the result folder (default: out/NAME)"
    )
    add_noise_options(parser, default="0.1 for the paper's targets, 0.03 for ring-array, else 0.05")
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
        (_solve_cauchy if args.name == "cauchy" else _image_target)(args, MPI.COMM_WORLD)


def _image_target(args: argparse.Namespace, comm: "MPI.Comm") -> None:
    from femconvex.cli.pipeline import (
        already_finished,
        deliver,
        invert_resumably,
        open_checkpoint,
    )
    from femconvex.cli.progress import progress_display
    from femconvex.fem.parallel import on_root
    from femconvex.io.atomic import check_new_file
    from femconvex.io.measurements import write_measurement
    from femconvex.waves.examples import example
    from femconvex.waves.simulate import simulate

    scan = args.output / MEASUREMENT_FILE
    on_root(comm, lambda: check_new_file(scan, force=args.force or args.resume))
    title = f"Demo {args.name}, noise {args.noise}, seed {args.seed}"
    scene = example(args.name)
    # The recipe identifies the data, whose last digits may change with the number of ranks.
    if already_finished(args, comm, title, title=title, truth=scene):
        return
    checkpoint = open_checkpoint(args, comm, title)
    with progress_display(comm.rank) as progress:
        measurement = simulate(scene, noise=args.noise, seed=args.seed, comm=comm, progress=progress)
        result = invert_resumably(measurement, args, comm, checkpoint, progress)

    on_root(comm, lambda: write_measurement(scan, measurement))
    deliver(result, args.output, comm, title=title, plots=not args.no_plots, truth=scene)
    truths = ", ".join(f"{target.c:g}" for target in scene.targets)
    on_root(comm, lambda: print(f"The true c is {truths}. The simulated scan is {scan}."))


def _solve_cauchy(args: argparse.Namespace, comm: "MPI.Comm") -> None:
    from femconvex.cli.demo_cauchy import run_demo
    from femconvex.fem.parallel import on_root
    from femconvex.io.atomic import staged_files
    from femconvex.io.results import SUMMARY_FILE, remove_result, write_summary

    with ExitStack() as staging:
        stage = on_root(comm, lambda: staging.enter_context(staged_files(args.output, last=SUMMARY_FILE)))
        summary = run_demo(stage, args.noise, args.seed, not args.no_plots)

        def finish() -> None:
            write_summary(stage, summary)
            written = ", ".join(sorted(file.name for file in stage.iterdir()))
            remove_result(args.output)
            staging.close()
            print(f"Relative maximum error {100 * summary['relative_max_error']:.3g} %.")
            print(f"Written to {args.output}: {written}")

        on_root(comm, finish)
