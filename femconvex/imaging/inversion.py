"""From a measurement to a result: convexify, refine, and judge."""

import itertools
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

import femconvex
from femconvex.convexify.tao import Reason
from femconvex.errors import InputError
from femconvex.hooks import Checkpoint, Progress, no_progress
from femconvex.imaging.logarithmic.driver import Convexified, build_system, convexify
from femconvex.imaging.refine.finish import Refined
from femconvex.imaging.refine.problem import Problem
from femconvex.imaging.refine.search import Search
from femconvex.imaging.result import Alternative, Result
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.targets import targets_in_image, targets_of_parts
from femconvex.imaging.verdict import comparison, judge, misfit
from femconvex.scan.echo import compress
from femconvex.scan.frame import Frame, Scan, SearchBox
from femconvex.scan.measurement import Measurement

# isort: split
import dolfinx

_VOXEL_SIZE, _MOST_VOXELS_A_SIDE = 0.025, 160
_FEWEST_SAMPLES = (5, 5, 3)


def invert(
    measurement: Measurement,
    settings: InversionSettings | None = None,
    *,
    comm: MPI.Comm | None = None,
    progress: Progress = no_progress,
    checkpoint: Checkpoint | None = None,
) -> Result:
    """Find the targets behind a scan, with no first guess. Collective; every rank gets the result.

    ``checkpoint`` receives the state as the work goes on, and a run continues from what it holds.
    """
    if any(n < least for n, least in zip(measurement.u.shape, _FEWEST_SAMPLES, strict=True)):
        nx, ny, nk = measurement.u.shape
        raise InputError(
            f"a scan of {nx} × {ny} detectors and {nk} frequencies is too small to invert: "
            "it takes 5 × 5 and 3"
        )
    # The matrices are small: threads only slow them, and make the ranks' rounding differ.
    with threadpool_limits(1):
        return _invert(
            measurement, settings or InversionSettings(), comm or MPI.COMM_WORLD, progress, checkpoint
        )


def _invert(
    measurement: Measurement,
    settings: InversionSettings,
    comm: MPI.Comm,
    progress: Progress,
    checkpoint: Checkpoint | None,
) -> Result:
    started = time.perf_counter()
    frame, scan = Frame.of(measurement), Scan.of(measurement)
    depth = settings.depth and (settings.depth[0] / frame.wavelength, settings.depth[1] / frame.wavelength)
    box = SearchBox.of(scan, depth)
    echo = compress(scan, box, settings.noise_level)
    axes = box.voxel_centres(_VOXEL_SIZE, _MOST_VOXELS_A_SIDE)
    state = dict(checkpoint.load()) if checkpoint else {}
    save = _saver(checkpoint, state)

    system = build_system(scan, echo, box, settings, comm)
    first = convexify(system, settings, axes, progress, state, save)
    seconds = {"convexify": time.perf_counter() - started}
    x, y, z = (
        origin + step * axis for origin, step, axis in zip(frame.origin, frame.steps, axes, strict=True)
    )
    c = 1 + first.image[:, :, :: frame.side]
    result = Result(
        x=x,
        y=y,
        z=z[:: frame.side],
        c=c,
        c_convexified=c,
        verdict="not checked",
        misfit=None,
        noise_level=echo.noise_level,
        targets=() if settings.refine else targets_in_image(frame, axes, first.image),
        plane=measurement.z,
        source=None if measurement.source is None else tuple(measurement.source.tolist()),
        direction=None if measurement.direction is None else tuple(measurement.direction.tolist()),
        length_unit=measurement.length_unit,
        notes=() if settings.refine else (_unrefined_note(first),),
        history={"convexification": first.history},
        settings={
            **asdict(settings),
            **asdict(system.tuning),
            "depth": settings.depth and list(settings.depth),
            "basis_size": system.basis.size,
            "cells": [line.cells for line in system.grid.lines],
            "convexification_stopped": str(first.reason),
            "ranks": comm.size,
        },
        versions=_versions(),
    )
    if settings.refine:
        steps = itertools.count(1)
        progress("refining", 0, None)
        problem = Problem.of(echo, box, comm, lambda: progress("refining", next(steps), None))
        refined = Search(problem, [first.image, first.linear_image], axes).run(state, save)
        result = _with_refinement(result, refined, problem, scan, frame, axes)
        seconds["refine"] = time.perf_counter() - started - seconds["convexify"]
    return replace(result, **comm.bcast({"seconds": time.perf_counter() - started, "stage_seconds": seconds}))


def _saver(
    checkpoint: Checkpoint | None, state: dict[str, NDArray]
) -> Callable[[Mapping[str, NDArray]], None] | None:
    """Each stage replaces its own part of the state."""
    if checkpoint is None:
        return None

    def save(update: Mapping[str, NDArray]) -> None:
        state.update(update)
        checkpoint.save(state)

    return save


def _unrefined_note(first: Convexified) -> str:
    stopped = ""
    if first.reason is Reason.MAX_ITERATIONS:
        stopped = " Its minimisation ends after a few steps by design, since later ones blur it."
    elif not first.reason.converged:
        stopped = f" Its minimisation did not converge: {first.reason}."
    return (
        "This is the convexified image alone: it locates strong, shallow targets, "
        f"but its values are unreliable.{stopped}"
    )


def _with_refinement(
    result: Result, refined: Refined, problem: Problem, scan: Scan, frame: Frame, axes: list[NDArray]
) -> Result:
    fit, echo = refined.fit, problem.echo
    verdict, notes = judge(echo, fit, problem.box)
    contrast = np.zeros(result.c.shape)
    for part in fit.parts:
        contrast += part.image(axes, 0.7 * (axes[0][1] - axes[0][0]))
    if problem.effort.is_low():
        notes.append("The search stopped at its limit of work, so a better model may exist.")
    if refined.rivals:
        notes.append("A clearly different model fits the data about as well: see the alternatives.")
    return replace(
        result,
        c=1 + contrast[:, :, :: frame.side],
        verdict=verdict,
        misfit=misfit(echo, fit),
        targets=targets_of_parts(frame, fit.parts, refined.deviations),
        alternatives=tuple(
            Alternative(misfit=misfit(echo, rival), targets=targets_of_parts(frame, rival.parts, None))
            for rival in refined.rivals
        ),
        notes=tuple(notes),
        comparison=comparison(scan, frame, echo, fit),
        history={**result.history, "waveform fit": [chi2 / fit.residual.size for chi2 in fit.history]},
    )


def _versions() -> dict[str, Any]:
    return {
        "femconvex": femconvex.__version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
