"""Stage one from end to end: the system, its linear start, its minimisation and its images."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.basis import FrequencyBasis
from femconvex.convexify.minimise import gauss_newton
from femconvex.convexify.tao import Reason
from femconvex.fem.hermite_grid import HermiteGrid, Line
from femconvex.fem.parallel import on_every_rank
from femconvex.hooks import Progress, Saver
from femconvex.imaging.image import Convexified, Image
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.starts.descent import Watched, checked, descend
from femconvex.imaging.starts.logarithmic.cauchy_data import cauchy_lift
from femconvex.imaging.starts.logarithmic.coefficients import Coefficients
from femconvex.imaging.starts.logarithmic.forms import FormAssembly
from femconvex.imaging.starts.logarithmic.image import contrast_image
from femconvex.imaging.starts.logarithmic.kernel import TunedAssembly
from femconvex.imaging.starts.logarithmic.preconditioner import ModalPreconditioner
from femconvex.imaging.starts.logarithmic.system import PAPER_TUNING, STANDARD_DEPTH, FourierSystem, Tuning
from femconvex.limits import MAX_CELLS, require_at_most, require_memory
from femconvex.scan.plane.compression import AtNodes
from femconvex.scan.plane.grid import Scan
from femconvex.scan.region import Region

_CELL_SIZE = (0.2, 0.2, 0.15)
_BYTES_PER_CELL_AND_INDEX = 40_000
_STANDOFF = 0.2
# The image settles within these steps. Later ones fit the error of the truncated basis, and blur it.
_MAX_STEPS = 3
# The same work, for the other minimisers.
_EVALUATIONS, _STEPS_BETWEEN_SAVES = 40, 10
_MAX_CG_ITERATIONS, _MAX_START_ITERATIONS = 10, 30
_DECREASE_TOLERANCE = 1e-2
# CG is stopped early, and its short recurrence would blow rounding up to several per cent of the image,
# differently on each number of ranks. So every direction is kept conjugate to all the earlier ones.
_FULLY_CONJUGATE = {
    "tao_nls_ksp_type": "fcg",
    "tao_nls_ksp_fcg_truncation_type": "standard",
    "tao_nls_ksp_fcg_mmax": _MAX_START_ITERATIONS,
}


def build_system(
    scan: Scan,
    nodes: AtNodes,
    box: Region,
    settings: InversionSettings,
    comm: MPI.Comm,
    size: int | None = None,
) -> FourierSystem:
    """Mesh the box, and set up the functional with ``size`` basis functions. Collective."""
    top = max(0.0, box.lower[2] - _STANDOFF)
    full_depth = box.upper[2] - top
    # Unless told otherwise, leave out the far part: the weight has all but vanished there.
    depth = (
        full_depth if settings.paper else max(STANDARD_DEPTH, full_depth * (1.1 if settings.depth else 0.6))
    )
    corners = zip((*box.lower[:2], top), (*box.upper[:2], top + depth), _CELL_SIZE, strict=True)
    lines = tuple(Line(low, high, max(2, round((high - low) / step))) for low, high, step in corners)
    size = size or min(len(scan.k), 3 + round(5 * np.ptp(scan.k) / np.pi), 9)
    cells = float(np.prod([line.cells for line in lines], dtype=float))
    require_at_most(cells, MAX_CELLS, "cells in the mesh behind the aperture (check the units)")
    needed = _BYTES_PER_CELL_AND_INDEX * cells * size / comm.size
    on_every_rank(comm, lambda: require_memory(needed, f"a mesh of {cells:,.0f} cells"))

    tuning = PAPER_TUNING if settings.paper else Tuning()
    if settings.carleman is not None:
        tuning = replace(tuning, carleman=settings.carleman)
    grid, basis = HermiteGrid(lines, size, comm), FrequencyBasis(size, scan.k[0], scan.k[-1])
    return FourierSystem(
        grid,
        basis,
        Coefficients.of(basis, invert_s=not settings.paper),
        scan.illumination,
        tuning,
        cauchy_lift(scan, nodes, grid, basis),
        stretch=depth / (2.0 if settings.paper else STANDARD_DEPTH),
    )


def convexify(
    system: FourierSystem,
    settings: InversionSettings,
    axes: list[NDArray],
    progress: Progress,
    resumed: Mapping[str, NDArray],
    save: Saver,
) -> Convexified:
    """Minimise the functional, going on from a ``resumed`` state if it has one. Collective."""
    grid = system.grid
    history = resumed["convexify/history"].tolist() if "convexify/step" in resumed else []
    progress("convexifying", len(history), None)
    assembly = (FormAssembly if settings.assembly == "ufl" else TunedAssembly)(system)
    preconditioner = ModalPreconditioner(system)
    start, x = grid.new_vector(), grid.new_vector()

    def after_step() -> None:
        progress("convexifying", len(history), None)
        state = {
            "step": len(history) - 1,
            "history": history,
            "start": grid.gather(start),
            "iterate": grid.gather(x),
        }
        save({f"convexify/{name}": np.asarray(value) for name, value in state.items()})

    def record(value: float) -> None:
        history.append(value)
        if len(history) % _STEPS_BETWEEN_SAVES == 0:
            after_step()

    try:
        if history:
            grid.take(resumed["convexify/start"], start)
            grid.take(resumed["convexify/iterate"], x)
        else:
            _solve_linear_part(assembly, preconditioner, start)
            start.copy(x)
        objective, minimiser = Watched(assembly, preconditioner.apply), settings.minimiser or "gauss-newton"
        if minimiser == "gauss-newton":
            reason = _minimise(objective, x, history, after_step)
        else:
            left = max(_EVALUATIONS - len(history), 1)
            reason = descend(objective, x, minimiser, evaluations=left, least_fall=0.0, on_step=record)
        image = contrast_image(system, x, axes)
    finally:
        for each in (start, x, preconditioner):
            each.destroy()
    used = {
        **asdict(system.tuning),
        "method": "logarithmic",
        "minimiser": minimiser,
        "basis_size": system.basis.size,
        "cells": [line.cells for line in grid.lines],
        "convexification_stopped": str(reason),
    }
    values = np.maximum(image.real, 0) if settings.paper else abs(image)
    return Convexified(Image(axes, values + 0j), history, used, _note(reason))


def _note(reason: Reason) -> str:
    stopped = ""
    if reason is Reason.MAX_ITERATIONS:
        stopped = " Its minimisation ends after a few steps by design, since later ones blur it."
    elif not reason.converged:
        stopped = f" Its minimisation did not converge: {reason}."
    return (
        "This is the convexified image alone: it locates strong, shallow targets, "
        f"but its values are unreliable.{stopped}"
    )


def _solve_linear_part(
    assembly: TunedAssembly | FormAssembly, preconditioner: ModalPreconditioner, x: PETSc.Vec
) -> None:
    """Quasi-reversibility: without the quadratic term, one Newton step minimises the functional."""
    assembly.nonlinear = False
    run = gauss_newton(
        Watched(assembly, preconditioner.apply),
        x,
        max_iterations=1,
        decrease_tolerance=0.0,
        cg_tolerance=1e-3,
        max_cg_iterations=_MAX_START_ITERATIONS,
        petsc_options=_FULLY_CONJUGATE,
    )
    assembly.nonlinear = True
    checked(run)


def _minimise(
    objective: Watched, x: PETSc.Vec, history: list[float], after_step: Callable[[], None]
) -> Reason:
    """Gauss–Newton steps, which extend ``history``. Each depends on x alone, so a run can be resumed."""

    def record(step: int, point: PETSc.Vec) -> None:
        history.extend(objective.values[-1:] if history else (objective.values[0], objective.values[-1]))
        after_step()

    if len(history) > 1 and history[-2] - history[-1] <= _DECREASE_TOLERANCE * history[-2]:
        return Reason.SMALL_DECREASE
    if len(history) > _MAX_STEPS:
        return Reason.MAX_ITERATIONS
    run = gauss_newton(
        objective,
        x,
        max_iterations=_MAX_STEPS - max(len(history) - 1, 0),
        decrease_tolerance=_DECREASE_TOLERANCE,
        cg_tolerance=0.1,
        max_cg_iterations=_MAX_CG_ITERATIONS,
        on_iteration=record,
        petsc_options=_FULLY_CONJUGATE,
    )
    if not history:
        history.append(objective.values[0])
    return checked(run).reason
