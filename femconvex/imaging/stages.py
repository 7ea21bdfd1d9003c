"""The two stages on one scan: take it in, convexify, refine, and judge."""

import itertools
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

import femconvex
from femconvex.errors import InputError
from femconvex.fem.parallel import on_every_rank
from femconvex.hooks import Progress, Saver
from femconvex.imaging import verdict
from femconvex.imaging.answer import Refined, answer
from femconvex.imaging.evidence import Fit
from femconvex.imaging.image import Convexified
from femconvex.imaging.intake import Intake, take_in
from femconvex.imaging.misfit import Misfit
from femconvex.imaging.result import Comparison, Result
from femconvex.imaging.selection import select
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.starts.contrast_source import driver as radiating
from femconvex.imaging.starts.linear import born_image
from femconvex.imaging.state import restored, stored
from femconvex.imaging.targets import targets_in_image
from femconvex.imaging.units import in_units_of
from femconvex.limits import release_freed_memory
from femconvex.models.image import Image
from femconvex.models.parametrisation import Parametrisation
from femconvex.scan.experiments import Experiments
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces
from femconvex.waves.model import Detail, Problem, Work

# isort: split
import dolfinx

_VOXEL_SIZE, _MOST_VOXELS_A_SIDE = 0.025, {2: 600, 3: 160}
_VOXEL_SIZE_IF_LARGE = {2: 0.08, 3: 0.2}


type Compare = Callable[[bool], Comparison]
"""Sets a fit beside the samples, of the whole band or of a part of it. Collective."""


@dataclass(frozen=True)
class Run:
    """Who works on an inversion, whom they tell of it, and where they keep its ``state``.

    ``audit`` is given the best fit of a search that makes little headway. It is collective, and so is
    ``preview``, which is given stage one's result. ``is_window`` is as in ``Experiments``.
    """

    comm: MPI.Comm
    progress: Progress
    state: dict[str, NDArray]
    save: Saver
    audit: Callable[[Fit, Compare], None] = lambda best, compare: None
    preview: Callable[[Result], None] = lambda result: None
    is_window: bool = False


class Outcome(NamedTuple):
    """A result against the host of the targets, and stage two's ``best`` fit if it searched."""

    result: Result
    intake: Intake
    best: Fit | None
    compare: Compare | None = None


def both_stages(
    scan: Measurement | Traces,
    settings: InversionSettings,
    run: Run,
    layer: int = 0,
    intake: Intake | None = None,
) -> Outcome:
    """For targets in the layer with that number. The scan's ``intake`` may be at hand. Collective."""
    outcome = _attempt(scan, settings, run, layer, intake)
    result, intake = outcome.result, outcome.intake
    if result.verdict == "unexplained" and intake.is_large and intake.may_be_small and not settings.method:
        for name in [each for each in run.state if not each.startswith("instrument/")]:
            del run.state[name]
        with suppress(InputError):
            other = _attempt(scan, replace(settings, method="radiating"), run, layer)
            outcome = other if other.result.verdict == "explained" else outcome
    if outcome.result.verdict != "unexplained":
        return outcome
    experiments = intake.experiments
    may_be_sound = scan.speed is None and experiments.components == 1 and not experiments.sound
    notes = (*[intake.cause] * bool(intake.cause), *result.notes, *[verdict.MAY_BE_SOUND] * may_be_sound)
    return outcome._replace(result=replace(result, notes=notes))


def _attempt(
    scan: Measurement | Traces,
    settings: InversionSettings,
    run: Run,
    layer: int,
    intake: Intake | None = None,
) -> Outcome:
    begun = time.perf_counter()
    intake = intake or on_every_rank(run.comm, lambda: take_in(scan, settings, layer))
    first = _convexify(intake, settings, run.comm, run.progress, run.state, run.save)
    result, seconds = unrefined(intake, first, settings, run.comm), {"convexify": time.perf_counter() - begun}
    outcome = Outcome(result, intake, None)
    if settings.refine:
        run.preview(in_units_of(scan, result, layer))
        outcome = refined(result, intake, first, settings, run)
        seconds["refine"] = time.perf_counter() - begun - seconds["convexify"]
    return outcome._replace(result=replace(outcome.result, stage_seconds=run.comm.bcast(seconds)))


def _convexify(
    intake: Intake,
    settings: InversionSettings,
    comm: MPI.Comm,
    progress: Progress,
    state: Mapping[str, NDArray],
    save: Saver,
) -> Convexified:
    if intake.through is not None:
        from femconvex.imaging.starts.transmission import driver as transmission

        return transmission.convexify(*intake.through, settings, comm, progress, state, save)
    if settings.method == "linear":
        return on_every_rank(comm, lambda: born_image(intake.experiments))
    # A checkpoint of format 1 goes on with the method that it began with.
    if not (settings.paper or settings.method == "logarithmic" or "convexify/step" in state):
        return radiating.convexify(intake.experiments, settings, comm, progress, state, save)
    if intake.planar is None or intake.experiments.components > 1:
        raise InputError(
            "the logarithmic method needs a scalar field on a plane grid, or on rows of receivers in the "
            "shadow of the object: use --method radiating"
        )
    from femconvex.imaging.starts.logarithmic import driver as logarithmic

    system = logarithmic.build_system(*intake.planar, intake.experiments.region, settings, comm)
    return logarithmic.convexify(system, settings, _axes(intake), progress, state, save)


def _axes(intake: Intake) -> list[NDArray]:
    spacing = _VOXEL_SIZE_IF_LARGE[intake.experiments.dimension] if intake.is_large else _VOXEL_SIZE
    return intake.experiments.region.voxel_centres(spacing, _MOST_VOXELS_A_SIDE[intake.experiments.dimension])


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
        versions=versions(),
        background={"kind": "uniform"} | ({"wave": "sound"} if experiments.sound else {}),
        **intake.geometry,
    )


def refined(
    result: Result,
    intake: Intake,
    first: Convexified,
    settings: InversionSettings,
    run: Run,
) -> Outcome:
    """That result after stage two. Collective."""
    comm, progress, state, save = run.comm, run.progress, run.state, run.save
    steps, frame, experiments = itertools.count(1), intake.frame, intake.experiments
    experiments = replace(experiments, is_window=run.is_window)
    progress("refining", 0, None)
    problem = Problem(experiments, comm, Work(comm), tick=lambda: progress("refining", next(steps), None))
    if intake.through and intake.is_large:
        from femconvex.imaging.large.answer import large_map

        release_freed_memory()
        fit = large_map(problem, intake.through[1], first.image, frame, _axes(intake), state, save)
    else:
        fit = _searched(problem, first.image, settings.model, intake, run)
    found = fit.answer
    notes = ["A clearly different model fits the data about as well: see the alternatives."] * bool(
        found.alternatives
    )
    compare = partial(intake.compare, fit.scattered, fit.gains, fit.predict)
    result = replace(
        result,
        model=fit.kind,
        c=found.c[..., :: frame.side],
        c_uncertainty=None if found.uncertainty is None else found.uncertainty[..., :: frame.side],
        loss=found.loss[..., :: frame.side],
        density=None if found.density is None else found.density[..., :: frame.side],
        verdict=found.judgement.verdict,
        misfit=found.judgement.misfit,
        noise_level=fit.noise_level,
        allowed_error=found.judgement.allowed_error,
        caution=verdict.caution(found.targets),
        targets=found.targets,
        alternatives=found.alternatives,
        notes=(*found.judgement.notes, *notes, *experiments.notes),
        comparison=compare(False),
        history={**result.history, "waveform fit": list(fit.history)},
    )
    return Outcome(result, intake, fit.best, compare)


def _predicted(medium: Parametrisation, comm: MPI.Comm, detail: Detail, experiments: Experiments) -> NDArray:
    if not medium.parameters.size:
        return 0 * experiments.data
    misfit = Misfit(Problem(experiments, comm, Work(comm), detail), medium)
    misfit.evaluate(medium)
    return misfit.scattered


def comparing(intake: Intake, fit: Fit, comm: MPI.Comm, detail: Detail = Detail.FINE) -> Compare:
    """For a fit to any part of the intake's experiments. Collective."""
    own = partial(_predicted, fit.medium, comm, detail)
    return partial(intake.compare, own(intake.experiments), np.ones(len(intake.experiments.k)), own)


def _searched(problem: Problem, image: Image, kind: str | None, intake: Intake, run: Run) -> Refined:
    def audit(best: Fit) -> None:
        run.audit(best, comparing(intake, best, run.comm))

    experiments = problem.experiments
    resumed = restored(run.state, experiments.region)
    selection = select(problem, image, kind, resumed, lambda fit: run.save(stored(fit.medium)), audit)
    fit, found = selection.best, answer(selection, intake.frame, _axes(intake))
    detail = selection.problem.detail if experiments.instrument_error else Detail.FINE
    scattered, own = fit.fields.sum(axis=0), partial(_predicted, fit.medium, run.comm, detail)
    return Refined(
        fit.medium.kind, found, scattered, fit.gains, own, fit.history, experiments.noise_level, fit
    )


def versions() -> dict[str, Any]:
    return {
        "femconvex": femconvex.__version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
