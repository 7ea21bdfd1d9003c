"""Outgoing waves on a box of Hermite cubics, inside a perfectly matched layer (PML).

With two Gauss points a cell and direction, a ↦ (Δ + k²)a at those points is one to one: that is spline
collocation. The operator is a sum over the axes, so an eigendecomposition along each inverts it. Its modes
are even or odd about the middle of the box, which halves the arithmetic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from femconvex.fem.hermite_grid import Line
from femconvex.fem.tensor import along_last_axes

# The PML is two cells, each with the complex length a (kh)^b / k beside cells of length h. Fitted over
# boxes in 2D and 3D, these (a, b) give a wave to about 0.3 %.
_LAYER = ((0.924 + 1.201j, 0.292), (0.910 + 3.705j, 0.326))
# On fewer cells than this, one product is quicker than two of half the size.
_WORTH_HALVING = 13


def gauss_points(line: Line) -> NDArray:
    offsets = (1 + np.array([-1, 1]) / 3**0.5) / 2
    return line.lower + line.step * (np.arange(line.cells)[:, None] + offsets).ravel()


@dataclass(frozen=True, eq=False)
class _Table:
    """A matrix between the points of a line and its even and odd modes.

    Attributes:
        halves: On the first half of the points, for each kind of mode: (2, points, modes).
        swapped: Whether even modes are odd at the points, and the reverse, as after a derivative.
    """

    halves: NDArray
    swapped: bool = False

    @cached_property
    def conjugate(self) -> "_Table":
        return _Table(self.halves.conj(), self.swapped)

    @cached_property
    def whole(self) -> NDArray:
        (even, odd), sign = self.halves, -1 if self.swapped else 1
        return np.block([[even, odd], [sign * even[::-1], -sign * odd[::-1]]])

    def summed(self, modes: NDArray) -> NDArray:
        """From (count, any, modes) to (count, points, any)."""
        _, points, count = self.halves.shape
        if points < _WORTH_HALVING:
            return self.whole @ modes.mT
        even, odd = self.halves[0] @ modes[..., :count].mT, self.halves[1] @ modes[..., count:].mT
        values = np.empty((len(modes), 2 * points, modes.shape[1]), np.complex64)
        np.add(even, odd, out=values[:, :points])
        np.subtract(*((odd, even) if self.swapped else (even, odd)), out=values[:, : points - 1 : -1])
        return values

    def projected(self, values: NDArray) -> NDArray:
        """The transpose of ``summed``."""
        _, points, count = self.halves.shape
        if points < _WORTH_HALVING:
            return values.mT @ self.whole
        first, second = values[:, :points], values[:, : points - 1 : -1]
        modes = np.empty((len(values), values.shape[2], 2 * count), np.complex64)
        even, odd = (np.subtract, np.add) if self.swapped else (np.add, np.subtract)
        np.matmul(even(first, second).mT, self.halves[0], out=modes[..., :count])
        np.matmul(odd(first, second).mT, self.halves[1], out=modes[..., count:])
        return modes


class PmlLine:
    """The modes of d²/dx² on a line, with the PML at both ends. The even ones come first.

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
        to_dofs, half, inside = np.linalg.inv(tables[0]), len(lengths), slice(2 * len(layer), None)
        left, right = np.hsplit(tables[2, :half] @ to_dofs, 2)
        eigenvalues, (even, odd) = np.linalg.eig([left + right[:, ::-1], left - right[:, ::-1]])
        modes = to_dofs @ np.block([[even, odd], [even[::-1], -odd[::-1]]])
        self.eigenvalues, self.to_dofs = eigenvalues.ravel(), modes[inside.start - 1 :][: line.size]
        self.to_modes = _Table(_single(np.linalg.inv([even, odd]).mT[:, inside] / 2))
        self._halves = (tables[:, inside.start : half] @ modes).reshape(3, -1, 2, half).swapaxes(1, 2)

    def at_points(self, factors: NDArray) -> _Table:
        """The modes and their two derivatives, summed with those factors. It must be even or odd."""
        return _Table(_single(np.tensordot(factors, self._halves, 1)), bool(factors[1]))


class OutgoingWaves:
    """From a source w at the Gauss points to the wave of a, where (Δ + k²c)a = -k²w in a medium with that c.

    The wave is a itself for one component, and the electric field a + ∇∇·a/(k²c) for more.
    Arrays have the shape (count, components, points), in single precision.
    """

    def __init__(self, lines: Sequence[Line], k: float, components: int, c: complex = 1.0) -> None:
        self._axes = axes = [PmlLine(line, k * abs(c) ** 0.5) for line in lines]
        eigenvalues = np.sum(np.broadcast_arrays(*np.ix_(*(axis.eigenvalues for axis in axes))), axis=0)
        self._inverse, self._components = _single(-k * k / (eigenvalues + k * k * c)), components
        self._into, self._out, derivative = [axis.to_modes for axis in axes], {}, np.eye(3, dtype=complex)
        for i, j in np.ndindex(components, components):
            factors = [derivative[(components > 1) * ((n == i) + (n == j))] for n in range(len(axes))]
            if components > 1:
                factors[i] = factors[i] / (k * k * c) + derivative[0] * (i == j)
            self._out[i, j] = [axis.at_points(each) for axis, each in zip(axes, factors, strict=True)]

    def _modes(self, sources: NDArray) -> NDArray:
        modes = _projected(self._into, sources)
        modes *= self._inverse.ravel()
        return modes

    def _sources(self, modes: NDArray) -> NDArray:
        modes *= self._inverse.ravel().conj()
        return _summed([each.conjugate for each in self._into], modes)

    def __call__(self, sources: NDArray) -> NDArray:
        modes = self._modes(sources)
        return self._mixed(lambda i, j: _summed(self._out[i, j], modes[:, j : j + 1]))

    def adjoint(self, waves: NDArray) -> NDArray:
        def term(i: int, j: int) -> NDArray:
            return _projected([each.conjugate for each in self._out[j, i]], waves[:, j : j + 1])

        return self._sources(self._mixed(term))

    def _mixed(self, term: Callable[[int, int], NDArray]) -> NDArray:
        """Component i is the sum over j."""
        numbers = range(self._components)
        sums = [reduce(np.add, (term(i, j) for j in numbers)) for i in numbers]
        return sums[0] if len(sums) == 1 else np.concatenate(sums, axis=1)

    def dofs(self, sources: NDArray) -> NDArray:
        """The Hermite dofs of a, (count, components, *dofs along each axis)."""
        modes = self._modes(sources).reshape(*sources.shape[:2], *self._inverse.shape)
        return along_last_axes([axis.to_dofs for axis in self._axes], modes)

    def dofs_adjoint(self, dofs: NDArray) -> NDArray:
        modes = along_last_axes([axis.to_dofs.conj().T for axis in self._axes], dofs)
        return self._sources(modes.reshape(*dofs.shape[:2], -1))


def _projected(tables: Sequence[_Table], fields: NDArray) -> NDArray:
    """Along each axis. Each step moves the first axis to the end, so that its product is a large one."""
    rows = fields.shape[:2]
    for table in tables:
        fields = table.projected(fields.reshape(rows[0] * rows[1], 2 * table.halves.shape[1], -1))
    return fields.reshape(*rows, -1)


def _summed(tables: Sequence[_Table], modes: NDArray) -> NDArray:
    rows = modes.shape[:2]
    for table in reversed(tables):
        modes = table.summed(modes.reshape(rows[0] * rows[1], -1, 2 * table.halves.shape[2]))
    return modes.reshape(*rows, -1)


def _single(array: NDArray) -> NDArray:
    return np.ascontiguousarray(array, np.complex64)
