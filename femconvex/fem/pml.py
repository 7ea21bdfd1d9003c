"""Outgoing waves on a box of Hermite cubics, inside a perfectly matched layer (PML).

With two Gauss points a cell and direction, a ↦ (Δ + k²)a at those points is one to one: that is spline
collocation. The operator is a sum over the axes, so an eigendecomposition along each inverts it.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.fem.hermite_grid import Line
from femconvex.fem.tensor import along_last_axes

# The PML is two cells, each with the complex length a (kh)^b / k beside cells of length h. Fitted over
# boxes in 2D and 3D, these (a, b) give a wave to about 0.3 %.
_LAYER = ((0.924 + 1.201j, 0.292), (0.910 + 3.705j, 0.326))


def gauss_points(line: Line) -> NDArray:
    offsets = (1 + np.array([-1, 1]) / 3**0.5) / 2
    return line.lower + line.step * (np.arange(line.cells)[:, None] + offsets).ravel()


class PmlLine:
    """The modes of d²/dx² on a line, with the PML at both ends.

    Attributes:
        to_modes: From values at the line's Gauss points, which are 0 in the PML.
        to_dofs: From modes to the line's Hermite dofs.
    """

    def __init__(self, line: Line, k: float) -> None:
        layer = [a * (k * line.step) ** b / k for a, b in _LAYER]
        lengths, unit = [*layer[::-1], *[line.step] * line.cells, *layer], Line(0.0, 1.0, 1)
        on_unit = np.array([unit.basis(gauss_points(unit), order) for order in range(3)])
        tables = np.zeros((3, 2 * len(lengths), 2 * len(lengths) + 2), complex)
        for cell, length in enumerate(lengths):
            # As on the line, a slope's dof is the slope times the line's step.
            scales = np.outer(length ** -np.arange(3.0), [1, length / line.step] * 2)
            tables[:, 2 * cell : 2 * cell + 2, 2 * cell : 2 * cell + 4] = on_unit * scales[:, None]
        # The value is 0 at both ends.
        tables = np.delete(tables, [0, -2], axis=2)
        self.eigenvalues, modes = np.linalg.eig(np.linalg.solve(tables[0], tables[2]))
        inside = slice(2 * len(layer), -2 * len(layer))
        self.to_modes = np.linalg.inv(tables[0] @ modes)[:, inside]
        self.to_dofs = modes[inside.start - 1 :][: line.size]
        self._tables = tables[:, inside] @ modes

    def at_points(self, derivative: int) -> NDArray:
        return self._tables[derivative]


class OutgoingWaves:
    """From a source w at the Gauss points to the wave of a, where (Δ + k²c)a = -k²w in a medium with that c.

    The wave is a itself for one component, and the electric field a + ∇∇·a/(k²c) for more.
    Arrays have the shape (count, components, points), in single precision.
    """

    def __init__(self, lines: Sequence[Line], k: float, components: int, c: complex = 1.0) -> None:
        self._axes = axes = [PmlLine(line, k * abs(c) ** 0.5) for line in lines]
        self._shape, self._components = tuple(2 * line.cells for line in lines), components
        eigenvalues = np.sum(np.broadcast_arrays(*np.ix_(*(axis.eigenvalues for axis in axes))), axis=0)
        self._inverse = (-k * k / (eigenvalues + k * k * c)).astype(np.complex64)
        self._into = _single([axis.to_modes for axis in axes])
        self._out = {}
        for i in range(components):
            for j in range(components):
                tables = [
                    axis.at_points((n == i) + (n == j) if components > 1 else 0)
                    for n, axis in enumerate(axes)
                ]
                if components > 1:
                    tables[i] = tables[i] / (k * k * c) + (axes[i].at_points(0) if i == j else 0)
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
    mixed = np.zeros((*fields.shape[:2], *map(len, tables[0, 0])), np.complex64)
    for (i, j), matrices in tables.items():
        mixed[:, i] += along_last_axes(matrices, fields[:, j])
    return mixed


def _single(matrices: Sequence[NDArray]) -> list[NDArray]:
    return [np.ascontiguousarray(matrix, np.complex64) for matrix in matrices]


def _adjoints(matrices: Sequence[NDArray]) -> list[NDArray]:
    return _single([matrix.conj().T for matrix in matrices])
