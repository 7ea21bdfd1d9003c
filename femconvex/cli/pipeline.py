"""From a measurement to a filled result folder: the part that ``invert`` and ``demo`` share."""

import argparse
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from mpi4py import MPI

from femconvex.cli.failures import advice_on_interrupt
from femconvex.cli.options import settings_from_arguments
from femconvex.cli.origin import require_same_run, with_origin
from femconvex.cli.table import format_result
from femconvex.errors import InputError
from femconvex.fem.parallel import on_every_rank, on_root
from femconvex.hooks import Progress
from femconvex.imaging.result import Result
from femconvex.io.checkpoints import CHECKPOINT_FILE, FileCheckpoint
from femconvex.io.results import (
    ARRAYS_FILE,
    RESULT_FILES,
    SUMMARY_FILE,
    VOLUME_FILE,
    load_result,
    save_result,
)
from femconvex.plot import files
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces
from femconvex.waves.scene import Scene

_LAST_FILE = "report.html"

logger = logging.getLogger(__name__)


def already_finished(
    args: argparse.Namespace,
    comm: MPI.Comm,
    data: str,
    *,
    title: str,
    scan: Measurement | Traces | None = None,
    truth: Scene | None = None,
) -> bool:
    """Whether ``--resume`` finds the result of this very run. Another run's is refused. Collective.

    The folder stays as it is, unless the run was stopped while it wrote its files: then they are completed.
    """
    if args.force or not args.resume or not on_root(comm, (args.output / ARRAYS_FILE).exists):
        return False

    def confirm() -> Result | None:
        result = load_result(args.output)
        require_same_run(result, args, data, scan)
        print(format_result(result), flush=True)
        if not (args.output / SUMMARY_FILE).exists():
            save_result(result, args.output, overwrite=True)
        return None if (args.output / _LAST_FILE).exists() else result

    if undrawn := on_root(comm, confirm):
        _draw(undrawn, args.output, comm, title=title, plots=not args.no_plots, truth=truth)
    on_root(
        comm, lambda: print(f"\nThis run had already finished. Its result is in {args.output}.", flush=True)
    )
    return True


def open_checkpoint(args: argparse.Namespace, comm: MPI.Comm, data: str) -> FileCheckpoint:
    """The checkpoint in the result folder, for the scan that ``data`` identifies. Collective."""
    settings = settings_from_arguments(args)
    return FileCheckpoint(
        args.output / CHECKPOINT_FILE, comm, data=data, settings=settings, resume=args.resume
    )


def invert_resumably(
    measurement: Measurement | Traces,
    args: argparse.Namespace,
    comm: MPI.Comm,
    checkpoint: FileCheckpoint,
    progress: Progress,
) -> Result:
    """Run the inversion that the options describe. Collective."""
    progress("preparing", 0, None)
    from femconvex.imaging.inversion import invert

    with advice_on_interrupt("Run the same command with --resume to continue."):
        settings = settings_from_arguments(args)
        result = invert(measurement, settings, comm=comm, progress=progress, checkpoint=checkpoint)
    return with_origin(result, checkpoint.data, settings)


def deliver(
    result: Result, directory: Path, comm: MPI.Comm, *, title: str, plots: bool, truth: Scene | None = None
) -> None:
    """Save the result and print it, and only then draw it. Collective."""

    def save() -> None:
        try:
            save_result(result, directory, overwrite=True)
        except InputError as error:
            error.add_note("The work is not lost: once there is room, run the same command with --resume.")
            raise
        (directory / CHECKPOINT_FILE).unlink(missing_ok=True)
        print(format_result(result), flush=True)

    def sum_up() -> None:
        written = ", ".join(name for name in RESULT_FILES if (directory / name).exists())
        print(f"\nInverted in {result.seconds:.1f} s. Written to {directory}: {written}", flush=True)

    on_root(comm, save)
    with advice_on_interrupt(f"The result is saved in {directory}, but some of its pictures are not."):
        _draw(result, directory, comm, title=title, plots=plots, truth=truth)
    on_root(comm, sum_up)


def _draw(
    result: Result, directory: Path, comm: MPI.Comm, *, title: str, plots: bool, truth: Scene | None
) -> None:
    """A second rank on the first one's host takes the map or the 3D view, and the volume. Collective."""
    hosts = comm.allgather(MPI.Get_processor_name())
    second = next((rank for rank in range(1, comm.size) if hosts[rank] == hosts[0]), 0)

    def draw() -> None:
        names = (files.SCENERY if comm.rank == second else ()) + (files.CHARTS if comm.rank == 0 else ())
        if plots and names:
            with _dispensable("the pictures"):
                from femconvex.plot.pictures import write_pictures

                write_pictures(result, directory, truth, names)
        if comm.rank == second:
            with _dispensable(VOLUME_FILE):
                from femconvex.plot.content.grids import write_volume

                write_volume(result, directory / VOLUME_FILE)

    def report() -> None:
        # Only rank 0 is heard.
        for message in chain(*warnings[1:]):
            logger.warning("%s", message)
        with _dispensable("the report"):
            from femconvex.plot.report import write_report

            write_report(result, directory, title)

    with warnings_kept() as own:
        on_every_rank(comm, lambda: _then_sleep(comm, draw))
    warnings = comm.allgather(own)
    on_root(comm, report)


def _then_sleep(comm: MPI.Comm, work: Callable[[], None]) -> None:
    """Until every rank has done its own. Waiting inside MPI would spin on the renderer's cores."""
    try:
        work()
    finally:
        done = comm.Ibarrier()
        while not done.Test():
            time.sleep(0.01)


@contextmanager
def warnings_kept() -> Iterator[list[str]]:
    """The text of each warning that is logged inside the block."""
    messages: list[str] = []

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    ours, keeper = logging.getLogger("femconvex"), Keeper(logging.WARNING)
    ours.addHandler(keeper)
    try:
        yield messages
    finally:
        ours.removeHandler(keeper)


@contextmanager
def _dispensable(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        logger.info("Where it failed:", exc_info=True)
        logger.warning(
            "the result is saved, but writing %s failed (%s: %s). 'femconvex doctor' checks the installation",
            what,
            type(error).__name__,
            error,
        )
