"""From a scan to a result: take it in, convexify, refine, and judge."""

import itertools
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

import femconvex
from femconvex.errors import InputError
from femconvex.fem.parallel import on_every_rank
from femconvex.hooks import Checkpoint, Progress, Saver, no_progress
from femconvex.imaging import verdict
from femconvex.imaging.answer import answer
from femconvex.imaging.image import Convexified
from femconvex.imaging.intake import Intake, take_in
from femconvex.imaging.misfit import Misfit
from femconvex.imaging.result import Result
from femconvex.imaging.selection import select
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.starts.contrast_source import driver as radiating
from femconvex.imaging.state import restored, stored
from femconvex.imaging.targets import targets_in_image
from femconvex.scan.experiments import Experiments
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces
from femconvex.waves.model import Detail, Problem, Work

# isort: split
import dolfinx

_VOXEL_SIZE, _MOST_VOXELS_A_SIDE = 0.025, {2: 600, 3: 160}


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
        if checkpoint is not None:
            state.update(update)
            checkpoint.save(state)

    # The matrices are small: threads only slow them, and make the ranks' rounding differ.
    with threadpool_limits(1):
        intake = on_every_rank(comm, lambda: take_in(measurement, settings))
        first = _convexify(intake, settings, comm, progress, state, save)
        result = replace(unrefined(intake, first, settings, comm), length_unit=measurement.length_unit)
        seconds = {"convexify": time.perf_counter() - started}
        if settings.refine:
            result = refined(result, intake, first, settings, comm, progress, state, save)
            seconds["refine"] = time.perf_counter() - started - seconds["convexify"]
    return replace(result, **comm.bcast({"seconds": time.perf_counter() - started, "stage_seconds": seconds}))


def _convexify(
    intake: Intake,
    settings: InversionSettings,
    comm: MPI.Comm,
    progress: Progress,
    state: Mapping[str, NDArray],
    save: Saver,
) -> Convexified:
    # A checkpoint of format 1 goes on with the method that it began with.
    if not (settings.paper or settings.method == "logarithmic" or "convexify/step" in state):
        return radiating.convexify(intake.experiments, settings, comm, progress, state, save)
    if intake.planar is None or intake.experiments.components > 1:
        raise InputError(
            "the logarithmic method needs a scalar field on a plane grid: use --method radiating"
        )
    from femconvex.imaging.starts.logarithmic import driver as logarithmic

    system = logarithmic.build_system(*intake.planar, intake.experiments.region, settings, comm)
    return logarithmic.convexify(system, settings, _axes(intake), progress, state, save)


def _axes(intake: Intake) -> list[NDArray]:
    return intake.experiments.region.voxel_centres(
        _VOXEL_SIZE, _MOST_VOXELS_A_SIDE[intake.experiments.dimension]
    )


def unrefined(intake: Intake, first: Convexified, settings: InversionSettings, comm: MPI.Comm) -> Result:
    """The result of stage one alone."""
    frame, experiments, axes = intake.frame, intake.experiments, _axes(intake)
    x, y, *z = (
        origin + step * axis for origin, step, axis in zip(frame.origin, frame.steps, axes, strict=True)
    )
    contrast = first.image.on(axes).values[..., :: frame.side]
    given = {
        name: list(value) if isinstance(value, tuple) else value for name, value in asdict(settings).items()
    }
    return Result(
        x=x,
        y=y,
        z=z[0][:: frame.side] if z else None,
        c=1 + contrast.real,
        c_convexified=1 + contrast.real,
        loss=contrast.imag.copy(),
        verdict="not checked",
        misfit=None,
        noise_level=experiments.noise_level,
        targets=() if settings.refine else targets_in_image(frame, first.image),
        notes=(first.note, *experiments.notes),
        assumptions=verdict.assumptions(experiments),
        history={"convexification": first.history},
        settings={**given, **first.settings, "ranks": comm.size},
        versions=_versions(),
        **intake.geometry,
    )


def refined(
    result: Result,
    intake: Intake,
    first: Convexified,
    settings: InversionSettings,
    comm: MPI.Comm,
    progress: Progress,
    state: Mapping[str, NDArray],
    save: Saver,
) -> Result:
    """That result after stage two. Collective."""
    steps, frame, experiments = itertools.count(1), intake.frame, intake.experiments
    progress("refining", 0, None)
    problem = Problem(experiments, comm, Work(comm), tick=lambda: progress("refining", next(steps), None))
    resumed = restored(state, experiments.region)
    selection = select(problem, first.image, settings.model, resumed, lambda fit: save(stored(fit.medium)))
    fit, medium, found = selection.best, selection.best.medium, answer(selection, frame, _axes(intake))
    notes = ["A clearly different model fits the data about as well: see the alternatives."] * bool(
        found.alternatives
    )

    def predict(other: Experiments) -> NDArray:
        if not medium.parameters.size:
            return 0 * other.data
        misfit = Misfit(Problem(other, comm, Work(comm), Detail.FINE), medium)
        misfit.evaluate(medium)
        return misfit.scattered

    return replace(
        result,
        model=medium.kind,
        c=found.c[..., :: frame.side],
        c_uncertainty=None if found.uncertainty is None else found.uncertainty[..., :: frame.side],
        loss=found.loss[..., :: frame.side],
        verdict=found.judgement.verdict,
        misfit=found.judgement.misfit,
        allowed_error=found.judgement.allowed_error,
        caution=verdict.caution(found.targets),
        targets=found.targets,
        alternatives=found.alternatives,
        notes=(*found.judgement.notes, *notes, *experiments.notes),
        comparison=intake.compare(fit.fields.sum(axis=0), fit.gains, predict),
        history={**result.history, "waveform fit": list(fit.history)},
    )


def _versions() -> dict[str, Any]:
    return {
        "femconvex": femconvex.__version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
