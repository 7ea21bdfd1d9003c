"""``femconvex simulate``: the scan of a scene."""

import argparse
from pathlib import Path

from femconvex.cli.failures import blaming
from femconvex.cli.options import add_noise_options, add_scan_output

_EPILOG = """\
A scene is a TOML file. Everything but the targets defaults to the paper's set-up:

  [[target]]
  shape = "sphere"
  c = 5
  centre = [0, 0, -0.7]
  radius = 0.2

For any other array, give its antennas above the targets. Points of two numbers make the scene 2D:

  sources = { radius = 3, count = 8 }
  receivers = { from = [-1.5, -1], to = [1.5, -1], count = 32 }

A target may have a loss, a c below 1, a soft edge, or c = "conductor".
For sound it may have a speed in place of c, a density as a ratio, or c = "rigid".

example:
  mpirun -n 2 femconvex simulate scene.toml -o scan.npz --noise 0.1"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("scene", type=Path, metavar="SCENE", help="the scene, a TOML file")
    add_scan_output(parser, "FILE")
    add_noise_options(parser, default="none")


def run(args: argparse.Namespace) -> None:
    from mpi4py import MPI

    from femconvex.cli.progress import progress_display
    from femconvex.cli.table import format_scan
    from femconvex.fem.parallel import on_root
    from femconvex.io.atomic import check_new_file
    from femconvex.io.measurements import check_native_suffix, write_measurement
    from femconvex.io.scenes import read_scene
    from femconvex.waves.simulate import simulate

    comm = MPI.COMM_WORLD
    check_native_suffix(args.output)
    on_root(comm, lambda: check_new_file(args.output, force=args.force))
    scene = on_root(comm, lambda: read_scene(args.scene))
    with blaming(args.scene), progress_display(comm.rank) as progress:
        measurement = simulate(scene, noise=args.noise or 0.0, seed=args.seed, comm=comm, progress=progress)
    on_root(comm, lambda: write_measurement(args.output, measurement))
    if comm.rank == 0:
        print(f"Wrote {args.output}: {format_scan(measurement)}.")
