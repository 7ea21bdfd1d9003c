"""The dielectric constant that a solution V implies."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.fem.tensor import along_axes
from femconvex.imaging.starts.logarithmic.system import FourierSystem

_SPACING = 0.05
# The boundary penalties leave artefacts this close to Γ and to the sides.
_RIM = (0.15, 0.15, 0.1)
_CELLS_AT_ONCE = 64


def contrast_image(system: FourierSystem, x: PETSc.Vec, axes: list[NDArray]) -> NDArray:
    """The complex mean over k of c - 1 = -(Δv + k²(∇v)² + 2∇v·∇u₀/u₀) on a grid. Collective."""
    grid = system.grid
    counts = np.maximum(np.round(grid.steps / _SPACING).astype(int), 1)
    reference = tuple((np.arange(n) + 0.5) / n for n in counts)
    _, gradient, hessian = grid.tabulate(*reference)
    table = np.concatenate([gradient, np.trace(hessian)[None]])[:, None]
    k, weights = system.basis.quadrature(2 * grid.components + 4)
    psi, weights = system.basis(k), weights / weights.sum()
    mean, first_moment, second_moment = weights @ psi, (weights * k) @ psi, (psi.T * weights * k**2) @ psi

    coefficients = grid.with_ghosts(x)
    # Each rank samples only the box around its own cells.
    first = grid.cell_index.min(axis=1) if grid.cell_index.size else np.zeros(3, int)
    extent = grid.cell_index.max(axis=1, initial=0) + 1 - first
    samples = np.zeros(np.column_stack([extent, counts]).ravel(), complex)
    for start in range(0, grid.dofs.shape[1], _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        fields = (table @ coefficients.take(grid.dofs[:, cells], axis=1).view(float)).view(complex)
        ray, curvature = system.illumination.rays(grid.points(reference, cells))
        along_ray = (ray[:, None] * fields[:3]).sum(axis=0)
        total = np.tensordot(mean, fields[3] - 2 * curvature * along_ray, 1)
        total += 2j * np.tensordot(first_moment, along_ray, 1)
        total += np.einsum("dipc,ij,djpc->pc", fields[:3], second_moment, fields[:3], optimize=True)
        i, j, level = grid.cell_index[:, cells] - first[:, None]
        samples[i, :, j, :, level, :] = -total.T.reshape(-1, *counts)

    onto_axes = []
    for number, (line, count, axis) in enumerate(zip(grid.lines, counts, axes, strict=True)):
        rim = min(_RIM[number], (line.upper - line.lower) / 6)
        inside = (axis > line.lower + rim) & (axis < line.upper - (rim if number < 2 else 0))
        place = ((axis - line.lower) / line.step - first[number]) * count - 0.5
        hats = np.maximum(1 - abs(place[:, None] - np.arange(extent[number] * count)), 0)
        onto_axes.append(hats * inside[:, None])
    image = along_axes(onto_axes, samples.reshape(extent * counts))
    grid.comm.Allreduce(MPI.IN_PLACE, image)
    return image
