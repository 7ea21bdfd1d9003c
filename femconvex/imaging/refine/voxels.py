"""Free voxels under total variation: a medium of any shape, that may vary smoothly."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.tao import Iteration, Reason, run_tao
from femconvex.fem.tensor import along_axes
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.part import Part, Pullback
from femconvex.imaging.refine.problem import Problem
from femconvex.waves.lattice import Lattice

logger = logging.getLogger(__name__)

# Total variation may cost this share of the echo's energy, and at least this much χ².
_VARIATION_SHARE, _LEAST_VARIATION = 3e-4, 100.0
_MOST_CONTRAST = 30.0
# Total variation ties neighbours together: about this many voxels make one parameter.
_VOXELS_A_PARAMETER = 8


@dataclass(frozen=True, eq=False, repr=False)
class Medium(Part):
    """The parameters are c - 1 at the nodes of ``lattice``. A Gauss–Newton fit leaves them alone."""

    lattice: Lattice

    model = "voxels"

    @classmethod
    def of(cls, lattice: Lattice, values: NDArray) -> "Medium":
        return cls(values.ravel(), np.zeros(lattice.size, bool), lattice)

    @property
    def values(self) -> NDArray:
        return self.parameters.reshape(self.lattice.shape)

    @property
    def peak(self) -> float:
        return float(self.parameters.max())

    def log_peak_weights(self) -> NDArray:
        return np.zeros(self.lattice.size)

    def bounds(self) -> tuple[NDArray, NDArray]:
        inside = np.argwhere(self.values >= 0.1 * self.peak)
        h = self.lattice.spacing
        return self.lattice.lower + h * (inside.min(axis=0) - 0.5), self.lattice.lower + h * (
            inside.max(axis=0) + 0.5
        )

    def image(self, axes: list[NDArray], blur: float = 0.0) -> NDArray:
        return resample(self.values, self.lattice.axes(), axes)

    def pullback(self, patch: Lattice) -> Pullback:
        return lambda rows: rows[:, :0]

    def prior(self) -> tuple[NDArray, NDArray]:
        return np.zeros((0, 0)), np.zeros(0)

    def step_sizes(self) -> NDArray:
        return np.zeros(0)


def resample(image: NDArray, old: list[NDArray], new: list[NDArray]) -> NDArray:
    """Linear interpolation from one even grid to any other, and zero outside."""
    hats = [np.maximum(1 - abs(b[:, None] - a) / (a[1] - a[0]), 0) for a, b in zip(old, new, strict=True)]
    return along_axes(hats, image)


def total_variation(values: NDArray, rounding: float) -> tuple[float, NDArray]:
    """Σ |∇values|, with zeros outside and the corner of |·| rounded, and its gradient."""
    padded = np.pad(values, 1)
    differences = [np.roll(padded, -1, axis) - padded for axis in range(3)]
    length = np.sqrt(sum(d * d for d in differences) + rounding**2)
    gradient = sum(np.roll(d / length, 1, axis) - d / length for axis, d in enumerate(differences))
    return float((length - rounding).sum()), np.asarray(gradient)[1:-1, 1:-1, 1:-1]


def fit_voxels(
    problem: Problem, lattice: Lattice, starts: Sequence[NDArray], fixed: Sequence[Part], steps: int
) -> Fit:
    """Bounded L-BFGS from the best of ``starts``. The voxels come last, after ``fixed``. Collective."""
    patches = problem.patches(fixed, lattice.spacing)
    waveform = problem.waveform([*patches, lattice], tolerance=1e-3)
    others = [part.contrast(patch) for part, patch in zip(fixed, patches, strict=True)]
    misfits = [waveform.misfit([*others, start]) for start in starts]
    start, history = starts[int(np.argmin(misfits))], [min(misfits)]

    waveform.misfit([*others, start])
    signal = float(np.linalg.norm(waveform.echoes[-1] + waveform.residual) ** 2)
    peak = float(start.max()) or 1.0
    # Of a ball of radius 0.25 at the start's value, if the start is smaller.
    variation = max(total_variation(start, 0.02 * peak)[0], peak * np.pi / 4 / lattice.spacing**2)
    weight = max(_VARIATION_SHARE * signal, _LEAST_VARIATION) / variation
    # Deep voxels echo less. Scaling them up evens out the curvature that L-BFGS has to learn.
    scale = peak * np.broadcast_to(np.sqrt(lattice.axes()[2] / 0.3), lattice.shape)
    chi2 = history[0]

    def value_and_gradient(x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        nonlocal chi2
        values = scale * x.array_r.reshape(lattice.shape)
        chi2 = waveform.misfit([*others, values])
        roughness, by_roughness = total_variation(values, 0.02 * peak)
        gradient.array[:] = (scale * (waveform.gradient()[-1] + weight * by_roughness)).ravel() / signal
        return (chi2 + weight * roughness) / signal

    def after_step(number: int, x: PETSc.Vec) -> None:
        history.append(chi2)
        problem.tick()

    def stop(run: Sequence[Iteration]) -> Reason | None:
        if problem.effort.is_gone():
            return Reason.MAX_ITERATIONS
        excess = max(run[-1].value - problem.echo.data.size / signal, 0)
        return (
            Reason.SMALL_DECREASE
            if len(run) > 10 and run[-11].value - run[-1].value < 0.05 * excess + 3 / signal
            else None
        )

    arrays = (start / scale, 0 * scale, _MOST_CONTRAST / scale)
    x, lower, upper = (PETSc.Vec().createWithArray(a.ravel(), comm=MPI.COMM_SELF) for a in arrays)
    try:
        run_tao(
            "blmvm",
            value_and_gradient,
            x,
            max_iterations=steps,
            configure=lambda tao: tao.setVariableBounds((lower, upper)),
            stop=stop,
            on_iteration=after_step,
            petsc_options={
                "tao_blmvm_mat_lmvm_hist_size": 15,
                "tao_blmvm_mat_lmvm_scale_type": "scalar",
                "tao_ls_max_funcs": 8,
            },
        )
        medium = Medium.of(lattice, scale * x.array_r.reshape(lattice.shape))
    finally:
        for vector in (x, lower, upper):
            vector.destroy()
    chi2 = waveform.misfit([*others, medium.values])
    logger.debug(
        "voxels %s: excess %.0f after %d steps, peak %.2f",
        lattice.shape,
        chi2 - problem.echo.data.size,
        len(history),
        medium.peak,
    )
    complexity = np.sum(medium.values > 0.1 * medium.peak) / _VOXELS_A_PARAMETER + sum(
        part.free.sum() for part in fixed
    )
    return Fit(
        (*fixed, medium),
        chi2,
        waveform.residual,
        waveform.echoes,
        waveform.gain,
        float(complexity),
        waveform.solved,
        tuple(history),
    )
