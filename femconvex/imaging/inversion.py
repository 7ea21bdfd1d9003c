"""From a scan to a result in the user's units."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol, runtime_checkable

from mpi4py import MPI
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from femconvex.fem.parallel import on_every_rank
from femconvex.hooks import Checkpoint, Progress, no_progress
from femconvex.imaging.calibrated import invert_with_faults
from femconvex.imaging.image import Convexified, blank_image
from femconvex.imaging.intake import take_in
from femconvex.imaging.layered import invert_among_layers
from femconvex.imaging.result import Result
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.stages import Run, refined, unrefined
from femconvex.imaging.units import in_units_of
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces


@runtime_checkable
class Previewing(Protocol):
    """A checkpoint that also keeps stage one's result, for a user to look at while the run is unfinished."""

    def preview(self, result: Result) -> None:
        """Collective."""


def invert(
    measurement: Measurement | Traces,
    settings: InversionSettings | None = None,
    *,
    comm: MPI.Comm | None = None,
    progress: Progress = no_progress,
    checkpoint: Checkpoint | None = None,
) -> Result:
    """Find the targets in a scan, with no first guess. Collective; every rank gets the result.

    ``checkpoint`` receives the state as the work goes on, and a run continues from what it holds.
    """
    started, settings, comm = time.perf_counter(), settings or InversionSettings(), comm or MPI.COMM_WORLD
    state = dict(checkpoint.load()) if checkpoint else {}

    def save(update: Mapping[str, NDArray]) -> None:
        state.update(update)
        if checkpoint is not None:
            checkpoint.save(state)

    run = Run(comm, progress, state, save)
    if isinstance(checkpoint, Previewing):
        run = replace(run, preview=checkpoint.preview)
    if settings.method == "linear":
        settings = replace(settings, refine=False)
    # A checkpoint goes on with the method that it began with.
    if settings.method is None and any(name.startswith("radiating/") for name in state):
        settings = replace(settings, method="radiating")
    # The matrices are small: threads only slow them, and make the ranks' rounding differ.
    with threadpool_limits(1):
        if isinstance(measurement, Traces) and measurement.layers:
            result = invert_among_layers(measurement, settings, run)
        else:
            result = invert_with_faults(measurement, settings, run)
            result = in_units_of(measurement, result)
    return replace(result, seconds=comm.bcast(time.perf_counter() - started))


def without_stage_one(
    measurement: Measurement | Traces, comm: MPI.Comm | None = None, progress: Progress = no_progress
) -> Result:
    """A control: stage two from an empty image, which is least squares from zero. Collective."""
    settings, comm = InversionSettings(), comm or MPI.COMM_WORLD
    with threadpool_limits(1):
        intake = on_every_rank(comm, lambda: take_in(measurement, settings))
        blank = Convexified(blank_image(intake.experiments.region), [], {}, "")
        result = unrefined(intake, blank, settings, comm)
        result = refined(result, intake, blank, settings, Run(comm, progress, {}, lambda state: None))[0]
    return in_units_of(measurement, result, intake.frame.layer)
