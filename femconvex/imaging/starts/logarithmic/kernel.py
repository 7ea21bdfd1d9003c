"""The functional of ``forms``, by batched matrix products with the tabulated basis.

Cells go in blocks that fit the cache. Within a block, an array is (..., points or dofs, cells) and
complex, so that a real matrix acts on its interleaved parts in one product.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.fem.hermite_grid import gauss_rule
from femconvex.imaging.starts.logarithmic.system import FourierSystem

_BLOCK_CELLS = 16


def _times(matrix: NDArray, array: NDArray) -> NDArray:
    """A real matrix times a complex array."""
    return (matrix @ array.view(float)).view(complex)


@dataclass
class _Block:
    dofs: NDArray  # (64, cells)
    weight: NDArray  # The Carleman weight times the quadrature's: (points,)
    ray: NDArray  # Twice the unit vectors: (3, 1, points)
    curvature: NDArray  # (points,)
    base: NDArray | None = None  # 2∇v where the Hessian is taken: (3, probes, points)


@dataclass
class _Face:
    dofs: NDArray
    matrix: NDArray
    is_gamma: bool


class TunedAssembly:
    """The same methods as ``FormAssembly``, with the same values. All are collective."""

    def __init__(self, system: FourierSystem) -> None:
        self.nonlinear = True
        self._system, grid = system, system.grid
        points, weights = gauss_rule()
        volumes = np.einsum("i,j,k->ijk", weights, weights, weights).reshape(-1, 1) * grid.steps.prod()
        values, gradient, hessian = grid.tabulate(points, points, points)
        derivatives = np.concatenate([values[None], gradient, hessian.reshape(9, 64, 64)])
        self._regulariser = system.tuning.regularization * np.tensordot(
            volumes * derivatives, derivatives, ((0, 1),) * 2
        )
        self._table = np.concatenate([gradient, np.trace(hessian)[None]])[:, None]
        self._table_transposed = self._table.swapaxes(2, 3).copy()

        self._blocks = []
        for start in range(0, grid.dofs.shape[1], _BLOCK_CELLS):
            cells = slice(start, start + _BLOCK_CELLS)
            where = grid.points((points,) * 3, cells)
            ray, curvature = system.illumination.rays(where.reshape(3, -1))
            weight = (volumes * np.exp(system.weight_exponent(where[2]))).ravel()
            # Complex copies spare NumPy a conversion in every product.
            geometry = (a.astype(complex) for a in (weight, 2 * ray[:, None], curvature))
            self._blocks.append(_Block(grid.dofs[:, cells].astype(np.intp), *geometry))
        self._faces = list(self._penalised_faces())
        rows = np.concatenate([np.zeros(0, int), *(part.dofs.ravel() for part in self._parts())])
        shape = (grid.dof_index.shape[1], len(rows))
        self._add_to_dofs = scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape)
        self._contributions = np.empty((len(rows), grid.components), complex)

        # (∇v)² is a polynomial of degree 2N - 2 times exp(2k), so its values at 2N - 1 probes fix the
        # quadratic term exactly. That takes 2N - 1 products a point in place of N².
        a = system.coefficients.a
        self._probes = system.basis(system.basis.quadrature(2 * grid.components - 1)[0])
        squares = np.einsum("qi,qj->ijq", self._probes, self._probes).reshape(-1, len(self._probes))
        from_probes = np.linalg.lstsq(squares, (a + a.swapaxes(1, 2)).reshape(len(a), -1).T / 2)[0].T
        self._mix = np.hstack([system.coefficients.s, system.coefficients.b, from_probes])

    def _parts(self) -> list[_Block | _Face]:
        return [*self._blocks, *self._faces]

    def _penalised_faces(self) -> Iterator[_Face]:
        grid, tuning = self._system.grid, self._system.tuning
        points, weights = gauss_rule()
        for axis in range(3):
            areas = np.outer(weights, weights).reshape(-1, 1) * np.delete(grid.steps, axis).prod()
            for end in (0, 1):
                values, gradient, _ = grid.tabulate(
                    *(np.array([end]) if a == axis else points for a in range(3))
                )
                penalty = tuning.on_sides if axis < 2 else (tuning.on_values, tuning.on_back)[end]
                matrix = penalty * values.T @ (areas * values)
                if is_gamma := (axis, end) == (2, 0):
                    matrix += tuning.on_flux * gradient[2].T @ (areas * gradient[2])
                cells = grid.cell_index[axis] == end * (grid.lines[axis].cells - 1)
                if matrix.any() and cells.any():
                    yield _Face(np.ascontiguousarray(grid.dofs[:, cells]), matrix, is_gamma)

    def _derivatives(self, local: NDArray) -> NDArray:
        """The gradient and the Laplacian: (4, components, points)."""
        return _times(self._table, local).reshape(4, len(local), -1)

    def _at_probes(self, fields: NDArray) -> NDArray:
        return _times(self._probes, fields[:3])

    def _equations(self, block: _Block, fields: NDArray, factors: tuple[NDArray, NDArray] | None) -> NDArray:
        """The linear terms of ``fields``, plus the quadratic term of two gradients at the probes."""
        n = fields.shape[1]
        terms = np.empty((2 * n if factors is None else self._mix.shape[1], fields.shape[2]), complex)
        along_ray = _dot(block.ray, fields, terms[n : 2 * n])
        np.subtract(fields[3], block.curvature * along_ray, out=terms[:n])
        along_ray *= 1j
        if factors is not None:
            _dot(*factors, terms[2 * n :])
        return _times(self._mix[:, : len(terms)], terms)

    def _residual(self, block: _Block, fields: NDArray) -> tuple[NDArray, NDArray | None]:
        if not self.nonlinear:
            return self._equations(block, fields, None), None
        probed = self._at_probes(fields)
        return self._equations(block, fields, (probed, probed)), 2 * probed

    def _linearised_residual(self, block: _Block, fields: NDArray) -> tuple[NDArray, NDArray | None]:
        factors = None if block.base is None else (block.base, self._at_probes(fields))
        return self._equations(block, fields, factors), block.base

    def _transposed(self, block: _Block, weighted: NDArray, base: NDArray | None) -> NDArray:
        """The transposed Jacobian at ``base``, with no conjugation, applied to ``weighted``."""
        n = len(weighted)
        terms = _times(self._mix[:, : 2 * n if base is None else None].T, weighted)
        fields = np.empty((4, *weighted.shape), complex)
        fields[3] = terms[:n]
        along_ray = terms[n : 2 * n]
        along_ray *= 1j
        along_ray -= block.curvature * terms[:n]
        np.multiply(block.ray, along_ray, out=fields[:3])
        if base is not None:
            fields[:3] += _times(self._probes.T, base * terms[2 * n :])
        return _times(self._table_transposed, fields.reshape(4, n, 64, -1)).sum(axis=0)

    def _sweep(
        self,
        x: PETSc.Vec,
        residual_of: Callable[[_Block, NDArray], tuple[NDArray, NDArray | None]],
        lift: NDArray | float,
        out: PETSc.Vec,
    ) -> float:
        """This rank's part of a sum of squares. Its derivative goes into ``out``."""
        coefficients = self._system.grid.with_ghosts(x)
        value, start = 0.0, 0
        for part in self._parts():
            if isinstance(part, _Face):
                local = (coefficients - lift if part.is_gamma else coefficients).take(part.dofs, axis=1)
                derivative = _times(part.matrix, local)
                value += np.vdot(local, derivative).real
            else:
                local = coefficients.take(part.dofs, axis=1)
                derivative = _times(self._regulariser, local)
                residual, base = residual_of(part, self._derivatives(local))
                weighted = part.weight * residual
                value += np.vdot(local, derivative).real + np.vdot(residual, weighted).real
                derivative += self._transposed(part, weighted.conj(), base).conj()
            self._contributions[start : start + part.dofs.size] = derivative.reshape(len(local), -1).T
            start += part.dofs.size
        self._system.grid.sum_over_ranks(2 * (self._add_to_dofs @ self._contributions.view(float)), out)
        return value

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        return self._system.grid.comm.allreduce(
            float(self._sweep(x, self._residual, self._system.lift, gradient))
        )

    def linearise(self, x: PETSc.Vec) -> None:
        coefficients = self._system.grid.with_ghosts(x)
        for block in self._blocks:
            block.base = None
            if self.nonlinear:
                block.base = self._at_probes(self._derivatives(2 * coefficients.take(block.dofs, axis=1)))

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        self._sweep(direction, self._linearised_residual, 0.0, out)


def _dot(left: NDArray, right: NDArray, out: NDArray) -> NDArray:
    np.multiply(left[0], right[0], out=out)
    out += left[1] * right[1]
    out += left[2] * right[2]
    return out
