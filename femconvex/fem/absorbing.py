"""Outgoing waves on a box of Hermite cubics, inside an absorbing layer.

With two Gauss points a cell and direction, a ↦ (Δ + k²)a at those points is one to one: that is spline
collocation. The operator is a sum over the axes, so an eigendecomposition along each inverts it.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.fem.hermite_grid import Line
from femconvex.fem.tensor import along_last_axes

# The error of a wave is 0.2 % with these cells, and 2.6 % with one fewer.
_LAYER_CELLS = 4
# Three times the stretch of the coordinate across the layer, in radians of the wave.
_ABSORPTION = 4.5 + 9j


def gauss_points(line: Line) -> NDArray:
    offsets = (1 + np.array([-1, 1]) / 3**0.5) / 2
    return line.lower + line.step * (np.arange(line.cells)[:, None] + offsets).ravel()


class AbsorbingLine:
    """The modes of d²/dx² on a line, with the layer at both ends.

    Attributes:
        to_modes: From values at the line's Gauss points, which are 0 in the layer.
        to_dofs: From modes to the line's Hermite dofs.
    """

    def __init__(self, line: Line, k: float) -> None:
        width = _LAYER_CELLS * line.step
        whole = Line(line.lower - width, line.upper + width, line.cells + 2 * _LAYER_CELLS)
        x = gauss_points(whole)
        depth = ((np.maximum(x - line.upper, 0) + np.minimum(x - line.lower, 0)) / width)[:, None]
        rate = _ABSORPTION / (k * width)
        stretch, bend = 1 + rate * depth**2, 2 * rate * depth / width
        # The value is 0 at both ends.
        free = np.delete(np.arange(whole.size), [0, -2])
        values, slopes, curvatures = (whole.basis(x, order)[:, free] for order in range(3))
        operator = np.linalg.solve(values, curvatures / stretch**2 - slopes * bend / stretch**3)
        self.eigenvalues, modes = np.linalg.eig(operator)
        inside = depth[:, 0] == 0
        self.to_modes = np.linalg.inv(values @ modes)[:, inside]
        self.to_dofs = modes[2 * _LAYER_CELLS - 1 :][: line.size]
        self._tables = [table[inside] @ modes for table in (values, slopes, curvatures)]

    def at_points(self, derivative: int) -> NDArray:
        return self._tables[derivative]


class OutgoingWaves:
    """From a source w at the Gauss points to the wave of a, where (Δ + k²)a = -k²w.

    The wave is a itself for one component, and the electric field a + ∇∇·a/k² for more.
    Arrays have the shape (count, components, points), in single precision.
    """

    def __init__(self, lines: Sequence[Line], k: float, components: int) -> None:
        self._axes = axes = [AbsorbingLine(line, k) for line in lines]
        self._shape, self._components = tuple(2 * line.cells for line in lines), components
        eigenvalues = np.sum(np.broadcast_arrays(*np.ix_(*(axis.eigenvalues for axis in axes))), axis=0)
        self._inverse = (-k * k / (eigenvalues + k * k)).astype(np.complex64)
        self._into = _single([axis.to_modes for axis in axes])
        self._out = {}
        for i in range(components):
            for j in range(components):
                tables = [
                    axis.at_points((n == i) + (n == j) if components > 1 else 0)
                    for n, axis in enumerate(axes)
                ]
                if components > 1:
                    tables[i] = tables[i] / (k * k) + (axes[i].at_points(0) if i == j else 0)
                self._out[i, j] = _single(tables)

    @cached_property
    def _back(self) -> tuple[list[NDArray], NDArray, dict[tuple[int, int], list[NDArray]]]:
        return (
            _adjoints(self._into),
            self._inverse.conj(),
            {pair: _adjoints(a) for pair, a in self._out.items()},
        )

    def _modes(self, sources: NDArray) -> NDArray:
        modes = along_last_axes(self._into, sources.reshape(len(sources), -1, *self._shape))
        modes *= self._inverse
        return modes

    def _sources(self, modes: NDArray) -> NDArray:
        into, inverse, _ = self._back
        modes *= inverse
        return along_last_axes(into, modes).reshape(len(modes), self._components, -1)

    def __call__(self, sources: NDArray) -> NDArray:
        return _mixed(self._out, self._modes(sources)).reshape(sources.shape)

    def adjoint(self, waves: NDArray) -> NDArray:
        transposed = {(j, i): tables for (i, j), tables in self._back[2].items()}
        return self._sources(_mixed(transposed, waves.reshape(len(waves), -1, *self._shape)))

    def dofs(self, sources: NDArray) -> NDArray:
        """The Hermite dofs of a, (count, components, *dofs along each axis)."""
        return along_last_axes([axis.to_dofs for axis in self._axes], self._modes(sources))

    def dofs_adjoint(self, dofs: NDArray) -> NDArray:
        return self._sources(along_last_axes([axis.to_dofs.conj().T for axis in self._axes], dofs))


def _mixed(tables: dict[tuple[int, int], list[NDArray]], fields: NDArray) -> NDArray:
    """Component i is the sum over j of the tables (i, j) applied to component j."""
    if len(tables) == 1:
        return along_last_axes(tables[0, 0], fields)
    components = range(fields.shape[1])
    return np.stack(
        [sum(along_last_axes(tables[i, j], fields[:, j]) for j in components) for i in components], axis=1
    )


def _single(matrices: Sequence[NDArray]) -> list[NDArray]:
    return [np.ascontiguousarray(matrix, np.complex64) for matrix in matrices]


def _adjoints(matrices: Sequence[NDArray]) -> list[NDArray]:
    return _single([matrix.conj().T for matrix in matrices])
