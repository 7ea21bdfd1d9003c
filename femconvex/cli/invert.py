"""``femconvex invert``: a scan in, a result folder out."""

import argparse
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from femconvex.cli.failures import blaming
from femconvex.cli.options import add_inversion_options, settings_from_arguments
from femconvex.cli.reading import add_reading_options, read_scan

_EPILOG = """\
examples:
  mpirun -n 2 femconvex invert scan.npz -o result
  femconvex invert scan.csv --reference empty.csv --source 0 0 -400 --plane -100 -o result

'femconvex inspect' takes the same reading options, and shows how the file is understood."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="the result folder")
    add_inversion_options(parser)
    add_reading_options(parser)


def _load_what_follows(draws: bool) -> None:
    import_module("femconvex.imaging.inversion")
    if draws:
        with suppress(Exception):  # Drawing reports it, once the result is saved.
            import_module("femconvex.plot.canvas.sheet")


def run(args: argparse.Namespace) -> None:
    from mpi4py import MPI

    from femconvex.cli.output import claimed_folder
    from femconvex.cli.pipeline import Run, warnings_kept
    from femconvex.cli.progress import progress_display
    from femconvex.fem.parallel import on_root
    from femconvex.io.checkpoints import fingerprint
    from femconvex.io.meaning.sinogram import CHANGES
    from femconvex.scan.measurement import Measurement
    from femconvex.scan.traces import Traces

    def read() -> tuple[Measurement | Traces, dict[str, str]]:
        found = read_scan(args)[:2]
        _load_what_follows(draws=False)
        return found

    comm = MPI.COMM_WORLD
    settings_from_arguments(args)  # refuses a wrong option before a long read
    with claimed_folder(args.output, comm, force=args.force, resume=args.resume):
        if comm.rank > 0:
            # While rank 0 reads, so that it need not wait for the others afterwards.
            _load_what_follows(draws=comm.rank == 1 and not args.no_plots)
        with warnings_kept() as warnings:
            measurement, findings = on_root(comm, read)
        changes = [f"The sinogram was {topic} {findings[topic]}." for topic in CHANGES if topic in findings]
        if "antennas" in findings:
            changes.append(f"The antennas were taken for {findings['antennas']}.")
        job = Run(args, comm, on_root(comm, lambda: fingerprint(measurement)), args.file.name)
        if job.already_finished(measurement):
            return
        checkpoint = job.checkpoint()
        with blaming(args.file), progress_display(comm.rank) as progress:
            result = job.invert(measurement, checkpoint, progress)
        # They often name the cause of a bad result, and the report outlives the terminal.
        job.deliver(replace(result, notes=(*result.notes, *changes, *warnings)), checkpoint)
