"""Fast diagonalisation: the linear system for a wave along z splits into one band matrix per lateral mode."""

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.fem.hermite_grid import Line
from femconvex.fem.parallel import share
from femconvex.imaging.starts.logarithmic.system import FourierSystem

# Rays fan out sideways, which couples the modes. This share of that term stays on the diagonal.
_OBLIQUITY = 0.1
# In a narrow band, or with many basis functions, s⁻¹ is so large that rounding makes the matrices
# indefinite. Their diagonal grows by this share.
_ROUNDING = 1e-13


class ModalPreconditioner:
    """An approximate inverse of the Gauss–Newton Hessian. No rank holds a whole vector.

    A vector moves from the mesh's ranks to planes (one for each z function and basis index), is
    transformed across each plane, moves to lateral modes, is solved there, and goes back.
    """

    def __init__(self, system: FourierSystem) -> None:
        grid = system.grid
        nx, ny, nz = (line.size for line in grid.lines)
        depth = nz * grid.components
        planes, modes = share(depth, grid.comm), share(nx * ny, grid.comm)
        self._x_modes, along_x = _lateral_modes(grid.lines[0], system.tuning.on_sides)
        y_modes, along_y = _lateral_modes(grid.lines[1], system.tuning.on_sides)
        self._y_modes = np.kron(y_modes, np.eye(2))
        self._factor = _factorise(
            system, along_x[:, np.array(modes, int) // ny], along_y[:, np.array(modes, int) % ny]
        )

        self._planes = PETSc.Vec().createMPI((2 * len(planes) * nx * ny, None), comm=grid.comm)
        self._modes = PETSc.Vec().createMPI((2 * len(modes) * depth, None), comm=grid.comm)
        i, j, level = grid.dof_index[:, : grid.owned, None]
        template = grid.new_vector()
        from_mesh = ((level * grid.components + np.arange(grid.components)) * nx + i) * ny + j
        self._to_mesh = _fetch(self._planes, from_mesh, template)
        self._to_modes = _fetch(
            self._planes, np.array(modes, int)[:, None] + nx * ny * np.arange(depth), self._modes
        )
        template.destroy()

    def apply(self, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        """Collective."""
        self._to_mesh.scatter(residual, self._planes, mode=PETSc.ScatterMode.REVERSE)
        self._transform(self._x_modes.T, self._y_modes)
        self._to_modes.scatter(self._planes, self._modes)
        if self._factor.size:
            values = self._modes.array.view(complex)
            values[:] = scipy.linalg.cho_solve_banded((self._factor, True), values, check_finite=False)
        self._to_modes.scatter(self._modes, self._planes, mode=PETSc.ScatterMode.REVERSE)
        self._transform(self._x_modes, self._y_modes.T)
        self._to_mesh.scatter(self._planes, out)

    def _transform(self, left: NDArray, right: NDArray) -> None:
        planes = self._planes.array.reshape(-1, len(left), len(right))
        planes[:] = left @ (planes.reshape(-1, len(right)) @ right).reshape(planes.shape)

    def destroy(self) -> None:
        for each in (self._to_mesh, self._to_modes, self._planes, self._modes):
            each.destroy()


def _fetch(source: PETSc.Vec, complex_entries: NDArray, target: PETSc.Vec) -> PETSc.Scatter:
    """A scatter that fills this rank's part of ``target`` with those entries of ``source``."""
    entries = PETSc.IS().createBlock(2, complex_entries.ravel().astype(PETSc.IntType), comm=source.comm)
    scatter = PETSc.Scatter().create(source, entries, target, None)
    entries.destroy()
    return scatter


def _lateral_modes(line: Line, on_sides: float) -> tuple[NDArray, NDArray]:
    """Eigenfunctions of -d²/dx², and their squared slopes, squared curvatures and end penalties."""
    ends = line.basis(np.array([line.lower, line.upper]))
    penalty = on_sides * ends.T @ ends
    vectors = scipy.linalg.eigh(line.gram(1) + 0.1 * penalty, line.gram(0))[1]
    slope, bend, held = (
        np.diag(vectors.T @ matrix @ vectors) for matrix in (line.gram(1), line.gram(2), penalty)
    )
    return vectors, np.array([slope, np.maximum(bend, slope**2), held])


def _kron(along_z: NDArray, over_indices: NDArray) -> scipy.sparse.sparray:
    return scipy.sparse.kron(scipy.sparse.coo_array(along_z), over_indices)


def _factorise(system: FourierSystem, along_x: NDArray, along_y: NDArray) -> NDArray:
    """The Cholesky factor of all this rank's modes, as one lower band matrix."""
    line, tuning, n = system.grid.lines[2], system.tuning, system.grid.components
    s, b = system.coefficients.s, system.coefficients.b
    z, weights = line.quadrature()
    weights = scipy.sparse.diags_array(np.repeat(weights * np.exp(system.weight_exponent(z)), n))
    ray, curvature = system.illumination.rays(np.array([0 * z, 0 * z, z]))
    value, slope, bend = (line.basis(z, derivative) for derivative in range(3))
    along_ray = ray[2][:, None] * slope
    axial = _kron(bend - 2 * curvature[:, None] * along_ray, s) + 2j * _kron(along_ray, b)
    lateral, oblique = _kron(value, s), _kron(value, b)
    cross = axial.conj().T @ weights @ lateral

    mass, stiffness, epsilon = line.gram(0), line.gram(1), tuning.regularization
    ends = [
        (tuning.on_values, line.lower, 0),
        (tuning.on_flux, line.lower, 1),
        (tuning.on_back, line.upper, 0),
    ]
    penalties = sum(weight * np.outer(*[line.basis(end, derivative)] * 2) for weight, end, derivative in ends)
    identity = np.eye(n)
    obliquity = _OBLIQUITY + 2 * float(1 - ray[2, 0] ** 2)
    terms = [
        axial.conj().T @ weights @ axial
        + _kron(penalties + epsilon * (mass + stiffness + line.gram(2)), identity),
        obliquity * oblique.T @ weights @ oblique
        - cross
        - cross.conj().T
        + _kron(epsilon * (mass + 2 * stiffness), identity),
        lateral.T @ weights @ lateral + _kron(epsilon * mass, identity),
        _kron(mass, identity),
    ]
    width = min(4, line.size) * n
    bands = np.array([[np.pad(term.diagonal(-row), (0, row)) for row in range(width)] for term in terms])
    sums = along_x + along_y
    factors = np.array([np.ones(sums.shape[1]), sums[0], sums[1] + 2 * along_x[0] * along_y[0], sums[2]])
    matrix = 2 * np.einsum("tm,trz->mzr", factors, bands, optimize=True).reshape(-1, width).T
    matrix[0] *= 1 + _ROUNDING
    return scipy.linalg.cholesky_banded(matrix, lower=True, check_finite=False) if matrix.size else matrix
