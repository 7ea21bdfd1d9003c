"""From a measurement to a filled result folder: the part that ``invert`` and ``demo`` share."""

import argparse
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain

from mpi4py import MPI

from femconvex.cli.failures import advice_on_interrupt
from femconvex.cli.options import settings_from_arguments
from femconvex.cli.origin import require_same_run, with_origin
from femconvex.cli.table import format_result
from femconvex.errors import InputError
from femconvex.fem.parallel import on_every_rank, on_root
from femconvex.hooks import Progress
from femconvex.imaging.result import Result
from femconvex.io.checkpoints import CHECKPOINT_FILE, PREVIEW_FOLDER, FileCheckpoint
from femconvex.io.results import (
    ARRAYS_FILE,
    RESULT_FILES,
    SUMMARY_FILE,
    VOLUME_FILE,
    Companions,
    load_result,
    remove_result,
    replace_result,
)
from femconvex.plot import files, pictures
from femconvex.plot.report import write_report
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces
from femconvex.waves.scene import Scene

_LAST_FILE = "report.html"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """One inversion into the folder ``args.output``. Every method is collective.

    Attributes:
        data: Identifies the scan, so that ``--resume`` can tell it from another.
        title: Of the report.
        truth: Drawn beside the result.
    """

    args: argparse.Namespace
    comm: MPI.Comm
    data: str
    title: str
    truth: Scene | None = None

    def already_finished(self, scan: Measurement | Traces | None = None) -> bool:
        """Whether ``--resume`` finds the result of this very run. Another run's is refused.

        The folder stays as it is, unless the run was stopped among its files: then they are completed.
        """
        args, folder = self.args, self.args.output
        if args.force or not args.resume or not on_root(self.comm, (folder / ARRAYS_FILE).exists):
            return False

        def confirm() -> Result | None:
            result = load_result(folder)
            require_same_run(result, args, self.data, scan)
            print(format_result(result), flush=True)
            if not (folder / SUMMARY_FILE).exists():
                replace_result(result, folder)
            return None if (folder / _LAST_FILE).exists() else result

        if undrawn := on_root(self.comm, confirm):
            self._draw(undrawn)
        message = f"\nThis run had already finished. Its result is in {folder}."
        on_root(self.comm, lambda: print(message, flush=True))
        return True

    def checkpoint(self) -> FileCheckpoint:
        """The one in the result folder. Another run's is refused."""
        path, settings = self.args.output / CHECKPOINT_FILE, settings_from_arguments(self.args)
        return FileCheckpoint(path, self.comm, data=self.data, settings=settings, resume=self.args.resume)

    def invert(self, scan: Measurement | Traces, checkpoint: FileCheckpoint, progress: Progress) -> Result:
        progress("preparing", 0, None)
        from femconvex.imaging.inversion import invert

        settings = settings_from_arguments(self.args)
        with advice_on_interrupt("Run the same command with --resume to continue."):
            result = invert(scan, settings, comm=self.comm, progress=progress, checkpoint=checkpoint)
        return with_origin(result, self.data, settings)

    def deliver(
        self, result: Result, checkpoint: FileCheckpoint, companions: Companions | None = None
    ) -> None:
        """Save the result and print it, and only then draw it."""
        folder = self.args.output

        def save() -> None:
            try:
                replace_result(result, folder, companions)
            except InputError as error:
                error.add_note(
                    "The work is not lost: once there is room, run the same command with --resume."
                    if checkpoint.is_stored
                    else "No checkpoint could be written either, so the run must be repeated."
                )
                raise
            (folder / CHECKPOINT_FILE).unlink(missing_ok=True)
            with suppress(OSError):
                remove_result(folder / PREVIEW_FOLDER)
                (folder / PREVIEW_FOLDER).rmdir()
            print(format_result(result), flush=True)

        def sum_up() -> None:
            written = ", ".join(name for name in RESULT_FILES if (folder / name).exists())
            print(f"\nInverted in {result.seconds:.1f} s. Written to {folder}: {written}", flush=True)

        on_root(self.comm, save)
        with advice_on_interrupt(f"The result is saved in {folder}, but some of its pictures are not."):
            self._draw(result)
        on_root(self.comm, sum_up)

    def _draw(self, result: Result) -> None:
        """A second rank on the first one's host takes the slowest picture, and the volume."""
        comm, folder = self.comm, self.args.output
        hosts = comm.allgather(MPI.Get_processor_name())
        second = next((rank for rank in range(1, comm.size) if hosts[rank] == hosts[0]), 0)
        slowest = files.DATA if result.z is None else files.VIEW

        def draw() -> None:
            names = [name for name in files.PICTURES if comm.rank == (second if name == slowest else 0)]
            if names and not self.args.no_plots:
                with _dispensable("the pictures"):
                    pictures.write_pictures(result, folder, self.truth, names)
            if comm.rank == second:
                with _dispensable(VOLUME_FILE):
                    from femconvex.plot.content.grids import write_volume

                    write_volume(result, folder / VOLUME_FILE)

        def report() -> None:
            # Only rank 0 is heard.
            for message in chain(*warnings[1:]):
                logger.warning("%s", message)
            with _dispensable("the report"):
                write_report(result, folder, self.title)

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
