"""The paper's equation for each source, as a ``CoefficientProblem``, and its minimisation from no guess.

Δv + ∇v·∇v + 2 ∇log u₀·∇v + k²m = 0,   with v = log(u/u₀), and m = c - 1 the same for every source.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from femconvex.convexify.coefficient.experiments import Experiment, Penalties, SharedCoefficient
from femconvex.convexify.coefficient.problem import CoefficientProblem
from femconvex.convexify.minimise import gauss_newton
from femconvex.convexify.tao import Reason
from femconvex.fem.boxes import box_mesh
from femconvex.fem.parallel import on_every_rank, share
from femconvex.fem.points import locate
from femconvex.hooks import Progress, Saver
from femconvex.imaging.image import Convexified
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.starts.descent import checked, descend
from femconvex.imaging.starts.transmission.backpropagation import backpropagated
from femconvex.imaging.starts.transmission.cauchy_data import CauchyData, Rim, cauchy_data
from femconvex.models.image import Image
from femconvex.scan.experiments import Experiments
from femconvex.scan.hull import Hull, rays, views_of
from femconvex.scan.region import grid_points
from femconvex.scan.sampling import evenly

# isort: split
import dolfinx
import ufl

# By dimension: the cells across the hull, however many wavelengths that is, and the experiments used.
_CELLS, _MOST_EXPERIMENTS = {2: 16, 3: 6}, {2: 48, 3: 24}
_MOST_WAVENUMBERS = 3
_CARLEMAN = 0.5
# The weights of the data and of the penalties, against that of the equation, for a hull of width 2.
_ON_DATA, _ON_V, _ON_C, _ON_LOSS = 3.0, 1e-5, 1e-5, 1e-4
_MOST_STEPS, _DECREASE_TOLERANCE = 15, 0.01
_EVALUATIONS = 60
# Samples of the image along a cell.
_SPLIT = {2: 8, 3: 6}


class LogarithmicSystem:
    """The functional, with the experiments shared over the ranks. All methods are collective."""

    def __init__(self, experiments: Experiments, hull: Hull, carleman: float | None, comm: MPI.Comm) -> None:
        self._hull, self._comm, d = hull, comm, experiments.dimension
        self.carleman = _CARLEMAN if carleman is None else carleman
        self._box, rim = hull.bounds() + np.c_[[-0.005, 0.005]] * hull.width, Rim.of(hull)
        size = self._box[1] - self._box[0]
        self.cells = np.maximum(np.round(size / max(size.prod() ** (1 / d) / _CELLS[d], 1.0)), 2).astype(int)
        mesh = box_mesh(self._box[0], self._box[1], self.cells.tolist(), MPI.COMM_SELF)
        self._constants = [dolfinx.fem.Constant(mesh, each) for each in (1.0, 1.0, np.ones(d))]
        problem = CoefficientProblem(mesh, self._G, interval=(0, 1), complex_valued=True, complex_c=True)
        data = on_every_rank(comm, lambda: _own_data(experiments, hull, rim, comm))

        def readings(space: dolfinx.fem.FunctionSpace) -> sparse.csr_array:
            found = locate(mesh, rim.points, "the rim")
            return sparse.vstack([found.trace(space), found.trace(space, rim.outward) / (2 * np.pi)], "csr")

        half, k = hull.width / 2, 2 * np.pi
        area = np.pi * hull.width ** (d - 1) / len(rim.points)
        own = [self._experiment(each, _ON_DATA * area / half) for each in data]
        penalties = Penalties(_ON_V, (_ON_C * (k * half) ** 2, _ON_LOSS * (k * half) ** 2))
        self.functional = SharedCoefficient(problem, own, readings, self._inside, penalties, comm)

    def _G(self, x: Any, t: Any, v: Any, grad_v: Any, c: Any) -> Any:
        """Here c stands for the contrast. The constants give each t its wavenumber and its source."""
        k, is_point, place = self._constants
        offset, spread = x - place, (x.ufl_shape[0] - 1) / 2
        curvature = is_point / ufl.sqrt(ufl.dot(offset, offset) + 1e-6)
        along_ray = ufl.dot(curvature * offset + (1 - is_point) * place, grad_v)
        return -(k**2) * c - ufl.dot(grad_v, grad_v) - 2 * (1j * k - spread * curvature) * along_ray

    def _inside(self, points: NDArray) -> NDArray:
        return self._hull.depth(points) > -0.02 * self._hull.width

    def _experiment(self, data: CauchyData, on_data: float) -> Experiment:
        hull, source = self._hull, data.source

        def select() -> None:
            for constant, value in zip(
                self._constants, (data.k, not source.plane_waves, source.places[0]), strict=True
            ):
                constant.value = value

        def weight(points: NDArray) -> NDArray:
            depth = (points - hull.middle) @ rays(source, hull.middle[None])[0] / (hull.width / 2)
            return np.exp(-2 * self.carleman * depth) / data.k**2

        values = np.nan_to_num(np.r_[data.values, data.flux / (2 * np.pi)])
        return Experiment(select, weight, values, on_data * np.tile(data.trust**2, 2))

    def linear(self) -> PETSc.Vec:
        """One whole Gauss–Newton step from v = 0, which is Rytov's approximation."""
        x, gradient = self.functional.vector(), self.functional.vector()
        self.functional.value_and_gradient(x, gradient)
        self.functional.linearise(x)
        self.functional.precondition(gradient, x)
        gradient.destroy()
        x.scale(-1)
        return x

    def minimise(self, x: PETSc.Vec, minimiser: str, on_step: Callable[[float], None]) -> Reason:
        if minimiser != "gauss-newton":
            gradient = x.duplicate()
            self.functional.value_and_gradient(x, gradient)
            self.functional.linearise(x)
            gradient.destroy()
            return descend(
                self.functional, x, minimiser, evaluations=_EVALUATIONS, least_fall=0.0, on_step=on_step
            )
        run = gauss_newton(
            self.functional,
            x,
            max_iterations=_MOST_STEPS,
            decrease_tolerance=_DECREASE_TOLERANCE,
            cg_tolerance=1e-6,
            max_cg_iterations=1,
            on_iteration=lambda step, point: on_step(self.functional.value),
            petsc_options={"tao_nls_ksp_type": "preonly", "tao_nls_ksp_norm_type": "none"},
        )
        return checked(run).reason

    def image(self, x: PETSc.Vec) -> Image:
        """Of the contrast, which is 0 outside the hull."""
        counts, space = self.cells * _SPLIT[len(self.cells)], self.functional.space
        axes = [a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(*self._box, counts, strict=True)]
        points, values = grid_points(axes), np.zeros(counts.prod(), complex)
        inside = self._hull.depth(points) > 0
        values[inside] = locate(space.mesh, points[inside], "the image").trace(space) @ self.functional.c(x)
        return Image(axes, values.reshape(counts))


def _own_data(experiments: Experiments, hull: Hull, rim: Rim, comm: MPI.Comm) -> list[CauchyData]:
    soundings = [experiments.soundings[n] for n in evenly(len(experiments.k), _MOST_WAVENUMBERS)]
    most, data = _MOST_EXPERIMENTS[experiments.dimension] // len(soundings), list[CauchyData]()
    for sounding in soundings:
        views = sounding.with_sources(views_of(sounding))
        views = replace(experiments, soundings=[views]).thinned(1, most).soundings[0]
        if len(mine := np.array(share(len(views.sources), comm))):
            data += cauchy_data(views.with_sources(mine).without_idle_receivers(), hull, rim)
    return data


def convexify(
    experiments: Experiments,
    hull: Hull,
    settings: InversionSettings,
    comm: MPI.Comm,
    progress: Progress,
    resumed: Mapping[str, NDArray],
    save: Saver,
) -> Convexified:
    """Collective. It takes few steps, so a checkpoint keeps only its outcome."""
    if "transmission/image" not in resumed:
        image, history, used = _run(experiments, hull, settings, comm, progress)
        state = {"image": image.values, "history": history, "settings": json.dumps(used)}
        state |= {f"axis{number}": axis for number, axis in enumerate(image.axes)}
        save(resumed := {f"transmission/{name}": np.asarray(value) for name, value in state.items()})
    axes = [resumed[f"transmission/axis{number}"] for number in range(experiments.dimension)]
    return Convexified(
        Image(axes, resumed["transmission/image"]),
        resumed["transmission/history"].tolist(),
        json.loads(str(resumed["transmission/settings"])),
        "This is the linear image of Rytov's approximation, which leaves out the bending of the waves."
        if settings.method == "linear"
        else "This is the convexified image alone. It shows the medium as smoothly as its mesh allows.",
    )


def _run(
    experiments: Experiments, hull: Hull, settings: InversionSettings, comm: MPI.Comm, progress: Progress
) -> tuple[Image, list[float], dict[str, Any]]:
    history, linear = list[float](), settings.method == "linear"
    report = partial(progress, "convexifying")
    report(0, None)
    if linear and (image := backpropagated(experiments, hull, comm)):
        return image, history, {"method": "linear"}
    system = LogarithmicSystem(experiments, hull, settings.carleman, comm)

    def record(value: float) -> None:
        history.append(value)
        report(len(history), None)

    used: dict[str, Any] = {"method": "linear" if linear else "logarithmic", "carleman": system.carleman}
    used |= {"assembly": "ufl", "cells": system.cells.tolist()}
    x = system.linear() if linear else system.functional.vector()
    try:
        if not linear:
            used["minimiser"] = settings.minimiser or "gauss-newton"
            used["convexification_stopped"] = str(system.minimise(x, used["minimiser"], record))
        return system.image(x), history, used
    finally:
        x.destroy()
